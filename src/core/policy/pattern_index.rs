//! Matches a name against the patterns of all lists at once, at a cost that hardly depends on their number.
//!
//! A wildcard that ends in a fixed domain is tried only on the names below that. Most other patterns
//! require some literal text, and are tried only on names in which one search for all such text has
//! found theirs. One automaton for all of those would have too many states to keep. The rest do run
//! together. Every match takes time linear in the length of the name.

use std::cmp::Reverse;
use std::sync::Arc;

use aho_corasick::AhoCorasick;
use foldhash::HashMap;
use regex_automata::{Input, meta};

use super::patterns::{Pattern, Shape, wildcard_matches};
use super::qualifier::Subject;
use super::rule::Priority;
use crate::core::config::ListTerms;
use crate::dns::{NameMap, suffixes};
use crate::util::name_regex::compile;

/// An automaton for fewer patterns than this, which few names reach, is not worth the memory of a DFA.
const DFA_FROM: usize = 4;
/// So many of the automata that a name has been through are remembered, in case their text recurs.
const REMEMBERED: usize = 32;

/// A pattern, and the place of the list or rule that it comes from.
pub(super) type Listed = (usize, Arc<Pattern>);
/// To whom a list applies, and when: its groups and its terms.
type Clients = (Vec<String>, ListTerms);

/// Its patterns have the same priority and qualifier, and are for the same clients.
struct Automaton {
    regex: meta::Regex,
    places: Vec<usize>,
}

#[derive(Default)]
pub(super) struct PatternIndex {
    all: Vec<Listed>,
    /// Those of each list, which decide whose patterns may share an automaton.
    clients: Vec<Clients>,
    /// The places in `all` of the wildcards that end in each domain.
    by_domain: NameMap<Vec<usize>>,
    automata: Vec<Automaton>,
    /// The automata that every name has to go through.
    unconditional: Vec<usize>,
    literals: Option<AhoCorasick>,
    /// For each literal, the automata that a name with it has to go through.
    by_literal: Vec<Vec<usize>>,
}

/// The number of each key, and the keys with their values. They are in the order in which they first came.
type Slots<K> = (HashMap<K, usize>, Vec<(K, Vec<usize>)>);

fn slot<K: Clone + Eq + std::hash::Hash>(
    (numbers, slots): &mut Slots<K>,
    key: K,
) -> &mut Vec<usize> {
    let number = *numbers.entry(key).or_insert_with_key(|key| {
        slots.push((key.clone(), Vec::new()));
        slots.len() - 1
    });
    &mut slots[number].1
}

impl PatternIndex {
    pub fn reuse_or_build(
        previous: &Arc<Self>,
        clients: Vec<Clients>,
        all: Vec<Listed>,
    ) -> Arc<Self> {
        if previous.all == all
            && all.iter().all(|(list, _)| previous.clients[*list] == clients[*list])
        {
            return Arc::clone(previous);
        }
        let (mut index, mut alike) = (Self::default(), Default::default());
        for (place, (list, pattern)) in all.iter().enumerate() {
            if let Some(domain) = pattern.shape.domain() {
                match index.by_domain.get_mut(domain.wire()) {
                    Some(places) => places.push(place),
                    None => _ = index.by_domain.insert(domain, vec![place]),
                }
                continue;
            }
            let alone = pattern.is_inverted().then_some(place);
            let literals = pattern.shape.literals().filter(|_| alone.is_none());
            slot(
                &mut alike,
                (literals, pattern.priority, &pattern.qualifier, &clients[*list], alone),
            )
            .push(place);
        }
        let mut by_literal = Default::default();
        for ((literals, ..), places) in alike.1 {
            let regexes = Vec::from_iter(places.iter().map(|place| all[*place].1.shape.regex()));
            let Some(regex) = compile(&regexes, literals.is_none() || places.len() >= DFA_FROM)
            else {
                continue;
            };
            let number = index.automata.len();
            index.automata.push(Automaton { regex, places });
            match literals {
                Some(literals) => {
                    literals.into_iter().for_each(|it| slot(&mut by_literal, it).push(number))
                }
                None => index.unconditional.push(number),
            }
        }
        let literals: Vec<_>;
        (literals, index.by_literal) = by_literal.1.into_iter().unzip();
        match AhoCorasick::new(&literals) {
            Ok(searcher) => index.literals = Some(searcher).filter(|_| !literals.is_empty()),
            Err(_) => index.unconditional = Vec::from_iter(0..index.automata.len()),
        }
        Arc::new(Self { all, clients, ..index })
    }

    /// The matching pattern with the highest priority in the lists that apply, if that is above `floor`.
    pub fn find(
        &self,
        applies: impl Fn(&usize) -> bool,
        subject: Subject,
        floor: Option<Priority>,
    ) -> Option<&Listed> {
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
        let text = &dotted[1..];

        let counts = |(list, pattern): &&Listed| {
            Some(pattern.priority) > floor && applies(list) && pattern.admits(subject)
        };
        let run = |number: &usize| {
            let Automaton { regex, places } = &self.automata[*number];
            let first = Some(&self.all[places[0]]).filter(counts)?;
            let found = regex.search_half(&Input::new(text).earliest(true));
            if first.1.is_inverted() {
                return found.is_none().then_some(first);
            }
            Some(&self.all[places[found?.pattern().as_usize()]])
        };
        let mut tried = [usize::MAX; REMEMBERED];
        let found = self.literals.iter().flat_map(|literals| literals.find_overlapping_iter(text));
        let triggered = found.flat_map(|literal| &self.by_literal[literal.pattern()]);
        let triggered =
            triggered.filter(|it| std::mem::replace(&mut tried[**it % REMEMBERED], **it) != **it);
        let by_automaton = self.unconditional.iter().chain(triggered).filter_map(run);

        let candidates = suffixes(wire).filter_map(|suffix| self.by_domain.get(suffix)).flatten();
        let matches = |(_, pattern): &&Listed| match &pattern.shape {
            Shape::Wildcard(text) => wildcard_matches(text.as_bytes(), dotted),
            Shape::Regex(_) => false,
        };
        let by_domain = candidates.map(|place| &self.all[*place]).filter(counts).filter(matches);
        by_domain
            .chain(by_automaton)
            .max_by_key(|(list, pattern)| (pattern.priority, Reverse(*list)))
    }
}
