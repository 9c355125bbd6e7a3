//! The protocol: all that a node decides.
//!
//! It takes the time and a seeded source of randomness as arguments, and touches no socket, file or
//! clock. So the simulator runs the code that is shipped, and a seed replays a run. It may use `dns`
//! and `util`.

pub mod config;
pub mod node;
pub mod policy;
pub mod pools;
pub mod recursion;
pub mod replication;
pub mod ring;
pub mod store;
pub mod wire;
pub mod zones;
