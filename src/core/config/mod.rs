//! The typed store for what operators configure, which every node holds in full.
//!
//! Each [`Kind`] of entry has a file in `kinds`, with its type, its validation and its limits. A
//! [`Batch`] changes any number of entries, zones and records as one write. [`ConfigStore`] applies
//! batches, merges what peers send, and resolves what concurrent writes leave (`conflicts`).
//! Each write is recorded, and can be taken back (`changes`). [`Configuration`] is what the policy is compiled from.
//!
//! Entries travel and are saved among the own records, as `zones::Entry`, which knows nothing of
//! their types. `release_2` has all that it takes to share a ring with the release before.
//!
//! To add a kind, write its file in `kinds`, name it in `kinds/mod.rs`, and read it from the
//! [`Configuration`] where it takes effect.

mod apply;
mod batch;
mod changes;
mod configuration;
mod conflicts;
mod documents;
mod error;
mod kind;
mod kinds;
mod release_2;
mod store;
#[cfg(test)]
pub mod tests;
mod untangle;
mod zones;

pub use self::apply::{Applied, Author};
pub use self::batch::Batch;
pub use self::changes::{Change, ChangeId, ChangeLog, Line, Signature, forget_kept};
pub use self::configuration::Configuration;
pub use self::conflicts::{describe_item, recent_notices};
pub use self::documents::{Head, document_for, read_section, write_section};
pub use self::error::{ConfigError, ErrorKind};
pub use self::kind::Kind;
pub use self::kinds::*;
pub use self::release_2::OlderPeers;
pub use self::store::ConfigStore;
pub use self::untangle::has_only_text;
pub use self::zones::check_unreserved;
