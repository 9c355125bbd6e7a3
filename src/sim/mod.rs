//! The simulator: the shipped `node` code, driven in virtual time over a made-up network.
//!
//! Nodes learn only through messages. Every choice comes from one seed, so a run replays exactly.

mod authority;
mod checks;
mod network;
#[cfg(test)]
mod tests;
mod world;
