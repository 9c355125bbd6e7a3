//! The answer to one question, put together from one response for each name in its chain of aliases.
//!
//! A server is believed only about the name that it was asked for, so each alias restarts at its
//! target. Each link is shared by itself, and the whole chain is stored by the caller.

use super::fault::Cause;
use super::sharing::{Found, Reach};
use super::walk::{Need, Walk};
use super::{Fault, Reuse};
use crate::dns::{Fetched, Key, Rcode, Type};

pub(super) const MAX_RESTARTS: usize = 11;

impl Walk {
    pub async fn follow_aliases(&mut self, key: &Key, need: Need) -> Result<Fetched, Fault> {
        let first = self.link(key, need).await?;
        if first.answer.key() == *key && first.answer.open_end(|_| false).is_none() {
            return Ok(first);
        }
        Box::pin(self.finish_chain(key, first, need)).await
    }

    async fn finish_chain(
        &mut self,
        key: &Key,
        first: Fetched,
        need: Need,
    ) -> Result<Fetched, Fault> {
        let rtype = key.rtype();
        let unshared = key.scope().unshared;
        let next_need = if need == Need::Question { Need::AliasTarget } else { need };
        let mut links = vec![first];
        while let Some(target) = links[links.len() - 1].answer.open_end(|_| false)
            && !self.recursor.knowledge.is_elsewhere(&target, rtype)
        {
            let loops = links.iter().any(|link| link.answer.name_wire() == target.wire());
            if loops || links.len() > MAX_RESTARTS {
                return Err(Fault::new(&target, Cause::Aliases));
            }
            let next = self.recursor.knowledge.answer_key(&target, rtype, unshared);
            links.push(self.link(&next, next_need).await?);
        }
        let whole = join(key, &links)?;
        // The first alias is worth an object of its own if it outlasts the chain. A client that sets
        // CD would have the same key, and so keeps the whole chain.
        if let [first, _, ..] = &links[..]
            && first.answer.key() == *key
            && !key.is_unchecked()
            && first.ttl > whole.ttl
        {
            let own = self.recursor.knowledge.answer_key(&key.name(), rtype, unshared);
            self.share(join(&own, &links[..1])?, None);
        }
        Ok(whole)
    }

    /// The answer for the name of `key` alone, which may be an alias.
    async fn link(&mut self, key: &Key, need: Need) -> Result<Fetched, Fault> {
        let mut claim = None;
        if self.may_reuse(need) {
            // The node has already looked in the ring for the job's own question.
            let reach = if need == Need::Question { Reach::Node } else { Reach::Everywhere };
            let unshared = key.scope().unshared;
            let shared = self.recursor.knowledge.answer_key(&key.name(), key.rtype(), unshared);
            match self.find(&shared, reach).await {
                Found::Yes(fetched) => return Ok(fetched),
                Found::No(ours) => claim = ours,
            }
        }
        let fetched = self.descend(key).await?;
        if need != Need::Question {
            self.share(fetched.clone(), claim);
        }
        Ok(fetched)
    }

    fn may_reuse(&self, need: Need) -> bool {
        match need {
            Need::ServerAddress => true,
            _ if self.job.is_retry() => false,
            Need::Proof => true,
            Need::Question | Need::AliasTarget => self.job.reuse() == Reuse::Everything,
        }
    }

    /// A DS or DNSKEY set. A referral usually brings the first with it.
    pub async fn proof(&mut self, key: &Key) -> Result<Fetched, Fault> {
        let name = key.name();
        let key = self.recursor.knowledge.answer_key(&name, key.rtype(), false);
        // A DS set that is held by itself was fetched because the referral's did not validate.
        if key.rtype() == Type::DS
            && !self.job.is_retry()
            && self.held(&key).is_none()
            && let Some(cut) = self.known_cut(&name).await
            && let Some(signer) = cut.delegation_signer(self.now(), &key)
        {
            return Ok(signer);
        }
        self.link(&key, Need::Proof).await
    }
}

/// Makes one answer to `key` of the links of its chain.
fn join(key: &Key, links: &[Fetched]) -> Result<Fetched, Fault> {
    let (mut answers, mut authorities) = (Vec::new(), Vec::new());
    let mut last = (Rcode::NOERROR, None);
    for link in links {
        let mut sections = link.answer.sections(true, link.ttl);
        answers.append(&mut sections.answers);
        authorities.append(&mut sections.authorities);
        let is_open = link.answer.open_end(|_| false).is_some();
        last = (if is_open { Rcode::NOERROR } else { sections.rcode }, link.upstream.clone());
    }
    let (rcode, upstream) = last;
    let upstream = upstream.or_else(|| links.iter().find_map(|link| link.upstream.clone()));
    let whole = Fetched::from_records(key, rcode, &answers, &authorities);
    whole
        .map(|whole| Fetched { upstream, ..whole })
        .map_err(|_| Fault::new(&key.name(), Cause::Aliases))
}
