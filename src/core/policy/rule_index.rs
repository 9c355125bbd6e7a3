//! Finds the rule that decides a name, among those of one group or those for all clients.

use std::sync::Arc;

use super::Subject;
use super::pattern_index::PatternIndex;
use super::patterns::{Pattern, Shape};
use super::rule::Priority;
use crate::core::config::{Reach, Rule, Ruling};
use crate::dns::{NameMap, suffixes};

#[derive(Default)]
pub(super) struct RuleIndex {
    subtrees: NameMap<Arc<Rule>>,
    exact: NameMap<Arc<Rule>>,
    /// The rules that have a pattern, and the index of those.
    patterns: Option<(Vec<Arc<Rule>>, Arc<PatternIndex>)>,
    pub has_block: bool,
}

/// Of the rules in force for the same names, one with a schedule outranks one without, and then `allow` wins.
fn rank(rule: &Rule) -> impl Ord + use<> {
    (rule.during.is_some(), rule.ruling == Ruling::Allow, rule.covers_own_names)
}

impl RuleIndex {
    /// Compiled patterns are taken over from `previous` if they have not changed.
    pub fn new<'a>(rules: impl Iterator<Item = &'a Arc<Rule>>, previous: Option<&Self>) -> Self {
        let mut rules = Vec::from_iter(rules);
        rules.sort_by_key(|rule| rank(rule));
        let mut index = Self {
            has_block: rules.iter().any(|it| it.ruling == Ruling::Block),
            ..Self::default()
        };
        let mut patterns = std::collections::BTreeMap::new();
        for rule in rules.into_iter().map(Arc::clone) {
            _ = match &rule.reach {
                Reach::Subtree => index.subtrees.insert(rule.name.clone(), rule),
                Reach::Exact => index.exact.insert(rule.name.clone(), rule),
                Reach::Pattern(regex) => patterns.insert(regex.clone(), rule),
            };
        }
        if !patterns.is_empty() {
            let compiled = patterns.iter().map(|(regex, rule)| {
                let priority =
                    if rule.ruling == Ruling::Allow { Priority::Allow } else { Priority::Block };
                Arc::new(Pattern {
                    shape: Shape::Regex(regex.clone()),
                    priority,
                    cancels: false,
                    qualifier: None,
                })
            });
            let previous = previous.and_then(|it| Some(Arc::clone(&it.patterns.as_ref()?.1)));
            let clients = vec![Default::default(); patterns.len()];
            let compiled = PatternIndex::reuse_or_build(
                &previous.unwrap_or_default(),
                clients,
                compiled.enumerate().collect(),
            );
            index.patterns = Some((patterns.into_values().collect(), compiled));
        }
        index
    }

    pub fn is_empty(&self) -> bool {
        self.subtrees.is_empty() && self.exact.is_empty() && self.patterns.is_none()
    }

    /// A rule for the very name comes first. Then come patterns that allow, the rule for the closest name above,
    /// and patterns that block.
    #[inline]
    pub fn find(&self, subject: Subject) -> Option<&Arc<Rule>> {
        let wire = subject.wire;
        let named =
            self.exact.get(wire).or_else(|| suffixes(wire).find_map(|it| self.subtrees.get(it)));
        let Some((rules, patterns)) = &self.patterns else { return named };
        if named.is_some_and(|rule| rule.name.wire() == wire || rule.ruling == Ruling::Allow) {
            return named;
        }
        let floor = named.map(|_| Priority::Block);
        patterns.find(|_| true, subject, floor).map(|(place, _)| &rules[*place]).or(named)
    }
}
