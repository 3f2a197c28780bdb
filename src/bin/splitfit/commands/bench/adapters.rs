//! The adapters that take part, and what a bug report should say about each.

use serde::Serialize;
use splitfit::Solver;

use crate::args::Place;
use crate::failure::Result;

#[derive(Clone, Default, Serialize)]
pub struct Facts {
    /// The adapter's short name in the tables.
    pub backend: String,
    pub name: String,
    pub software: bool,
    pub api: String,
    pub driver: String,
    /// PCI vendor and device.
    pub id: String,
    pub pci_bus_id: String,
    /// The adapter's own, as far as the kernels depend on them.
    pub limits: std::collections::BTreeMap<&'static str, u64>,
}

pub struct Candidate {
    pub facts: Facts,
    /// What it took to load the drivers and list their adapters.
    pub seconds_to_find: f64,
    /// Opens a new device each time.
    pub open: Box<dyn Fn() -> splitfit::Result<Solver>>,
}

/// Those that `place` names. None is opened yet.
#[cfg(feature = "gpu")]
pub fn candidates(place: &Place) -> Result<Vec<Candidate>> {
    use crate::args::BackendName;

    if place.backend == Some(BackendName::Cpu) {
        return crate::commands::backend::solver(place).map(|_| Vec::new());
    }
    let mut wanted: Vec<String> = place.device.iter().map(|name| name.to_lowercase()).collect();
    wanted.extend((wanted.is_empty() && place.backend == Some(BackendName::Gpu)).then(String::new));
    let start = std::time::Instant::now();
    let mut adapters = splitfit::adapters();
    let seconds_to_find = start.elapsed().as_secs_f64();
    if !wanted.is_empty() {
        // An index or a bus id stands for one adapter, and part of a name for all that have it.
        let chosen = splitfit::Adapter::find_each(&wanted)?;
        wanted.retain(|name| name.parse::<u8>().is_err());
        adapters.retain(|adapter| {
            chosen.iter().any(|other| other.wgpu().get_info() == adapter.wgpu().get_info())
                || wanted.iter().any(|name| adapter.to_string().to_lowercase().contains(name))
        });
    }
    // A software adapter would only slow a run that has hardware to time.
    if !adapters.iter().all(splitfit::Adapter::is_software) {
        adapters.retain(|adapter| !adapter.is_software());
    }
    let candidate = |(k, adapter)| Candidate {
        facts: facts(k, &adapter),
        seconds_to_find,
        open: Box::new(move || adapter.open().and_then(|(device, _queue)| Solver::gpu(&device))),
    };
    Ok(adapters.into_iter().enumerate().map(candidate).collect())
}

#[cfg(not(feature = "gpu"))]
pub fn candidates(place: &Place) -> Result<Vec<Candidate>> {
    crate::commands::backend::solver(place).map(|_| Vec::new())
}

#[cfg(feature = "gpu")]
fn facts(number: usize, adapter: &splitfit::Adapter) -> Facts {
    let (info, limits, software) =
        (adapter.wgpu().get_info(), adapter.wgpu().limits(), adapter.is_software());
    Facts {
        backend: format!("{}{number}", if software { "software" } else { "gpu" }),
        name: adapter.to_string(),
        software,
        api: format!("{:?}", info.backend),
        driver: format!("{} {}", info.driver, info.driver_info).trim().into(),
        id: format!("{:04x}:{:04x}", info.vendor, info.device),
        pci_bus_id: info.device_pci_bus_id,
        limits: [
            ("buffer_bytes", limits.max_buffer_size),
            ("binding_bytes", limits.max_storage_buffer_binding_size),
            ("storage_buffers", limits.max_storage_buffers_per_shader_stage.into()),
            ("workgroup_bytes", limits.max_compute_workgroup_storage_size.into()),
            ("workgroup_threads", limits.max_compute_invocations_per_workgroup.into()),
            ("workgroups", limits.max_compute_workgroups_per_dimension.into()),
        ]
        .into(),
    }
}
