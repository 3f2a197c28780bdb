//! A fit as people and programs read it: a summary, a JSON record, rows of CSV and a report.

pub mod account;
pub mod blocks;
mod bounds;
mod goodness;
pub mod inference;
pub mod outcome;
pub mod picture;
mod pieces;
mod quantiles;
pub mod reconstruction;
pub mod record;
pub mod report;
pub mod rows;
mod selection;
pub mod summary;
mod tables;
pub mod targets;
