//! A list's wildcards and regular expressions.
//!
//! A wildcard that ends in a fixed domain is tried only on the names below that. The others, and the
//! regular expressions, run together as one automaton, in time linear in the length of the name.

use regex_automata::nfa::thompson::{self, WhichCaptures};
use regex_automata::util::syntax;
use regex_automata::{Input, meta};
use serde::{Deserialize, Serialize};

use super::rule::Priority;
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

impl Shape {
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

    pub fn spell(&self) -> String {
        let text = match self {
            Self::Regex(text) => return format!("/{text}/"),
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
    pub all: Vec<Pattern>,
    /// The places in `all` of the wildcards that end in each domain.
    by_domain: NameMap<Vec<usize>>,
    /// For each priority, highest first: the automaton, and the place of each of its patterns.
    automata: Vec<(meta::Regex, Vec<usize>)>,
}

impl Patterns {
    pub fn new(all: Vec<Pattern>) -> Self {
        let mut by_domain = NameMap::<Vec<usize>>::default();
        let mut others = Vec::new();
        for (place, pattern) in all.iter().enumerate() {
            match pattern.shape.domain() {
                Some(domain) => match by_domain.get_mut(domain.wire()) {
                    Some(places) => places.push(place),
                    None => _ = by_domain.insert(domain, vec![place]),
                },
                None => others.push(place),
            }
        }
        let automaton = |priority| {
            let mut places = others.clone();
            places.retain(|place| all[*place].priority == priority);
            places.first()?;
            let regexes: Vec<_> = places.iter().map(|place| all[*place].shape.regex()).collect();
            Some((compile(&regexes)?, places))
        };
        let automata = Priority::ALL.into_iter().rev().filter_map(automaton).collect();
        Self { all, by_domain, automata }
    }

    /// The matching pattern with the highest priority, if that is above `floor`.
    pub fn find(&self, wire: &[u8], floor: Option<Priority>) -> Option<&Pattern> {
        if self.all.is_empty() || wire.len() < 3 {
            return None;
        }
        let mut buffer = [0; 255];
        let dotted = buffer.get_mut(..wire.len() - 1)?;
        dotted.copy_from_slice(&wire[..wire.len() - 1]);
        for suffix in suffixes(wire).filter(|suffix| suffix.len() > 1) {
            dotted[wire.len() - suffix.len()] = b'.';
        }

        let counts = |pattern: &&Pattern| Some(pattern.priority) > floor;
        let by_automaton = self.automata.iter().find_map(|(regex, places)| {
            Some(&self.all[places[0]]).filter(counts)?;
            let found = regex.search_half(&Input::new(&dotted[1..]).earliest(true))?;
            Some(&self.all[places[found.pattern().as_usize()]])
        });
        let candidates = suffixes(wire).filter_map(|suffix| self.by_domain.get(suffix)).flatten();
        let matches = |pattern: &&Pattern| match &pattern.shape {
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
