//! The block to paste into a bug report.

use super::adapters::Facts;
use super::session::Results;
use crate::console::printable;

/// The operating system and the processor's architecture.
pub fn system() -> String {
    let name = sysinfo::System::long_os_version().unwrap_or_else(|| std::env::consts::OS.into());
    format!("{name}, {}", std::env::consts::ARCH)
}

pub fn text(adapters: &[&Facts], size: f64, results: &Results) -> String {
    let mut lines = vec![
        format!("splitfit {}, bench at size {size}", env!("CARGO_PKG_VERSION")),
        format!("system: {}, {} threads", system(), rayon::current_num_threads()),
    ];
    if adapters.is_empty() {
        lines.push("no adapter took part".into());
    }
    for Facts { backend, name, api, driver, id, limits, .. } in adapters {
        let limits: Vec<String> = limits.iter().map(|(limit, value)| format!("{limit} {value}")).collect();
        let timings = results.timings.iter().filter(|timing| timing.backend == *backend);
        let agreed: Vec<&str> =
            timings.filter(|timing| timing.agrees == Some(true)).map(|timing| timing.workload).collect();
        lines.extend([
            format!("{backend}: {name}"),
            format!("  API: {api}"),
            format!("  driver: {driver}"),
            format!("  id: {id}"),
            format!("  limits: {}", limits.join(", ")),
            format!(
                "  agrees with the CPU on: {}",
                if agreed.is_empty() { "none".into() } else { agreed.join(", ") }
            ),
        ]);
        let faults = results.faults.iter().filter(|fault| fault.backend == *backend);
        lines.extend(faults.map(|fault| format!("  FAILED in {}: {}", fault.during, fault.message)));
    }
    lines.push(format!("failures: {}", results.faults.len()));
    lines.iter().map(|line| printable(line) + "\n").collect()
}
