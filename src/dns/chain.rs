//! Collects the aliases that a query has followed, when they come from more than one source.

use super::{Answer, Name, Record, Sections, Type, suffixes};

/// How often one query may move on to another source. Unbound and BIND allow 11 restarts.
const MAX_LINKS: usize = 16;
/// The offset of the Labels field in an RRSIG's data.
const LABELS_AT: usize = 3;

/// The records that lead from the question to the name that is being resolved now.
#[derive(Clone, Default)]
pub struct Chain {
    aliases: Vec<Record>,
    /// The NSEC and NSEC3 proofs for any of the aliases that were synthesised from a wildcard.
    proofs: Vec<Record>,
    links: usize,
    /// Whether the question's name is in own records. AA refers only to that name
    /// (RFC 1035 §4.1.1).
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

    /// Appends the aliases in `answer` that lead to `target`. `ttl` is `None` if the answer has
    /// expired.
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

    /// Whether following an alias to `name` would form a loop or exceed [`MAX_LINKS`].
    pub fn forbids(&self, name: &Name) -> bool {
        let passed = |record: &Record| record.rtype == Type::CNAME && record.name == *name;
        self.links > MAX_LINKS || self.aliases.iter().any(passed)
    }

    /// Builds the whole reply by putting the chain before `end`, the reply for the chain's last
    /// target.
    pub(super) fn before(mut self, end: Sections) -> Sections {
        append_new(&mut self.aliases, end.answers);
        let mut authorities = end.authorities;
        append_new(&mut authorities, self.proofs);
        Sections { authoritative: self.authoritative, answers: self.aliases, authorities, ..end }
    }
}

/// Appends records without duplicates, since two parts of a chain may use the same DNAME or proof.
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
