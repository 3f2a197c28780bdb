//! Running out of memory ends the command with a message and exit code 2, where Rust would abort.

use std::alloc::{GlobalAlloc, Layout, System};
use std::io::Write;

struct Checked;

#[global_allocator]
static ALLOCATOR: Checked = Checked;

/// Allocates nothing, and does not unwind.
fn checked(pointer: *mut u8, bytes: usize) -> *mut u8 {
    if pointer.is_null() {
        let megabytes = bytes.div_ceil(1 << 20);
        writeln!(std::io::stderr(), "error: out of memory: {megabytes} MiB more could not be had; raise any limit, such as ulimit -v, or use less data").ok();
        std::process::exit(2);
    }
    pointer
}

// SAFETY: each method passes its arguments to the system's allocator, and returns what that gave, or not at all.
unsafe impl GlobalAlloc for Checked {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promises are those that the system's allocator asks for.
        checked(unsafe { System.alloc(layout) }, layout.size())
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: as in `alloc`.
        checked(unsafe { System.alloc_zeroed(layout) }, layout.size())
    }

    unsafe fn realloc(&self, pointer: *mut u8, layout: Layout, bytes: usize) -> *mut u8 {
        // SAFETY: as in `alloc`; and the pointer came from the system's allocator, like all of ours.
        checked(unsafe { System.realloc(pointer, layout, bytes) }, bytes)
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: as in `realloc`.
        unsafe { System.dealloc(pointer, layout) }
    }
}
