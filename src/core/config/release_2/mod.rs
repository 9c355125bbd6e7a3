//! All that it takes to share a ring with the release of data format 2, and to open its data.
//!
//! That release knows no entries. It keeps its policy in record sets and zones under a reserved name,
//! which are called *mirrors* here. Every batch writes the mirrors of its entries too, under the same
//! id (`write`), so such a node applies the change whichever node has made it. Whatever appears in a
//! mirror alone becomes a *derived* value of its entry (`read`). That is also the whole migration. It
//! only adds entries, in one transaction, and gives the same ones if it runs again.
//!
//! The next release can delete `write` and `peers`. The compiler then shows what only they use:
//! `Selection`, and the writing half of `zones/mirror.rs`. `read`, `forms` and the reading half of `groups` must stay for as long as format 2 can be opened.

mod forms;
mod groups;
mod peers;
mod read;
mod write;

pub(super) use self::groups::{GroupCopy, drop_orphaned_copy, step_for_copy};
pub use self::peers::OlderPeers;
pub(super) use self::read::{read, read_for};
pub(super) use self::write::{has_document, write};
use super::documents::by_position;
use super::{
    Claims, Definition, Download, Group, HostsHead, Kind, ListText, Location, Pause, Rule,
};
use crate::core::pools::PoolDefinition;
use crate::core::replication::Version;
use crate::core::zones::WriteId;

/// Whether this value is mirrored as a record.
pub(super) fn is_mirrored(kind: &str, body: &[u8]) -> bool {
    has_record(kind) && (kind != Rule::NAME || forms::to_record(kind, body).is_some())
}

/// Whether any entries of this kind are.
fn has_record(kind: &str) -> bool {
    [Definition::NAME, Download::NAME, Rule::NAME, Group::NAME, Pause::NAME, PoolDefinition::NAME]
        .contains(&kind)
}

/// Whether they are mirrored as a zone.
fn has_zone(kind: &str) -> bool {
    [ListText::NAME, HostsHead::NAME, Claims::NAME].contains(&kind)
}

/// A zone's versions have no ids, so this stands for one. Texts from different sources get different
/// writers, so that a late download from a list's former source does not replace the right text.
fn document_id(source: Option<&Location>, loaded: Version) -> WriteId {
    WriteId::of_subject(&by_position(&source), loaded.0)
}
