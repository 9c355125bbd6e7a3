//! The simulator: the shipped `node` code, driven in virtual time over a made-up network.
//!
//! Nodes learn only through messages; what the simulator knows beyond that, it uses to measure and
//! to check. Every choice comes from one seed, so a run replays exactly.

mod agenda;
mod authority;
mod baselines;
mod campaign;
mod checks;
mod disk;
mod host;
mod network;
mod operator;
mod passive;
mod run;
pub mod scenarios;
#[cfg(test)]
mod tests;
mod workload;
mod world;

pub use self::run::{Policy, Progress, Setup};
pub use self::workload::QueryList;
