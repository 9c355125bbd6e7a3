//! A peer-to-peer DNS resolver. The product is the `beehive` binary, and this library exposes only
//! its entry point. `docs/architecture.md` describes the modules.

mod admin;
mod background;
mod cli;
mod clock;
mod config;
mod daemon;
mod data_dir;
mod dns;
mod dnssec;
mod error;
mod feeds;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod health_check;
mod http_client;
mod node;
mod notify;
mod plan;
mod policy;
mod pools;
mod recent;
mod recursion;
mod replication;
mod ring;
mod server;
mod sim;
mod store;
mod text;
mod throttle;
mod time;
mod tls;
mod transport;
mod upstream;
mod values;
mod wire;
mod zones;

/// Runs the command that the process's arguments name.
pub fn main() -> std::process::ExitCode {
    cli::main()
}
