//! What was taken from a list, and what was skipped and why.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::util::values::format_count;

const EXAMPLES: usize = 3;
const EXAMPLE_LENGTH: usize = 100;

// It is stored too.
/// What was taken from a list, and what was skipped.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Report {
    /// The distinct names that are blocked.
    pub names: u64,
    /// The wildcards and regular expressions that block.
    pub patterns: u64,
    /// The rules that allow, or that cancel another rule.
    pub exceptions: u64,
    /// The first lines that were taken.
    pub examples: Vec<Example>,
    pub skipped: Vec<Skipped>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Skipped {
    pub reason: String,
    pub lines: u64,
    pub examples: Vec<Example>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Example {
    pub line: u64,
    pub text: String,
}

/// A list is untrusted, so its text must not carry control characters to a terminal.
fn add_example(examples: &mut Vec<Example>, line: usize, text: &str) {
    if examples.len() < EXAMPLES {
        let shown = text.trim().chars().take(EXAMPLE_LENGTH);
        let text = shown.map(|c| if c.is_control() { ' ' } else { c }).collect();
        examples.push(Example { line: line as u64, text });
    }
}

impl Report {
    pub fn rules(&self) -> u64 {
        self.names.saturating_add(self.patterns).saturating_add(self.exceptions)
    }

    pub(super) fn note_taken(&mut self, line: usize, text: &str) {
        add_example(&mut self.examples, line, text);
    }

    pub(super) fn note_skipped(&mut self, line: usize, text: &str, reason: &str) {
        let known = self.skipped.iter().position(|skipped| skipped.reason == reason);
        let place = known.unwrap_or_else(|| {
            self.skipped.push(Skipped { reason: reason.into(), lines: 0, examples: Vec::new() });
            self.skipped.len() - 1
        });
        self.skipped[place].lines += 1;
        add_example(&mut self.skipped[place].examples, line, text);
    }

    /// One sentence for each reason to skip, with its first example.
    pub fn describe_skipped(&self) -> impl Iterator<Item = String> {
        self.skipped.iter().map(|Skipped { reason, lines, examples }| {
            let example =
                examples.first().map(|it| format!(", such as line {}: {}", it.line, it.text));
            let lines = format_count(lines, "line");
            format!("skipped {lines} ({reason}){}", example.unwrap_or_default())
        })
    }
}

/// Says what was taken.
impl std::fmt::Display for Report {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let counts =
            [(self.names, "name"), (self.patterns, "pattern"), (self.exceptions, "exception")];
        let shown = counts.into_iter().filter(|(count, kind)| *count > 0 || *kind == "name");
        let parts = shown.map(|(count, kind)| format_count(count, kind));
        f.write_str(&parts.collect::<Vec<_>>().join(", "))
    }
}
