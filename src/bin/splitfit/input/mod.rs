//! From files and options to a problem: tables, matrices and vectors, in the forms that people save them.

mod cell;
pub mod columns;
pub mod dataset;
mod kind;
mod libsvm;
mod market;
pub mod matrix;
mod memory;
mod neighbours;
mod numpy;
mod side;
pub mod source;
pub mod statement;
pub mod survey;
pub mod table;
pub mod text;
mod workbook;
