//! From files and options to a problem: tables, matrices and vectors, in the forms that people save them.

pub mod cell;
mod columnar;
pub mod columns;
pub mod dataset;
pub mod dates;
pub mod decoding;
mod features;
mod fields;
#[cfg(test)]
mod fuzz;
mod indicators;
mod keyed;
mod kind;
mod levels;
mod libsvm;
pub mod loading;
mod market;
pub mod matrix;
mod memory;
mod names;
pub mod neighbours;
mod numpy;
pub mod outcomes;
pub mod outline;
pub mod placement;
mod quotes;
mod records;
pub mod schema;
pub mod side;
pub mod source;
pub mod statement;
pub mod survey;
pub mod table;
mod tally;
mod text;
mod totals;
mod workbook;
