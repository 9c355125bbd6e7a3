//! Choosing which of a zone's servers to ask next, or which address to look up first.

use std::net::IpAddr;

use rand::RngExt;
use rand::rngs::StdRng;

use super::delegation::Host;
use super::servers::{Repute, Servers, ZoneId};
use crate::dns::{Name, Type, suffixes};
use crate::util::time::Time;

/// How often a server other than the fastest is asked, so that its time gets measured.
const EXPLORE: f64 = 0.05;
/// RFC 9520 §3.1.
const MAX_TRIES: u8 = 3;
/// The most servers that have long been silent to which one question goes.
const MAX_SILENT: usize = 3;
const MAX_CANDIDATES: usize = 128;

/// What is tried, from first to last.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Rank {
    /// An address of a server that the parent names.
    First,
    /// Looking up such a server that has no address yet.
    MissingAddress,
    /// An address whose family is failing, glue that the server's own zone contradicts, a root hint,
    /// or another address of a server that may have given a bogus answer.
    Doubted,
    SecondTry,
    /// An address that only the zone itself has given.
    FromChild,
    /// Looking up addresses that may differ from those known.
    OtherAddress,
    /// Looking for glue that another delegation has for the same server.
    OtherGlue,
    /// A server that has lately been lame, failing, silent or bogus for this zone.
    Bad,
    /// A server that has long been silent. It gets one try, since it may only ignore other names.
    Silent,
    LastTry,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Next {
    /// An address, and how often it has been tried before.
    Ask(IpAddr, u8),
    /// The place of a server in the list.
    LookUp(usize, Type),
    FindGlue(usize),
}

struct Candidate {
    addr: IpAddr,
    host: usize,
    rank: Rank,
    tries: u8,
}

struct Listed {
    name: Name,
    from_child: bool,
    has_address: bool,
    /// Its name exists, and has no address of the first family that was looked up.
    has_other_family: bool,
    /// Its name does not exist.
    is_deleted: bool,
    /// Which of the A lookup, the AAAA lookup and the search for glue have been done.
    done: [bool; 3],
}

impl Listed {
    fn shares_domain(&self, other: &Self) -> bool {
        suffixes(self.name.wire()).nth(1) == suffixes(other.name.wire()).nth(1)
    }
}

pub(super) struct Candidates {
    pub zone_id: ZoneId,
    hosts: Vec<Listed>,
    addrs: Vec<Candidate>,
    suspects: Vec<IpAddr>,
}

impl Candidates {
    /// `suspects` are the servers that may have given a bogus answer.
    pub fn new(zone_id: ZoneId, suspects: Vec<IpAddr>) -> Self {
        Self { zone_id, hosts: Vec::new(), addrs: Vec::new(), suspects }
    }

    /// Adds a server, or more addresses for one. Returns its place in the list.
    pub fn add(&mut self, Host { name, addrs }: Host, rank: Rank) -> usize {
        let host = self.hosts.iter().position(|known| known.name == name).unwrap_or_else(|| {
            let from_child = rank == Rank::FromChild;
            self.hosts.push(Listed {
                name,
                from_child,
                has_address: false,
                has_other_family: false,
                is_deleted: false,
                done: [false; 3],
            });
            self.hosts.len() - 1
        });
        self.add_addresses(host, &addrs, rank);
        host
    }

    pub fn add_addresses(&mut self, host: usize, addrs: &[IpAddr], rank: Rank) {
        self.hosts[host].has_address |= !addrs.is_empty();
        for &addr in addrs {
            if self.addrs.len() < MAX_CANDIDATES && self.addrs.iter().all(|it| it.addr != addr) {
                self.addrs.push(Candidate { addr, host, rank, tries: 0 });
            }
        }
    }

    pub fn name(&self, host: usize) -> &Name {
        &self.hosts[host].name
    }

    pub fn host_of(&self, addr: IpAddr) -> Option<usize> {
        self.addrs.iter().find(|it| it.addr == addr).map(|it| it.host)
    }

    /// Whether there may be a server that is neither at `addr` nor a suspect.
    pub fn has_others_than(&self, addr: IpAddr) -> bool {
        self.hosts.iter().any(|host| !host.has_address)
            || self.addrs.iter().any(|it| it.addr != addr && !self.suspects.contains(&it.addr))
    }

    pub fn has_suspects(&self) -> bool {
        !self.suspects.is_empty()
    }

    pub fn is_empty(&self) -> bool {
        self.addrs.is_empty()
    }

    /// Whether `host` is in the list with all its addresses.
    pub fn has(&self, host: &Host) -> bool {
        self.hosts.iter().any(|known| known.name == host.name)
            && host.addrs.iter().all(|addr| self.host_of(*addr).is_some())
    }

    /// Notes that `step` has been taken, or is of no use.
    pub fn mark(&mut self, step: Next) {
        match step {
            Next::Ask(addr, _) => self.update(addr, |it| it.tries += 1),
            Next::LookUp(host, rtype) => {
                self.hosts[host].done[usize::from(rtype != Type::A)] = true
            }
            Next::FindGlue(host) => self.hosts[host].done[2] = true,
        }
    }

    /// Undoes [`Self::mark`] for a lookup that was not finished.
    pub fn put_off(&mut self, host: usize, rtype: Type) {
        self.hosts[host].done[usize::from(rtype != Type::A)] = false;
    }

    pub fn note_deleted(&mut self, host: usize) {
        self.hosts[host].is_deleted = true;
        self.hosts[host].done[..2].fill(true);
    }

    pub fn note_other_family(&mut self, host: usize) {
        self.hosts[host].has_other_family = true;
    }

    /// Whether a server that `is_wanted` has its name in another domain than `host`, and has not been
    /// looked up in vain.
    pub fn has_other_domain(&self, host: usize, is_wanted: impl Fn(&Name) -> bool) -> bool {
        let is_open = |other: &&Listed| other.has_address || !(other.done[0] || other.done[1]);
        let mut others = self.hosts.iter().filter(is_open);
        others.any(|other| !other.shares_domain(&self.hosts[host]) && is_wanted(&other.name))
    }

    pub fn has_looked_up(&self, host: usize, rtype: Type) -> bool {
        self.hosts[host].done[usize::from(rtype != Type::A)]
    }

    pub fn doubt(&mut self, addr: IpAddr) {
        self.update(addr, |it| it.rank = it.rank.max(Rank::Doubted));
    }

    /// Asking `addr` again would give the same.
    pub fn exclude(&mut self, addr: IpAddr) {
        self.update(addr, |it| it.tries = MAX_TRIES);
    }

    /// Lets `addr` be asked once more, after all others.
    pub fn leave_last_try(&mut self, addr: IpAddr) {
        self.update(addr, |it| it.tries = MAX_TRIES - 1);
    }

    fn update(&mut self, addr: IpAddr, change: impl FnOnce(&mut Candidate)) {
        self.addrs.iter_mut().find(|it| it.addr == addr).map(change);
    }

    /// The address that is the most likely to respond, for a question that has only one try.
    pub fn last_heard(&self, now: Time, servers: &Servers) -> Option<(Rank, Next)> {
        let open = self.addrs.iter().filter_map(|it| Some((self.rank(it, now, servers)?, it)));
        let (rank, best) =
            open.min_by_key(|(rank, it)| (servers.unheard_for(now, it.addr), *rank))?;
        Some((rank, Next::Ask(best.addr, best.tries)))
    }

    /// Whether there is a server for which no address has been looked up.
    pub fn has_unsought_host(&self) -> bool {
        let is_sought = |host| [Type::A, Type::AAAA].iter().any(|it| self.has_looked_up(host, *it));
        !(0..self.hosts.len()).all(is_sought)
    }

    /// The best step that is left. `may_look_up` says for which servers addresses may be sought.
    pub fn next(
        &self,
        now: Time,
        servers: &Servers,
        rng: &mut StdRng,
        may_look_up: impl Fn(&Name) -> bool,
    ) -> Option<(Rank, Next)> {
        let explores = rng.random_bool(EXPLORE);
        let was_silent = |it: &&Candidate| {
            (1..MAX_TRIES).contains(&it.tries)
                && servers.repute(now, self.zone_id, it.addr) >= Repute::Silent
        };
        let asks_silent = self.addrs.iter().filter(was_silent).count() < MAX_SILENT;
        let mut rate = |it: &Candidate| {
            let rank = self.rank(it, now, servers)?;
            let cost = match rank {
                Rank::Silent => asks_silent.then(|| servers.unheard_for(now, it.addr))?,
                _ if explores => Default::default(),
                _ => servers.cost(it.addr),
            };
            Some(((rank, cost, rng.random::<u32>()), Next::Ask(it.addr, it.tries)))
        };
        let best = self.addrs.iter().filter_map(&mut rate).min_by_key(|(order, _)| *order);
        let best = best.map(|((rank, ..), step)| (rank, step));
        if !explores && matches!(best, Some((Rank::First, _))) {
            return best;
        }
        let prefers_v6 =
            servers.is_family_failing(now, false) && !servers.is_family_failing(now, true);
        let types = if prefers_v6 { [Type::AAAA, Type::A] } else { [Type::A, Type::AAAA] };
        let hosts = self.hosts.iter().enumerate().filter(|(_, host)| may_look_up(&host.name));
        let lookups = hosts.flat_map(|(place, host)| {
            let is_missing = !host.has_address && !host.from_child;
            let is_promising = is_missing && !servers.is_hard_to_find(now, &host.name);
            let rank =
                |is_urgent| if is_urgent { Rank::MissingAddress } else { Rank::OtherAddress };
            let needs_second =
                host.has_other_family && !servers.is_family_failing(now, !prefers_v6);
            let steps =
                [(rank(is_promising), types[0]), (rank(is_promising && needs_second), types[1])];
            let steps = steps.into_iter().filter(move |(_, it)| !self.has_looked_up(place, *it));
            let glue = (!host.done[2]).then_some((Rank::OtherGlue, Next::FindGlue(place)));
            steps.map(move |(rank, rtype)| (rank, Next::LookUp(place, rtype))).chain(glue)
        });
        // Names tend to be deleted together, when a provider is given up.
        let deleted_beside = |step: &Next| match step {
            Next::LookUp(place, _) => {
                let deleted = self.hosts.iter().filter(|host| host.is_deleted);
                deleted.filter(|host| host.shares_domain(&self.hosts[*place])).count()
            }
            _ => 0,
        };
        match lookups.min_by_key(|(rank, step)| (*rank, deleted_beside(step))) {
            Some(lookup @ (Rank::MissingAddress, _)) if explores => Some(lookup),
            lookup => best.into_iter().chain(lookup).min_by_key(|(rank, _)| *rank),
        }
    }

    fn rank(&self, candidate: &Candidate, now: Time, servers: &Servers) -> Option<Rank> {
        let Candidate { addr, host, rank, tries } = *candidate;
        let repute = servers.repute(now, self.zone_id, addr);
        let has_suspect = || self.suspects.iter().any(|it| self.host_of(*it) == Some(host));
        Some(match tries {
            0 if repute == Repute::Silent => Rank::Silent,
            _ if repute >= Repute::Silent => return None,
            0 if repute == Repute::Bad || self.suspects.contains(&addr) => Rank::Bad,
            0 if servers.is_family_failing(now, addr.is_ipv6()) || has_suspect() => {
                rank.max(Rank::Doubted)
            }
            0 => rank,
            1 if repute == Repute::Good => Rank::SecondTry,
            1..MAX_TRIES => Rank::LastTry,
            _ => return None,
        })
    }
}
