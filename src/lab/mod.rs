//! What runs the core without a network: the simulator, the site planner, and the fuzzer's checks.

#[cfg(any(test, fuzzing))]
pub mod fuzz;
pub mod plan;
pub mod sim;
