use std::sync::Arc;

use super::*;
use crate::core::node::Ties;
use crate::core::replication::watermarks::Watermarks;
use crate::core::zones::Edit;
use crate::lab::plan::Distances;
use crate::lab::sim::scenarios::{NearbySetup, nearby};

const BOUND: Duration = Duration::from_millis(20);
const NODES: usize = 8;

/// Even and odd hosts are 100 ms apart, and 2 ms from their own kind. Levels make no copy.
fn regions(ttl: u32, tune: impl Fn(&mut Settings)) -> World {
    let mut sites = Distances::unknown(NODES);
    for (a, b) in (0..NODES).flat_map(|a| (0..a).map(move |b| (a, b))) {
        sites.set(a, b, if a % 2 == b % 2 { 2.0 } else { 100.0 });
    }
    let mut settings = Settings {
        latency_bound: Some(BOUND),
        backups: 0,
        fetch_at_home: true,
        target_hops: f64::INFINITY,
        ..Settings::default()
    };
    tune(&mut settings);
    let mut world =
        World::new(1, Topology::Graph(Arc::new(sites)), settings, Authority::numbered(4, |_| ttl));
    world.grow(NODES);
    world
}

impl World {
    fn far_from_home(&self, name: usize) -> Vec<usize> {
        let home = self.closest(name)[0];
        self.serving().filter(|host| host % 2 != home % 2).collect()
    }

    /// Returns the slowest of the last second's answers.
    fn keep_asking(&mut self, hosts: &[usize], name: usize, seconds: u64) -> Duration {
        for _ in 0..seconds {
            self.answered.clear();
            hosts.iter().for_each(|host| self.ask(*host, name));
            self.run_for(secs(1));
        }
        assert_eq!(self.answered.len(), hosts.len());
        self.answered.iter().map(Answered::took).max().unwrap()
    }

    fn are_copies_current(&self, name: usize) -> bool {
        self.holders(name)
            .into_iter()
            .all(|host| self.authority.is_current(name, self.copy(host, name).unwrap().answer()))
    }

    fn ties(&self, host: usize, name: usize) -> Option<Ties> {
        self.hosts[host].node()?.ties(&self.authority.key(name))
    }
}

#[test]
fn a_region_shares_one_copy_which_goes_when_it_is_idle() {
    let mut world = regions(HOUR_TTL, |_| ());
    let far = world.far_from_home(0);
    assert!(world.keep_asking(&far[..1], 0, 2) > BOUND);
    assert_eq!(world.holders(0).len(), 1, "two queries are no habit");
    assert_eq!(world.keep_asking(&far[..1], 0, 5), Duration::ZERO);
    assert!(world.keep_asking(&far, 0, 100) <= BOUND);
    assert_eq!((world.holders(0).len(), world.ties(far[0], 0).unwrap().askers), (2, 3));
    let rate = world.copy(world.closest(0)[0], 0).unwrap().asked;
    assert_eq!(rate, u8::MAX, "their queries reach the home as counts");

    world.run_for(secs(80));
    assert_eq!(world.holders(0).len(), 1);
    assert!(world.serving().all(|host| world.ties(host, 0).is_none()));
    assert!(world.nodes().all(|node| node.status().near.dependants == 0));
}

#[test]
fn without_a_bound_or_watermarks_nothing_is_said_or_copied() {
    let mut world = regions(HOUR_TTL, |settings| settings.latency_bound = None);
    assert!(world.keep_asking(&world.far_from_home(0), 0, 20) > BOUND);
    assert!(
        world.holders(0).len() == 1
            && world
                .hosts
                .iter()
                .all(|host| host.sent.search_messages + host.sent.tie_messages == 0)
    );
}

/// With capacity for one dependant each, the copies form a chain.
fn chain(ttl: u32) -> (World, Vec<usize>) {
    let mut world = regions(ttl, |settings| settings.capacity = 1);
    let far = world.far_from_home(0);
    assert!(world.keep_asking(&far, 0, 30) <= BOUND);
    assert_eq!(world.check_capacity(), Ok(far.len()));
    (world, far)
}

#[test]
fn renewals_changes_and_purges_reach_the_end_of_a_chain() {
    let (mut world, far) = chain(8);
    assert!((0..30).all(|_| world.keep_asking(&far, 0, 1).is_zero()), "no copy ever expires");
    let fetches = world.authority.fetches_of(0);
    world.authority.change(0);
    while world.authority.fetches_of(0) == fetches {
        world.run_for(ms(1));
    }
    world.run_for(ms(70));
    assert!(world.holders(0).len() == 5 && world.are_copies_current(0));

    world.authority.change(0);
    let purge = Edit::Purge { name: world.authority.key(0).name(), subtree: false };
    world.operate(0, |node, now| node.edit(now, crate::core::node::ClientId(0), "sim", purge));
    world.run_for(ms(300));
    assert!(world.holders(0).is_empty());
    world.keep_asking(&far[..1], 0, 1);
    assert!(
        world.holders(0).len() == 5 && world.are_copies_current(0),
        "the tree outlives a purge"
    );
}

#[test]
fn orphans_rejoin_and_are_updated_again() {
    let (mut world, mut far) = chain(20);
    let home = world.closest(0)[0];
    let top = far
        .iter()
        .position(|host| world.ties(*host, 0).unwrap().parent == Some(world.hosts[home].peer));
    world.crash(far.remove(top.unwrap()));
    assert!(world.keep_asking(&far, 0, 6) <= BOUND);
    assert_eq!(world.ties(home, 0).unwrap().children.len(), 1);
    world.authority.change(0);
    assert!(
        (0..25).all(|_| world.keep_asking(&far, 0, 1).is_zero()) && world.are_copies_current(0)
    );
}

#[test]
fn a_lookup_survives_the_death_of_its_source() {
    let mut world = regions(HOUR_TTL, |_| ());
    let far = world.far_from_home(0);
    world.keep_asking(&far[..1], 0, 7);
    world.keep_asking(&far, 0, 7);
    world.crash(far[0]);
    assert!(world.keep_asking(&far[1..], 0, 1) < ms(300));
    assert!(world.keep_asking(&far[1..], 0, 12) <= BOUND);
}

#[test]
fn an_asker_leaves_a_source_that_is_too_busy_to_take_all_its_lookups() {
    let mut world = regions(HOUR_TTL, |settings| {
        settings.watermarks = Some(Watermarks { low: 50.0, high: 100.0 })
    });
    let far = world.far_from_home(0);
    world.keep_asking(&far[..1], 0, 7);
    world.keep_asking(&far[..2], 0, 7);
    assert!(world.ties(far[1], 0).unwrap().source.is_some());
    let askers = [vec![far[0]; 70], vec![far[1]]].concat();
    world.keep_asking(&askers, 0, 20);
    assert!((0..20).all(|_| world.keep_asking(&askers, 0, 1) <= BOUND));
}

/// Returns the lookups that each host got in the last second, with every host asking ten times.
fn lookups_under(backups: usize, high: f64, seconds: u64) -> (World, Vec<u64>) {
    let mut world = lan(1, 1, HOUR_TTL);
    let watermarks = Some(Watermarks { low: high / 2.0, high });
    world.settings = Settings { backups, target_hops: f64::INFINITY, watermarks, ..world.settings };
    world.grow(12);
    world.hammer(0, secs(seconds));
    world.hosts.iter_mut().for_each(|host| host.lookups = 0);
    assert!(world.hammer(0, secs(1)).iter().all(|answered| answered.took() < ms(5)));
    let lookups = world.closest(0).into_iter().map(|host| world.hosts[host].lookups).collect();
    (world, lookups)
}

#[test]
fn a_busy_home_passes_lookups_to_its_backups() {
    assert_eq!(lookups_under(2, 1_000.0, 3).1[..3], [90, 0, 0]);
    let (world, lookups) = lookups_under(2, 70.0, 20);
    assert!(lookups[0] < 60 && lookups[1] > 20 && lookups.iter().sum::<u64>() == 90, "{lookups:?}");
    assert_eq!(world.check_capacity(), Ok(0));
}

#[test]
fn an_overloaded_holder_gives_copies_away_until_it_is_under_its_high_mark() {
    let (world, lookups) = lookups_under(0, 55.0, 100);
    assert_eq!((lookups[0], world.check_capacity()), (40, Ok(7)));
    assert_eq!(
        world.nodes().map(|node| node.status().counters.shed).sum::<u64>(),
        7,
        "and none twice"
    );
}

#[test]
fn the_scenario_serves_every_asker_within_bound_and_capacity() {
    let report = nearby(NearbySetup { nodes: 100, bound: ms(50), capacity: 6, seed: 1 }, &|_| ());
    assert!(report.within_bound == 1.0 && report.most_dependants <= 6, "{report:#?}");
    assert_eq!(report.copies_updated, report.copies["smart"]);
    let [smart, naive, greedy] =
        ["smart", "naive_next_hop", "greedy"].map(|way| report.copies[way]);
    assert!((greedy..=naive * 6 / 10).contains(&smart), "{report:#?}");
    assert!(report.methods[0].within_4x >= 0.85, "{report:#?}");
}
