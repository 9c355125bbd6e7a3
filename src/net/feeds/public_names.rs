//! Keeps DHCP clients from taking over public names when `--hosts-domain` is a public domain.
//!
//! A lease's name is used only once the upstreams have shown that it has no address or alias of its own.
//! What a wildcard gives to every name does not count. Nor does the lease's own address, which the
//! upstream may have from the DHCP server.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tracing::warn;

use crate::core::policy::{Host, is_private_suffix};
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
    /// For each name that has been tried: whether it is public, if known, and when to try it again.
    known: BTreeMap<Name, (Option<bool>, Time)>,
}

fn needs_check(host: &Host) -> bool {
    let domain = host.name.lineage().nth(1);
    host.is_lease && domain.is_some_and(|domain| !domain.is_root() && !is_private_suffix(&domain))
}

/// The address and alias records at the name itself, or `None` if the upstreams give no answer.
async fn public_records(name: &Name, upstreams: &Arc<Upstreams>) -> Option<Vec<Record>> {
    let (v4, v6) =
        tokio::join!(upstreams.answer(name, Type::A), upstreams.answer(name, Type::AAAA));
    let mut records = v4.zip(v6).map(|(v4, v6)| [v4, v6].concat())?;
    records.retain(|record| record.name == *name);
    Some(records)
}

async fn is_public(name: &Name, hosts: &[Host], upstreams: &Arc<Upstreams>) -> Option<bool> {
    let mut records = public_records(name, upstreams).await?;
    let is_leased = |addr| hosts.iter().any(|host| host.addr == addr && host.name == *name);
    records.retain(|record| !record.address().is_some_and(is_leased));
    if records.is_empty() {
        return Some(false);
    }
    let unused = format!("x{:016x}.{}", rand::random::<u64>(), name.lineage().nth(1)?);
    let of_wildcard = public_records(&unused.parse().ok()?, upstreams).await?;
    Some(!records.iter().any(|record| of_wildcard.iter().any(|it| it.data == record.data)))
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

    pub async fn check(
        &mut self,
        now: Time,
        names: Vec<Name>,
        hosts: &[Host],
        upstreams: &Arc<Upstreams>,
    ) {
        let verdicts = join_all(names.iter().map(|name| is_public(name, hosts, upstreams))).await;
        for (name, verdict) in names.into_iter().zip(verdicts) {
            let before = self.known.get(&name).and_then(|(before, _)| *before);
            if verdict == Some(true) && before != verdict {
                warn!(
                    "a DHCP client calls itself {name}, which is a public name; its lease is ignored"
                );
            }
            let wait =
                verdict.map_or(RETRY, |is_public| if is_public { TRY_AGAIN } else { CHECK_AGAIN });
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
