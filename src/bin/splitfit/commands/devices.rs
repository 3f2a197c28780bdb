//! The `devices` command.

use super::backend::devices;
use crate::console;
use crate::failure::Result;

pub fn run(json: bool) -> Result<()> {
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
