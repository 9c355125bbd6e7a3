//! What a change has done, in words.

use std::fmt;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

const MAX_TEXT: usize = 240;
/// Of a long start that two texts share, this much is kept at each end.
const CONTEXT: usize = 50;
const FIRST_LINES: usize = 10;

/// One thing as it was and as it has become, in words. Null stands for its absence.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Line {
    pub before: Option<String>,
    pub after: Option<String>,
}

/// The first lines of a change, and a count of the rest.
pub struct Lines {
    pub(super) first: Vec<Line>,
    pub(super) more: usize,
}

impl Line {
    /// Long texts are cut so that their first difference stays.
    pub(super) fn new(texts: [Option<String>; 2]) -> Self {
        let shared = match &texts {
            [Some(one), Some(other)] if one.len().max(other.len()) > MAX_TEXT => {
                one.bytes().zip(other.bytes()).take_while(|(a, b)| a == b).count()
            }
            _ => 0,
        };
        let shorten = |mut text: String| {
            if shared > 2 * CONTEXT {
                text.replace_range(
                    text.floor_char_boundary(CONTEXT)..text.floor_char_boundary(shared - CONTEXT),
                    "…",
                );
            }
            if text.len() > MAX_TEXT {
                text.replace_range(text.floor_char_boundary(MAX_TEXT).., "…");
            }
            text
        };
        let [before, after] = texts.map(|text| text.map(shorten));
        Self { before, after }
    }
}

impl fmt::Display for Line {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (&self.before, &self.after) {
            (None, Some(after)) => write!(f, "added {after}"),
            (Some(before), None) => write!(f, "removed {before}"),
            (Some(before), Some(after)) if before != after => {
                write!(f, "replaced {before} by {after}")
            }
            (same, _) => write!(f, "changed {}", same.as_deref().unwrap_or_default()),
        }
    }
}

impl Lines {
    pub(super) fn new(all: impl Iterator<Item = Line>, count: usize) -> Self {
        Self { first: all.take(FIRST_LINES).collect(), more: count.saturating_sub(FIRST_LINES) }
    }
}

#[test]
fn a_long_line_shows_where_its_two_sides_differ() {
    let [before, after] =
        ["1", "2"].map(|it| Some(format!("key {}{it}{}", "ä".repeat(400), "z".repeat(400))));
    let Line { before, after } = Line::new([before, after]);
    let [before, after] = [before, after].map(Option::unwrap);
    assert!(
        before.starts_with("key ä")
            && before.contains("ä1z")
            && after.contains("ä2z")
            && after.len() < 250,
        "{after}"
    );
}
