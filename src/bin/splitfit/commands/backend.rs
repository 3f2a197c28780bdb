//! From --backend and --device to a solver.

use serde::Serialize;
use splitfit::Solver;

use crate::args::{BackendName, Place};
use crate::failure::{Result, refuse};

#[derive(Serialize)]
pub struct Device {
    pub index: usize,
    pub name: String,
    pub software: bool,
    pub pci_bus_id: Option<String>,
}

/// The adapters, best first.
#[cfg(feature = "gpu")]
pub fn devices() -> Vec<Device> {
    let device = |(index, adapter): (usize, &splitfit::Adapter)| Device {
        index,
        name: adapter.to_string(),
        software: adapter.is_software(),
        pci_bus_id: Some(adapter.wgpu().get_info().device_pci_bus_id).filter(|id| !id.is_empty()),
    };
    splitfit::adapters().iter().enumerate().map(device).collect()
}

#[cfg(not(feature = "gpu"))]
pub fn devices() -> Vec<Device> {
    Vec::new()
}

#[cfg(feature = "gpu")]
pub fn on_devices(names: &[String], auto: bool) -> Result<Solver> {
    let adapters = splitfit::Adapter::find_each(names)?;
    let opened = adapters.iter().map(splitfit::Adapter::open).collect::<splitfit::Result<Vec<_>>>()?;
    Ok(if auto {
        Solver::auto_on(&opened[0].0)
    } else {
        Solver::gpus(opened.iter().map(|(device, _queue)| device))
    }?)
}

#[cfg(not(feature = "gpu"))]
pub fn on_devices(_: &[String], _: bool) -> Result<Solver> {
    Err(crate::failure::Failure::Device("this build has no GPU backend; it lacks the \"gpu\" feature".into()))
}

pub fn solver(place: &Place) -> Result<Solver> {
    match (place.backend, &place.device[..]) {
        (Some(BackendName::Cpu), []) => Ok(Solver::cpu()),
        (Some(BackendName::Cpu), _) => refuse!("--device does not apply to --backend cpu"),
        (None | Some(BackendName::Auto), []) => Ok(Solver::auto()),
        (Some(BackendName::Auto), [_, _, ..]) => {
            refuse!("several devices are always used, so they do not go with --backend auto")
        }
        (_, []) => on_devices(&[String::new()], false),
        (backend, names) => on_devices(names, backend == Some(BackendName::Auto)),
    }
}
