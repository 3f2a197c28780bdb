//! The command's memory. Running out of it ends the command with a message and exit code 2, where Rust would abort.
//!
//! A short fit can spend a fifth of its time on first touches of pages. So with glibc, freed memory is kept for the next
//! use, and the heap and large blocks are in huge pages where the system allows.

use std::alloc::{GlobalAlloc, Layout, System};
use std::io::Write;

struct Checked;

#[global_allocator]
static ALLOCATOR: Checked = Checked;

/// Blocks from this size on are mapped by themselves, and go back to the system when they are freed.
#[cfg(all(target_os = "linux", target_env = "gnu"))]
const OWN_MAP: libc::c_int = 32 << 20;
/// After a block of this size the heap may have grown, and need the advice for huge pages.
const LARGE: usize = 64 << 10;

/// Call this before any other thread starts.
pub fn keep_freed_memory() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    for (setting, bytes) in [
        (libc::M_MMAP_THRESHOLD, OWN_MAP),
        (libc::M_TRIM_THRESHOLD, 2 * OWN_MAP),
        (libc::M_TOP_PAD, OWN_MAP / 4),
    ] {
        // SAFETY: these settings change only where later blocks come from, and no other thread is allocating.
        unsafe { libc::mallopt(setting, bytes) };
    }
    advise_growth();
}

/// Asks for huge pages behind whatever the heap has grown by.
fn advise_growth() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    {
        use std::sync::atomic::{AtomicUsize, Ordering};
        const HUGE_PAGE: usize = 2 << 20;
        static LAST_END: AtomicUsize = AtomicUsize::new(usize::MAX);
        // SAFETY: with an increment of 0 this only reports the end of the heap.
        let end = unsafe { libc::sbrk(0) };
        let start = LAST_END.swap(end.addr(), Ordering::Relaxed) / HUGE_PAGE * HUGE_PAGE;
        if start < end.addr() / HUGE_PAGE * HUGE_PAGE {
            // SAFETY: this advice changes nothing that memory holds, and does nothing where none is mapped.
            unsafe { libc::madvise(end.with_addr(start), end.addr() - start, libc::MADV_HUGEPAGE) };
        }
    }
}

/// Asks for huge pages behind a block that is mapped by itself.
fn advise_block(_block: *mut u8, _bytes: usize) {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    if _bytes >= OWN_MAP as usize {
        // Advice for only a part would split the map, and a block in several maps has to be copied when it grows.
        // SAFETY: this only reports a constant of the system.
        let page = unsafe { libc::sysconf(libc::_SC_PAGESIZE) } as usize;
        let header = _block.addr() % page;
        // SAFETY: this advice changes nothing that memory holds.
        unsafe { libc::madvise(_block.wrapping_sub(header).cast(), header + _bytes, libc::MADV_HUGEPAGE) };
    }
}

/// Allocates nothing, and does not unwind.
fn checked(pointer: *mut u8, bytes: usize) -> *mut u8 {
    if pointer.is_null() {
        let megabytes = bytes.div_ceil(1 << 20);
        writeln!(std::io::stderr(), "error: out of memory: {megabytes} MiB more could not be had; raise any limit, such as ulimit -v, or use less data").ok();
        std::process::exit(2);
    } else if bytes >= LARGE {
        advise_growth();
        advise_block(pointer, bytes);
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
