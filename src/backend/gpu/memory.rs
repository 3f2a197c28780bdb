//! How much memory an engine may take when the caller sets no limit.
//!
//! An allocation beyond the device's memory need not fail: drivers page, and a GPU that shares the host's memory
//! drives the host into swap. So the budget is settled beforehand, and what exceeds it is streamed.

use wgpu::DeviceType;

use super::context::Context;
use crate::host::available_memory;

/// The memory of a card that does not tell: that of a small one, since streaming costs less than paging.
const ASSUMED_BYTES: u64 = 2 << 30;
/// No budget is smaller, so that a small problem is always tried.
const LEAST_BUDGET: u64 = 64 << 20;

/// What is known of a device's memory.
#[derive(Clone, Copy, Debug)]
pub(super) struct Memory {
    pub kind: DeviceType,
    /// The bytes that the driver says the device has.
    pub reported: Option<u64>,
}

impl Memory {
    pub fn of(device: &wgpu::Device) -> Self {
        let kind = device.adapter_info().device_type;
        let heaps = vulkan_heaps(device).into_iter();
        // An integrated GPU's heaps are all the host's memory, though only a small one may be called local.
        let reported = if kind == DeviceType::IntegratedGpu {
            heaps.map(|heap| heap.bytes).reduce(u64::saturating_add)
        } else {
            heaps.filter(|heap| heap.local).map(|heap| heap.bytes).max()
        };
        Memory { kind, reported }
    }

    /// The bytes that a new engine may take now.
    pub fn budget(self, context: &Context) -> u64 {
        let report = context.guarded(|| context.device.generate_allocator_report()).ok().flatten();
        self.budget_beside(report.map_or(0, |report| report.total_allocated_bytes), available_memory())
    }

    /// The budget when the device's buffers and textures already hold `held` bytes, and the host has `free`.
    pub fn budget_beside(self, held: u64, free: u64) -> u64 {
        // A quarter is left for the display, other programs, staging, and the slack in wgpu's blocks.
        let on_device = |bytes: u64| (bytes / 4 * 3).saturating_sub(held);
        // The other half is for the f64 stages and the page cache, as on the CPU backend.
        let on_host = free / 2;
        let budget = match self.kind {
            DeviceType::Cpu => on_host,
            DeviceType::IntegratedGpu => self.reported.map_or(u64::MAX, on_device).min(on_host),
            DeviceType::DiscreteGpu => on_device(self.reported.unwrap_or(ASSUMED_BYTES)),
            _ => on_device(self.reported.unwrap_or(ASSUMED_BYTES)).min(on_host),
        };
        budget.max(LEAST_BUDGET)
    }
}

struct Heap {
    bytes: u64,
    local: bool,
}

/// Empty on any other API, for which wgpu does not tell the size of the memory.
#[cfg(any(windows, target_os = "linux", target_os = "android", target_os = "freebsd"))]
fn vulkan_heaps(device: &wgpu::Device) -> Vec<Heap> {
    const VK_MEMORY_HEAP_DEVICE_LOCAL_BIT: u32 = 1;
    // SAFETY: nothing is created or destroyed through the handle.
    let Some(vulkan) = (unsafe { device.as_hal::<wgpu::hal::api::Vulkan>() }) else { return Vec::new() };
    let instance = vulkan.shared_instance().raw_instance();
    // SAFETY: the physical device belongs to this instance, and `vulkan` keeps both alive. The call only reads,
    // and Vulkan allows it from any thread.
    let memory = unsafe { instance.get_physical_device_memory_properties(vulkan.raw_physical_device()) };
    let heaps = memory.memory_heaps_as_slice().iter();
    heaps
        .map(|heap| Heap {
            bytes: heap.size,
            local: heap.flags.as_raw() & VK_MEMORY_HEAP_DEVICE_LOCAL_BIT != 0,
        })
        .collect()
}

#[cfg(not(any(windows, target_os = "linux", target_os = "android", target_os = "freebsd")))]
fn vulkan_heaps(_: &wgpu::Device) -> Vec<Heap> {
    Vec::new()
}
