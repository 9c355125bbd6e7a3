//! A list's wildcards and regular expressions, and its rules that have a qualifier.
//!
//! A wildcard that ends in a fixed domain is tried only on the names below that. The others, and the
//! regular expressions, run together as one automaton, in time linear in the length of the name.

use std::sync::Arc;

use regex_automata::nfa::thompson::{self, WhichCaptures};
use regex_automata::util::syntax;
use regex_automata::{Input, meta};
use serde::{Deserialize, Serialize};

use super::qualifier::{Qualifier, Subject};
use super::rule::{Extent, Priority};
use crate::dns::{Name, NameMap, suffixes};

/// The most states that one expression may take. A literal character takes one.
const MAX_STATES: usize = 1_000;
const MAX_LENGTH: usize = 1_000;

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

fn syntax() -> syntax::Config {
    syntax::Config::new().unicode(false).utf8(false).case_insensitive(true).nest_limit(50)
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

    fn admits(&self, subject: Subject) -> bool {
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

    fn regex(&self) -> String {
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

    /// The number of states that it adds to the automaton, or `None` if it is invalid or too large.
    pub fn states(&self) -> Option<usize> {
        let regex = Some(self.regex()).filter(|regex| regex.len() <= MAX_LENGTH)?;
        let limits = thompson::Config::new()
            .utf8(false)
            .which_captures(WhichCaptures::None)
            .nfa_size_limit(Some(100 * MAX_STATES));
        let nfa =
            thompson::Compiler::new().syntax(syntax()).configure(limits).build(&regex).ok()?;
        Some(nfa.states().len()).filter(|states| *states <= MAX_STATES)
    }

    /// Whether it matches names that have nothing in common, as `*` and `/\./` do.
    pub fn matches_everything(&self) -> bool {
        let names = ["example.com", "q7.zz", "www.0-k.io"];
        let regex = compile(&[self.regex()]);
        regex.is_some_and(|regex| names.into_iter().all(|name| regex.is_match(name)))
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

fn compile(regexes: &[String]) -> Option<meta::Regex> {
    let config = meta::Config::new().utf8_empty(false).which_captures(WhichCaptures::Implicit);
    meta::Builder::new().syntax(syntax()).configure(config).build_many(regexes).ok()
}

#[derive(Default)]
pub struct Patterns {
    pub all: Vec<Arc<Pattern>>,
    /// The places in `all` of the wildcards that end in each domain.
    by_domain: NameMap<Vec<usize>>,
    /// For each priority and qualifier, the highest priority first: the automaton, and the place of
    /// each of its patterns.
    automata: Vec<(meta::Regex, Vec<usize>)>,
}

impl Patterns {
    pub fn new(all: Vec<Arc<Pattern>>) -> Self {
        let mut by_domain = NameMap::<Vec<usize>>::default();
        let mut groups = Vec::<Vec<usize>>::new();
        for (place, pattern) in all.iter().enumerate() {
            match pattern.shape.domain() {
                Some(domain) => match by_domain.get_mut(domain.wire()) {
                    Some(places) => places.push(place),
                    None => _ = by_domain.insert(domain, vec![place]),
                },
                None => {
                    let is_alike = |other: &Pattern| {
                        (other.priority, &other.qualifier) == (pattern.priority, &pattern.qualifier)
                            && !pattern.is_inverted()
                    };
                    match groups.iter_mut().find(|places| is_alike(&all[places[0]])) {
                        Some(places) => places.push(place),
                        None => groups.push(vec![place]),
                    }
                }
            }
        }
        groups.sort_by_key(|places| std::cmp::Reverse(all[places[0]].priority));
        let automaton = |places: Vec<usize>| {
            let regexes: Vec<_> = places.iter().map(|place| all[*place].shape.regex()).collect();
            Some((compile(&regexes)?, places))
        };
        let automata = groups.into_iter().filter_map(automaton).collect();
        Self { all, by_domain, automata }
    }

    /// The matching pattern with the highest priority, if that is above `floor`.
    pub fn find(&self, subject: Subject, floor: Option<Priority>) -> Option<&Arc<Pattern>> {
        let wire = subject.wire;
        if self.all.is_empty() || wire.len() < 3 {
            return None;
        }
        let mut buffer = [0; 255];
        let dotted = buffer.get_mut(..wire.len() - 1)?;
        dotted.copy_from_slice(&wire[..wire.len() - 1]);
        for suffix in suffixes(wire).filter(|suffix| suffix.len() > 1) {
            dotted[wire.len() - suffix.len()] = b'.';
        }

        let counts = |it: &&Arc<Pattern>| Some(it.priority) > floor && it.admits(subject);
        let by_automaton = self.automata.iter().find_map(|(regex, places)| {
            let first = Some(&self.all[places[0]]).filter(counts)?;
            let found = regex.search_half(&Input::new(&dotted[1..]).earliest(true));
            if first.is_inverted() {
                return found.is_none().then_some(first);
            }
            Some(&self.all[places[found?.pattern().as_usize()]])
        });
        let candidates = suffixes(wire).filter_map(|suffix| self.by_domain.get(suffix)).flatten();
        let matches = |pattern: &&Arc<Pattern>| match &pattern.shape {
            Shape::Wildcard(text) => wildcard_matches(text.as_bytes(), dotted),
            Shape::Regex(_) => false,
        };
        let by_domain = candidates.map(|place| &self.all[*place]).filter(counts).filter(matches);
        by_domain.chain(by_automaton).max_by_key(|pattern| pattern.priority)
    }
}

fn wildcard_matches(pattern: &[u8], text: &[u8]) -> bool {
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
