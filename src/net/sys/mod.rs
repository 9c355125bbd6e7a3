//! The calls that have no safe wrapper. This is the project's only `unsafe`.

#![allow(unsafe_code)]

#[cfg(target_os = "linux")]
pub mod datagrams;
pub mod heap;
