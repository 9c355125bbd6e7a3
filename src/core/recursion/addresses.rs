//! Finding the addresses of a zone's servers, and deciding which of them may be used.

use std::net::IpAddr;

use rand::seq::SliceRandom;

use super::Fault;
use super::candidates::{Candidates, Next, Rank};
use super::delegation::{Cut, Host, address};
use super::fault::Cause;
use super::walk::{Need, Walk};
use crate::dns::{Fetched, Key, Name, Rcode, Record, Type, special_zone};

/// How deep lookups of addresses may nest.
pub(super) const MAX_DEPTH: usize = 6;
/// After this many lookups have found nothing, no more are made for the zone. Otherwise a referral
/// to many made-up names could be used to flood another zone (CVE-2020-12662).
const MAX_FRUITLESS: usize = 10;
const MAX_MISSING_NAMES: usize = 5;
/// After this many timeouts, a lookup is put off if the zone has a server in another domain.
const HURRIED_TIMEOUTS: u8 = 2;
/// After this many, it is put off so that the zone's parent can be asked for other servers.
const SUSPICIOUS_TIMEOUTS: u8 = 3;

/// The servers of the zone that is being asked.
pub(super) struct Addresses {
    pub candidates: Candidates,
    /// Whether an address was left out for not being usable.
    pub has_unusable: bool,
    /// Whether the zone can be asked for the addresses of servers whose names lie inside it.
    pub can_ask_zone: Option<bool>,
    /// Whether a lookup has been put off because it ran into silence.
    pub has_put_off: bool,
    fruitless: usize,
    missing_names: usize,
}

impl Addresses {
    /// Whether more addresses may be sought for the server `host` of `zone`.
    pub fn may_look_up(&self, zone: &Name, host: &Name) -> bool {
        self.fruitless < MAX_FRUITLESS
            && self.missing_names < MAX_MISSING_NAMES
            && (self.can_ask_zone == Some(true) || !host.is_within(zone))
    }

    /// Whether the limit on names that do not exist has left others untried. The denials are cached
    /// and then cost no lookup, so the next question gets further.
    pub fn has_left_names(&self) -> bool {
        self.missing_names >= MAX_MISSING_NAMES && self.candidates.has_unsought_host()
    }
}

/// No server can be at one of these, except at a loopback address on a test network.
fn is_usable(addr: IpAddr, allow_loopback: bool) -> bool {
    match addr {
        IpAddr::V4(v4) if v4.is_loopback() || v4.is_unspecified() => allow_loopback,
        IpAddr::V6(v6) if v6.is_loopback() || v6.is_unspecified() => allow_loopback,
        IpAddr::V4(v4) => !matches!(v4.octets(), [0 | 224.., ..] | [169, 254, ..]),
        IpAddr::V6(v6) => {
            !v6.is_multicast() && !v6.is_unicast_link_local() && v6.to_ipv4().is_none()
        }
    }
}

fn addresses_in(name: &Name, records: &[Record]) -> Vec<IpAddr> {
    Host::new(name.clone(), records.iter().filter_map(address)).addrs
}

impl Walk {
    /// The servers of a zone, with the addresses that are known without asking anyone.
    pub fn addresses_of(&mut self, cut: &Cut, rtype: Type) -> Addresses {
        let zone_id = self.recursor.memory.servers.lock().zone_id(&cut.zone);
        let mut all = Addresses {
            candidates: Candidates::new(zone_id, self.job.suspects(&cut.zone, rtype)),
            has_unusable: false,
            can_ask_zone: self.job.is_retry().then_some(true),
            has_put_off: false,
            fruitless: 0,
            missing_names: 0,
        };
        let [from_parent, from_child] = cut.hosts();
        let is_primed = !from_parent.is_empty();
        for (mut hosts, rank) in [(from_parent, Rank::First), (from_child, Rank::FromChild)] {
            // Only a few names are looked up, so in a fixed order the same dead ones could always be.
            hosts.shuffle(&mut self.rng);
            for mut host in hosts {
                let has_glue = !host.addrs.is_empty();
                self.drop_unusable(&mut host.addrs, &mut all);
                let place = all.candidates.add(host, rank);
                for rtype in [Type::A, Type::AAAA].into_iter().filter(|_| !has_glue) {
                    self.add_held(&mut all, place, rtype, rank);
                }
            }
        }
        if cut.zone.is_root() {
            let rank = if is_primed { Rank::Doubted } else { Rank::First };
            let hints = self.recursor.settings.hints.0.iter();
            hints.for_each(|host| _ = all.candidates.add(host.clone(), rank));
        }
        all
    }

    pub fn drop_unusable(&self, addrs: &mut Vec<IpAddr>, all: &mut Addresses) {
        let count = addrs.len();
        addrs.retain(|addr| is_usable(*addr, self.recursor.settings.allow_loopback));
        all.has_unusable |= addrs.len() < count;
    }

    /// Adds a server's addresses from own records or this node's store, and returns them.
    fn add_held(
        &self,
        all: &mut Addresses,
        host: usize,
        rtype: Type,
        rank: Rank,
    ) -> Option<Vec<IpAddr>> {
        let name = all.candidates.name(host);
        let knowledge = &self.recursor.knowledge;
        let held = || {
            let answer = self.held(&knowledge.answer_key(name, rtype, false))?.answer;
            answer.open_end(|_| false).is_none().then(|| answer.sections(false, 0).answers)
        };
        let mut addrs = addresses_in(name, &knowledge.own_answer(name, rtype).or_else(held)?);
        self.drop_unusable(&mut addrs, all);
        all.candidates.add_addresses(host, &addrs, rank);
        all.candidates.mark(Next::LookUp(host, rtype));
        Some(addrs)
    }

    /// Returns whether this node holds an answer that contradicts the glue `addr`. That answer ranks
    /// higher (RFC 2181 §5.4.1), so its addresses are tried first.
    pub fn outranks_glue(&self, all: &mut Addresses, addr: IpAddr) -> bool {
        let rtype = if addr.is_ipv4() { Type::A } else { Type::AAAA };
        let host = all.candidates.host_of(addr);
        let host = host.filter(|host| !all.candidates.has_looked_up(*host, rtype));
        let held = host.and_then(|host| self.add_held(all, host, rtype, Rank::First));
        let outranks = held.is_some_and(|held| !held.is_empty() && !held.contains(&addr));
        if outranks {
            all.candidates.doubt(addr);
        }
        outranks
    }

    /// Looks up one server's addresses of one type. It fails only if the whole job has to.
    pub async fn look_up(
        &mut self,
        all: &mut Addresses,
        cut: &Cut,
        host: usize,
        rtype: Type,
    ) -> Result<(), Fault> {
        let zone = &cut.zone;
        if self.add_held(all, host, rtype, Rank::First).is_some() {
            return Ok(());
        }
        let name = all.candidates.name(host).clone();
        let key = self.recursor.knowledge.answer_key(&name, rtype, false);
        if self.lookups.contains(&key) || !self.job.spend_lookup(&key) {
            return Ok(());
        }
        self.waiting_zones.push(zone.clone());
        self.lookups.push(key.clone());
        let has_other_domain = {
            let servers = self.recursor.memory.servers.lock();
            let is_hard = |host: &Name| servers.is_hard_to_find(self.now(), host);
            !is_hard(&name) && all.candidates.has_other_domain(host, |other| !is_hard(other))
        };
        let patience = (has_other_domain.then_some(HURRIED_TIMEOUTS))
            .or((!all.has_put_off && self.can_ask_parent(cut)).then_some(SUSPICIOUS_TIMEOUTS));
        let is_hurried = self.timeouts_left.is_none() && patience.is_some();
        self.timeouts_left = self.timeouts_left.or(patience);
        let result = self.resolve_address(&key).await;
        self.timeouts_left.take_if(|_| is_hurried);
        self.lookups.pop();
        self.waiting_zones.pop();
        match result {
            Ok(Fetched { answer, .. }) => {
                let mut addrs = addresses_in(&name, &answer.sections(false, 0).answers);
                self.drop_unusable(&mut addrs, all);
                all.candidates.add_addresses(host, &addrs, Rank::First);
                all.fruitless += usize::from(addrs.is_empty());
                if answer.rcode() == Rcode::NXDOMAIN {
                    all.missing_names += 1;
                    all.candidates.note_deleted(host);
                } else if addrs.is_empty() {
                    all.candidates.note_other_family(host);
                }
            }
            Err(fault) if is_hurried && fault.cause == Cause::Slow => {
                self.recursor.memory.servers.lock().note_hard_to_find(self.now(), &name);
                all.candidates.put_off(host, rtype);
                all.has_put_off = true;
            }
            Err(fault) if fault.is_final() => return Err(fault),
            Err(_) => {
                all.fruitless += 1;
                if name.is_within(zone) {
                    all.can_ask_zone = Some(false);
                }
                // Inside another lookup, it may have failed only for what that one is looking for.
                if self.lookups.is_empty() {
                    self.job.note_failed_lookup(key);
                }
            }
        }
        Ok(())
    }

    async fn resolve_address(&mut self, key: &Key) -> Result<Fetched, Fault> {
        let name = key.name_wire();
        if special_zone(name).is_some() && self.recursor.forward_suffix(key).is_none() {
            return Err(Fault::new(&key.name(), Cause::NoAddress));
        }
        Box::pin(self.follow_aliases(key, Need::ServerAddress)).await
    }

    /// Adds the glue that the delegations above a server's name have for it. It may work where the
    /// address in the server's own zone is wrong.
    pub async fn find_glue(&mut self, all: &mut Addresses, zone: &Name, host: usize) {
        let name = all.candidates.name(host).clone();
        let above: Vec<_> = name.lineage().filter(|it| !zone.is_within(it)).collect();
        for ancestor in above.iter().rev().take(MAX_DEPTH) {
            let Some(cut) = self.known_cut(ancestor).await else { continue };
            for mut other in cut.hosts().into_iter().flatten().filter(|it| it.name == name) {
                self.drop_unusable(&mut other.addrs, all);
                all.candidates.add_addresses(host, &other.addrs, Rank::First);
            }
        }
    }
}
