//! Pools: names that stand for several servers, of which clients are given those that are up.
//!
//! A [`PoolDefinition`] is stored in the policy. Compiling that gives a [`ServedPool`]. The
//! listeners answer from it, and the node keeps each member's [`Standing`] in it up to date. Nothing
//! here does I/O: `node/pools` decides who checks what, and `health_check` makes the checks.

mod definition;
mod served;
#[cfg(test)]
pub mod tests;

pub use self::definition::{
    Check, DEFAULT_INTERVAL, DEFAULT_TTL, DEFAULT_WATERMARKS, MAX_ALL_MEMBERS, MAX_MEMBERS, Member,
    PoolDefinition, PoolId, parse_member,
};
pub use self::served::{Pools, ServedPool, Standing, Vote};
