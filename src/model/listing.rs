//! Columns as a note lists them.

/// So many are listed.
const LISTED: usize = 10;

/// As in "0, 1, and 5 more".
pub(super) fn listed(columns: &[usize]) -> String {
    let mut listed: Vec<String> = columns.iter().take(LISTED).map(usize::to_string).collect();
    if columns.len() > LISTED {
        listed.push(format!("and {} more", columns.len() - LISTED));
    }
    listed.join(", ")
}
