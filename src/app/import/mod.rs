//! Turning another resolver's configuration into a folder for `apply`.
//!
//! `pihole` and `adguard` read their formats, and hand each entry to a [`Draft`](draft::Draft). That checks it as
//! `apply` would, and either takes it or notes why not. An entry comes over only if it keeps its meaning.

mod adguard;
mod audiences;
mod draft;
mod filters;
mod pihole;
mod tally;
#[cfg(test)]
mod tests;

pub use self::adguard::import_adguard;
pub use self::draft::Imported;
pub use self::pihole::import_pihole;
