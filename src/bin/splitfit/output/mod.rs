//! A fit as people and programs read it: a summary, a JSON record and a report.

pub mod outcome;
mod quantiles;
pub mod record;
pub mod report;
pub mod summary;
