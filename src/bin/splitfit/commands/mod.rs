//! One module for each command, and the choice of a backend that they share.

mod aliased;
mod backend;
pub mod bench;
mod bootstrap;
pub mod demo;
pub mod devices;
mod doubts;
pub mod fit;
mod intervals;
mod naming;
mod path;
pub mod predict;
pub mod reconstruct;
mod targets;
mod trials;
