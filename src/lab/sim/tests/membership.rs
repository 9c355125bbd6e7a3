use rand::RngExt;

use super::*;

#[test]
fn nodes_that_start_all_at_once_form_one_ring() {
    for (seed, nodes) in [(1, 2), (2, 5), (3, 24), (4, 25), (5, 26), (6, 40), (7, 200)] {
        let world = ring(seed, nodes, 0, 0);
        assert!(world.nodes().all(|node| node.status().ring_size == nodes as u64), "{nodes} nodes");
    }
}

#[test]
fn nodes_may_start_before_their_seeds_and_list_themselves() {
    let mut world = lan(1, 0, 0);
    for _ in 0..6 {
        world.add(&[0, 5, 77]);
    }
    world.crash(0);
    world.crash(5);
    world.run_for(secs(20));
    assert!(world.nodes().all(|node| node.status().ring_size == 1));
    world.start(5);
    world.run_for(secs(4));
    assert!(world.is_one_ring());
}

#[test]
fn two_thousand_nodes_route_in_few_hops_with_little_state() {
    let mut settings = Settings { round: secs(600), ..Settings::default() };
    settings.timing.heartbeat = secs(60);
    let mut world = World::new(1, Topology::Plane, settings, Authority::numbered(0, |_| 0));
    for count in 0..2_000 {
        let seed = world.rng.random_range(0..count.max(1));
        world.add(&[seed]);
        world.run_for(ms(20));
    }
    world.run_for(secs(10));
    assert!(world.is_one_ring());
    assert!(world.nodes().all(|node| node.ring().contacts().count() < 80), "state is logarithmic");

    let mut hops = 0;
    let mut first_hops = Duration::ZERO;
    let mut random_hops = Duration::ZERO;
    for from in 0..2_000 {
        let id = Id(world.rng.random());
        let path = world.route(from, id);
        let home = world.serving().min_by_key(|host| id.closeness(world.hosts[*host].peer.id));
        assert_eq!(path.last().copied(), home);
        hops += path.len() - 1;
        first_hops += world.network.delay(from, *path.get(1).unwrap_or(&from));
        random_hops += world.network.delay(from, (from + 1) % 2_000);
    }
    assert!(hops < 2_000 * 3, "{hops} hops");
    assert!(first_hops < random_hops / 2, "table entries are chosen by proximity");
}

#[test]
fn a_dead_or_frozen_peer_is_out_within_five_seconds() {
    for (seed, nodes) in [(1, 3), (2, 6), (3, 40)] {
        let mut world = ring(seed, nodes, 0, 0);
        world.crash(0);
        world.freeze(1);
        world.run_for(secs(5));
        assert!(world.is_one_ring(), "{nodes} nodes");

        world.run_for(secs(60));
        world.thaw(1);
        world.run_for(secs(5));
        assert!(world.is_one_ring(), "the frozen node is back");
    }
}

#[test]
fn the_ring_mends_after_losing_a_third_of_its_nodes() {
    let mut world = ring(1, 120, 0, 0);
    (0..40).for_each(|host| world.crash(host));
    world.run_for(secs(15));
    assert!(world.is_one_ring());
}

#[test]
fn a_restarted_first_node_finds_its_ring_without_seeds() {
    let mut world = lan(1, 0, 0);
    world.add(&[]);
    world.grow(4);
    world.crash(0);
    world.run_for(secs(600));
    world.start(0);
    world.run_for(ms(200));
    assert!(world.is_one_ring());
}

#[test]
fn split_rings_merge() {
    for (seed, nodes) in [(1, 2), (2, 6), (3, 80)] {
        let mut world = ring(seed, nodes, 0, 0);
        world.network.faults.island = (0..nodes / 2).collect();
        world.run_for(secs(120));
        assert!(
            world.nodes().all(|node| node.status().ring_size == nodes as u64 / 2),
            "{nodes} nodes"
        );
        world.network.faults.island.clear();
        world.run_for(secs(12));
        assert!(world.is_one_ring(), "{nodes} nodes");
    }
}

#[test]
fn a_node_that_leaves_is_out_at_once() {
    let mut world = ring(1, 5, 0, 0);
    world.leave(2);
    world.run_for(ms(10));
    assert!(world.hosts[2].node().is_none() && world.is_one_ring());
}

#[test]
fn two_nodes_that_could_not_meet_at_the_join_do_so_once_their_link_mends() {
    let mut world = ring(1, 4, 0, 0);
    world.network.faults.one_way.insert((2, 4));
    world.add(&[0]);
    world.run_for(secs(20));
    assert!(!world.is_one_ring());
    world.network.faults.one_way.clear();
    world.run_for(secs(10));
    assert!(world.is_one_ring());
}
