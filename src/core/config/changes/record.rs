//! The kinds of entry in which changes are recorded.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::{Effects, Line};
use crate::core::config::documents::by_position;
use crate::core::config::{ConfigError, Kind};
use crate::core::zones::{CHANGE_KIND, ChunkId, EntryKey, WriteId, fingerprint};

const ID_DIGITS: usize = 10;

/// Who has asked for a change, and at which node.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Signature {
    pub who: String,
    pub node: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct ChangeId(u64);

#[derive(Clone, Serialize, Deserialize)]
pub struct Change {
    pub id: ChangeId,
    pub(super) slot: u16,
    /// The ring's time, in microseconds since 1970.
    pub time: u64,
    pub by: Signature,
    /// The first of the things that it has changed. They have no secrets.
    pub lines: Vec<Line>,
    /// How many others there are.
    pub more: usize,
    /// The change that it has taken back.
    pub undoes: Option<ChangeId>,
    /// `None` if it cannot be taken back.
    pub(super) effects: Option<Stored>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) enum Stored {
    Here(Effects),
    /// In the document with this root, for as long as that is [`Kept`].
    Apart(ChunkId),
}

/// Its content is a tree of chunks that only an undo needs, such as a deleted zone's file.
#[derive(Serialize, Deserialize)]
pub struct Kept {
    pub(super) root: ChunkId,
    pub(super) bytes: usize,
    /// It is a document with a change's effects.
    #[serde(default)]
    pub(super) has_effects: bool,
}

impl ChangeId {
    pub(super) fn of(write: WriteId) -> Self {
        Self(fingerprint(&by_position(&write)) >> (64 - 4 * ID_DIGITS))
    }
}

impl fmt::Display for ChangeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:0ID_DIGITS$x}", self.0)
    }
}

impl FromStr for ChangeId {
    type Err = ConfigError;

    fn from_str(text: &str) -> Result<Self, ConfigError> {
        let is_id = text.len() == ID_DIGITS && text.bytes().all(|it| it.is_ascii_hexdigit());
        let cause = "expected the ten characters that `beehive changes` shows as a change's id";
        let id = u64::from_str_radix(text, 16).ok().filter(|_| is_id);
        id.map(Self).ok_or_else(|| ConfigError::invalid("id", cause))
    }
}

impl Change {
    pub fn is_by_update(&self) -> bool {
        super::store::UPDATE_SLOTS.contains(&self.slot)
    }

    pub fn can_be_undone(&self) -> bool {
        self.effects.is_some()
    }

    /// One sentence, which starts in lower case.
    pub fn summary(&self) -> String {
        const SHOWN: usize = 3;
        let lines = Vec::from_iter(self.lines.iter().take(SHOWN).map(Line::to_string));
        let more = self.more + self.lines.len() - lines.len();
        let start = self.undoes.map(|id| format!("took back {id}: ")).unwrap_or_default();
        let end = if more > 0 { format!("; and {more} more") } else { String::new() };
        format!("{start}{}{end}", lines.join("; "))
    }
}

impl Kind for Change {
    const NAME: &'static str = CHANGE_KIND;
    const IS_AUTOMATIC: bool = true;

    fn key(&self) -> EntryKey {
        EntryKey { kind: Self::NAME.into(), hash: self.slot.into() }
    }

    fn describe(&self) -> String {
        format!("change {}, by {} on {}: {}", self.id, self.by.who, self.by.node, self.summary())
    }
}

impl Kind for Kept {
    const NAME: &'static str = "kept";
    const IS_AUTOMATIC: bool = true;

    fn key(&self) -> EntryKey {
        EntryKey::new(Self::NAME, &self.root.0)
    }

    fn describe(&self) -> String {
        "what it takes to undo a change".into()
    }
}
