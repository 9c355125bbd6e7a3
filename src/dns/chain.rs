//! The aliases that a query has passed, when they come from more than one source.

use super::{Answer, Name, Record, Sections, Type, suffixes};

/// How often one query may move on to another source. Unbound and BIND allow 11 restarts.
const MAX_LINKS: usize = 16;
/// Where an RRSIG has the number of labels in the name that was signed.
const LABELS_AT: usize = 3;

/// The records that lead from the question to the name that is being resolved now.
#[derive(Clone, Default)]
pub struct Chain {
    aliases: Vec<Record>,
    /// The NSEC and NSEC3 records that prove those of them that a wildcard made.
    proofs: Vec<Record>,
    links: usize,
    /// The question's own name is ours, which is what AA speaks of (RFC 1035 §4.1.1).
    pub(super) authoritative: bool,
    pub(super) insecure: bool,
    pub(super) stale: bool,
}

impl Chain {
    pub fn add_own(&mut self, aliases: Vec<Record>) {
        self.authoritative |= self.links == 0;
        self.insecure = true;
        self.add(aliases);
    }

    /// Takes the part of `answer` that leads to `target`. Without a `ttl` it has expired.
    pub fn add_cached(&mut self, answer: &Answer, target: &Name, ttl: Option<u32>, signed: bool) {
        let Sections { mut answers, authorities, .. } =
            answer.sections(signed, ttl.unwrap_or(super::reply::STALE_TTL));
        let leads_there = |record: &Record| {
            record.rtype == Type::CNAME && record.target().as_ref() == Some(target)
        };
        if let Some(alias) = answers.iter().position(leads_there) {
            let signatures =
                answers[alias + 1..].iter().take_while(|record| record.rtype == Type::RRSIG);
            answers.truncate(alias + 1 + signatures.count());
        }
        if answers.iter().any(signs_a_wildcard) {
            let is_proof = |record: &Record| record.covers().unwrap_or(record.rtype) != Type::SOA;
            self.proofs.extend(authorities.into_iter().filter(is_proof));
        }
        self.insecure |= ttl.is_none() || !answer.is_authentic();
        self.stale |= ttl.is_none();
        self.add(answers);
    }

    fn add(&mut self, aliases: Vec<Record>) {
        self.links += 1;
        append_new(&mut self.aliases, aliases);
    }

    /// Whether going on to `name` would be a loop, or one step too many.
    pub fn forbids(&self, name: &Name) -> bool {
        let passed = |record: &Record| record.rtype == Type::CNAME && record.name == *name;
        self.links > MAX_LINKS || self.aliases.iter().any(passed)
    }

    /// The whole reply, given that for the name at which the chain ends.
    pub(super) fn before(mut self, end: Sections) -> Sections {
        append_new(&mut self.aliases, end.answers);
        let mut authorities = end.authorities;
        append_new(&mut authorities, self.proofs);
        Sections { authoritative: self.authoritative, answers: self.aliases, authorities, ..end }
    }
}

/// Two parts of a chain may pass the same DNAME, or rest on the same proof.
fn append_new(records: &mut Vec<Record>, mut more: Vec<Record>) {
    let same = |a: &Record, b: &Record| a.rtype == b.rtype && a.name == b.name && a.data == b.data;
    more.retain(|new| !records.iter().any(|old| same(old, new)));
    records.append(&mut more);
}

fn signs_a_wildcard(record: &Record) -> bool {
    let labels = suffixes(record.name.wire()).count() - 1;
    record.rtype == Type::RRSIG
        && record.data.get(LABELS_AT).is_some_and(|signed| usize::from(*signed) < labels)
}
