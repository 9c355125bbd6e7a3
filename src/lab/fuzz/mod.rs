//! What `scripts/checks/fuzz` runs: for each parser, a check that panics on a fault, and inputs to start from.
//!
//! It is in no release. The tests run the same checks on seeded damage to the same inputs.

mod files;
mod lists;
mod peers;
mod referral;
#[cfg(test)]
mod tests;
mod wire;

pub struct Target {
    pub name: &'static str,
    /// Returns whether the input was accepted.
    pub check: fn(&[u8]) -> bool,
    pub seeds: fn() -> Vec<Vec<u8>>,
}

pub const TARGETS: [Target; 8] = [
    Target { name: "query", check: wire::query, seeds: wire::queries },
    Target { name: "response", check: wire::response, seeds: wire::responses },
    Target { name: "referral", check: referral::resolve, seeds: referral::conversations },
    Target { name: "zone", check: files::zone, seeds: files::zones },
    Target { name: "keys", check: files::keys, seeds: files::key_files },
    Target { name: "list", check: lists::list, seeds: lists::lists },
    Target { name: "hosts", check: lists::hosts, seeds: lists::hosts_files },
    Target { name: "peer", check: peers::receive, seeds: peers::conversations },
];
