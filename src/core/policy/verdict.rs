//! Decides whether a name is blocked for a client. This allocates nothing.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::filter::HashedName;
use super::patterns::Pattern;
use super::rule::{Extent, Priority, RuleSet};
use super::table::Key;
use super::{Audience, Blocklist, Cause, ListContent, Policy, Subject};
use crate::core::config::{Rule, Ruling};
use crate::dns::{Type, suffixes};

/// Firefox keeps to the network's resolver, instead of its own over HTTPS, if the first of these names
/// is denied. Apple's devices do without iCloud Private Relay if the others are.
const CANARIES: [(&[u8], &str); 3] = [
    (b"\x13use-application-dns\x03net\0", "Firefox's canary name"),
    (b"\x04mask\x06icloud\x03com\0", "a name of iCloud Private Relay"),
    (b"\x07mask-h2\x06icloud\x03com\0", "a name of iCloud Private Relay"),
];

/// The rule that decides whether a name is blocked.
#[derive(Clone, Copy)]
pub enum Verdict<'a> {
    Rule(&'a Arc<Rule>),
    /// A list has a rule for the suffix of the name that has this length in wire form.
    Listed {
        list: &'a Blocklist,
        priority: Priority,
        extent: Extent,
        suffix_len: usize,
    },
    Pattern(&'a Blocklist, &'a Arc<Pattern>),
    /// It holds a description of the name.
    Canary(&'static str),
}

impl<'a> Verdict<'a> {
    fn priority(self) -> Option<Priority> {
        match self {
            Self::Listed { priority, .. } => Some(priority),
            Self::Pattern(_, pattern) => Some(pattern.priority),
            Self::Rule(_) | Self::Canary(_) => None,
        }
    }

    pub fn blocks(self) -> bool {
        match self {
            Self::Rule(rule) => rule.ruling == Ruling::Block,
            _ => self.priority().is_none_or(Priority::blocks),
        }
    }

    pub fn list(self) -> Option<&'a Blocklist> {
        match self {
            Self::Listed { list, .. } | Self::Pattern(list, _) => Some(list),
            Self::Rule(_) | Self::Canary(_) => None,
        }
    }

    pub fn cause(self) -> Cause {
        match self {
            Self::Rule(rule) => Cause::Rule(Arc::clone(rule)),
            Self::Listed { list, priority, extent, suffix_len } => {
                Cause::Listed { list: Arc::clone(&list.label), priority, extent, suffix_len }
            }
            Self::Pattern(list, it) => Cause::Pattern(Arc::clone(&list.label), Arc::clone(it)),
            Self::Canary(description) => Cause::BuiltIn(description),
        }
    }
}

impl Audience {
    /// The rule with `--own-names` that hides a name. It decides as any rule does, but only `allow` can overrule it.
    pub fn hider(&self, subject: Subject) -> Option<Verdict<'_>> {
        let rule = self.own_name_rules.iter().find_map(|rules| rules.find(subject));
        rule.filter(|it| it.ruling == Ruling::Block).map(Verdict::Rule)
    }
}

impl Policy {
    /// The audience that a client has by its address alone.
    pub fn audience(&self, client: IpAddr) -> &Audience {
        self.audiences.of(client, u8::MAX)
    }

    /// The same for a client of whose address only some leading bits are known.
    #[inline]
    pub fn audience_within(&self, network: IpAddr, known: u8) -> &Audience {
        self.audiences.of(network, known)
    }

    /// Whether every client gets the same answers, and none is blocked.
    #[inline]
    pub fn is_plain(&self) -> bool {
        self.lists.is_empty() && self.rules.is_empty() && self.groups.is_empty()
    }

    /// Whether the name is blocked for the clients that are in no group.
    pub fn blocks_by_default(&self, wire: &[u8]) -> bool {
        self.verdict(&self.audiences.ungrouped, Subject::asked(wire, Type::A))
            .is_some_and(Verdict::blocks)
    }

    /// `block` and `allow` come first: those of each group, and then those for all clients. The lists come last.
    pub fn verdict<'a>(&'a self, audience: &'a Audience, subject: Subject) -> Option<Verdict<'a>> {
        let wire = subject.wire;
        if !audience.blocks {
            return None;
        }
        let rule = audience.rules.iter().find_map(|rules| rules.find(subject)).map(Verdict::Rule);
        let verdict = rule.or_else(|| self.search_lists(audience, subject));
        // A blocklist's ordinary exception lifts no canary, since it may be for all of icloud.com.
        let lifts = |it: Verdict| match it.list() {
            Some(list) if !list.is_allowlist => it.priority() == Some(Priority::ImportantAllow),
            _ => !it.blocks(),
        };
        match CANARIES.iter().find(|(name, _)| *name == wire) {
            Some((_, description)) if !verdict.is_some_and(lifts) => {
                Some(Verdict::Canary(description))
            }
            _ => verdict,
        }
    }

    fn lists_at<'a>(
        &'a self,
        places: &[usize],
    ) -> impl Iterator<Item = (&'a Blocklist, &'a ListContent)> {
        let lists = places.iter().map(|place| &self.lists[*place]);
        lists.filter_map(|list| Some((list, list.content.as_deref()?)))
    }

    fn search_lists(&self, audience: &Audience, subject: Subject) -> Option<Verdict<'_>> {
        let wire = subject.wire;
        let mut best = None;
        let mut floor = None;
        for suffix in suffixes(wire).filter(|suffix| suffix.len() > 1) {
            let hashed = HashedName::new(suffix);
            let places = if self.shared_filter.may_have(hashed) {
                &audience.lists
            } else {
                &audience.unshared_lists
            };
            for (list, content) in self.lists_at(places) {
                if content.highest <= floor || !content.may_have(hashed) {
                    continue;
                }
                let rules = self.rules_for(audience, content, suffix);
                let is_whole = suffix.len() == wire.len();
                let rule = if is_whole { rules.for_name() } else { rules.for_descendant() };
                if let Some((priority, extent)) = rule.filter(|(it, _)| Some(*it) > floor) {
                    best =
                        Some(Verdict::Listed { list, priority, extent, suffix_len: suffix.len() });
                    floor = Some(priority);
                }
            }
        }
        let pattern =
            self.patterns.find(|it| audience.lists.binary_search(it).is_ok(), subject, floor);
        pattern.map(|(list, pattern)| Verdict::Pattern(&self.lists[*list], pattern)).or(best)
    }

    /// A list's rules for exactly this name, less those that any of the audience's lists cancels.
    fn rules_for(&self, audience: &Audience, content: &ListContent, wire: &[u8]) -> RuleSet {
        let Some(key) = Key::of_wire(wire) else { return RuleSet::default() };
        let rules = content.get(key.symbols());
        let cancellers = self.lists_at(&audience.cancelling_lists);
        let cancellers = cancellers.filter(|(_, other)| other.may_have(HashedName::new(wire)));
        cancellers
            .fold(rules, |rules, (_, other)| rules.without_cancelled_by(other.get(key.symbols())))
    }

    /// Counts a query that `verdict` has blocked.
    pub fn count(&self, verdict: Verdict) {
        let counter = match verdict {
            Verdict::Rule(_) => &self.counts.rules,
            Verdict::Listed { list, .. } | Verdict::Pattern(list, _) => &*list.blocked,
            Verdict::Canary(_) => &self.counts.canary,
        };
        counter.fetch_add(1, Relaxed);
    }
}
