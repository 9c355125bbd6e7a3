//! The ring's part in recursion.

use super::*;
use crate::core::node::ClientId;
use crate::core::zones::Edit;
use crate::dns::Scopes;
use crate::lab::sim::hierarchy::Hierarchy;

const NAMES: usize = 40;

fn recursing(nodes: usize) -> World {
    let authority = Authority::numbered(NAMES, |_| 3_600);
    let mut world = World::new(1, Topology::Lan, Settings::default(), authority);
    world.hierarchy = Some(Hierarchy::default());
    (0..nodes).for_each(|_| _ = world.add(&[0]));
    world.run_for(secs(10));
    assert!(world.is_one_ring());
    world
}

impl World {
    /// Resolves a name, and returns the number of queries to name servers that this took.
    fn cost(&mut self, host: usize, name: usize) -> u64 {
        let queries = |world: &Self| world.hierarchy.as_ref().unwrap().queries;
        let before = queries(self);
        assert!(matches!(self.resolve(host, name).outcome, Outcome::Fresh { .. }));
        self.run_for(ms(100));
        queries(self) - before
    }

    fn holders_of_delegation(&self, zone: &str) -> usize {
        let key = Scopes::default().delegation_key(&zone.parse().unwrap());
        self.nodes().filter(|node| node.store().find(&key).is_some()).count()
    }
}

#[test]
fn a_ring_of_any_size_asks_name_servers_as_often_as_one_node_does() {
    // The largest ring needs more than one hop to a home.
    let costs = [1, 5, 70].map(|nodes| {
        let mut world = recursing(nodes);
        Vec::from_iter((0..NAMES).map(|name| world.cost(name % nodes, name)))
    });
    assert_eq!(costs[0][1..3], [2, 2], "the top-level domain and the zone");
    let [one, five, many] = costs.map(|costs| costs.iter().sum::<u64>());
    // Each node may explore one more server's address.
    assert!(five <= one + 2 && many <= one + 2, "{one} {five} {many}");
}

#[test]
fn a_busy_delegation_is_copied_to_every_node_and_a_quiet_one_is_not() {
    let mut world = recursing(12);
    (0..NAMES).for_each(|name| world.authority.set_ttl(name, 0));
    for turn in 0..6_000 {
        world.ask(turn % 12, 1 + turn % (NAMES - 1));
        world.run_for(ms(5));
    }
    world.cost(0, 0);
    assert_eq!(world.holders_of_delegation("example"), 12);
    assert!(world.holders_of_delegation("site-0.example") <= 3);
}

#[test]
fn a_purge_drops_a_delegation_on_every_node() {
    let mut world = recursing(5);
    // This site's delegation lasts an hour.
    let site = 7;
    world.authority.set_ttl(site, 0);
    world.cost(0, site);
    assert_eq!(world.cost(1, site), 1);
    let purge = Edit::Purge { name: "site-7.example".parse().unwrap(), subtree: false };
    world.operate(2, |node, now| node.edit(now, ClientId(0), "sim", purge));
    world.run_for(ms(100));
    assert_eq!(world.holders_of_delegation("site-7.example"), 0);
    assert_eq!(world.cost(1, site), 2);
}

#[test]
fn a_node_that_has_lost_its_peers_recurses_alone_and_one_without_servers_serves_stale_data() {
    let mut world = recursing(3);
    world.authority.set_ttl(1, 2);
    world.cost(0, 1);
    world.network.faults.island = [0].into();
    (1..8).for_each(|name| _ = world.cost(0, name));
    world.hosts[0].reaches_upstream = false;
    world.run_for(secs(5));
    assert!(matches!(world.resolve(0, 1).outcome, Outcome::Stale(_)));
}

/// The first site has no glue, so its walk takes six steps of this length.
fn slowed(nodes: usize, step: Duration) -> World {
    let mut world = recursing(nodes);
    world.hierarchy.as_mut().unwrap().slowness = step;
    world
}

#[test]
fn a_client_and_its_retry_wait_for_a_long_walk_and_no_longer_in_a_ring() {
    // The largest ring relays the reports of progress.
    let times = [1, 3, 70].map(|nodes| {
        let mut world = slowed(nodes, ms(1_000));
        let asker = *world.closest(0).last().unwrap();
        world.ask(asker, 0);
        world.run_for(secs(5));
        assert!(world.answered.is_empty(), "{nodes}: {:?}", world.answered);
        world.ask(asker, 0);
        world.run_for(secs(5));
        let [first, retry] = &world.answered[..] else { panic!("{:?}", world.answered) };
        assert!(first.source().is_some() && retry.source().is_some() && first.at == retry.at);
        first.took()
    });
    assert!(times.iter().all(|took| *took < times[0] + ms(50)), "{times:?}");
}

#[test]
fn a_node_that_reaches_no_server_waits_for_the_long_walk_of_a_peer() {
    for (nodes, is_home) in [(3, false), (3, true), (70, false)] {
        let mut world = slowed(nodes, ms(1_000));
        let asker = world.closest(0)[if is_home { 0 } else { nodes - 1 }];
        world.hosts[asker].reaches_upstream = false;
        let answered = world.resolve(asker, 0);
        assert!(answered.source().is_some() && answered.took() > secs(5), "{nodes}: {answered:?}");
    }
}

#[test]
fn a_walk_that_gets_stuck_fails_soon_after_its_last_progress() {
    for nodes in [1, 3] {
        for (cut_off, limit) in [(ms(0), ms(3_800)), (ms(2_500), ms(2_500 + 1_000 + 3_300))] {
            let mut world = slowed(nodes, ms(1_000));
            world.ask(*world.closest(0).last().unwrap(), 0);
            world.run_for(cut_off);
            world.hosts.iter_mut().for_each(|host| host.reaches_upstream = false);
            world.run_for(limit - cut_off + ms(1));
            assert!(matches!(world.answered[..], [Answered { outcome: Outcome::Failed(_), .. }]));
        }
    }
}

#[test]
fn one_node_finds_that_a_zone_has_moved_and_the_ring_follows() {
    let mut world = recursing(12);
    // This site's delegation lasts an hour.
    let site = 7;
    world.authority.set_ttl(site, 0);
    world.cost(0, site);
    world.run_for(secs(1));
    world.hierarchy.as_mut().unwrap().has_moved = true;
    assert_eq!(world.cost(0, site), 4, "both old servers, the parent and a new server");
    // With the home gone, other nodes recurse for the name.
    for _ in 0..3 {
        world.leave(world.closest(site)[0]);
        world.run_for(secs(5));
        assert_eq!(world.cost(world.closest(site)[0], site), 1);
    }
}
