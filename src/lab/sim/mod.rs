//! The simulator: the shipped `node` code, driven in virtual time over a simulated network.
//!
//! Nodes learn only through messages. The simulator uses its global view only for measurements and
//! checks. All randomness comes from one seed, so a run can be replayed exactly.

mod agenda;
mod authority;
mod baselines;
mod blocker;
mod campaign;
mod checks;
mod disk;
mod dynamic;
mod hierarchy;
mod host;
mod list_server;
mod network;
mod operator;
mod passive;
mod recursing;
mod run;
mod saved_cache;
pub mod scenarios;
mod servers;
mod subnet;
#[cfg(test)]
mod tests;
mod updater;
mod workload;
mod world;

pub use self::campaign::Features;
pub use self::run::{Policy, Progress, Setup};
pub use self::workload::QueryList;
