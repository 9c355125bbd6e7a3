//! Own records: zone files, authoritative answers, changes, purges, and merging between nodes.
//!
//! Everything that operators write is an [`Item`]. Items with the same key are ordered, and the
//! highest wins, so nodes that have seen the same items agree regardless of arrival order. A zone
//! has two layers: its file, which is a tree of content-addressed [`Chunk`]s, and changes to single
//! record sets on top.
//!
//! [`OwnRecords`] belongs to the node and is the only writer. Workers read its [`SharedCatalog`].
//! Nothing here does I/O: included files are read through a callback that the caller supplies.

mod answer;
mod catalog;
mod chunk;
mod conflicts;
mod content;
mod digest;
mod edit;
mod import;
mod item;
mod overrides;
mod own_records;
mod path;
mod purges;
mod secondaries;
mod set;
#[cfg(test)]
pub mod tests;
pub mod text;
mod update;
mod view;

pub use self::answer::Lookup;
pub use self::catalog::{Catalog, Listed, SharedCatalog, ZoneSummary};
pub use self::chunk::{Chunk, ChunkId};
pub use self::content::Content;
pub use self::digest::{Comparison, Span};
pub use self::edit::{Edit, Rejection, Writer};
pub use self::import::{Imported, LoadedBy};
#[cfg(test)]
pub use self::item::{Basis, Change, Purge, Steps, ZoneVersion};
pub use self::item::{Item, ItemId, Rank};
pub use self::own_records::{Merged, OwnRecords, Writes};
pub use self::purges::{Purges, SharedPurges};
pub use self::secondaries::Secondaries;
pub use self::update::Update;
pub use self::view::Snapshot;
