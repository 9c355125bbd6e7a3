//! A peer-to-peer DNS resolver. The product is the `beehive` binary, and this library exposes only
//! its entry point. `docs/architecture.md` describes the layers.

mod app;
mod core;
mod dns;
mod lab;
mod net;
mod util;

#[cfg(any(test, fuzzing))]
pub use lab::fuzz;

/// Runs the command that the process's arguments name.
pub fn main() -> std::process::ExitCode {
    app::cli::main()
}
