//! Tests that need to reach inside the solver.

mod garbage;
mod plans;
