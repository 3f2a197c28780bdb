//! A fit as people and programs read it: a summary, a JSON record, rows of CSV and a report.

pub mod account;
pub mod blocks;
pub mod inference;
pub mod outcome;
mod pieces;
mod quantiles;
pub mod record;
pub mod report;
pub mod rows;
pub mod summary;
mod tables;
