//! Keeps DHCP clients from taking over public names when `--hosts-domain` is a public domain.
//!
//! A lease's name is used only once the upstreams have shown that it has no address or alias of its own.
//! What a wildcard gives to every name does not count. Nor does the lease's own address, which the
//! upstream may have from the DHCP server.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tracing::warn;

use crate::core::policy::{Host, NodeHosts, is_private_suffix};
use crate::dns::{Name, Record, Type};
use crate::net::upstream::Upstreams;
use crate::util::time::Time;

const CHECKS_AT_ONCE: usize = 16;
const CHECK_AGAIN: Duration = Duration::from_secs(3_600);
/// For a name that was found public. The upstream may only have had the client's last address.
const TRY_AGAIN: Duration = Duration::from_secs(300);
const RETRY: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct PublicNames {
    leases: BTreeMap<Name, Lease>,
}

/// A leased name under a public domain.
#[derive(Default)]
struct Lease {
    addrs: Vec<IpAddr>,
    /// `None` until that is known.
    is_public: Option<bool>,
    /// The ring has had the name from this node before.
    was_held: bool,
    next_check: Time,
}

fn needs_check(host: &Host) -> bool {
    let is_public = |domain: Name| !domain.is_root() && !is_private_suffix(&domain);
    host.is_lease && !host.is_local && host.name.lineage().nth(1).is_some_and(is_public)
}

/// The address and alias records at the name itself, or `None` if the upstreams give no answer.
async fn public_records(name: &Name, upstreams: &Arc<Upstreams>) -> Option<Vec<Record>> {
    let (v4, v6) =
        tokio::join!(upstreams.answer(name, Type::A), upstreams.answer(name, Type::AAAA));
    let mut records = v4.zip(v6).map(|(v4, v6)| [v4, v6].concat())?;
    records.retain(|record| record.name == *name);
    Some(records)
}

async fn is_public(name: &Name, leased: &[IpAddr], upstreams: &Arc<Upstreams>) -> Option<bool> {
    let mut records = public_records(name, upstreams).await?;
    records.retain(|record| !record.address().is_some_and(|addr| leased.contains(&addr)));
    if records.is_empty() {
        return Some(false);
    }
    let unused = format!("x{:016x}.{}", rand::random::<u64>(), name.lineage().nth(1)?);
    let of_wildcard = public_records(&unused.parse().ok()?, upstreams).await?;
    Some(!records.iter().any(|record| of_wildcard.iter().any(|it| it.data == record.data)))
}

impl PublicNames {
    /// Takes the hosts that the files now have. `held` is what the ring has for this node.
    pub fn follow<'a>(&mut self, hosts: impl Iterator<Item = &'a Host>, held: Option<&NodeHosts>) {
        let is_first = self.leases.is_empty();
        self.leases.values_mut().for_each(|lease| lease.addrs.clear());
        for host in hosts.filter(|host| needs_check(host)) {
            self.leases.entry(host.name.clone()).or_default().addrs.push(host.addr);
        }
        self.leases.retain(|_, lease| !lease.addrs.is_empty());
        for host in held
            .filter(|_| is_first && !self.leases.is_empty())
            .into_iter()
            .flat_map(NodeHosts::hosts)
        {
            self.leases.get_mut(&host.name).into_iter().for_each(|lease| lease.was_held = true);
        }
    }

    /// A few of the names that should be checked now.
    pub fn due(&self, now: Time) -> Vec<Name> {
        let due = self.leases.iter().filter(|(_, lease)| lease.next_check <= now);
        due.map(|(name, _)| name.clone()).take(CHECKS_AT_ONCE).collect()
    }

    /// Returns whether any verdict has changed.
    pub async fn check(&mut self, now: Time, names: Vec<Name>, upstreams: &Arc<Upstreams>) -> bool {
        let checks = names.iter().map(|name| {
            is_public(name, self.leases.get(name).map_or(&[], |it| &it.addrs), upstreams)
        });
        let (verdicts, mut has_changed) = (join_all(checks).await, false);
        for (name, verdict) in names.into_iter().zip(verdicts) {
            let Some(lease) = self.leases.get_mut(&name) else { continue };
            let is_news = verdict.is_some() && verdict != lease.is_public;
            if is_news && verdict == Some(true) {
                warn!(
                    "a DHCP client calls itself {name}, which is a public name; its lease is ignored"
                );
            }
            let wait =
                verdict.map_or(RETRY, |is_public| if is_public { TRY_AGAIN } else { CHECK_AGAIN });
            (lease.is_public, lease.next_check) = (verdict.or(lease.is_public), now + wait);
            has_changed |= is_news;
        }
        has_changed
    }

    /// Whether `host` may be published. Until its name has been checked, it may if the ring has held that
    /// name for this node before.
    pub fn allows(&self, host: &Host) -> bool {
        let lease = self.leases.get(&host.name).filter(|_| host.is_lease);
        lease.is_none_or(|lease| lease.is_public.map_or(lease.was_held, |is_public| !is_public))
    }
}
