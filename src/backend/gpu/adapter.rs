//! Finding a GPU, for callers who have no device of their own.

use std::fmt;
use std::panic::{AssertUnwindSafe, catch_unwind};

use wgpu::DeviceType;

use super::context::fault;
use crate::error::Result;

/// A GPU, or a software stand-in for one, as one graphics API offers it.
#[derive(Clone, Debug)]
pub struct Adapter {
    adapter: wgpu::Adapter,
    info: wgpu::AdapterInfo,
}

/// The adapters that can run compute shaders, best first: discrete, integrated, and last of all software.
///
/// wgpu's environment variables apply; `WGPU_BACKEND=vulkan`, for one, leaves out the other APIs.
pub fn adapters() -> Vec<Adapter> {
    let found = catch_unwind(|| {
        let instance = wgpu::Instance::new(wgpu::InstanceDescriptor::new_without_display_handle_from_env());
        pollster::block_on(instance.enumerate_adapters(wgpu::Backends::all()))
    });
    let computes = |adapter: &wgpu::Adapter| {
        adapter.get_downlevel_capabilities().flags.contains(wgpu::DownlevelFlags::COMPUTE_SHADERS)
    };
    let described = found
        .unwrap_or_default()
        .into_iter()
        .filter(computes)
        .map(|adapter| Adapter { info: adapter.get_info(), adapter });
    let mut adapters: Vec<Adapter> = described.collect();
    adapters.sort_by_key(|adapter| {
        let kinds =
            [DeviceType::DiscreteGpu, DeviceType::IntegratedGpu].map(|kind| adapter.info.device_type != kind);
        (adapter.is_software(), kinds, adapter.info.backend == wgpu::Backend::Gl)
    });
    adapters
}

impl Adapter {
    /// The best adapter, software included, whose description contains `name` in any letter case.
    pub fn find(name: Option<&str>) -> Result<Adapter> {
        let (all, wanted) = (adapters(), name.unwrap_or_default().to_lowercase());
        if let Some(adapter) = all.iter().find(|adapter| adapter.to_string().to_lowercase().contains(&wanted))
        {
            return Ok(adapter.clone());
        }
        if all.is_empty() {
            return Err(fault("no GPU adapter was found; install a Vulkan, Metal or DX12 driver"));
        }
        let names: Vec<String> = all.iter().map(Adapter::to_string).collect();
        Err(fault(format!(
            "no adapter matches \"{}\"; there are: {}",
            name.unwrap_or_default(),
            names.join("; ")
        )))
    }

    /// One for each name, as [`find`](Self::find) gives it. A name that is repeated moves on to the next adapter that matches
    /// it under the same API, and starts over when there is none.
    pub fn find_each(names: &[impl AsRef<str>]) -> Result<Vec<Adapter>> {
        let (all, names) =
            (adapters(), Vec::from_iter(names.iter().map(|name| name.as_ref().to_lowercase())));
        let find = |(k, name): (usize, &String)| {
            let matches = || all.iter().filter(|adapter| adapter.to_string().to_lowercase().contains(name));
            let Some(first) = matches().next() else { return Self::find(Some(name)) };
            let alike = matches().filter(|other| {
                (other.info.backend, other.is_software()) == (first.info.backend, first.is_software())
            });
            let earlier = names[..k].iter().filter(|other| *other == name).count();
            Ok(alike.cycle().nth(earlier).unwrap_or(first).clone())
        };
        names.iter().enumerate().map(find).collect()
    }

    /// Whether shaders run on the CPU. Such an adapter is right, but slower than the CPU backend.
    pub fn is_software(&self) -> bool {
        self.info.device_type == DeviceType::Cpu
    }

    /// wgpu's own handle, which knows the driver and the limits.
    pub fn wgpu(&self) -> &wgpu::Adapter {
        &self.adapter
    }

    /// Opens a device with no optional features, and with wgpu's default limits as far as the adapter has them.
    pub fn open(&self) -> Result<(wgpu::Device, wgpu::Queue)> {
        let required_limits = wgpu::Limits::default().or_worse_values_from(&self.adapter.limits());
        let descriptor =
            wgpu::DeviceDescriptor { label: Some("splitfit"), required_limits, ..Default::default() };
        let request = AssertUnwindSafe(|| pollster::block_on(self.adapter.request_device(&descriptor)));
        catch_unwind(request).map_err(|_| fault("wgpu panicked while opening the device"))?.map_err(fault)
    }

    pub(super) fn describe(info: &wgpu::AdapterInfo) -> String {
        let kind = match info.device_type {
            DeviceType::Cpu => ", software",
            DeviceType::IntegratedGpu => ", integrated",
            DeviceType::DiscreteGpu => ", discrete",
            _ => "",
        };
        format!("{} [{:?}{kind}]", info.name, info.backend)
    }
}

/// The name, the API and the kind: `llvmpipe [Vulkan, software]`.
impl fmt::Display for Adapter {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(&Self::describe(&self.info))
    }
}
