//! DNSSEC validation of what legacy DNS has said (RFC 4035 §5).
//!
//! hickory's validator checks the signatures. It is shown one zone at a time, whose keys are
//! already trusted, and never reaches the network. The chain of trust is followed here, from the
//! anchor down, so that its links are cached and the work for one answer has a bound.
//!
//! This folder reads the clock, and fetches only through the [`Source`] that it is given.

mod anchors;
mod chain;
mod proofs;
mod verify;
mod zone;

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::time::timeout;

pub use self::anchors::Anchors;
use self::chain::{Chain, Links};
use self::verify::{Checked, Set};
use crate::dns::{Answer, Content, Ede, Fetched, Key, Name, Rcode, Record, Sections, Type};
use crate::node::Failure;

/// For an answer and all that it takes to validate it. The node waits a little longer.
const DEADLINE: Duration = Duration::from_millis(4_500);
/// A bogus answer is fetched this often at most, from the next upstream each time.
const TURNS: usize = 2;

/// Where unvalidated data comes from.
pub trait Source: Sync {
    /// Asks with CD set. With each `turn` another upstream goes first.
    fn fetch(
        &self,
        name: &Name,
        rtype: Type,
        turn: usize,
    ) -> impl Future<Output = Result<Fetched, Failure>> + Send;
}

/// Answers that this node has validated.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Verdicts {
    pub secure: u64,
    pub insecure: u64,
    pub bogus: u64,
}

pub struct Validator {
    anchors: Anchors,
    links: Links,
    verdicts: Arc<Mutex<Verdicts>>,
}

impl Validator {
    /// Counts on from `before`.
    pub fn new(anchors: Anchors, before: Option<&Self>) -> Self {
        let verdicts = before.map(|before| Arc::clone(&before.verdicts)).unwrap_or_default();
        Self { anchors, links: Links::new(), verdicts }
    }

    pub fn verdicts(&self) -> Verdicts {
        *self.verdicts.lock()
    }

    /// The answer for `key`, marked authentic if it is secure. With CD it is not looked into.
    pub async fn resolve(&self, source: &impl Source, key: &Key) -> Result<Fetched, Failure> {
        let turns = async {
            let mut result = self.resolve_once(source, key, 0).await;
            for turn in 1..TURNS {
                if matches!(result, Err(Failure::Bogus(_))) {
                    result = self.resolve_once(source, key, turn).await.or(result);
                }
            }
            result
        };
        let result = timeout(DEADLINE, turns).await.unwrap_or(Err(Failure::Silence));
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
        source: &impl Source,
        key: &Key,
        turn: usize,
    ) -> Result<Fetched, Failure> {
        let Fetched { answer, mut ttl } = source.fetch(&key.name(), key.rtype(), turn).await?;
        let Sections { rcode, answers, authorities, .. } = answer.sections(true, ttl);
        let mut content =
            Content { ede: answer.ede(), authorities, ..Content::new(rcode, answers) };
        // Signatures are not themselves signed.
        if !key.is_unchecked() && key.rtype() != Type::RRSIG {
            let chain = Chain { anchors: &self.anchors, links: &self.links, source, turn };
            let checked = judge(&chain, key, &mut content).await?;
            let lifetime = checked.lifetime();
            content.authentic = checked.secure && lifetime.is_some();
            ttl = ttl.min(lifetime.unwrap_or(0));
            if content.authentic {
                content.authorities.retain(|record| checked.vouches_for(record));
            }
        }
        Ok(Fetched { answer: Answer::new(key, &content).ok_or(Failure::Upstream(None))?, ttl })
    }
}

/// Checks each record set on the way from the question, and the denial if that is where it ends.
async fn judge(
    chain: &Chain<'_, impl Source>,
    key: &Key,
    content: &mut Content,
) -> Result<Checked, Failure> {
    let (mut all, mut end, mut dnames) =
        (Checked::secure(), Some(key.name()), Vec::<Record>::new());
    let bogus = Err(Failure::Bogus(Ede::BOGUS));
    let below = |name: &Name, dname: &Record| *name != dname.name && name.is_within(&dname.name);
    for set in Set::split(&content.answers) {
        let first = set.first().clone();
        let rewriter = dnames.iter().find(|dname| below(&first.name, dname));
        match rewriter.filter(|_| first.rtype == Type::CNAME) {
            // The alias was derived from the DNAME here, and is as good as that,
            Some(dname) if chain.anchors.agree(&dname.name, &first.name) => {}
            // unless it leads out from under an anchor.
            Some(_) => return bogus,
            None => all.and(chain.check_set(set, &content.authorities).await?),
        }
        match first.rtype {
            rtype if rtype == key.rtype() && Some(&first.name) == end.as_ref() => end = None,
            Type::CNAME => end = first.target(),
            Type::DNAME => dnames.push(first),
            _ => return bogus,
        }
    }
    let overflow = |name| {
        dnames.iter().any(|dname| below(name, dname) && chain.anchors.agree(&dname.name, name))
    };
    match &end {
        // No signature covers the code, so it has to follow from the records.
        None if all.secure => content.rcode = Rcode::NOERROR,
        None => {}
        Some(name) if overflow(name) => content.rcode = Rcode::YXDOMAIN,
        Some(name) => all
            .and(chain.check_denial(name, key.rtype(), content.rcode, &content.authorities).await?),
    }
    Ok(all)
}
