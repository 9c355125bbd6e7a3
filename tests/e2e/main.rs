//! The real binary, on loopback, in front of a scripted upstream.

mod admin;
mod cli;
mod observing;
mod operating;
mod own;
mod resolver;
mod ring;
mod support;
mod updates;
mod upstreams;
