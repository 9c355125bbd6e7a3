//! The chain of trust, followed a label at a time from an anchor down, with each link cached.

use std::sync::Arc;
use std::time::Duration;

use hickory_proto::dnssec::rdata::{DS, RRSIG};
use parking_lot::Mutex;
use tokio::sync::{OnceCell, Semaphore};
use tokio::task::spawn_blocking;

use super::anchors::is_supported;
use super::proofs::Proved;
use super::verify::{Checked, Set, data, from_hickory};
use super::zone::Zone;
use super::{Anchors, Source};
use crate::clock;
use crate::dns::{Ede, Name, Rcode, Record, Sections, Type};
use crate::node::Failure;
use crate::recent::Recent;
use crate::time::Time;

const MAX_LINKS: usize = 16_384;
const MAX_TTL: u32 = 3_600;
/// A link that failed, or has no TTL, still serves the queries of the same moment.
const MIN_LIFE: Duration = Duration::from_secs(1);
/// After a bogus answer, older links are fetched again: the zone's keys may have changed.
const RECENT: Duration = Duration::from_secs(5);
/// Threads that check signatures. The node's own never does, so a costly zone holds up no peer.
const THREADS: usize = 4;

/// What lies at one name of a secure zone.
#[derive(Clone)]
enum Link {
    SameZone,
    Nothing,
    Secure(Arc<Zone>),
    Insecure,
}

struct Entry {
    began: Time,
    turn: usize,
    /// With its expiry. Whoever needs it meanwhile waits for the same fetch.
    result: OnceCell<(Result<Link, Failure>, Time)>,
}

pub(super) struct Links {
    entries: Mutex<Recent<Name, Arc<Entry>>>,
    threads: Arc<Semaphore>,
}

impl Links {
    pub fn new() -> Self {
        Self {
            entries: Mutex::new(Recent::new(MAX_LINKS)),
            threads: Arc::new(Semaphore::new(THREADS)),
        }
    }

    fn entry(&self, name: &Name, turn: usize) -> Arc<Entry> {
        let (now, mut entries) = (clock::now(), self.entries.lock());
        let usable = |entry: &&Arc<Entry>| {
            entry.result.get().is_none_or(|(link, expires)| {
                let doubted = now - entry.began >= RECENT || (link.is_err() && entry.turn < turn);
                now < *expires && !(turn > 0 && doubted)
            })
        };
        entries.get(name).filter(usable).cloned().unwrap_or_else(|| {
            let entry = Arc::new(Entry { began: now, turn, result: OnceCell::new() });
            entries.insert(name.clone(), Arc::clone(&entry));
            entry
        })
    }
}

/// One attempt to validate one answer.
pub(super) struct Chain<'a, S> {
    pub anchors: &'a Anchors,
    pub links: &'a Links,
    pub source: &'a S,
    pub turn: usize,
}

impl<S: Source> Chain<'_, S> {
    pub async fn check_set(&self, set: Set, authorities: &[Record]) -> Result<Checked, Failure> {
        let Record { name, rtype, .. } = set.first();
        let Some(zone) = self.zone_for(name, *rtype, &set.0).await? else {
            return Ok(Checked::insecure());
        };
        let authorities = authorities.to_vec();
        self.compute(move || zone.check_set(&set, &authorities)).await
    }

    pub async fn check_denial(
        &self,
        name: &Name,
        rtype: Type,
        rcode: Rcode,
        authorities: &[Record],
    ) -> Result<Checked, Failure> {
        // Other signatures here may be for a wildcard alias, by a zone above the one that denies.
        let soa: Vec<_> = authorities
            .iter()
            .filter(|record| record.covers() == Some(Type::SOA))
            .cloned()
            .collect();
        let Some(zone) = self.zone_for(name, rtype, &soa).await? else {
            return Ok(Checked::insecure());
        };
        let (name, authorities) = (name.clone(), authorities.to_vec());
        Ok(self.compute(move || zone.check_denial(&name, rtype, rcode, &authorities)).await?.0)
    }

    /// The secure zone that has to vouch for `name`; `None` if it is proved to be in none. The
    /// signatures among `records` only save looking for cuts below their signer.
    async fn zone_for(
        &self,
        name: &Name,
        rtype: Type,
        records: &[Record],
    ) -> Result<Option<Arc<Zone>>, Failure> {
        // A DS record belongs to the parent.
        let Some(name) = name.lineage().nth((rtype == Type::DS).into()) else { return Ok(None) };
        let Some((anchor, delegation)) = self.anchors.above(&name) else { return Ok(None) };
        let signers = (records.iter().filter(|record| record.rtype == Type::RRSIG))
            .filter_map(|record| from_hickory(&data::<RRSIG>(record)?.input().signer_name))
            .filter(|signer| name.is_within(signer) && signer.is_within(anchor));
        let target = signers.max_by_key(|signer| signer.wire().len()).unwrap_or(name);

        let Link::Secure(mut zone) =
            self.link(anchor, self.enter(anchor, delegation.to_vec(), u64::MAX)).await?
        else {
            return Err(Failure::Bogus(Ede::DNSKEY_MISSING));
        };
        let way: Vec<_> = target.lineage().take_while(|name| name != anchor).collect();
        for name in way.iter().rev() {
            match self.link(name, self.descend(Arc::clone(&zone), name)).await? {
                Link::SameZone => {}
                Link::Nothing => break,
                Link::Secure(child) => zone = child,
                Link::Insecure => return Ok(None),
            }
        }
        Ok(Some(zone))
    }

    /// `find` runs unless the link is cached, and gives it with its TTL.
    async fn link(
        &self,
        name: &Name,
        find: impl Future<Output = Result<(Link, u32), Failure>>,
    ) -> Result<Link, Failure> {
        let entry = self.links.entry(name, self.turn);
        let found = entry.result.get_or_init(async || {
            let result = find.await;
            let ttl = result.as_ref().map_or(0, |(_, ttl)| MAX_TTL.min(*ttl));
            (
                result.map(|(link, _)| link),
                clock::now() + MIN_LIFE.max(Duration::from_secs(ttl.into())),
            )
        });
        found.await.0.clone()
    }

    async fn descend(&self, parent: Arc<Zone>, name: &Name) -> Result<(Link, u32), Failure> {
        let fetched = self.source.fetch(name, Type::DS, self.turn).await?;
        let Sections { rcode, answers, authorities, .. } =
            fetched.answer.sections(true, fetched.ttl);
        let ttl = |checked: &Checked| fetched.ttl.min(checked.lifetime().unwrap_or(0));
        let Some(set) = Set::split(&answers).into_iter().next() else {
            let name = name.clone();
            let (checked, proved) = self
                .compute(move || parent.check_denial(&name, Type::DS, rcode, &authorities))
                .await?;
            let link = match rcode {
                _ if proved != Proved::Securely => Link::Insecure,
                Rcode::NXDOMAIN => Link::Nothing,
                _ => Link::SameZone,
            };
            return Ok((link, ttl(&checked)));
        };
        let aliased = set.first().rtype != Type::DS;
        let delegation: Vec<DS> = set.0.iter().filter_map(data).filter(is_supported).collect();
        let checked = self.compute(move || parent.check_set(&set, &authorities)).await?;
        if aliased {
            return Ok((Link::SameZone, ttl(&checked)));
        }
        if delegation.is_empty() {
            return Ok((Link::Insecure, ttl(&checked)));
        }
        let (link, keys_ttl) = self.enter(name, delegation, checked.expiry).await?;
        Ok((link, keys_ttl.min(ttl(&checked))))
    }

    async fn enter(
        &self,
        apex: &Name,
        delegation: Vec<DS>,
        expiry: u64,
    ) -> Result<(Link, u32), Failure> {
        let fetched = self.source.fetch(apex, Type::DNSKEY, self.turn).await?;
        let keys =
            Set::split(&fetched.answer.sections(true, fetched.ttl).answers).into_iter().next();
        let keys = keys
            .filter(|set| set.first().rtype == Type::DNSKEY)
            .ok_or(Failure::Bogus(Ede::DNSKEY_MISSING))?;
        let zone = self.compute(move || Zone::new(&delegation, &keys, expiry)).await?;
        let lifetime = Checked { expiry: zone.expiry, ..Checked::secure() }.lifetime();
        Ok((Link::Secure(Arc::new(zone)), fetched.ttl.min(lifetime.unwrap_or(0))))
    }

    async fn compute<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> Result<T, Ede> + Send + 'static,
    ) -> Result<T, Failure> {
        let turn = Arc::clone(&self.links.threads).acquire_owned().await;
        let done = spawn_blocking(move || (work(), turn).0).await;
        done.unwrap_or(Err(Ede::BOGUS)).map_err(Failure::Bogus)
    }
}
