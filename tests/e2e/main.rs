//! The real binary, on loopback, in front of a scripted upstream.

mod admin;
mod aliases;
mod blocking;
mod cli;
mod connections;
mod dnssec;
mod dnssec_valid;
mod documented_dns;
mod documented_zones;
mod downloads;
mod encrypted;
mod limits;
mod local_names;
mod observing;
mod operating;
mod own;
mod pinned;
mod placement;
mod recursion;
mod resolver;
mod ring;
mod settings;
mod support;
mod updates;
mod upstreams;
mod waiting;
