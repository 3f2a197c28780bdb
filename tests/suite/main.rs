//! The integration tests, as one binary so that they link once.

mod backends;
mod bounds;
#[cfg(feature = "gpu")]
mod buffers;
mod cliffs;
#[cfg(feature = "cli")]
mod command;
mod coverage;
mod datasets;
mod descent;
mod errors;
mod exact;
mod faults;
#[cfg(feature = "cli")]
mod files;
mod generator;
mod hard;
mod images;
mod inference;
mod likelihoods;
mod limits;
mod models;
mod paths;
mod properties;
mod reference;
mod routes;
mod shards;
mod support;
#[path = "../../src/bin/splitfit/synthetic.rs"]
mod synthetic;
mod targets;
mod together;
mod trust;
mod variants;
mod variation;
