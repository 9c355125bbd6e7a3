//! DNSSEC validation of what an upstream has said (RFC 4035 §5).
//!
//! hickory decodes the records and `ring` does most of the cryptography. The chain of trust is
//! followed here, from the anchor down, so that its links are cached and the work for one answer is
//! bounded.
//!
//! This folder reads the clock, and fetches only through the [`Fetcher`] that it is given.

mod anchors;
mod chain;
mod effort;
mod key;
mod links;
mod proofs;
mod rollover;
mod rsa;
mod verify;
mod zone;

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tokio::time::timeout;

pub use self::anchors::Anchors;
use self::chain::Chain;
use self::links::Links;
pub use self::rollover::Rollover;
use self::verify::{Checked, Set};
use crate::core::wire::Failure;
use crate::dns::{Answer, Content, Ede, Fetched, Key, Name, Rcode, Record, Sections, Type};

/// The most attempts to fetch and validate a bogus answer. It is tried twice, and after that only
/// while untried servers remain.
const MAX_TURNS: usize = 6;
/// A retry is abandoned this long before the fetch becomes overdue, unless it has begun later than
/// that. Otherwise clients would get stale data instead of the bogus verdict.
const RETRY_MARGIN: Duration = Duration::from_millis(200);

/// Where unvalidated data comes from.
pub trait Fetcher: Sync {
    /// Fetches the records from an upstream, with CD set.
    fn fetch(
        &self,
        name: &Name,
        rtype: Type,
    ) -> impl Future<Output = Result<Fetched, Failure>> + Send;

    /// The time until the fetch is reported as failed. Progress may add to it.
    fn time_left(&self) -> Duration;

    /// Awaits `work` until only `margin` is left of the fetch's time.
    fn in_time<T>(
        &self,
        margin: Duration,
        work: impl Future<Output = T> + Send,
    ) -> impl Future<Output = Option<T>> + Send {
        async move {
            let mut work = pin!(work);
            loop {
                match timeout(self.time_left().saturating_sub(margin), &mut work).await {
                    Ok(result) => return Some(result),
                    Err(_) if self.time_left() <= margin => return None,
                    Err(_) => {}
                }
            }
        }
    }

    /// Tells the source that its NXDOMAIN is insecure. Returns whether it had relied on the signatures,
    /// so that the question has to be fetched again.
    fn doubts_denial(&self) -> bool;

    /// Makes later fetches avoid the servers that have supplied data so far. Returns whether any
    /// other server remains for this question.
    fn switch_servers(&self, name: &Name, rtype: Type) -> bool;

    /// Tells the source in which zone validation has failed.
    fn note_bogus(&self, zone: &Name, ede: Ede);
}

/// A validation failure, with any part of the answer that can still be used.
struct Rejected {
    failure: Failure,
    /// The answer's leading aliases, if they are valid. Their target may have another source, such
    /// as a forward rule or an own record. If it does not, the lookup of the target fails in its
    /// turn.
    aliases: Option<Fetched>,
}

impl From<Failure> for Rejected {
    fn from(failure: Failure) -> Self {
        Self { failure, aliases: None }
    }
}

/// Counts of the answers that this node has validated, by outcome.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct Verdicts {
    pub secure: u64,
    pub insecure: u64,
    pub bogus: u64,
}

pub struct DnssecValidator {
    anchors: Anchors,
    links: Links,
    verdicts: Arc<Mutex<Verdicts>>,
}

impl DnssecValidator {
    /// The verdict counters carry over from `before`, the validator that this one replaces.
    pub fn new(anchors: Anchors, before: Option<&Self>) -> Self {
        let verdicts = before.map(|before| Arc::clone(&before.verdicts)).unwrap_or_default();
        Self { anchors, links: Links::new(), verdicts }
    }

    pub fn verdicts(&self) -> Verdicts {
        *self.verdicts.lock()
    }

    /// Fetches the answer for `key`, and marks it authentic if it is secure. If the key has CD set,
    /// the answer is not validated.
    pub async fn resolve(&self, source: &impl Fetcher, key: &Key) -> Result<Fetched, Failure> {
        let mut result = self.resolve_once(source, key, 0).await;
        let is_unproven =
            |it: &Fetched| it.answer.rcode() == Rcode::NXDOMAIN && !it.answer.is_authentic();
        if result.as_ref().is_ok_and(is_unproven) && source.doubts_denial() {
            result = self.resolve_once(source, key, 0).await;
        }
        for turn in 1..MAX_TURNS {
            let Err(Rejected { failure: Failure::Bogus(_), aliases: None }) = result else { break };
            if !source.switch_servers(&key.name(), key.rtype()) && turn > 1 {
                break;
            }
            let in_time = source.time_left() > RETRY_MARGIN;
            let retry = Box::pin(self.resolve_once(source, key, turn));
            let retried =
                if in_time { source.in_time(RETRY_MARGIN, retry).await } else { Some(retry.await) };
            match retried {
                Some(Err(Rejected { aliases: None, .. })) => {}
                Some(better) => result = better,
                None => break,
            }
        }
        let result = result.or_else(|rejected| rejected.aliases.ok_or(rejected.failure));
        let mut verdicts = self.verdicts.lock();
        match &result {
            Ok(fetched) if fetched.answer.is_authentic() => verdicts.secure += 1,
            Ok(_) if !key.is_unchecked() => verdicts.insecure += 1,
            Err(Failure::Bogus(_)) => verdicts.bogus += 1,
            _ => {}
        }
        result
    }

    async fn resolve_once(
        &self,
        source: &impl Fetcher,
        key: &Key,
        turn: usize,
    ) -> Result<Fetched, Rejected> {
        let Fetched { answer, ttl, upstream } = source.fetch(&key.name(), key.rtype()).await?;
        let finish = |content, checked: &Checked| {
            finish(key, content, checked, ttl)
                .map(|fetched| Fetched { upstream: upstream.clone(), ..fetched })
        };
        let Sections { rcode, answers, authorities, .. } = answer.sections(true, ttl);
        let mut content =
            Content { ede: answer.ede(), authorities, ..Content::new(rcode, answers) };
        // Signatures are not themselves signed.
        if key.is_unchecked() || key.rtype() == Type::RRSIG {
            return Ok(finish(content, &Checked::insecure())?);
        }
        let chain = Chain { anchors: &self.anchors, links: &self.links, source, turn };
        let mut valid = Valid { checked: Checked::secure(), aliases: 0 };
        // Boxed, so that the thousands of fetches that may wait for an upstream stay small.
        let Err(failure) = Box::pin(judge(&chain, key, &mut content, &mut valid)).await else {
            return Ok(finish(content, &valid.checked)?);
        };
        content.answers.truncate(valid.aliases);
        content.authorities.retain(|record| record.covers().unwrap_or(record.rtype) != Type::SOA);
        // Use SERVFAIL, so that a node that does not follow aliases passes the failure on to its
        // client.
        let aliases = Content { rcode: Rcode::SERVFAIL, ede: None, ..content };
        let aliases = (valid.aliases > 0).then(|| finish(aliases, &valid.checked));
        Err(Rejected { failure, aliases: aliases.transpose()? })
    }
}

fn finish(
    key: &Key,
    mut content: Content,
    checked: &Checked,
    ttl: u32,
) -> Result<Fetched, Failure> {
    let lifetime = checked.lifetime();
    content.authentic = checked.secure && lifetime.is_some();
    if content.authentic {
        content.authorities.retain(|record| checked.vouches_for(record));
    }
    let answer = Answer::new(key, &content).ok_or(Failure::Upstream(None))?;
    Ok(Fetched::new(answer, ttl.min(lifetime.unwrap_or(0))))
}

/// The part of an answer that has been checked so far.
struct Valid {
    checked: Checked,
    /// The number of answer records up to the end of the last valid CNAME set.
    aliases: usize,
}

/// Validates each record set in the chain from the question, and the denial if the chain ends in
/// one.
async fn judge(
    chain: &Chain<'_, impl Fetcher>,
    key: &Key,
    content: &mut Content,
    valid: &mut Valid,
) -> Result<(), Failure> {
    let mut end = Some(key.name());
    let mut dnames = Vec::<Record>::new();
    let mut records = 0;
    let bogus = Err(Failure::Bogus(Ede::BOGUS));
    let below = |name: &Name, dname: &Record| *name != dname.name && name.is_within(&dname.name);
    for set in Set::split(&content.answers) {
        let first = set.first().clone();
        records += set.0.len();
        let rewrites = |dname: &&Record| first.rtype == Type::CNAME && below(&first.name, dname);
        match dnames.iter().find(rewrites) {
            // This CNAME was synthesised locally from the DNAME, so it needs no signature.
            Some(dname) if chain.anchors.agree(&dname.name, &first.name) => {}
            // The DNAME is above the anchor for this name, so it may not redirect the name.
            Some(_) => return bogus,
            None => valid.checked.and(chain.check_set(set, &content.authorities).await?),
        }
        match first.rtype {
            rtype if rtype == key.rtype() && Some(&first.name) == end.as_ref() => end = None,
            Type::CNAME => (end, valid.aliases) = (first.target(), records),
            Type::DNAME => dnames.push(first),
            _ => return bogus,
        }
    }
    let overflow = |name| {
        dnames.iter().any(|dname| below(name, dname) && chain.anchors.agree(&dname.name, name))
    };
    let has_soa = content.authorities.iter().any(|record| record.rtype == Type::SOA);
    match &end {
        // No signature covers the rcode, so it is derived from the validated records.
        None if valid.checked.secure => content.rcode = Rcode::NOERROR,
        None => {}
        Some(name) if overflow(name) => content.rcode = Rcode::YXDOMAIN,
        // The upstream has not followed the last alias, and so has denied nothing.
        Some(_) if valid.aliases > 0 && content.rcode == Rcode::NOERROR && !has_soa => {}
        Some(name) => {
            let (checked, rcode) =
                chain.check_denial(name, key.rtype(), &content.authorities).await?;
            valid.checked.and(checked);
            content.rcode = rcode.unwrap_or(content.rcode);
        }
    }
    Ok(())
}
