//! The host's resources: its memory, its threads and its vector instructions.

use std::ops::Range;
use std::task::Poll;

use rayon::prelude::*;

use crate::error::{Error, Result};

/// Entries of a matrix that a task must read to repay waking another thread.
const TASK_WORK: usize = 1 << 17;
/// A long pass gives each thread up to this many tasks.
const MOST_TURNS: usize = 8;
/// Each of them reads at least so many entries, beside which starting it costs nothing.
const TURN_WORK: usize = 1 << 22;
/// Floating-point operations that repay faer's threads.
const PARALLEL_FLOPS: usize = 1 << 24;
/// Requests below this many bytes are granted without asking the system, which takes a while.
const SMALL_REQUEST: f64 = 64e6;

/// Bytes that can still be allocated.
pub(crate) fn available_memory() -> u64 {
    let mut system = sysinfo::System::new();
    system.refresh_memory();
    // Only a system that tells nothing of its memory is taken to have no limit.
    let machine = if system.total_memory() == 0 { u64::MAX } else { system.available_memory() };
    let in_group = system.cgroup_limits().map(|group| group.total_memory.saturating_sub(group.rss));
    in_group.into_iter().chain(address_space()).fold(machine, u64::min)
}

/// What `ulimit -v` leaves this process, where Linux tells it.
fn address_space() -> Option<u64> {
    let limit = number_after("Max address space", "/proc/self/limits")?;
    let used_kib = number_after("VmSize:", "/proc/self/status")?;
    Some(limit.saturating_sub(1024 * used_kib))
}

/// The number that follows a label in a file.
fn number_after(label: &str, file: &str) -> Option<u64> {
    let text = std::fs::read_to_string(file).ok()?;
    let (_, rest) = text.split_once(label)?;
    rest.split_whitespace().next()?.parse().ok()
}

/// Fails unless `bytes` can be allocated. Sizes come as f64, which cannot overflow.
pub(crate) fn require_memory(what: &'static str, bytes: f64) -> Result<()> {
    let available = if bytes < SMALL_REQUEST { u64::MAX } else { available_memory() };
    if bytes > available as f64 {
        return Err(Error::Memory { what, needed: bytes as u64, available });
    }
    Ok(())
}

/// How many of `bytes` an optional copy may take: half of what is free, so that the page cache keeps the rest.
pub(crate) fn spare_memory(bytes: usize) -> usize {
    if (bytes as f64) < SMALL_REQUEST { bytes } else { (bytes as u64).min(available_memory() / 2) as usize }
}

/// Asks for huge pages behind a vector's capacity. Where the system allows them, they are far quicker to touch first.
pub(crate) fn prefer_huge_pages<T>(_values: &mut Vec<T>) {
    #[cfg(target_os = "linux")]
    {
        const HUGE_PAGE: usize = 2 << 20;
        let start = _values.as_mut_ptr().cast::<u8>();
        let bytes = _values.capacity() * size_of::<T>();
        let skipped = start.addr().next_multiple_of(HUGE_PAGE) - start.addr();
        if bytes >= skipped + HUGE_PAGE {
            let whole_pages = (bytes - skipped) / HUGE_PAGE * HUGE_PAGE;
            // SAFETY: the range lies within the vector's allocation, and this advice changes nothing that it holds.
            unsafe { libc::madvise(start.wrapping_add(skipped).cast(), whole_pages, libc::MADV_HUGEPAGE) };
        }
    }
}

/// Zeros, in huge pages if they are many.
pub(crate) fn huge_zeros<T: bytemuck::Zeroable>(len: usize) -> Vec<T> {
    let mut values = bytemuck::zeroed_vec(len);
    prefer_huge_pages(&mut values);
    values
}

/// Lets an executor run its other tasks.
pub(crate) fn yield_now() -> impl Future<Output = ()> + Send {
    let mut yielded = false;
    std::future::poll_fn(move |context| {
        if yielded {
            return Poll::Ready(());
        }
        yielded = true;
        context.waker().wake_by_ref();
        Poll::Pending
    })
}

/// Cuts `0..len` into one range a thread, of about equal work. `before(i)` is the work in items `0..i`.
pub(crate) fn balanced(len: usize, before: impl Fn(usize) -> usize) -> Vec<Range<usize>> {
    let total = before(len);
    let mut shares = Vec::new();
    let mut start = 0;
    for work in ranges(total.max(1), task_len(total, total)) {
        // Bisection finds the first item with that much work before it. The last share takes all that is left.
        let mut low = start;
        let mut high = len;
        while low < high && work.end < total {
            let middle = low.midpoint(high);
            if before(middle) < work.end {
                low = middle + 1;
            } else {
                high = middle;
            }
        }
        shares.push(start..high);
        start = high;
    }
    shares
}

/// How many of `len` items each task takes, when all of them together cost `work`.
///
/// The split depends only on these numbers and the thread count, so sums repeat bit for bit.
pub(crate) fn task_len(len: usize, work: usize) -> usize {
    let tasks = if work < 2 * TASK_WORK { 1 } else { (work / TASK_WORK).min(rayon::current_num_threads()) };
    len.div_ceil(tasks).max(1)
}

/// The same for a pass whose tasks are cheap to start. A long one has several for each thread, so that a core which
/// falls behind does not hold up the others.
pub(crate) fn pass_len(len: usize, work: usize) -> usize {
    let turns = (work / (TURN_WORK * rayon::current_num_threads())).clamp(1, MOST_TURNS);
    task_len(len, work).div_ceil(turns)
}

/// Cuts `0..len` into ranges of at most `step`.
pub(crate) fn ranges(len: usize, step: usize) -> impl Iterator<Item = Range<usize>> + Clone {
    (0..len).step_by(step.max(1)).map(move |start| start..len.min(start + step.max(1)))
}

/// Cuts any range into ranges of at most `step`.
#[inline]
pub(crate) fn subranges(whole: Range<usize>, step: usize) -> impl Iterator<Item = Range<usize>> + Clone {
    let first = whole.start;
    ranges(whole.len(), step).map(move |part| first + part.start..first + part.end)
}

/// A core reads memory up to twice as fast from this many places at once as from one.
pub(crate) const STREAMS: usize = 4;

/// Up to [`STREAMS`] runs of `len` indices each, to be read side by side.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Stripes {
    first: usize,
    apart: usize,
    pub count: usize,
    pub len: usize,
}

impl Stripes {
    pub fn one(range: Range<usize>) -> Self {
        Stripes { first: range.start, apart: 0, count: 1, len: range.len() }
    }

    /// Covers `0..len` by stripes of at most `step`, each of which goes on where one of the last ended.
    pub fn cover(len: usize, step: usize) -> impl Iterator<Item = Stripes> {
        let apart = len / STREAMS;
        let left = len % STREAMS;
        let full = ranges(apart, step).map(move |run| Stripes {
            first: run.start,
            apart,
            count: STREAMS,
            len: run.len(),
        });
        let rest = Stripes { first: len - left, apart: 1, count: left, len: 1 };
        full.chain((left > 0).then_some(rest))
    }

    /// The same stripes, from their index k on.
    #[inline(always)]
    pub fn from(self, k: usize) -> Self {
        Stripes { first: self.first + k, len: self.len - k, ..self }
    }

    /// The first index of each stripe.
    pub fn starts(self) -> impl Iterator<Item = usize> {
        self.abreast(0).into_iter().take(self.count)
    }

    /// Index k of each stripe, with the last stripe standing in for missing ones.
    #[inline(always)]
    pub fn abreast(self, k: usize) -> [usize; STREAMS] {
        std::array::from_fn(|stripe| self.first + stripe.min(self.count - 1) * self.apart + k)
    }
}

/// How many values fill a cache line, which is what one [`prefetch`] brings.
#[inline(always)]
pub(crate) const fn per_cache_line<T>() -> usize {
    64 / size_of::<T>()
}

/// Asks for the cache line of `values[index]`, which may lie beyond the slice, without waiting for it.
#[inline(always)]
pub(crate) fn prefetch<T>(values: &[T], index: usize) {
    let _address = values.as_ptr().wrapping_add(index);
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 processor has this instruction, and it neither reads nor faults at any address.
    unsafe {
        std::arch::x86_64::_mm_prefetch(_address.cast(), std::arch::x86_64::_MM_HINT_T1);
    }
}

/// Runs the tasks in parallel, or a lone one on this thread. Results keep their order.
pub(crate) fn run<T: Send, R: Send>(tasks: impl Iterator<Item = T>, task: impl Fn(T) -> R + Sync) -> Vec<R> {
    let tasks: Vec<T> = tasks.collect();
    if tasks.len() == 1 {
        return tasks.into_iter().map(task).collect();
    }
    tasks.into_par_iter().with_max_len(1).map(&task).collect()
}

/// faer's parallelism for a job of so many floating-point operations.
pub(crate) fn parallelism(flops: usize) -> faer::Par {
    if flops < PARALLEL_FLOPS { faer::Par::Seq } else { faer::Par::rayon(0) }
}

/// Compiles `body` for each instruction set, and runs the widest that this processor has.
///
/// Only code that is inlined into `body` is affected.
#[inline(always)]
pub(crate) fn vectorized<R>(body: impl FnOnce() -> R) -> R {
    pulp::Arch::new().dispatch(body)
}
