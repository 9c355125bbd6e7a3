//! The cache across a stop of every node.

use super::*;

/// A ring that has saved 100 answers, and whose nodes are all off.
fn stopped(nodes: usize) -> World {
    let mut world = ring(1, nodes, 100, HOUR_TTL);
    world.spray(0..100);
    world.run_for(secs(2));
    for host in 0..nodes {
        world.save_cache(host);
        world.crash(host);
    }
    world
}

#[test]
fn answers_come_back_less_the_time_that_has_passed_even_for_queries_that_are_waiting() {
    for nodes in [1, 5] {
        let mut world = stopped(nodes);
        world.run_for(secs(600));
        world.hosts.iter_mut().for_each(|host| host.reaches_upstream = false);
        (0..nodes).for_each(|host| world.start(host));
        for answered in world.spray(0..100) {
            assert!(
                matches!(answered.outcome, Outcome::Fresh { ttl: 2_990..3_000, .. }),
                "{answered:?}"
            );
        }
    }
}

#[test]
fn with_a_doubtful_clock_answers_serve_only_when_the_upstream_fails() {
    let restarted = |serve_expired| {
        let mut world = stopped(1);
        world.settings.serve_expired = secs(serve_expired);
        world.set_skew(0, -1_000_000_000);
        world.start(0);
        world
    };
    for mut world in [0, 60, 86_400].map(restarted) {
        assert_eq!(world.resolve(0, 0).source(), Some(AnswerSource::Upstream));
        world.hosts[0].reaches_upstream = false;
        assert!(matches!(world.resolve(0, 1).outcome, Outcome::Stale(_)));
    }
}

#[test]
fn what_a_crashed_node_had_saved_is_fresh_for_its_ttl_but_no_node_serves_it_expired() {
    for nodes in [1, 5] {
        let mut world = stopped(nodes);
        world.settings.serve_expired = secs(3_600);
        world.settings.refresh_budget = 0.0;
        world.hosts[1..].iter_mut().for_each(|host| host.disk.cache = None);
        (0..nodes).for_each(|host| world.start(host));
        world.run_for(secs(600));
        let saved = Vec::from_iter((0..100).filter(|name| world.copy(0, *name).is_some()));
        assert!(saved.len() > 20);
        for name in &saved {
            assert_ne!(world.resolve(nodes - 1, *name).source(), Some(AnswerSource::Upstream));
        }
        world.run_for(secs(3_100));
        for name in saved {
            assert_eq!(world.resolve(nodes - 1, name).source(), Some(AnswerSource::Upstream));
        }
    }
}

#[test]
fn a_purge_holds_whether_it_came_after_the_save_or_while_the_node_was_down() {
    for is_down in [true, false] {
        let mut world = ring(1, 3, 1, HOUR_TTL);
        world.network.faults.delay = ms(10);
        world.resolve(0, 0);
        world.run_for(secs(1));
        world.save_cache(2);
        if is_down {
            world.crash(2);
        }
        world.authority.change(0);
        world.purge(0, "example", true);
        world.start(2);
        for _ in 0..3_000 {
            assert!(world.copy(2, 0).is_none());
            world.run_for(ms(1));
        }
    }
}

#[test]
fn a_name_is_still_refreshed_for_the_demand_that_it_had_before_the_stop() {
    let mut world = lan(1, 200, 60);
    world.settings.refresh_budget = 3.0;
    world.grow(1);
    let others = |world: &mut World| {
        for name in 1..200 {
            world.ask(0, name);
            world.run_for(ms(450));
        }
    };
    for _ in 0..10 {
        others(&mut world);
        world.resolve(0, 0);
    }
    world.save_cache(0);
    world.start(0);
    let fetches = world.authority.fetches_of(0);
    others(&mut world);
    assert!(world.authority.fetches_of(0) > fetches);
}
