//! The program: its commands and settings, the daemon that drives a node, and the admin API.

pub mod admin;
mod backup;
pub mod cli;
pub mod config;
pub mod daemon;
mod import;
mod passwords;
