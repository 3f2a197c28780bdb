//! How much work goes to a device at a time.
//!
//! Pieces must be short, for the watchdogs and the time limit, and yet long beside what each one costs: on an H200 a sweep
//! of 128 MiB runs at three quarters of the rate of one of 1 GiB. A card's speed goes with its memory, which it reads in
//! some 30 ms, so the pieces are fractions of that.

use wgpu::DeviceType;

use super::memory::Memory;

/// A buffer of this fraction of a card takes about half a millisecond to read.
const BUFFERS_IN_A_CARD: u64 = 64;
/// From wgpu's default limit on a binding, to the size at which a large card reaches its full rate.
const BUFFER_BYTES: std::ops::RangeInclusive<u64> = 128 << 20..=1 << 30;
/// An upload's chunk is little for the device to wait for at first.
const CHUNKS_IN_A_BUFFER: usize = 32;
/// It is still enough to share among many cores.
const SMALLEST_CHUNK: usize = 8 << 20;
/// A submission takes tens of milliseconds on a slow GPU, well within every watchdog.
const BUFFERS_IN_A_SUBMISSION: u64 = 8;
/// The queue holds up to two laps: a fifth of a second on a slow GPU.
const BUFFERS_IN_A_LAP: u64 = 16;
/// Two of these take a software adapter somewhat longer than that.
const SOFTWARE_LAP: u64 = 8 << 20;

/// In bytes.
#[derive(Clone, Copy, Debug)]
pub(super) struct Grain {
    /// No buffer is larger, whatever the device allows, so that one dispatch stays short.
    pub buffer: usize,
    /// What is uploaded at a time.
    pub chunk: usize,
    /// The memory traffic in one submission.
    pub submission: u64,
    /// The traffic between looks at the watch.
    pub lap: u64,
}

impl Grain {
    pub fn of(memory: Memory) -> Self {
        let own_memory =
            if memory.kind == DeviceType::DiscreteGpu { memory.reported.unwrap_or(0) } else { 0 };
        let buffer = (own_memory / BUFFERS_IN_A_CARD).clamp(*BUFFER_BYTES.start(), *BUFFER_BYTES.end());
        let buffer = 1 << buffer.ilog2();
        Grain {
            buffer: buffer as usize,
            chunk: (buffer as usize / CHUNKS_IN_A_BUFFER).max(SMALLEST_CHUNK),
            submission: BUFFERS_IN_A_SUBMISSION * buffer,
            lap: if memory.kind == DeviceType::Cpu { SOFTWARE_LAP } else { BUFFERS_IN_A_LAP * buffer },
        }
    }

    /// For passes that the host has nothing to do beside. Their laps are a card's on any adapter.
    pub fn of_passes(self) -> Self {
        Grain { lap: BUFFERS_IN_A_LAP * self.buffer as u64, ..self }
    }
}
