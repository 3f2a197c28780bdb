//! A fit as people and programs read it: a summary, a JSON record, rows of CSV and a report.

pub mod account;
pub mod blocks;
mod bounds;
pub mod deviance;
mod goodness;
pub mod inference;
pub mod outcome;
pub mod particulars;
pub mod picture;
mod pieces;
mod quantiles;
pub mod ranking;
pub mod reconstruction;
pub mod record;
pub mod report;
pub mod rows;
mod selection;
pub mod summary;
mod tables;
pub mod targets;
mod wald;
