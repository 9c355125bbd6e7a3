//! The rules that a list can have for one name.

use std::ops::BitOr;

use serde::{Deserialize, Serialize};

/// Of all the rules in all the lists that match a name, the one with the highest priority decides.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Priority {
    Block,
    Allow,
    ImportantBlock,
    ImportantAllow,
}

/// The names that a rule covers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Extent {
    Name,
    /// The name and all below it.
    Subtree,
    Below,
}

/// A bit for each priority and extent, and above those a bit for each that `$badfilter` cancels.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct RuleSet(pub u32);

const EXTENTS: [Extent; 3] = [Extent::Name, Extent::Subtree, Extent::Below];
const RULE_BITS: usize = Priority::ALL.len() * EXTENTS.len();

impl Priority {
    pub const ALL: [Self; 4] =
        [Self::Block, Self::Allow, Self::ImportantBlock, Self::ImportantAllow];

    pub fn blocks(self) -> bool {
        matches!(self, Self::Block | Self::ImportantBlock)
    }

    /// Writes a rule in AdBlock's syntax, whatever syntax its list had.
    pub fn spell(self, pattern: &str, mut modifiers: Vec<String>) -> String {
        let exception = if self.blocks() { "" } else { "@@" };
        modifiers.extend((self >= Self::ImportantBlock).then(|| "important".into()));
        let separator = if modifiers.is_empty() { "" } else { "$" };
        format!("{exception}{pattern}{separator}{}", modifiers.join(","))
    }

    /// The exception of the same importance.
    pub fn allowing(self) -> Self {
        if self >= Self::ImportantBlock { Self::ImportantAllow } else { Self::Allow }
    }
}

impl Extent {
    pub fn spell(self, name: &str) -> String {
        match self {
            Self::Name => name.into(),
            Self::Subtree => format!("||{name}^"),
            Self::Below => format!(".{name}^"),
        }
    }
}

impl RuleSet {
    pub fn of(priority: Priority, extent: Extent) -> Self {
        Self(1 << (priority as usize * EXTENTS.len() + extent as usize))
    }

    /// The set that cancels these rules.
    pub fn cancelling(self) -> Self {
        Self(self.0 << RULE_BITS)
    }

    /// The rules that it cancels.
    pub fn cancelled(self) -> Self {
        Self(self.0 >> RULE_BITS)
    }

    /// The same set with each block turned into an exception.
    pub fn allowing(self) -> Self {
        let cancellations = Self(self.0 >> RULE_BITS << RULE_BITS);
        let rules = self.iter().map(|(priority, extent)| Self::of(priority.allowing(), extent));
        rules.fold(cancellations, BitOr::bitor)
    }

    pub fn cancels_any(self) -> bool {
        self.0 >> RULE_BITS != 0
    }

    pub fn without_cancelled_by(self, other: Self) -> Self {
        Self(self.0 & !(other.0 >> RULE_BITS))
    }

    /// In order of rising priority.
    pub fn iter(self) -> impl DoubleEndedIterator<Item = (Priority, Extent)> {
        let bits = (0..RULE_BITS).filter(move |bit| self.0 & 1 << bit != 0);
        bits.map(|bit| (Priority::ALL[bit / EXTENTS.len()], EXTENTS[bit % EXTENTS.len()]))
    }

    /// The highest rule that covers the name itself.
    pub fn for_name(self) -> Option<(Priority, Extent)> {
        self.iter().rfind(|(_, extent)| *extent != Extent::Below)
    }

    /// The highest rule that covers the names below it.
    pub fn for_descendant(self) -> Option<(Priority, Extent)> {
        self.iter().rfind(|(_, extent)| *extent != Extent::Name)
    }
}

impl BitOr for RuleSet {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}
