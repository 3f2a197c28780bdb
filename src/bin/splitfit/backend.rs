//! From --backend and --device to a solver, and the `devices` command.

use serde::Serialize;
use splitfit::Solver;

use crate::args::{BackendName, Place};
use crate::console;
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

/// Where a fit was made, in words.
pub fn describe(device: Option<&str>) -> String {
    device.map_or("the CPU".into(), |name| format!("the GPU, {name}"))
}

pub fn list(json: bool) -> Result<()> {
    let devices = devices();
    if json {
        return console::print_json(&devices);
    }
    console::print(|out| {
        devices.iter().try_for_each(|device| writeln!(out, "gpu  {}", device.name))?;
        writeln!(out, "cpu  {} threads", rayon::current_num_threads())?;
        if devices.iter().all(|device| device.software) {
            writeln!(out, "\nThere is no hardware GPU, so --backend auto uses the CPU.")?;
        }
        Ok(())
    })
}
