//! From files and options to a problem: tables, matrices and vectors, in the forms that people save them.

pub mod cell;
mod columnar;
pub mod columns;
pub mod dataset;
pub mod dates;
mod features;
#[cfg(test)]
mod fuzz;
mod indicators;
mod keyed;
mod kind;
mod levels;
mod libsvm;
mod market;
pub mod matrix;
mod memory;
pub mod neighbours;
mod numpy;
pub mod outcomes;
pub mod outline;
pub mod placement;
mod quotes;
mod records;
pub mod side;
pub mod source;
pub mod statement;
pub mod survey;
pub mod table;
mod tally;
pub mod text;
mod totals;
mod workbook;
