//! A ring under load: building it, playing queries against it, and measuring.

use std::time::Duration;

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use super::authority::Authority;
use super::host::Traffic;
use super::network::Topology;
use super::passive::PassiveCaches;
use super::workload::{QueryList, Workload, mixed_ttl};
use super::world::{Answered, World};
use crate::core::node::{AnswerSource, Outcome, Settings};
use crate::core::ring::{Id, Timing};
use crate::util::time::Time;

pub const HOUR: Duration = Duration::from_secs(3_600);
/// A TTL that is longer than any run.
pub const LONG_TTL: u32 = 1 << 30;
const JOIN_PAUSE: Duration = Duration::from_millis(20);
const SETTLE: Duration = Duration::from_secs(10);

/// A callback that receives the fraction of the work that is done, from 0 to 1.
pub type Progress<'a> = &'a dyn Fn(f64);

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum, serde::Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Policy {
    /// Replicate by popularity
    Beehive,
    /// Route to the home, and copy nothing
    Pastry,
    /// Keep a copy on every node of a lookup's path
    Passive,
}

#[derive(Clone, Debug)]
pub struct Setup {
    pub nodes: usize,
    pub objects: usize,
    pub alpha: f64,
    /// A list of queries to replay instead of drawing from a Zipf distribution over `objects`.
    pub queries: Option<QueryList>,
    pub target_hops: f64,
    pub trim: bool,
    /// Queries a second across the whole ring.
    pub rate: f64,
    pub hours: f64,
    pub backups: usize,
    pub exchange: Duration,
    pub seed: u64,
}

impl Setup {
    pub fn span(&self) -> Duration {
        HOUR.mul_f64(self.hours)
    }

    pub(super) fn authority(&self, ttl: impl FnMut(usize) -> u32) -> Authority {
        match &self.queries {
            Some(list) => Authority::new(list.keys.iter().cloned(), ttl),
            None => Authority::numbered(self.objects, ttl),
        }
    }

    pub(super) fn clients(&self) -> Clients {
        let workload = self
            .queries
            .as_ref()
            .map_or_else(|| Workload::zipf(self.objects, self.alpha, false), Workload::list);
        Clients { workload, rate: self.rate, hosts: self.nodes, rng: self.rng(1) }
    }

    /// Returns a separate random generator for each `purpose`, so that drawing from one does not
    /// affect the others.
    pub(super) fn rng(&self, purpose: u64) -> Xoshiro256PlusPlus {
        Xoshiro256PlusPlus::seed_from_u64(self.seed ^ purpose << 48)
    }
}

/// Queries that arrive at random times and at random hosts.
pub(super) struct Clients {
    pub workload: Workload,
    rate: f64,
    hosts: usize,
    rng: Xoshiro256PlusPlus,
}

impl Clients {
    /// The next query after `now`: its time, its host and its name.
    pub fn next(&mut self, now: Time) -> (Time, usize, usize) {
        let pause = -(1.0 - self.rng.random::<f64>()).ln() / self.rate;
        let at = now + Duration::try_from_secs_f64(pause).unwrap_or(Duration::MAX);
        (at, self.rng.random_range(0..self.hosts), self.workload.draw(&mut self.rng))
    }
}

/// Totals for the queries in one period.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Tally {
    pub queries: u64,
    /// The number of queries that were answered from a copy. `hops` is the sum of their hops.
    pub found: u64,
    pub hops: u64,
    /// The number that got an expired answer.
    pub stale: u64,
    pub latency: Duration,
}

impl Tally {
    /// Returns NaN if there are no samples, which reports show as a missing value.
    pub fn mean_hops(&self) -> f64 {
        self.hops as f64 / self.found as f64
    }

    pub fn add(&mut self, other: Self) {
        self.queries += other.queries;
        self.found += other.found;
        self.hops += other.hops;
        self.stale += other.stale;
        self.latency += other.latency;
    }
}

/// Adds nodes one at a time, each joining through an existing node. `tune` may change the settings
/// before each node is added.
pub(super) fn join(world: &mut World, nodes: usize, tune: impl Fn(usize, &mut Settings)) {
    for count in 0..nodes {
        let seed = world.rng.random_range(0..count.max(1));
        tune(count, &mut world.settings);
        world.add(&[seed]);
        world.run_for(JOIN_PAUSE);
    }
    world.run_for(SETTLE);
}

pub(super) struct Run {
    pub world: World,
    pub clients: Clients,
}

impl Run {
    /// Sets up a run like those in the Beehive paper: a wide-area ring with fixed membership, and
    /// every object already stored at its home. Peers are pinged once every eight exchanges.
    /// `hot_rate` is off, so only the solver sets levels, and every miss goes to its home.
    pub fn placed(setup: &Setup, policy: Policy, mut ttl: impl FnMut(usize) -> u32) -> Self {
        let mut expires = false;
        let authority = setup.authority(|name| {
            let ttl = ttl(name);
            expires |= ttl < LONG_TTL;
            ttl
        });
        let settings = Settings {
            refresh_budget: if expires { Settings::default().refresh_budget } else { 0.0 },
            fetch_at_home: true,
            target_hops: if policy == Policy::Beehive { setup.target_hops } else { f64::INFINITY },
            trim: setup.trim,
            hot_rate: 0.0,
            backups: setup.backups,
            round: setup.exchange,
            timing: Timing { heartbeat: setup.exchange * 8, ..Timing::default() },
            ..Settings::default()
        };
        let mut run =
            Self::joined(setup, World::new(setup.seed, Topology::Plane, settings, authority));
        let world = &mut run.world;
        let mut hosts: Vec<_> =
            world.hosts.iter().enumerate().map(|(index, host)| (host.peer.id, index)).collect();
        hosts.sort();
        for name in 0..world.authority.len() {
            let id = Id::of(&world.authority.key(name));
            let after = hosts.partition_point(|(host, _)| *host < id);
            let around = [after + hosts.len() - 1, after].map(|place| hosts[place % hosts.len()]);
            world.ask(
                around[usize::from(id.closeness(around[1].0) < id.closeness(around[0].0))].1,
                name,
            );
            if name % 1_000 == 999 {
                world.run_for(world.authority.delay);
            }
        }
        world.run_for(SETTLE);
        world.answered.clear();
        run
    }

    pub fn joined(setup: &Setup, mut world: World) -> Self {
        join(&mut world, setup.nodes, |_, _| ());
        Self { world, clients: setup.clients() }
    }

    /// The same nodes, each on its own.
    pub fn apart(setup: &Setup, mut world: World) -> Self {
        (0..setup.nodes).for_each(|_| _ = world.add(&[]));
        Self { world, clients: setup.clients() }
    }

    pub fn cache_passively(&mut self, setup: &Setup, mixed_ttls: bool) {
        let mut rng = setup.rng(2);
        let ttls = (0..self.world.authority.len())
            .map(|_| if mixed_ttls { mixed_ttl(&mut rng) } else { LONG_TTL });
        self.world.passive = Some(PassiveCaches::new(setup.nodes, ttls.collect()));
    }

    pub fn play(&mut self, span: Duration) -> Tally {
        self.play_watching(span, |_| ())
    }

    pub fn play_watching(&mut self, span: Duration, mut each: impl FnMut(&Answered)) -> Tally {
        let end = self.world.now + span;
        let mut tally = Tally::default();
        loop {
            let (at, host, name) = self.clients.next(self.world.now);
            self.world.run_until(at.min(end));
            if at < end {
                self.world.ask(host, name);
            }
            for answered in self.world.answered.drain(..) {
                each(&answered);
                tally.queries += 1;
                tally.stale += u64::from(matches!(answered.outcome, Outcome::Stale(_)));
                tally.latency += answered.at - answered.query.at;
                if let Outcome::Fresh { source: AnswerSource::Copy { hops }, .. } = answered.outcome
                {
                    tally.found += 1;
                    tally.hops += u64::from(hops);
                }
            }
            if at >= end {
                return tally;
            }
        }
    }

    pub fn objects_per_node(&self) -> f64 {
        let passive =
            self.world.passive.as_ref().map_or(0, |caches| caches.live_copies(self.world.now));
        self.mean(|node| node.store().len() as f64) + passive as f64 / self.world.hosts.len() as f64
    }

    /// The mean of the nodes' estimates of the Zipf exponent. It is NaN until every node has seen
    /// enough traffic to make one.
    pub fn alpha(&self) -> f64 {
        self.mean(|node| node.fitted_alpha().unwrap_or(f64::NAN))
    }

    /// The mean number of copies that a node has received from peers so far.
    pub fn copies_taken(&self) -> f64 {
        self.mean(|node| node.status().counters.copies_taken as f64)
    }

    pub fn mean(&self, measure: impl Fn(&crate::core::node::Node) -> f64) -> f64 {
        self.world.nodes().map(measure).sum::<f64>() / self.world.hosts.len() as f64
    }

    /// What all hosts have sent since the last call.
    pub fn take_traffic(&mut self) -> Traffic {
        let sent = self.world.hosts.iter_mut().map(|host| std::mem::take(&mut host.sent));
        sent.fold(Traffic::default(), |sum, sent| Traffic {
            messages: sum.messages + sent.messages,
            lookup_bytes: sum.lookup_bytes + sent.lookup_bytes,
            search_messages: sum.search_messages + sent.search_messages,
            tie_messages: sum.tie_messages + sent.tie_messages,
            background_bytes: sum.background_bytes + sent.background_bytes,
        })
    }
}
