//! The check that comes before a large allocation.

use crate::failure::{Result, refuse};

/// Refuses to allocate a table of f64 that memory cannot hold.
pub fn require_memory(rows: usize, columns: usize) -> Result<()> {
    let needed = 8.0 * rows as f64 * columns as f64;
    if needed > 1e8 {
        let available = sysinfo::System::new_with_specifics(
            sysinfo::RefreshKind::nothing().with_memory(sysinfo::MemoryRefreshKind::everything()),
        )
        .available_memory();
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
