//! Finding a GPU, for callers who have no device of their own.

use std::fmt;
use std::panic::{AssertUnwindSafe, catch_unwind};

use wgpu::DeviceType;

use super::context::fault;
use crate::error::{Error, Result};

/// A number below this is always an index. A larger one may be part of a model's name, such as 4090.
const INDICES: usize = 10;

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
        .map(|adapter| Adapter { info: adapter.get_info(), adapter })
        .filter(|adapter| !is_old_opengl(&adapter.info));
    let mut adapters: Vec<Adapter> = described.collect();
    adapters.sort_by_key(|adapter| {
        let rank = match adapter.info.device_type {
            DeviceType::DiscreteGpu => 0,
            DeviceType::IntegratedGpu => 1,
            DeviceType::VirtualGpu | DeviceType::Other => 2,
            DeviceType::Cpu => 3,
        };
        let is_gl = adapter.info.backend == wgpu::Backend::Gl;
        (rank, is_gl)
    });
    adapters
}

/// NVIDIA's driver gives wgpu OpenGL 3.3, with compute shaders as an extension that wgpu cannot use: no device opens.
pub(super) fn is_old_opengl(info: &wgpu::AdapterInfo) -> bool {
    /// Compute shaders came with it. The version of OpenGL ES starts with a letter, and so sorts after any number.
    const FIRST_VERSION: &str = "4.3";
    info.backend == wgpu::Backend::Gl && info.driver_info.as_str() < FIRST_VERSION
}

/// Whether a name is this PCI bus id. The domain may be left out, or have more zeros, as nvidia-smi writes it.
fn is_bus_id(name: &str, bus_id: &str) -> bool {
    let numbers = |id: &str| -> Option<Vec<u32>> {
        id.split([':', '.']).map(|number| u32::from_str_radix(number, 16).ok()).collect()
    };
    match (numbers(name), numbers(bus_id)) {
        (Some(wanted), Some(own)) => name.contains(':') && wanted.len() >= 3 && own.ends_with(&wanted),
        _ => false,
    }
}

/// The places of the adapters that a name stands for.
fn matches(name: &str, all: &[wgpu::AdapterInfo]) -> Vec<usize> {
    if let Ok(index) = name.parse::<usize>()
        && index < all.len().max(INDICES)
    {
        return if index < all.len() { vec![index] } else { Vec::new() };
    }
    let is_named = |info: &wgpu::AdapterInfo| {
        Adapter::describe(info).to_lowercase().contains(&name.to_lowercase())
            || is_bus_id(name, &info.device_pci_bus_id)
    };
    (0..all.len()).filter(|&k| is_named(&all[k])).collect()
}

/// For each name, the place of its adapter: see [`Adapter::find_each`].
pub(super) fn choose(names: &[&str], all: &[wgpu::AdapterInfo]) -> Result<Vec<usize>> {
    let mut chosen = Vec::new();
    for (k, name) in names.iter().enumerate() {
        let mut places = matches(name, all);
        let Some(&first) = places.first() else { return Err(no_match(name, all)) };
        let kind = |place: usize| (all[place].backend, all[place].device_type == DeviceType::Cpu);
        places.retain(|&place| kind(place) == kind(first));
        let earlier = names[..k].iter().filter(|other| other.eq_ignore_ascii_case(name)).count();
        chosen.push(places[earlier % places.len()]);
    }
    Ok(chosen)
}

fn no_match(name: &str, all: &[wgpu::AdapterInfo]) -> Error {
    if all.is_empty() {
        return fault(
            "no GPU adapter was found; install a Vulkan, Metal or DX12 driver. On a server, NVIDIA's needs libEGL.so.1 \
             too, and wgpu leaves out a Vulkan device whose first queue has no graphics",
        );
    }
    let listed = |(index, info): (usize, &wgpu::AdapterInfo)| match &*info.device_pci_bus_id {
        "" => format!("{index}: {}", Adapter::describe(info)),
        bus_id => format!("{index}: {} at {bus_id}", Adapter::describe(info)),
    };
    let names: Vec<String> = all.iter().enumerate().map(listed).collect();
    fault(format!("no adapter matches \"{name}\"; there are: {}", names.join("; ")))
}

impl Adapter {
    /// The best adapter, software included, that a name stands for.
    ///
    /// The name is an index into [`adapters`], a PCI bus id, or part of the description in any letter case.
    pub fn find(name: Option<&str>) -> Result<Adapter> {
        Ok(Self::find_each(&[name.unwrap_or_default()])?.remove(0))
    }

    /// One for each name, as [`find`](Self::find) gives it. A name that is repeated moves on to the next adapter that matches
    /// it under the same API, and starts over when there is none.
    pub fn find_each(names: &[impl AsRef<str>]) -> Result<Vec<Adapter>> {
        let all = adapters();
        let infos: Vec<_> = all.iter().map(|adapter| adapter.info.clone()).collect();
        let names: Vec<&str> = names.iter().map(AsRef::as_ref).collect();
        Ok(choose(&names, &infos)?.into_iter().map(|place| all[place].clone()).collect())
    }

    /// Whether shaders run on the CPU. Such an adapter is right, but slower than the CPU backend.
    pub fn is_software(&self) -> bool {
        self.info.device_type == DeviceType::Cpu
    }

    /// wgpu's own handle, which knows the driver and the limits.
    pub fn wgpu(&self) -> &wgpu::Adapter {
        &self.adapter
    }

    /// Opens a device with wgpu's default limits as far as the adapter has them, but with its largest buffers. The only
    /// optional feature is timestamps, where there are any, for [`Solver::measure`](crate::Solver::measure).
    pub fn open(&self) -> Result<(wgpu::Device, wgpu::Queue)> {
        let own = self.adapter.limits();
        let descriptor = wgpu::DeviceDescriptor {
            label: Some("splitfit"),
            required_features: self.adapter.features() & wgpu::Features::TIMESTAMP_QUERY,
            required_limits: wgpu::Limits {
                max_buffer_size: own.max_buffer_size,
                max_storage_buffer_binding_size: own.max_storage_buffer_binding_size,
                ..wgpu::Limits::default().or_worse_values_from(&own)
            },
            ..Default::default()
        };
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
