//! Beehive: how popular each object is, and how widely it should therefore be copied.
//!
//! Each home tracks its objects' popularity as a [`Heat`]. A [`Census`] sums the homes' histograms
//! of popularity over the ring. From that sum, each node's [`LevelController`] fits the Zipf
//! exponent, runs the closed-form solver, and turns the result into the score that an object needs
//! for each [`Level`]. The same census gives the [`Budget`] its cut-off for refreshing. This folder
//! is arithmetic only; `node` carries the messages.

mod budget;
mod census;
mod controller;
mod heat;
mod histogram;
mod hot;
mod level;
mod provenance;
mod solver;
#[cfg(test)]
mod tests;
mod version;
pub mod watermarks;
mod zipf;

pub use budget::{Budget, Demand, RefreshTotals};
pub use census::{Census, Summary};
pub use controller::{Goal, LevelController, RingShape};
pub use heat::{Decay, Heat};
pub use histogram::{HeatIndex, Histogram};
pub use hot::HotSet;
pub use level::Level;
pub use provenance::Provenance;
pub use solver::Model;
pub use version::{Stamp, Version, VersionClock};
