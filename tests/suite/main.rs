//! The integration tests, as one binary so that they link once.

mod backends;
#[cfg(feature = "cli")]
mod command;
mod errors;
#[cfg(feature = "cli")]
mod files;
mod hard;
mod models;
mod paths;
mod properties;
mod reference;
mod support;
#[path = "../../src/bin/splitfit/synthetic.rs"]
mod synthetic;
