//! Writing a list's rules as text that is read back as the same rules.
//!
//! The text that a list was made from is not kept, since it would take more memory than the rules do.

use std::collections::BTreeSet;
use std::fmt::Write;
use std::sync::Arc;

use foldhash::HashSet;

use super::{Parsed, Reading, has_dot, is_local, parse_received};
use crate::core::policy::patterns::{Pattern, Shape};
use crate::core::policy::qualifier::Qualifier;
use crate::core::policy::rule::{Extent, Priority};
use crate::core::policy::table::{Table, to_text};

/// The names come first, in the order of their keys, and then the other rules, sorted.
pub fn write_rules(names: &Table, patterns: &[Arc<Pattern>], is_allowlist: bool) -> String {
    let (mut out, mut name) = (String::new(), String::new());
    names.for_each(|key, rules| {
        to_text(key, &mut name);
        for (rules, cancels) in [(rules, false), (rules.cancelled(), true)] {
            for (priority, extent) in rules.iter() {
                _ = writeln!(out, "{}", spell_name(&name, priority, extent, cancels));
            }
        }
    });
    let all = HashSet::from_iter(patterns.iter().map(|it| &**it));
    // A line may make several rules, as an exception without anchors does. All of them must be the list's.
    let fits = |line: &String, pattern: &Pattern| {
        let read = parse_received(line.clone().into(), Reading { may_be_cut: false, is_allowlist });
        read.is_ok_and(|Parsed { names: made, patterns, .. }| {
            let mut are_known = true;
            made.for_each(|key, rules| {
                are_known &= names.get(key).is_some_and(|held| held | rules == held)
            });
            are_known
                && patterns.iter().all(|it| all.contains(&**it))
                && patterns.iter().any(|it| **it == *pattern)
        })
    };
    let line = |pattern: &Arc<Pattern>| {
        wildcard_spellings(pattern)
            .find(|line| fits(line, pattern))
            .unwrap_or_else(|| as_expression(pattern))
    };
    BTreeSet::from_iter(patterns.iter().map(line))
        .iter()
        .for_each(|line| _ = writeln!(out, "{line}"));
    out
}

fn modifiers(qualifier: Option<&Qualifier>, cancels: bool) -> Vec<String> {
    let mut modifiers = qualifier.map(Qualifier::all_modifiers).unwrap_or_default();
    modifiers.extend(cancels.then(|| "badfilter".into()));
    modifiers
}

fn spell_name(name: &str, priority: Priority, extent: Extent, cancels: bool) -> String {
    let is_word = |c: char| c.is_ascii_alphanumeric();
    let is_plain = has_dot(name) && name.starts_with(is_word) && name.ends_with(is_word);
    let pattern = match extent {
        _ if is_local(name) => format!("/{}/", Shape::of_name(name, extent).regex()),
        Extent::Name if is_plain && priority == Priority::Block && !cancels => return name.into(),
        Extent::Name => format!("|{name}^"),
        Extent::Subtree => format!("||{name}^"),
        Extent::Below => format!("||*.{name}^"),
    };
    priority.spell(&pattern, modifiers(None, cancels))
}

/// The lines in AdBlock's syntax that may have made a wildcard, the most usual first.
fn wildcard_spellings(pattern: &Pattern) -> impl Iterator<Item = String> {
    let text = match &pattern.shape {
        Shape::Wildcard(text)
            if pattern.qualifier.as_ref().is_none_or(|it| it.options().is_empty()) =>
        {
            text
        }
        _ => "",
    };
    let anchors = [("*.", "||"), (".", "|"), (".*", ""), ("*", ""), (".", ""), ("", "")];
    let starts = anchors
        .into_iter()
        .filter_map(move |(lead, anchor)| Some(format!("{anchor}{}", text.strip_prefix(lead)?)));
    let ends = |start: String| {
        [format!("{start}^"), start.strip_suffix('*').unwrap_or(&start).into(), start]
    };
    let spell = |it: String| {
        pattern.priority.spell(&it, modifiers(pattern.qualifier.as_deref(), pattern.cancels))
    };
    starts.filter(|start| !start.is_empty()).flat_map(ends).map(spell)
}

/// Any pattern can be written so, but an expression costs more to match than a wildcard does.
fn as_expression(Pattern { shape, priority, cancels, qualifier }: &Pattern) -> String {
    let options = qualifier.as_ref().map(|it| it.options()).unwrap_or_default();
    priority
        .spell(&format!("/{}{options}/", shape.regex()), modifiers(qualifier.as_deref(), *cancels))
}

impl Parsed {
    pub fn to_text(&self) -> String {
        write_rules(&self.names, &self.patterns, self.is_allowlist)
    }
}

#[cfg(test)]
impl Parsed {
    pub fn has_same_rules(&self, other: &Self) -> bool {
        let [ours, theirs] = [self, other].map(|it| HashSet::from_iter(&it.patterns));
        ours == theirs && self.names.parts() == other.names.parts()
    }
}
