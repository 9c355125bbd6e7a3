//! Gathers the rules of a list as they are read, and sorts them into a table.

use std::borrow::Cow;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use super::{ADDRESS, Parsed, Reason, TOO_WIDE, UNREADABLE};
use crate::core::policy::Report;
use crate::core::policy::patterns::{Pattern, Shape};
use crate::core::policy::qualifier::Qualifier;
use crate::core::policy::rule::{Extent, Priority, RuleSet};
use crate::core::policy::table::{DOT, Key, TableWriter};
use crate::dns::Name;

/// These bound the work that one list's patterns add to a query.
const MAX_PATTERNS: usize = 50_000;
const MAX_FOR_ONE_DOMAIN: usize = 500;
const MAX_STATES: usize = 20_000;
/// Each qualifier of a pattern without a fixed domain takes an automaton of its own.
const MAX_QUALIFIERS: usize = 100;
/// This bounds the time that is spent on expressions that turn out to be unusable.
const MAX_COMPILED: usize = 5_000;
/// The symbols of a key that fit in 64 bits.
const PREFIX: usize = 12;

const BAD_REGEX: Reason = "the regular expression is invalid, unsupported or too large";
const TOO_MANY: Reason = "the list has too many wildcards and regular expressions";
const NARROWED: Reason =
    "the list has too many patterns, so the exception is for whole labels only";

struct Row {
    /// The start of the key, which settles most comparisons without a visit to `keys`.
    prefix: u64,
    /// Where the length of the rest of the key is in `keys`. Its symbols follow.
    start: u32,
    rules: RuleSet,
}

#[derive(Default)]
pub struct Collector {
    /// Every rule that would block is taken as an exception.
    pub is_allowlist: bool,
    /// The number of the line that is being read.
    pub line: usize,
    /// The number of rules so far, duplicates included.
    pub added: usize,
    /// In RPZ and dnsmasq, a rule for a name outranks one for its ancestors, whichever blocks.
    pub closest_wins: bool,
    /// The last of Unbound's local zones whose data stands for all the names in it.
    pub redirected: String,
    keys: Vec<u8>,
    rows: Vec<Row>,
    patterns: Vec<Pattern>,
    known: HashSet<Pattern>,
    /// Each with its line. They get the room that the list's other patterns leave.
    widenings: Vec<(usize, Pattern)>,
    by_domain: HashMap<Name, usize>,
    qualifiers: Vec<Qualifier>,
    states: usize,
    compiled: usize,
}

/// Spells an international name as it appears in queries.
pub fn to_ascii(name: &str) -> Result<Cow<'_, str>, Reason> {
    if name.is_ascii() {
        return Ok(name.into());
    }
    idna::domain_to_ascii(name).map(Cow::Owned).map_err(|_| UNREADABLE)
}

impl Row {
    fn rest<'a>(&self, keys: &'a [u8]) -> &'a [u8] {
        let start = self.start as usize;
        &keys[start + 1..][..keys[start].into()]
    }

    /// Replaces the content of `key` with this row's.
    fn read_key(&self, keys: &[u8], key: &mut Vec<u8>) {
        let symbol = |place| (self.prefix / 40u64.pow(place) % 40) as u8;
        key.clear();
        key.extend((0..PREFIX as u32).rev().map(symbol).take_while(|symbol| *symbol != 0));
        key.extend_from_slice(self.rest(keys));
    }
}

fn key_of(name: &str) -> Result<Key, Reason> {
    let name = name.strip_suffix('.').unwrap_or(name);
    let key = Key::of_text(name).ok_or(UNREADABLE)?;
    let top = name.rsplit('.').next().unwrap_or_default();
    if top.bytes().all(|byte| byte.is_ascii_digit()) { Err(ADDRESS) } else { Ok(key) }
}

/// The pattern that stands for a name in a rule with a qualifier, which the table cannot hold.
pub fn shape_of(name: &str, extent: Extent) -> Result<Shape, Reason> {
    let name = to_ascii(name)?.to_ascii_lowercase();
    key_of(&name).map(|_| Shape::of_name(name.trim_end_matches('.'), extent))
}

impl Collector {
    pub fn add_name(&mut self, name: &str, rules: RuleSet) -> Result<(), Reason> {
        let key = key_of(&to_ascii(name)?)?;
        let rules = if self.is_allowlist { rules.allowing() } else { rules };
        let symbols = key.symbols();
        let padded = symbols.iter().copied().chain(std::iter::repeat(0)).take(PREFIX);
        let prefix = padded.fold(0, |prefix, symbol| prefix * 40 + u64::from(symbol));
        let start = self.keys.len().try_into().map_err(|_| UNREADABLE)?;
        self.rows.push(Row { prefix, start, rules });
        let rest = symbols.get(PREFIX..).unwrap_or_default();
        self.keys.push(rest.len() as u8);
        self.keys.extend_from_slice(rest);
        self.added += 1;
        Ok(())
    }

    /// Adds the longer names that an exception for a name also matches.
    pub fn add_widening(&mut self, pattern: Pattern) {
        if self.widenings.len() < MAX_PATTERNS {
            self.widenings.push((self.line, pattern));
        }
    }

    pub fn add_pattern(&mut self, mut pattern: Pattern) -> Result<(), Reason> {
        if self.is_allowlist && !pattern.cancels {
            pattern.priority = pattern.priority.allowing();
        }
        if self.patterns.len() >= MAX_PATTERNS {
            return Err(TOO_MANY);
        }
        if !self.known.contains(&pattern) {
            self.make_room_for(&pattern)?;
            self.known.insert(pattern.clone());
            self.patterns.push(pattern);
        }
        self.added += 1;
        Ok(())
    }

    fn make_room_for(&mut self, pattern: &Pattern) -> Result<(), Reason> {
        let (shape, _, qualifier) = pattern.identity();
        if let Some(domain) = shape.domain() {
            let count = self.by_domain.entry(domain).or_default();
            *count += 1;
            return if *count > MAX_FOR_ONE_DOMAIN { Err(TOO_MANY) } else { Ok(()) };
        }
        self.compiled += 1;
        if self.compiled > MAX_COMPILED {
            return Err(TOO_MANY);
        }
        let states = self.states + shape.states().ok_or(BAD_REGEX)?;
        if states > MAX_STATES {
            return Err(TOO_MANY);
        }
        if !qualifier.is_some_and(Qualifier::spares_addresses) && shape.matches_everything() {
            return Err(TOO_WIDE);
        }
        if let Some(new) = qualifier.filter(|it| it.is_inverted || !self.qualifiers.contains(it)) {
            if self.qualifiers.len() >= MAX_QUALIFIERS {
                return Err(TOO_MANY);
            }
            self.qualifiers.push(new.clone());
        }
        self.states = states;
        Ok(())
    }

    pub fn finish(mut self, mut report: Report) -> Parsed {
        let blocks = |it: &&Pattern| it.priority.blocks() && !it.cancels;
        report.patterns = self.patterns.iter().filter(blocks).count() as u64;
        report.exceptions = self.patterns.len() as u64 - report.patterns;
        for (line, pattern) in std::mem::take(&mut self.widenings) {
            let text = pattern.spell();
            if self.add_pattern(pattern) == Err(TOO_MANY) {
                report.note_skipped(line, &text, NARROWED);
            }
        }

        // They are stored in this order.
        self.patterns.sort_by_key(|pattern| pattern.qualifier.is_some());
        let Self { keys, mut rows, patterns, closest_wins, is_allowlist, .. } = self;
        let rest = |row: &Row| row.rest(&keys);
        rows.sort_unstable_by(|a, b| a.prefix.cmp(&b.prefix).then_with(|| rest(a).cmp(rest(b))));
        let mut writer = TableWriter::default();
        let (mut ancestors, mut key) = (Vec::new(), Vec::new());
        for same in rows.chunk_by(|a, b| a.prefix == b.prefix && rest(a) == rest(b)) {
            same[0].read_key(&keys, &mut key);
            let mut rules = same.iter().fold(RuleSet::default(), |all, row| all | row.rules);
            if closest_wins {
                rules = outrank_ancestors(&mut ancestors, &key, rules);
            }
            report.names += u64::from(rules.iter().any(|(priority, _)| priority.blocks()));
            let allows = rules.iter().any(|(priority, _)| !priority.blocks());
            report.exceptions += u64::from(allows || rules.cancels_any());
            writer.push(&key, rules);
        }
        let patterns = patterns.into_iter().map(Arc::new).collect();
        Parsed { names: writer.finish(), patterns, is_allowlist, allowlist_title: None, report }
    }
}

/// Raises each of a name's rules that an ancestor's would otherwise overrule. `ancestors` has the
/// keys that have come before, with the priority that each gives to the names below it.
fn outrank_ancestors(
    ancestors: &mut Vec<(Vec<u8>, Priority)>,
    key: &[u8],
    rules: RuleSet,
) -> RuleSet {
    ancestors
        .retain(|(above, _)| key.strip_prefix(&**above).is_some_and(|it| it.starts_with(&[DOT])));
    let inherited = ancestors.last().map(|(_, priority)| *priority);
    let mut raised = rules;
    for (priority, extent) in rules.iter() {
        let outranks = |it: &Priority| it.blocks() == priority.blocks() && Some(*it) >= inherited;
        if let Some(higher) = Priority::ALL.into_iter().find(outranks) {
            raised = raised | RuleSet::of(higher, extent);
        }
    }
    ancestors.extend(raised.for_descendant().map(|(priority, _)| (key.into(), priority)));
    raised
}
