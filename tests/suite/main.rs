//! The integration tests, as one binary so that they link once.

mod properties;
mod reference;
mod support;
#[path = "../../src/bin/splitfit/synthetic.rs"]
mod synthetic;
