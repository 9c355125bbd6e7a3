//! A list's wildcards and regular expressions, and its rules that have a qualifier.

use regex_automata::util::syntax;
use serde::{Deserialize, Serialize};

use super::literals::{self, Literals};
use super::qualifier::{Qualifier, Subject};
use super::rule::{Extent, Priority};
use crate::dns::Name;
use crate::util::name_regex;

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Pattern {
    pub shape: Shape,
    pub priority: Priority,
    /// It has `$badfilter`.
    pub cancels: bool,
    /// It is stored apart, so that a release without qualifiers never sees such a rule.
    #[serde(skip)]
    pub qualifier: Option<Box<Qualifier>>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Shape {
    /// It must match the whole of a dot followed by the name, so `*.` stands for any label's start.
    Wildcard(String),
    Regex(String),
}

/// The place of the `$` at which AdBlock's modifiers begin. In a regular expression, a `$` before a
/// letter could match nothing.
pub fn modifiers_at(text: &str) -> Option<usize> {
    let begins_word = |c: char| c.is_ascii_alphanumeric() || matches!(c, '~' | '_');
    text.match_indices('$').map(|(at, _)| at).find(|at| text[at + 1..].starts_with(begins_word))
}

impl Pattern {
    pub fn is_inverted(&self) -> bool {
        self.qualifier.as_ref().is_some_and(|it| it.is_inverted)
    }

    pub(super) fn admits(&self, subject: Subject) -> bool {
        self.qualifier.as_ref().is_none_or(|it| it.admits(subject))
    }

    /// What a rule with `$badfilter` must have in common with the rule that it cancels.
    pub fn identity(&self) -> (&Shape, Priority, Option<&Qualifier>) {
        (&self.shape, self.priority, self.qualifier.as_deref())
    }

    /// Whether it is a browser's rule, which the release before took for a regular expression.
    pub fn was_misread(&self) -> bool {
        matches!(&self.shape, Shape::Regex(text) if modifiers_at(text).is_some())
    }

    pub fn spell(&self) -> String {
        let modifiers = self.qualifier.as_ref().map(|it| it.modifiers()).unwrap_or_default();
        self.priority.spell(&self.shape.spell(), modifiers)
    }
}

impl Shape {
    /// `name` is in lower case, without its final dot.
    pub fn of_name(name: &str, extent: Extent) -> Self {
        Self::Wildcard(match extent {
            Extent::Name => format!(".{name}"),
            Extent::Subtree => format!("*.{name}"),
            Extent::Below => format!(".*.{name}"),
        })
    }

    /// The domain that all matching names lie in, if the pattern ends in one.
    pub fn domain(&self) -> Option<Name> {
        let Self::Wildcard(text) = self else { return None };
        text.rsplit('*').next()?.split_once('.')?.1.parse().ok()
    }

    pub(super) fn regex(&self) -> String {
        let text = match self {
            Self::Regex(text) => return text.clone(),
            Self::Wildcard(text) => text,
        };
        let (start, rest) = match (text.strip_prefix("*."), text.strip_prefix('.')) {
            (Some(rest), _) => (r"(?:^|\.)", rest),
            (None, Some(rest)) => ("^", rest),
            (None, None) => ("", text.trim_start_matches('*')),
        };
        let end = if rest.ends_with('*') { "" } else { "$" };
        let body = rest.trim_end_matches('*').replace('.', r"\.").replace('*', ".*");
        format!("{start}{body}{end}")
    }

    pub(super) fn literals(&self) -> Option<Literals> {
        literals::required(&syntax::parse_with(&self.regex(), &name_regex::syntax()).ok()?)
    }

    /// The number of states that it adds to the automaton, or `None` if it is invalid or too large.
    pub fn states(&self) -> Option<usize> {
        name_regex::states(&self.regex()).ok()
    }

    pub fn matches_everything(&self) -> bool {
        name_regex::matches_everything(&self.regex())
    }

    fn spell(&self) -> String {
        let text = match self {
            Self::Regex(text) => return format!("/{text}/"),
            Self::Wildcard(text) if text == "*" => return text.clone(),
            Self::Wildcard(text) => text,
        };
        let start = match (text.strip_prefix("*."), text.strip_prefix('.')) {
            (Some(rest), _) => format!("||{rest}"),
            (None, Some(rest)) => format!("|{rest}"),
            (None, None) => text.trim_start_matches('*').into(),
        };
        start.strip_suffix('*').map_or_else(|| format!("{start}^"), String::from)
    }
}

pub(super) fn wildcard_matches(pattern: &[u8], text: &[u8]) -> bool {
    let mut pieces = pattern.split(|byte| *byte == b'*');
    let first = pieces.next().unwrap_or_default();
    let Some(last) = pieces.next_back() else { return first == text };
    let middle = text.strip_prefix(first).and_then(|rest| rest.strip_suffix(last));
    let after = |rest: &[u8], piece: &[u8]| {
        Some(rest.windows(piece.len()).position(|window| window == piece)? + piece.len())
    };
    let mut pieces = pieces.filter(|piece| !piece.is_empty());
    middle
        .and_then(|it| pieces.try_fold(it, |rest, piece| rest.get(after(rest, piece)?..)))
        .is_some()
}
