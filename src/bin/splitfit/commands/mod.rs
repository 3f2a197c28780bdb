//! One module for each command, and the choice of a backend that they share.

mod backend;
pub mod bench;
mod bootstrap;
pub mod demo;
pub mod devices;
pub mod fit;
pub mod predict;
pub mod reconstruct;
mod targets;
