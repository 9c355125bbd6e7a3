//! Keeps DHCP clients from taking over public names when `--hosts-domain` is a public domain.
//!
//! A lease's name is used only once the upstreams have shown that it has no public address of its
//! own. An address that a wildcard gives to every name does not count.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tracing::warn;

use crate::dns::{Name, Record, Type};
use crate::policy::{Host, is_private_suffix};
use crate::time::Time;
use crate::upstream::Upstreams;
use crate::values::is_private;

const CHECKS_AT_ONCE: usize = 16;
const CHECK_AGAIN: Duration = Duration::from_secs(3_600);
const RETRY: Duration = Duration::from_secs(5);

#[derive(Default)]
pub(super) struct PublicNames {
    /// For each name that has been tried: whether it is public, if known, and when to try it again.
    known: BTreeMap<Name, (Option<bool>, Time)>,
}

fn needs_check(host: &Host) -> bool {
    let domain = host.name.lineage().nth(1);
    host.is_lease && domain.is_some_and(|domain| !domain.is_root() && !is_private_suffix(&domain))
}

/// Returns `None` if the upstreams give no answer.
async fn public_addresses(name: &Name, upstreams: &Arc<Upstreams>) -> Option<BTreeSet<IpAddr>> {
    let (v4, v6) =
        tokio::join!(upstreams.answer(name, Type::A), upstreams.answer(name, Type::AAAA));
    let records = v4.zip(v6).map(|(v4, v6)| [v4, v6].concat())?;
    Some(records.iter().filter_map(Record::address).filter(|ip| !is_private(*ip)).collect())
}

async fn is_public(name: &Name, upstreams: &Arc<Upstreams>) -> Option<bool> {
    let addresses = public_addresses(name, upstreams).await?;
    if addresses.is_empty() {
        return Some(false);
    }
    let unused = format!("x{:016x}.{}", rand::random::<u64>(), name.lineage().nth(1)?);
    Some(public_addresses(&unused.parse().ok()?, upstreams).await?.is_disjoint(&addresses))
}

impl PublicNames {
    /// The names of a few of `hosts` that should be checked now.
    pub fn due(&mut self, now: Time, hosts: &[Host]) -> Vec<Name> {
        self.known.retain(|name, _| hosts.binary_search_by(|host| host.name.cmp(name)).is_ok());
        let is_due = |host: &&Host| self.known.get(&host.name).is_none_or(|(_, next)| *next <= now);
        let due = hosts.iter().filter(|host| host.is_lease && !host.is_local).filter(is_due);
        due.filter(|host| needs_check(host))
            .map(|host| host.name.clone())
            .take(CHECKS_AT_ONCE)
            .collect()
    }

    pub async fn check(&mut self, now: Time, names: Vec<Name>, upstreams: &Arc<Upstreams>) {
        let verdicts = join_all(names.iter().map(|name| is_public(name, upstreams))).await;
        for (name, verdict) in names.into_iter().zip(verdicts) {
            let before = self.known.get(&name).and_then(|(before, _)| *before);
            if verdict == Some(true) && before != verdict {
                warn!(
                    "a DHCP client calls itself {name}, which is a public name; its lease is ignored"
                );
            }
            let wait = if verdict.is_some() { CHECK_AGAIN } else { RETRY };
            self.known.insert(name, (verdict.or(before), now + wait));
        }
    }

    /// Whether `host` may be published. Until its name has been checked, it may if the ring has `held`
    /// that name for this node before.
    pub fn allows(&self, host: &Host, held: &[Host]) -> bool {
        match self.known.get(&host.name) {
            _ if !needs_check(host) => true,
            Some((Some(is_public), _)) => !is_public,
            _ => held.binary_search_by(|it| it.name.cmp(&host.name)).is_ok(),
        }
    }
}
