//! The check that comes before a large allocation.

use crate::failure::{Result, refuse};

/// Refuses to allocate a table of f64 that the machine's or the container's memory cannot hold.
pub fn require_memory(rows: usize, columns: usize) -> Result<()> {
    let needed = 8.0 * rows as f64 * columns as f64;
    if needed > 1e8 {
        let mut system = sysinfo::System::new();
        system.refresh_memory();
        let in_group =
            system.cgroup_limits().map_or(u64::MAX, |group| group.total_memory.saturating_sub(group.rss));
        let available = system.available_memory().min(in_group);
        if available > 0 && needed > available as f64 {
            refuse!(
                "{rows} x {columns} numbers need {:.1} GB of memory, but {:.1} GB is available",
                needed / 1e9,
                available as f64 / 1e9
            );
        }
    }
    Ok(())
}
