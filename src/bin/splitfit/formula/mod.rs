//! Models in R's notation: from the text of a formula to the columns of its model matrix.
//!
//! [`syntax`] parses it, [`binding`] finds its columns and expands its [`terms`], and a [`Design`] gives the features.

mod arithmetic;
mod binding;
mod design;
mod polynomial;
mod syntax;
mod terms;
#[cfg(test)]
mod tests;

pub use arithmetic::Expression;
pub use binding::{Binding, Catalogue, Input, Response};
pub use design::{Design, Effect, Evaluated};
pub use syntax::Formula;
