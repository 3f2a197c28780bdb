//! The `devices` command.

use super::backend::{Device, devices};
use crate::console;
use crate::failure::Result;

pub fn run(json: bool) -> Result<()> {
    let devices = devices();
    if json {
        return console::print_json(&devices);
    }
    console::print(|out| {
        for Device { index, name, pci_bus_id, .. } in &devices {
            let place = pci_bus_id.as_ref().map_or(String::new(), |id| format!(" at {id}"));
            writeln!(out, "gpu  {index}: {name}{place}")?;
        }
        writeln!(out, "cpu  {} threads", rayon::current_num_threads())?;
        if devices.iter().all(|device| device.software) {
            writeln!(out, "\nThere is no hardware GPU, so --backend auto uses the CPU.")?;
        }
        Ok(())
    })
}
