//! One fault campaign: a ring under load, a seeded sequence of faults, and then time to recover.

use std::time::Duration;

use rand::RngExt;
use rand::seq::{IndexedRandom, IteratorRandom, SliceRandom};

use super::authority::Authority;
use super::blocker::Blocker;
use super::checks::{Verdict, Watch};
use super::hierarchy::{Hierarchy, Trouble};
use super::network::{Faults, Topology};
use super::operator::{ORIGIN, Operator};
use super::subnet::ADDRESSES;
use super::updater::Updater;
use super::workload::Workload;
use super::world::World;
use crate::core::node::{Node, Settings};
use crate::core::replication::watermarks::Watermarks;
use crate::core::ring::Id;
use crate::dns::Name;

const NAMES: usize = 60;
const TTLS: [u32; 7] = [0, 2, 5, 20, 60, 3_600, 3_600];
const QUERY_PAUSE: Duration = Duration::from_millis(25);
/// The probability that a query is accompanied by an edit, an import or a purge.
const EDIT_CHANCE: f64 = 0.04;
/// The same for a dynamic update.
const UPDATE_CHANCE: f64 = 0.08;
/// The same for a change to the policy, in one campaign of three.
const POLICY_CHANCE: f64 = 0.06;
/// In two campaigns of three, markers go so soon that most absences outlast them.
const SHORT_MARKER_LIFETIME: Duration = Duration::from_secs(4);
/// Long enough for the last markers to go, and for every node to follow.
const COLLECTING: Duration = Duration::from_secs(30);
/// One campaign in four serves answers that expired at most this long ago.
const SERVE_EXPIRED: Duration = Duration::from_secs(10);
/// The probability that a query is accompanied by a save of its node's cache.
const SAVE_CHANCE: f64 = 0.05;
const YEAR: f64 = 365.0 * 86_400.0;
/// Errors of a wall clock, in seconds. The first puts it back to 1970.
const SKEWS: [f64; 9] = [-100.0 * YEAR, -YEAR, -86_400.0, -30.0, -0.4, 0.4, 30.0, 86_400.0, YEAR];
/// Longer than any update can take.
const UPDATE_DEADLINE: Duration = Duration::from_secs(20);
const MISHAPS: usize = 24;
/// The longest pause between two faults. It is long enough for a node to be declared dead, but most
/// pauses are far shorter.
const LONGEST_PAUSE: Duration = Duration::from_secs(6);
/// Time for two attempts to rejoin lost peers, followed by a full audit of every store.
const HEALING: Duration = Duration::from_secs(40);
const RECOVERY: Duration = Duration::from_secs(10);
const LAST_LOAD: Duration = Duration::from_secs(3);
/// Time for the last edits and updates to arrive.
const QUIET: Duration = Duration::from_secs(2);
const IN_FLIGHT: Duration = Duration::from_millis(200);

#[derive(Clone, Copy, Default)]
pub struct Features {
    /// Every node gets a latency bound, a small capacity and low watermarks.
    pub nearby: bool,
    /// Nodes resolve from the root, and name servers fail too.
    pub recurse: bool,
}

pub struct Campaign {
    pub world: World,
    pub watch: Watch,
    pub story: Vec<String>,
    pub operator: Operator,
    pub updater: Updater,
    pub blocker: Option<Blocker>,
    pub near_copies: usize,
    has_addresses: bool,
    /// Hosts that stay off until the faults end.
    away: Vec<usize>,
    workload: Workload,
}

impl Campaign {
    pub fn new(seed: u64, Features { nearby, recurse }: Features) -> Self {
        let topology = if seed.is_multiple_of(3) { Topology::Plane } else { Topology::Lan };
        let authority =
            Authority::numbered(NAMES, |name| TTLS[(name + (seed % 7) as usize) % TTLS.len()]);
        let mut world = World::new(seed, topology, Settings::default(), authority);
        world.authority.caching = world.rng.random_bool(0.2);
        world.profile.insert("notify".into(), "name-servers".into());
        if world.rng.random_bool(2.0 / 3.0) {
            world.settings.marker_lifetime = SHORT_MARKER_LIFETIME;
        }
        if seed % 4 == 1 {
            world.settings.serve_expired = SERVE_EXPIRED;
        }
        if recurse {
            world.authority.caching = false;
            world.hierarchy = Some(Hierarchy::default());
        }
        if nearby {
            let settings = &mut world.settings;
            let rng = &mut world.rng;
            settings.latency_bound = Some(Duration::from_millis(if seed.is_multiple_of(3) {
                rng.random_range(10..50)
            } else {
                0
            }));
            settings.capacity = rng.random_range(1..6);
            settings.watermarks = Some(Watermarks { low: 2.0, high: 5.0 });
            // Replication by level leaves little need for near copies, so turn it off in half of
            // the rings.
            settings.target_hops = if rng.random() { f64::INFINITY } else { 0.4 };
        }
        // Most rings are small. Some are larger than the leaf set, and so use their routing tables.
        let nodes = if seed.is_multiple_of(5) {
            world.rng.random_range(22..45)
        } else {
            world.rng.random_range(2..11)
        };
        (0..nodes).for_each(|_| _ = world.add(&[0, 1]));
        Self {
            world,
            watch: Watch::default(),
            story: Vec::new(),
            operator: Operator::default(),
            updater: Updater::default(),
            blocker: (seed % 6 < 2).then(Blocker::default),
            near_copies: 0,
            has_addresses: seed % 7 < 2,
            away: Vec::new(),
            workload: Workload::zipf(NAMES, 1.0, false),
        }
    }

    pub fn run(&mut self) -> Verdict {
        self.operator.import(&mut self.world, 0);
        if self.has_addresses {
            self.world.add_addresses(0, &ADDRESSES);
        }
        self.load(LONGEST_PAUSE)?;
        for _ in 0..MISHAPS {
            let mishap = self.strike();
            self.story.push(format!("{:.3} s: {mishap}", self.world.now.micros() as f64 / 1e6));
            let pause = LONGEST_PAUSE.mul_f64(self.world.rng.random::<f64>().powi(3));
            let sent = self.world.messages_sent();
            self.load(pause)?;
            self.world.check_traffic(sent, pause)?;
            self.near_copies = self.near_copies.max(self.world.check_capacity()?);
        }
        self.heal();
        self.settle(HEALING)?;
        self.change_the_zone()?;
        self.contest_a_name()?;
        // A power cut shows whether confirmed writes had reached the disks.
        if self.world.rng.random_bool(0.3) {
            self.story.push("every node loses power".into());
            (0..self.world.hosts.len()).for_each(|host| self.world.crash(host));
            self.heal();
            self.settle(RECOVERY)?;
        }
        // Answers with short TTLs expired during recovery, so query again to have copies to check.
        self.load(LAST_LOAD)?;
        self.settle(QUIET)
    }

    fn settle(&mut self, span: Duration) -> Verdict {
        self.watch.run_for(&mut self.world, span)?;
        if self.world.check_healed().is_err() {
            // A home may have just refetched, and its update may still be in transit.
            self.watch.run_for(&mut self.world, IN_FLIGHT)?;
        }
        self.follow()?;
        self.world.check_healed()?;
        // Digests differ for a moment each time that a node collects markers or downloads a list.
        let deadline = self.world.now + COLLECTING;
        let is_changing = |this: &Self| {
            this.operator.check_healed(&this.world).is_err()
                || !this.world.nodes().all(Node::is_policy_current)
        };
        while is_changing(self) && self.world.now < deadline {
            self.watch.run_for(&mut self.world, IN_FLIGHT)?;
            self.follow()?;
        }
        self.world.check_addresses_healed()?;
        self.updater.check_healed(&self.world)?;
        self.blocker.iter().try_for_each(|blocker| blocker.check_healed(&self.world))?;
        self.operator.check_healed(&self.world)
    }

    fn follow(&mut self) -> Verdict {
        self.updater.follow(&mut self.world);
        self.blocker.iter_mut().try_for_each(|blocker| blocker.follow(&mut self.world))?;
        self.operator.follow(&mut self.world, &mut self.watch)
    }

    /// In a ring that has healed, exactly one node tells the secondaries of a change.
    fn change_the_zone(&mut self) -> Verdict {
        self.world.notifiers.clear();
        self.operator.import(&mut self.world, 0);
        self.settle(2 * QUIET)?;
        match self.world.notifiers.len() {
            1 => Ok(()),
            count => Err(format!("{count} nodes sent NOTIFY for one change")),
        }
    }

    /// Two clients claim one name in turn, with a prerequisite, at the two nodes that could be the
    /// zone's home. The link between those may be broken, and the second may have only just
    /// started. The ring is connected throughout, so the first must succeed and the second fail.
    fn contest_a_name(&mut self) -> Verdict {
        let world = &mut self.world;
        let zone = Id::of_name(ORIGIN.parse::<Name>().expect("this name is well formed").wire());
        let mut hosts: Vec<_> = world.serving().collect();
        hosts.sort_by_key(|host| zone.closeness(world.hosts[*host].peer.id));
        hosts[..2].shuffle(&mut world.rng);
        let [first, second] = [hosts[0], hosts[1]];
        let is_cut = hosts.len() > 2 && world.rng.random_bool(0.7);
        let restarts = world.rng.random_bool(0.5);
        self.story.push(format!(
            "{first} and then {second} claim a name; link cut: {is_cut}, restart: {restarts}"
        ));
        world.network.faults.delay = Duration::from_millis(world.rng.random_range(0..60));
        if is_cut {
            world.network.faults.cut(first, second);
        }
        if restarts {
            world.crash(second);
        }
        // With only two nodes, the first has no majority until it has dropped the second.
        let least = if hosts.len() == 2 && restarts { 4_000 } else { 0 };
        let wait = Duration::from_millis(world.rng.random_range(least..6_000));
        self.watch.run_for(world, wait)?;
        if !self.claim(first)? {
            return Err("a name that nobody had could not be claimed".into());
        }
        if restarts {
            self.world.start(second);
        }
        if self.claim(second)? {
            return Err("a prerequisite was judged without a confirmed write".into());
        }
        self.heal();
        self.settle(RECOVERY + RECOVERY / 2)
    }

    fn claim(&mut self, host: usize) -> Result<bool, String> {
        self.updater.claim(&mut self.world, host, "lock");
        let deadline = self.world.now + UPDATE_DEADLINE;
        while self.world.now < deadline {
            self.follow()?;
            if let Some(confirmed) = self.updater.last_result() {
                return Ok(confirmed);
            }
            self.watch.run_for(&mut self.world, Duration::from_millis(1))?;
        }
        Err("an update never ended".into())
    }

    /// Sends queries, and changes the names' upstream data, for the duration `span`.
    pub fn load(&mut self, span: Duration) -> Verdict {
        let end = self.world.now + span;
        while self.world.now < end {
            let world = &mut self.world;
            let host = world.rng.random_range(0..world.hosts.len());
            let name = self.workload.draw(&mut world.rng);
            if world.rng.random_bool(0.05) {
                world.authority.change(name);
            }
            if world.hosts[host].is_serving() {
                world.ask(host, name);
            }
            if world.rng.random_bool(SAVE_CHANCE) {
                world.save_cache(host);
            }
            let pause = QUERY_PAUSE.min(end - world.now);
            if world.rng.random_bool(EDIT_CHANCE) && world.hosts[host].is_serving() {
                self.operator.act(world, host, name);
            }
            if world.rng.random_bool(UPDATE_CHANCE) && world.hosts[host].is_serving() {
                self.updater.act(world, host);
            }
            if let Some(blocker) = &mut self.blocker
                && world.rng.random_bool(POLICY_CHANCE)
                && world.hosts[host].is_serving()
            {
                blocker.act(world, host);
            }
            self.watch.run_for(world, pause)?;
            world.check_addresses_held()?;
            self.follow()?;
        }
        Ok(())
    }

    /// Injects or clears one random fault, and returns a description of it.
    fn strike(&mut self) -> String {
        let world = &mut self.world;
        let hosts = world.hosts.len();
        let host = world.rng.random_range(0..hosts);
        let other = world.rng.random_range(0..hosts);
        if let Some(servers) = &mut world.hierarchy
            && world.rng.random_bool(0.15)
        {
            let troubles = [Trouble::None, Trouble::Silent, Trouble::Refusing, Trouble::Lame];
            servers.trouble = troubles.choose(&mut world.rng).copied().unwrap_or_default();
            return format!("the trouble with each zone's first server: {:?}", servers.trouble);
        }
        // Faults at random would seldom strike a holder.
        let holder = world.subnet.followed.get(&ADDRESSES[0]).copied();
        let host = holder.filter(|_| world.rng.random_bool(0.3)).unwrap_or(host);
        if self.has_addresses && world.rng.random_bool(0.1) {
            let is_drained = world.rng.random_bool(0.6);
            world.set_drained(other, host, is_drained);
            return format!("{other} says that {host} is drained: {is_drained}");
        }
        match world.rng.random_range(0..29) {
            0 => {
                world.crash(host);
                format!("{host} crashes")
            }
            1 => {
                world.start(host);
                format!("{host} restarts")
            }
            2 => {
                world.leave(host);
                format!("{host} leaves")
            }
            3 => format!("{} joins through {host} or 0", world.add(&[host, 0])),
            4 | 5 => {
                world.freeze(host);
                format!("{host} freezes")
            }
            6 | 7 => {
                let down = (0..hosts)
                    .filter(|host| !world.hosts[*host].is_serving() && !self.away.contains(host))
                    .collect::<Vec<_>>();
                let host = *down.choose(&mut world.rng).unwrap_or(&host);
                self.revive(host);
                format!("{host} is back")
            }
            8 => {
                let size = world.rng.random_range(1..=hosts / 2);
                world.network.faults.island =
                    (0..hosts).sample(&mut world.rng, size).into_iter().collect();
                format!("{:?} are cut off", world.network.faults.island)
            }
            9 => {
                world.network.faults.one_way.insert((host, other));
                format!("{host} cannot reach {other}")
            }
            10 => {
                world.network.faults.one_way.extend((0..hosts).map(|from| (from, host)));
                format!("{host} hears nothing")
            }
            11 => {
                let faults = &mut world.network.faults;
                faults.loss = world.rng.random_range(0.0..0.3);
                faults.duplication = world.rng.random_range(0.0..0.3);
                faults.jitter = Duration::from_millis(world.rng.random_range(0..200));
                format!(
                    "loss {:.2}, duplication {:.2}, jitter {:?}",
                    faults.loss, faults.duplication, faults.jitter
                )
            }
            12 => {
                let seconds = *SKEWS.choose(&mut world.rng).unwrap_or(&0.0);
                world.set_skew(host, (seconds * 1e6) as i64);
                format!("the clock of {host} is off by {seconds} s")
            }
            13 => {
                world.hosts[host].reaches_upstream ^= true;
                self.watch.stranded.insert(host, world.now);
                format!("{host} reaches its upstream: {}", world.hosts[host].reaches_upstream)
            }
            14 => {
                world.hosts[host].disk.full ^= true;
                format!("the disk of {host} is full: {}", world.hosts[host].disk.full)
            }
            15 => {
                world.pause(host);
                format!("{host} is paused, with its clock")
            }
            16 | 17 => {
                world.network.faults.cut(host, other);
                format!("the link between {host} and {other} fails")
            }
            18 => {
                world.network.faults.delay = Duration::from_millis(world.rng.random_range(10..150));
                format!("every link takes {:?} longer", world.network.faults.delay)
            }
            19 => {
                world.start(host);
                self.updater.add(world, host);
                format!("{host} restarts, and takes a write at once")
            }
            20 => {
                world.network.faults.island = [host].into();
                self.updater.add(world, host);
                format!("{host} is cut off alone, and takes a write")
            }
            21 => {
                let host = world.network.faults.island.first().copied().unwrap_or(host);
                world.crash(host);
                self.away.push(host);
                format!("{host} is switched off for a long time")
            }
            22 => {
                let time = Duration::from_millis(world.rng.random_range(1..600));
                world.hosts[host].upstream_time = Some(time);
                format!("the upstream of {host} takes {time:?}")
            }
            23 => {
                let hangs = !world.hosts[host].disk.hangs;
                world.set_disk_hangs(host, hangs);
                format!("the disk of {host} hangs: {hangs}")
            }
            24 | 25 => self.damage_disk(host),
            _ => {
                world.network.faults = Faults::default();
                "the network heals".into()
            }
        }
    }

    /// A write whose every copy is lost cannot be kept, so this spares a disk that no other can stand in for.
    fn damage_disk(&mut self, host: usize) -> String {
        let World { hosts, rng, now, .. } = &mut self.world;
        let twins =
            hosts.iter().filter(|other| other.disk.has_same_items(&hosts[host].disk)).count();
        let share = *[0.0, 0.5, 0.9].choose(rng).unwrap_or(&0.0);
        if twins > 1 {
            // What is salvaged need not be whole batches, but the checks on those must stay strict.
            hosts[host].disk.damage(*now, |item| {
                share > 0.0 && (item.may_be_in_batch() || rng.random_bool(share))
            });
        }
        self.world.start(host);
        format!(
            "{host} restarts, with {:.0}% of its records",
            if twins > 1 { 100.0 * share } else { 100.0 }
        )
    }

    fn revive(&mut self, host: usize) {
        self.watch.thawed.insert(host, self.world.now);
        self.world.thaw(host);
        if !self.world.hosts[host].is_serving() {
            self.world.start(host);
        }
    }

    /// Clears every fault except clock skew, which the ring must tolerate.
    fn heal(&mut self) {
        self.world.network.faults = Faults::default();
        for host in 0..self.world.hosts.len() {
            if !std::mem::replace(&mut self.world.hosts[host].reaches_upstream, true) {
                self.watch.stranded.insert(host, self.world.now);
            }
            self.world.hosts[host].disk.full = false;
            self.world.set_disk_hangs(host, false);
            self.world.hosts[host].upstream_time = None;
            self.revive(host);
        }
    }
}
