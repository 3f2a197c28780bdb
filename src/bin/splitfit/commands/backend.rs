//! From --backend and --device to a solver.

use serde::Serialize;
use splitfit::Solver;

use crate::args::{BackendName, Place};
use crate::failure::{Result, refuse};

#[derive(Serialize)]
pub struct Device {
    pub name: String,
    pub software: bool,
}

/// The adapters, best first.
#[cfg(feature = "gpu")]
pub fn devices() -> Vec<Device> {
    splitfit::adapters()
        .iter()
        .map(|adapter| Device { name: adapter.to_string(), software: adapter.is_software() })
        .collect()
}

#[cfg(not(feature = "gpu"))]
pub fn devices() -> Vec<Device> {
    Vec::new()
}

#[cfg(feature = "gpu")]
pub fn on_device(name: Option<&str>, auto: bool) -> Result<Solver> {
    let (device, _queue) = splitfit::Adapter::find(name)?.open()?;
    Ok(if auto { Solver::auto_on(&device) } else { Solver::gpu(&device) }?)
}

#[cfg(not(feature = "gpu"))]
pub fn on_device(_: Option<&str>, _: bool) -> Result<Solver> {
    Err(crate::failure::Failure::Device("this build has no GPU backend; it lacks the \"gpu\" feature".into()))
}

pub fn solver(place: &Place) -> Result<Solver> {
    match (place.backend, place.device.as_deref()) {
        (Some(BackendName::Cpu), Some(_)) => refuse!("--device does not apply to --backend cpu"),
        (Some(BackendName::Cpu), None) => Ok(Solver::cpu()),
        (None | Some(BackendName::Auto), None) => Ok(Solver::auto()),
        (backend, name) => on_device(name, backend == Some(BackendName::Auto)),
    }
}
