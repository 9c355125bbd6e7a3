//! The real binary, on loopback, in front of a scripted upstream.

mod admin;
mod cli;
mod dnssec;
mod encrypted;
mod limits;
mod observing;
mod operating;
mod own;
mod pinned;
mod placement;
mod resolver;
mod ring;
mod support;
mod updates;
mod upstreams;
