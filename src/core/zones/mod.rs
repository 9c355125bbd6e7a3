//! Own records: zone files, authoritative answers, changes, purges, and merging between nodes.
//!
//! Everything that operators write is an [`Item`]. A zone has two layers: its file, which is a tree
//! of content-addressed [`Chunk`]s, and changes to single record sets on top. Two states of a
//! changed set are merged record by record (`merge`). An [`Entry`] of the configuration keeps the
//! values of concurrent writes. For any other item, the higher of two with the same key wins. Nodes
//! that have seen the same writes therefore agree, in any order.
//!
//! [`OwnRecords`] belongs to the node and is the only writer. Workers read its [`SharedCatalog`].
//! Nothing here does I/O: included files are read through a callback that the caller supplies.

mod answer;
mod batch;
mod catalog;
mod changes;
mod chunk;
mod conflicts;
mod content;
mod deleted;
mod digest;
mod document;
mod draft;
mod edit;
mod effects;
mod entries;
mod entry;
mod history;
mod import;
mod inventory;
mod item;
mod loose;
mod markers;
mod merge;
mod mirror;
mod overrides;
mod own_records;
mod path;
mod purges;
mod restore;
mod reverse;
mod secondaries;
mod seen;
mod set;
#[cfg(test)]
pub mod tests;
pub mod text;
mod undo;
mod update;
mod view;

pub use self::answer::Lookup;
pub use self::batch::RecordBatch;
pub use self::catalog::{Catalog, Listed, SharedCatalog, ZoneSummary};
pub use self::chunk::{Chunk, ChunkId};
pub use self::content::Content;
pub use self::digest::{Comparison, Selection, Span};
pub use self::document::{Document, MAX_PART, Part, joined, split};
pub use self::edit::{Edit, MAX_EDIT_BYTES, Rejection, Writer, Written};
pub use self::effects::{SetEffect, ZoneEffect, ZoneState};
pub use self::entry::{CHANGE_KIND, Entry, EntryKey, Label, Value};
pub use self::history::History;
pub use self::import::{Imported, LoadedBy};
pub use self::inventory::Inventory;
#[cfg(test)]
pub use self::item::{Basis, Change, Purge, Steps};
pub use self::item::{Item, ItemId, Rank, ZoneVersion};
pub use self::loose::LooseRecords;
pub use self::markers::Collection;
pub use self::mirror::{RESERVED, is_reserved};
pub use self::own_records::{Merged, OwnRecords, Touched, Writes};
pub use self::purges::{Purges, SharedPurges};
pub use self::restore::{RecordDifference, Restore};
pub use self::secondaries::Secondaries;
pub use self::seen::{Seen, WriteId, WriteKind};
pub use self::set::fingerprint;
pub use self::undo::Obstacle;
pub use self::update::Update;
pub use self::view::Snapshot;
