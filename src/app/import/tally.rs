//! What has come over, and what has not.

use std::collections::BTreeMap;
use std::fmt::{self, Display};

use serde::Serialize;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    Upstream,
    Forward,
    List,
    Rule,
    Group,
    Client,
    Record,
    /// Most are about the machine or the web interface, so they are named but not counted.
    Setting,
}

#[derive(Default, Serialize)]
pub struct Tally {
    /// For each kind, the entries that were in force, and those of them that have come over.
    pub counts: BTreeMap<Kind, Count>,
    pub left_out: Vec<LeftOut>,
    /// What has come over, but needs a look.
    pub notes: Vec<String>,
}

#[derive(Clone, Copy, Default, Serialize)]
pub struct Count {
    pub found: usize,
    pub imported: usize,
}

#[derive(Serialize)]
pub struct LeftOut {
    pub kind: Kind,
    pub entry: String,
    pub reason: String,
}

impl Kind {
    fn label(self) -> &'static str {
        ["upstream", "forward rule", "list", "rule", "group", "client", "local record", "setting"]
            [self as usize]
    }
}

impl Tally {
    /// Returns whether the entry has come over.
    pub fn count(
        &mut self,
        kind: Kind,
        entry: impl Display,
        result: Result<(), impl Display>,
    ) -> bool {
        if kind != Kind::Setting {
            let count = self.counts.entry(kind).or_default();
            count.found += 1;
            count.imported += usize::from(result.is_ok());
        }
        result.map_err(|reason| self.pass_over(kind, entry, reason)).is_ok()
    }

    pub fn leave(&mut self, kind: Kind, entry: impl Display, reason: impl Display) {
        self.count(kind, entry, Err(reason));
    }

    /// For an entry that had no effect where it comes from.
    pub fn pass_over(&mut self, kind: Kind, entry: impl Display, reason: impl Display) {
        let printable = |text: &dyn Display| text.to_string().replace(char::is_control, " ");
        self.left_out.push(LeftOut { kind, entry: printable(&entry), reason: printable(&reason) });
    }

    pub fn note(&mut self, note: impl ToString) {
        let note = note.to_string().replace(char::is_control, " ");
        self.notes.extend((!self.notes.contains(&note)).then_some(note));
    }
}

impl Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for LeftOut { kind, entry, reason } in &self.left_out {
            writeln!(f, "not imported: {} {entry}: {reason}", kind.label())?;
        }
        self.notes.iter().try_for_each(|note| writeln!(f, "note: {note}"))?;
        let count = |(kind, Count { found, imported }): (&Kind, &Count)| {
            format!("{imported} of {}", crate::util::values::format_count(found, kind.label()))
        };
        match Vec::from_iter(self.counts.iter().map(count)).join(", ") {
            counts if counts.is_empty() => writeln!(f, "there were no entries to import"),
            counts => writeln!(f, "imported {counts}"),
        }
    }
}
