use super::*;
use crate::core::wire::Failure;

#[test]
fn dead_and_frozen_peers_fail_no_query_and_delay_none_past_300_ms() {
    for (seed, nodes, lost) in [(1, 6, 2), (2, 6, 5), (3, 40, 8)] {
        let mut world = ring(seed, nodes, 400, HOUR_TTL);
        world.spray(0..200);
        world.run_for(secs(1));
        (0..lost)
            .for_each(|host| if host % 2 == 0 { world.crash(host) } else { world.freeze(host) });
        world.answered.clear();
        (0..400).for_each(|name| world.ask(lost + name % (nodes - lost), name));
        world.run_for(secs(1));
        assert_eq!(world.answered.len(), 400);
        for answer in &world.answered {
            let upstream = if answer.source() == Some(AnswerSource::Upstream) {
                world.authority.delay
            } else {
                Duration::ZERO
            };
            assert!(
                answer.source().is_some() && answer.took() - upstream <= ms(300),
                "{nodes} nodes: {answer:?}"
            );
        }
    }
}

#[test]
fn backups_answer_for_a_dead_home() {
    let mut world = ring(1, 6, 200, HOUR_TTL);
    world.spray(0..200);
    world.run_for(secs(1));
    world.crash(0);
    world.freeze(3);
    world.spray(0..200);
    assert_eq!(world.authority.fetches, 200);
}

#[test]
fn a_home_that_freezes_in_mid_fetch_delays_no_query_past_300_ms() {
    let mut world = ring(1, 5, 1, HOUR_TTL);
    world.authority.delay = ms(500);
    let hosts = world.closest(0);
    world.ask(hosts[4], 0);
    world.run_for(ms(10));
    world.freeze(hosts[0]);
    world.run_for(ms(290) + world.authority.delay);
    assert_eq!(world.answered[0].source(), Some(AnswerSource::Upstream));
}

#[test]
fn a_node_that_was_frozen_in_mid_search_fails_no_query() {
    for (nodes, rank) in [(1, 0), (5, 0), (5, 4)] {
        let mut world = ring(1, nodes, 1, HOUR_TTL);
        let host = world.closest(0)[rank];
        world.ask(host, 0);
        world.freeze(host);
        world.run_for(secs(6));
        world.thaw(host);
        world.ask(host, 0);
        world.run_for(secs(1));
        let answered: Vec<_> = world.answered.iter().map(|each| each.source().is_some()).collect();
        assert_eq!(answered, [true; 2], "{nodes} nodes");
    }
}

#[test]
fn a_home_without_an_upstream_does_not_fail_the_other_nodes() {
    let mut world = ring(1, 5, 100, HOUR_TTL);
    world.hosts[0].reaches_upstream = false;
    let names: Vec<_> = (0..100).filter(|name| world.closest(*name)[0] == 0).collect();
    let answers: Vec<_> = names.iter().map(|name| world.resolve(1, *name)).collect();
    assert!(answers.iter().all(|answer| answer.source() == Some(AnswerSource::Upstream)));
    assert!(answers.last().unwrap().took() < ms(300), "the home learns to say so at once");

    world.run_for(secs(3));
    world.assert_held_by_home_and_backups_only(names);
}

#[test]
fn a_node_without_an_upstream_is_served_by_its_ring_even_for_its_own_names() {
    let mut world = ring(1, 5, 50, HOUR_TTL);
    world.hosts[0].reaches_upstream = false;
    assert!((0..50).all(|name| world.resolve(0, name).source() == Some(AnswerSource::Upstream)));
}

#[test]
fn a_stale_answer_is_served_by_every_node_while_upstreams_are_down() {
    let mut world = ring(1, 6, 1, 10);
    world.resolve(0, 0);
    world.run_for(secs(60));
    world.hosts.iter_mut().for_each(|host| host.reaches_upstream = false);
    // Long enough to pass through fetches, cached failures and retries.
    let answers = world.hammer(0, secs(30));
    assert!(answers.iter().all(|answer| matches!(answer.outcome, Outcome::Stale(_)) && answer.took() <= ms(1_800)));

    world.hosts.iter_mut().for_each(|host| host.reaches_upstream = true);
    world.hammer(0, secs(13));
    assert!(world.spray([0; 6]).iter().all(|answer| answer.source().is_some()));
}

#[test]
fn stale_data_is_given_up_after_a_day() {
    let mut world = ring(1, 1, 1, 10);
    world.resolve(0, 0);
    world.hosts[0].reaches_upstream = false;
    world.run_for(secs(86_000));
    assert!(matches!(world.resolve(0, 0).outcome, Outcome::Stale(_)));
    world.run_for(secs(500));
    assert!(matches!(world.resolve(0, 0).outcome, Outcome::Failed(_)));
}

#[test]
fn a_failure_comes_within_four_seconds_and_is_cached_briefly() {
    let mut world = ring(1, 4, 1, HOUR_TTL);
    world.hosts.iter_mut().for_each(|host| host.reaches_upstream = false);
    let hosts = world.closest(0);
    let first = world.resolve(hosts[3], 0);
    assert!(matches!(first.outcome, Outcome::Failed(Failure::Silence)) && first.took() < secs(4));
    world.run_for(secs(1));
    let second = world.resolve(hosts[3], 0);
    assert!(matches!(second.outcome, Outcome::Failed(Failure::Cached(_))) && second.took() < ms(1));
}

#[test]
fn every_query_is_answered_over_a_network_that_loses_repeats_and_reorders() {
    let mut world = ring(1, 30, 500, HOUR_TTL);
    world.network.faults.loss = 0.1;
    world.network.faults.duplication = 0.1;
    world.network.faults.jitter = ms(20);
    assert!(world.spray((0..500).chain(0..500)).iter().all(|answer| answer.source().is_some()));
    assert_eq!(world.waiting().count(), 0);
}

#[test]
fn a_flood_does_not_pile_up_at_a_peer_that_is_behind() {
    let mut world = ring(1, 2, 4_000, HOUR_TTL);
    world.freeze(1);
    (0..4_000).for_each(|name| world.ask(0, name));
    world.run_for(world.authority.delay + ms(5));
    assert_eq!(world.answered.len(), 4_000 - 512, "only those that were sent to the peer wait");
    world.thaw(1);
    world.run_for(secs(10));
    assert_eq!(world.answered.iter().filter(|it| it.source().is_some()).count(), 4_000);
}
