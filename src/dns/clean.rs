//! Turns an upstream's response into a cacheable answer, keeping only the records that are relevant
//! to the question.

use super::{Answer, Content, Ede, Key, Name, Parts, Rcode, Record, Response, Type};

pub(super) const MAX_TTL: u32 = 86_400;
/// The cap on negative TTLs, within the one to three hours that RFC 2308 §5 suggests.
pub(super) const MAX_NEGATIVE_TTL: u32 = 3_600;
/// The most aliases that are followed in one answer. This limit also stops alias loops.
const MAX_CHAIN: usize = 24;

/// An answer and the seconds for which it may be cached, which is the lowest TTL of its records.
#[derive(Clone, Debug)]
pub struct Fetched {
    pub answer: Answer,
    pub ttl: u32,
    /// The upstream that gave it, as the settings name it.
    pub upstream: Option<std::sync::Arc<str>>,
}

impl Fetched {
    pub fn new(answer: Answer, ttl: u32) -> Self {
        Self { answer, ttl, upstream: None }
    }

    /// The answer that these records give to `key`.
    pub fn from_records(
        key: &Key,
        rcode: Rcode,
        answers: &[Record],
        authorities: &[Record],
    ) -> Result<Self, Unusable> {
        let (content, ttl) = select(key, rcode, answers, authorities)?;
        Ok(Self::new(Answer::new(key, &content).ok_or(Unusable::Malformed)?, ttl))
    }
}

/// Why a response yields no answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Unusable {
    #[error("it answered {0}")]
    Rcode(Rcode, Option<Ede>),
    #[error("it sent a referral, so it is not a recursive resolver")]
    Referral,
    #[error("its answer is a loop of aliases")]
    AliasLoop,
    #[error("its answer is malformed")]
    Malformed,
    #[error("its records are in the wrong sections")]
    Misplaced,
}

impl Response<'_> {
    pub fn clean(&self) -> Result<Fetched, Unusable> {
        let parts = self.parts()?;
        let mut rcode = parts.rcode;
        if matches!(rcode, Rcode::SERVFAIL | Rcode::REFUSED)
            && fails_only_for_a_target(self.key, &parts)
        {
            rcode = Rcode::NOERROR;
        }
        if !matches!(rcode, Rcode::NOERROR | Rcode::NXDOMAIN | Rcode::YXDOMAIN) {
            return Err(Unusable::Rcode(rcode, parts.ede));
        }
        if self.is_truncated() {
            return Err(Unusable::Malformed);
        }
        let (content, ttl) = select(self.key, rcode, &parts.answers, &parts.authorities)?;
        let has = |rtype| parts.authorities.iter().any(|record| record.rtype == rtype);
        let is_bare = content.answers.is_empty() && rcode == Rcode::NOERROR && !has(Type::SOA);
        if is_bare && !parts.authoritative && has(Type::NS) {
            let is_misplaced = parts.answers.is_empty() && self.has_stray_answer();
            return Err(if is_misplaced { Unusable::Misplaced } else { Unusable::Referral });
        }
        let content = Content { authentic: parts.authentic, ede: parts.ede, ..content };
        Ok(Fetched::new(Answer::new(self.key, &content).ok_or(Unusable::Malformed)?, ttl))
    }
}

/// Whether the error code applies only to an alias's target. Some authoritative servers return
/// their alias together with an error, because the target is outside their zones.
fn fails_only_for_a_target(key: &Key, parts: &Parts) -> bool {
    let is_alias = |record: &Record| matches!(record.rtype, Type::CNAME | Type::DNAME);
    let chain = follow_chain(key, Rcode::NOERROR, &parts.answers);
    parts.authoritative
        && parts.authorities.iter().all(|record| record.rtype != Type::SOA)
        && chain.is_ok_and(|(chain, end)| end.is_some() && chain.first().is_some_and(is_alias))
}

/// Picks the records that answer `key`, and returns them with the time for which they may be cached.
fn select(
    key: &Key,
    rcode: Rcode,
    answers: &[Record],
    authorities: &[Record],
) -> Result<(Content, u32), Unusable> {
    let (answers, dead_end) = follow_chain(key, rcode, answers)?;
    let mut ttl = answers.iter().map(|record| record.ttl).fold(MAX_TTL, u32::min);

    let mut kept = Vec::new();
    if let Some(name) = &dead_end {
        let mut soas = authorities.iter().filter(|record| record.rtype == Type::SOA);
        let soa = soas.clone().find(|soa| name.is_within(&soa.name));
        // An SOA of another zone is not passed on, but still says how long the denial holds.
        let denial_ttl = soa.or(soas.next()).and_then(Record::negative_ttl);
        // A chain of aliases that ends without an SOA is not a denial. Its last target is looked up
        // separately for each reply.
        let unfinished = soa.is_none() && !answers.is_empty() && rcode == Rcode::NOERROR;
        if !unfinished {
            // A denial without an SOA is not cached (RFC 2308 §5).
            ttl = ttl.min(denial_ttl.unwrap_or(0)).min(MAX_NEGATIVE_TTL);
        }
        kept.extend(soa.into_iter().flat_map(|soa| signed_set(authorities, &soa.name, Type::SOA)));
    }
    let names = answers.iter().map(|record| &record.name).chain(&dead_end);
    for proof in proofs(authorities, names) {
        ttl = ttl.min(proof.ttl);
        kept.push(proof);
    }
    Ok((Content { authorities: kept, ..Content::new(rcode, answers) }, ttl))
}

/// Returns the records that lead from the question to its answer, in order. If they end at a name
/// that has no data of the wanted type, also returns that name.
fn follow_chain(
    key: &Key,
    rcode: Rcode,
    records: &[Record],
) -> Result<(Vec<Record>, Option<Name>), Unusable> {
    let mut name = key.name();
    let mut chain = Vec::<Record>::new();
    for _ in 0..MAX_CHAIN {
        let above = |record: &&Record| record.name != name && name.is_within(&record.name);
        // The DNAME nearest the root occludes any below it, whatever their order in the response.
        let dnames = records.iter().filter(|record| record.rtype == Type::DNAME).filter(above);
        if let Some(dname) = dnames.min_by_key(|dname| (dname.name.wire().len(), &dname.data)) {
            if !chain.iter().any(|known| known.rtype == Type::DNAME && known.name == dname.name) {
                chain.extend(signed_set(records, &dname.name, Type::DNAME));
            }
            let Some(target) = dname.target().and_then(|to| name.rebased(&dname.name, &to)) else {
                return Ok((chain, Some(name)));
            };
            chain.push(Record::new(name, Type::CNAME, dname.ttl, target.wire()));
            if key.rtype() == Type::CNAME {
                return Ok((chain, None));
            }
            name = target;
            continue;
        }
        let data = signed_set(records, &name, key.rtype());
        if !data.is_empty() && (rcode == Rcode::NOERROR || key.rtype() == Type::CNAME) {
            chain.extend(data);
            return Ok((chain, None));
        }
        let mut alias = signed_set(records, &name, Type::CNAME);
        let Some(target) = alias.first().and_then(Record::target) else {
            return Ok((chain, Some(name)));
        };
        alias.dedup_by(|later, _| later.rtype == Type::CNAME);
        chain.extend(alias);
        name = target;
    }
    Err(Unusable::AliasLoop)
}

/// Returns one record set followed by its signatures. They are sorted, so that an upstream that
/// reorders records does not make the answer look changed.
fn signed_set(records: &[Record], name: &Name, rtype: Type) -> Vec<Record> {
    let belongs = |record: &&Record| record.rtype == rtype || record.covers() == Some(rtype);
    let mut set: Vec<_> =
        records.iter().filter(belongs).filter(|record| record.name == *name).cloned().collect();
    set.sort_by(|a, b| (a.rtype != rtype, &a.data, a.ttl).cmp(&(b.rtype != rtype, &b.data, b.ttl)));
    set.dedup_by(|a, b| a.rtype == b.rtype && a.data == b.data);
    if set.first().is_some_and(|first| first.rtype != rtype) {
        set.clear();
    }
    set
}

/// Returns the NSEC and NSEC3 sets that prove a denial or a wildcard, except sets signed by a zone
/// that contains none of `names`.
fn proofs<'a>(
    authorities: &[Record],
    names: impl Iterator<Item = &'a Name> + Clone,
) -> Vec<Record> {
    /// The signer's name follows this many bytes of an RRSIG.
    const SIGNER_AT: usize = 18;
    /// A chain needs at most three sets for each of its links; real ones have far fewer.
    const MAX_SETS: usize = 3 * MAX_CHAIN;
    let foreign = |signature: &Record| {
        let rest = signature.data.get(SIGNER_AT..)?;
        let zone = Name::from_wire(&rest[..super::name::plain_len(rest)?])?;
        Some(signature.rtype == Type::RRSIG && !names.clone().any(|name| name.is_within(&zone)))
    };
    let mut owners: Vec<_> = (authorities.iter())
        .filter(|record| matches!(record.rtype, Type::NSEC | Type::NSEC3))
        .map(|record| (&record.name, record.rtype))
        .collect();
    owners.sort();
    owners.dedup();
    (owners.into_iter().take(MAX_SETS))
        .map(|(name, rtype)| signed_set(authorities, name, rtype))
        .filter(|set| !set.iter().any(|record| foreign(record) == Some(true)))
        .flatten()
        .collect()
}
