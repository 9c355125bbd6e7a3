//! The ring's invariants, checked against global state that no single node can see.

use std::time::Duration;

use foldhash::HashMap;

use super::host::host_at;
use super::world::{Answered, World};
use crate::core::node::{NearStatus, Outcome};
use crate::core::recursion::TIME_LIMIT;
use crate::core::replication::Version;
use crate::core::ring::{Id, MAX_HOPS, Peer, SIDE};
use crate::core::store::{Object, Tenure};
use crate::util::time::Time;

/// The result of a check. An error describes the invariant that was violated.
pub type Verdict = Result<(), String>;

const QUERY_DEADLINE: Duration = Duration::from_secs(4);
/// The tolerance for serving past a TTL. TTLs are whole seconds, and a node cannot know how long
/// the first message from a peer was in transit.
const TTL_SLACK: Duration = Duration::from_millis(1_500);
/// How long a node may keep failing queries after its upstream returns. This allows for one fetch
/// to time out and for the cached failure to expire.
const EXCUSE: Duration = Duration::from_secs(12);
/// Stale data is served after this long. If the ring stays silent, a node's own fetch has only the last
/// part of that time, which a very slow upstream can miss.
const STALE_TIMER: Duration = Duration::from_millis(1_800);
const LEFT_AFTER_RING: Duration = Duration::from_millis(500);
/// The most messages that a node may send in a second, on average over the ring.
const MAX_MESSAGE_RATE: f64 = 1_000.0;

/// Checks the invariants that must hold at all times.
#[derive(Default)]
pub struct Watch {
    pub queries: u64,
    pub expired_answers: u64,
    /// The purge mark and version of the last copy held, keyed by host, run and name.
    versions: HashMap<(usize, u32, usize), (Version, Version)>,
    /// The sum of the versions on each host, as a cheap way to detect that one has changed.
    checksums: HashMap<usize, u64>,
    /// For each host, when it last lost or regained its upstream. `thawed` is when it last resumed.
    pub stranded: HashMap<usize, Time>,
    pub thawed: HashMap<usize, Time>,
    /// For each host, run and name: when a purge was confirmed, and the first generation of the
    /// data that is still valid after it.
    pub purged: HashMap<(usize, u32, usize), (Time, usize)>,
}

impl Watch {
    /// Runs the world, and checks it after every event.
    pub fn run_for(&mut self, world: &mut World, span: Duration) -> Verdict {
        let end = world.now + span;
        while let Some(host) = world.step_until(end) {
            self.check_versions(world, host)?;
        }
        let all = std::mem::take(&mut world.answered);
        for answered in &all {
            // The clients of one question share its timers, and are answered together.
            let key = |it: &Answered| (it.query.host, it.query.name, it.at);
            let together = all.iter().filter(|other| key(other) == key(answered));
            let began = together.map(|other| other.query.at).min().unwrap_or(answered.query.at);
            self.check_answer(world, answered, began)?;
        }
        if let Some(overstay) = world.hierarchy.as_ref().map(|servers| servers.overstay)
            && overstay > TIME_LIMIT + TTL_SLACK + world.skipped
        {
            return Err(format!("a delegation was used {overstay:.1?} after its TTL"));
        }
        let thawed = |host: usize| self.thawed.get(&host).copied().unwrap_or_default();
        let progressed = |name: usize| {
            let servers = world.hierarchy.as_ref();
            servers.and_then(|it| it.progressed.get(&name)).copied().unwrap_or_default()
        };
        let overdue = |query: &&super::world::Asked| {
            world.hosts[query.host].is_serving()
                && end - query.at.max(thawed(query.host)).max(progressed(query.name))
                    > QUERY_DEADLINE
        };
        world
            .waiting()
            .find(overdue)
            .map_or(Ok(()), |query| Err(format!("a query never ended: {query:?}")))
    }

    fn check_versions(&mut self, world: &World, host: usize) -> Verdict {
        let Some(node) = world.hosts[host].node() else { return Ok(()) };
        let sum =
            node.store().iter().fold(0u64, |sum, object| sum.wrapping_add(object.stamp.version.0));
        if self.checksums.insert(host, sum) == Some(sum) {
            return Ok(());
        }
        for object in node.store().iter() {
            let Some(name) = world.authority.find(&object.key()) else { continue };
            // A purge invalidates a copy, so the next copy may have any version.
            let purge =
                object.purged().max(node.own_records().purges().read().mark(object.answer()));
            let version = object.stamp.version;
            let before = self
                .versions
                .insert((host, node.ring().me().run, name), (object.purged(), version));
            if before.is_some_and(|before| purge <= before.0 && version < before.1) {
                return Err(format!(
                    "at {:?}, the version of name {name} went back on {host}: from {before:?} to {:?}",
                    world.now,
                    (purge, version)
                ));
            }
        }
        Ok(())
    }

    fn check_answer(&mut self, world: &World, answered: &Answered, began: Time) -> Verdict {
        let query = answered.query;
        let host = &world.hosts[answered.query.host];
        self.queries += 1;
        let lately = |ends: &HashMap<usize, Time>, span| {
            ends.get(&query.host).is_some_and(|end| query.at < *end + span)
        };
        let purge = self
            .purged
            .get(&(query.host, host.peer.run, query.name))
            .filter(|(at, _)| *at < query.at);
        // A paused node learns how long the pause was only from a peer that it knew before.
        let slack = TTL_SLACK + world.skipped;
        let limit = world.settings.serve_expired;
        let fault = match &answered.outcome {
            Outcome::Fresh { answer, .. } | Outcome::Stale(answer)
                if purge.is_some_and(|(_, first)| {
                    world.authority.generation_of(query.name, answer) < Some(*first)
                }) =>
            {
                "a purged answer came back"
            }
            Outcome::Fresh { answer, ttl, .. } => match world.authority.granted(query.name, answer)
            {
                None => "a wrong answer",
                Some(until) if answered.at + Duration::from_secs((*ttl).into()) > until + slack => {
                    "served past its TTL"
                }
                Some(_) => return Ok(()),
            },
            Outcome::Stale(answer) if world.authority.granted(query.name, answer).is_none() => {
                "a wrong answer"
            }
            Outcome::Stale(answer)
                if !limit.is_zero()
                    && world.authority.granted(query.name, answer)
                        >= Some(answered.at - limit - slack) =>
            {
                self.expired_answers += 1;
                return Ok(());
            }
            Outcome::Stale(_) if lately(&self.thawed, QUERY_DEADLINE) => return Ok(()),
            Outcome::Stale(_)
                if answered.at - began >= STALE_TIMER
                    && host.fetch_time(query.name) > Some(LEFT_AFTER_RING) =>
            {
                return Ok(());
            }
            _ if !host.reaches_upstream || lately(&self.stranded, EXCUSE) => return Ok(()),
            _ => "no fresh answer from a node that reaches its upstream",
        };
        Err(format!("{fault}: {answered:?}"))
    }
}

impl World {
    /// Checks the invariants that must hold once faults have ended and the ring has recovered.
    pub fn check_healed(&self) -> Verdict {
        if !self.is_one_ring() {
            return Err("there is not one ring".into());
        }
        for name in 0..self.authority.len() {
            let id = Id::of(&self.authority.key(name));
            let home = self.closest(name)[0];
            let copies = || self.serving().filter_map(|host| Some((host, self.copy(host, name)?)));
            if self.serving().any(|host| self.route(host, id).last() != Some(&home))
                || copies().any(|(host, copy)| copy.homed != (host == home))
            {
                return Err(format!("name {name} does not have one home"));
            }
            let newest = self.copy(home, name).map(|copy| copy.stamp.version);
            // A copy that a node keeps for its own clients is bound by its TTL and by purges.
            let custodians = &self.closest(name)[..];
            let is_updated = |host: usize, copy: &Object| {
                copy.tenure != Tenure::Own
                    || copy.reached
                    || custodians.iter().take(1 + self.settings.backups).any(|it| *it == host)
            };
            let outdated = |host: &usize| {
                let copy = self.copy(*host, name).filter(|copy| is_updated(*host, copy));
                copy.is_some_and(|copy| Some(copy.stamp.version) != newest)
            };
            if let Some(host) = self.holders(name).into_iter().find(outdated) {
                return Err(format!(
                    "the copy of name {name} on {host} is not that of its home, {home}"
                ));
            }
        }
        Ok(())
    }

    /// Checks that no node has more dependants than its capacity, and returns the number of near
    /// copies in the ring.
    pub fn check_capacity(&self) -> Result<usize, String> {
        let copies = |near: NearStatus| (near.dependants <= near.capacity).then_some(near.copies);
        let total: Option<_> = self.nodes().map(|node| copies(node.status().near)).sum();
        total.ok_or("a node has more dependants than its capacity".into())
    }

    pub fn messages_sent(&self) -> u64 {
        self.hosts.iter().map(|host| host.sent.messages).sum()
    }

    /// Checks that faults have not made messages multiply in the last `span`, at whose start `before`
    /// had been sent.
    pub fn check_traffic(&self, before: u64, span: Duration) -> Verdict {
        let each = (self.messages_sent() - before) / self.hosts.len() as u64;
        if each as f64 > MAX_MESSAGE_RATE * span.as_secs_f64().max(1.0) {
            return Err(format!("a storm of messages: {each} from each node in {span:.1?}"));
        }
        Ok(())
    }

    /// Whether each serving node's leaves are exactly the serving nodes with the nearest ids.
    pub fn is_one_ring(&self) -> bool {
        let mut peers: Vec<Peer> = self.serving().map(|host| self.hosts[host].peer).collect();
        peers.sort();
        self.nodes().all(|node| {
            let ring = node.ring();
            let count = peers.len();
            let at = peers.partition_point(|peer| *peer < ring.me());
            let steps = (1..count.min(SIDE + 1)).flat_map(|step| [step, count - step]);
            let mut expected: Vec<_> = steps.map(|step| peers[(at + step) % count]).collect();
            let mut leaves: Vec<_> = ring.leaves().others().map(|member| member.peer).collect();
            expected.sort();
            expected.dedup();
            leaves.sort();
            leaves == expected
        })
    }

    /// The hosts that a lookup for `id` visits, according to the nodes' own routing state.
    pub fn route(&self, from: usize, id: Id) -> Vec<usize> {
        let next = |host: &usize| host_at(self.hosts[*host].node()?.ring().next_hop(id)?.addr);
        std::iter::successors(Some(from), next).take(MAX_HOPS.into()).collect()
    }

    pub fn copy(&self, host: usize, name: usize) -> Option<&Object> {
        self.hosts[host].node()?.store().find(&self.authority.key(name)).map(|(_, object)| object)
    }

    /// The serving hosts that have a live copy.
    pub fn holders(&self, name: usize) -> Vec<usize> {
        let live = |host: &usize| {
            self.copy(*host, name)
                .is_some_and(|copy| copy.is_live(self.hosts[*host].clock(self.now)))
        };
        self.serving().filter(live).collect()
    }

    /// The serving hosts, sorted by closeness to the name's id. The first is the home.
    pub fn closest(&self, name: usize) -> Vec<usize> {
        let id = Id::of(&self.authority.key(name));
        let mut hosts = self.serving().collect::<Vec<_>>();
        hosts.sort_by_key(|host| id.closeness(self.hosts[*host].peer.id));
        hosts
    }
}
