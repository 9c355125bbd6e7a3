//! Taking the quicker way to an answer, and serving one that has expired.

use super::*;
use crate::core::wire::Failure;

/// Five nodes that have each timed their upstream, with the names from 100 on still unasked.
fn measured(topology: Topology, settings: Settings, upstream_ms: [u64; 5]) -> World {
    let mut world = World::new(1, topology, settings, Authority::numbered(300, |_| HOUR_TTL));
    world.grow(5);
    for (host, millis) in world.hosts.iter_mut().zip(upstream_ms) {
        host.upstream_time = Some(ms(millis));
    }
    world.run_for(secs(5));
    world.spray(0..100);
    world
}

fn mean(answers: &[Answered]) -> Duration {
    answers.iter().map(Answered::took).sum::<Duration>() / answers.len() as u32
}

#[test]
fn a_node_far_from_its_peers_is_as_quick_as_alone_and_still_shares_what_it_fetches() {
    let mut world = measured(Topology::Sites(5, ms(80)), Settings::default(), [5; 5]);
    let ask_all = |world: &mut World| Vec::from_iter((100..200).map(|name| world.resolve(0, name)));
    assert!(ask_all(&mut world).iter().all(|answer| answer.took() <= ms(13)));
    world.run_for(secs(30));
    assert_eq!(mean(&ask_all(&mut world)), Duration::ZERO, "it has kept its own copies");
    assert!((100..200).all(|name| world.holders(name).contains(&world.closest(name)[0])));

    world.authority.change(100);
    world.purge(1, "example", true);
    assert!(world.is_current_everywhere(100));
}

#[test]
fn with_fetch_at_home_a_far_ring_fetches_each_name_once_and_reports_the_cost() {
    let settings = Settings { fetch_at_home: true, ..Settings::default() };
    let mut world = measured(Topology::Sites(5, ms(80)), settings, [5; 5]);
    (0..5).for_each(|host| world.ask(host, 100));
    world.run_for(secs(1));
    assert_eq!(world.authority.fetches, 101);
    let cost: Duration = world.nodes().map(|node| node.counters().ring_cost).sum();
    assert!((ms(80 * 40)..ms(80 * 100)).contains(&cost), "{cost:?}");
}

#[test]
fn a_far_copy_is_used_if_it_comes_before_the_upstreams_answer() {
    let mut world = measured(Topology::Sites(5, ms(40)), Settings::default(), [200; 5]);
    let hosts = world.closest(100);
    world.resolve(hosts[0], 100);
    assert_eq!(world.resolve(hosts[4], 100).took(), ms(40));
}

#[test]
fn a_home_with_a_slow_upstream_leaves_the_fetch_to_the_asker_until_it_recovers() {
    let mut world = measured(Topology::Lan, Settings::default(), [600, 10, 10, 10, 10]);
    let homed: Vec<_> = (100..300).filter(|name| world.closest(*name)[0] == 0).collect();
    let before = world.authority.fetches;
    for name in &homed[..5] {
        (1..5).for_each(|host| world.ask(host, *name));
        world.run_for(ms(100));
    }
    assert!(world.answered.iter().rev().take(20).all(|answer| answer.took() < ms(27)));
    assert!(world.authority.fetches - before <= 6, "one for each name, and at most one probe");

    world.hosts[0].upstream_time = Some(ms(10));
    let shortcuts = |world: &World| world.hosts[1].node().unwrap().counters().shortcuts;
    let mut counts = Vec::new();
    for _ in 0..60 {
        world.purge(1, "example", true);
        world.run_for(secs(11));
        world.resolve(1, homed[5]);
        counts.push(shortcuts(&world));
    }
    assert!(counts[0] < counts[5] && counts[50] == counts[59], "{counts:?}");
}

#[test]
fn a_home_whose_upstream_is_silent_or_now_and_then_slow_soon_delays_nobody() {
    for is_silent in [true, false] {
        let mut world = World::new(
            1,
            Topology::Lan,
            Settings::default(),
            Authority::numbered(400, |_| HOUR_TTL),
        );
        world.grow(2);
        world.authority.delay = ms(5);
        world.hosts[0].reaches_upstream = !is_silent;
        let homed: Vec<_> = (0..400).filter(|name| world.closest(*name)[0] == 0).take(60).collect();
        let ask = |(turn, name): (usize, &usize)| {
            world.hosts[0].upstream_time = (turn % 8 == 2).then_some(ms(2_000));
            world.resolve(1, *name)
        };
        let answers: Vec<_> = homed.iter().enumerate().map(ask).collect();
        assert!(answers[20..].iter().all(|answer| answer.took() < ms(7)), "{is_silent}");
    }
}

#[test]
fn a_slow_home_fetches_after_all_if_the_askers_upstream_fails() {
    let mut world = measured(Topology::Lan, Settings::default(), [600, 10, 10, 10, 10]);
    let name = (100..300).find(|name| world.closest(*name)[0] == 0).unwrap();
    world.hosts[1].reaches_upstream = false;
    assert!(world.resolve(1, name).source().is_some());
}

#[test]
fn the_ring_is_credited_with_one_wait_for_each_answer_that_another_node_fetched() {
    let mut world = ring(1, 3, 30, HOUR_TTL);
    world.spray(0..30);
    let saved = |world: &World| world.hosts[0].node().unwrap().counters().ring_saved;
    world.run_for(secs(2));
    assert!(saved(&world) < ms(1));
    for _ in 0..3 {
        (0..30).for_each(|name| world.ask(0, name));
        world.run_for(secs(2));
    }
    assert!(saved(&world).abs_diff(20 * world.authority.delay) < ms(1), "{:?}", saved(&world));
}

fn serving_expired() -> World {
    serving_expired_on(Topology::Lan)
}

fn serving_expired_on(topology: Topology) -> World {
    let settings = Settings {
        serve_expired: secs(60),
        refresh_budget: 0.0,
        target_hops: 2.0,
        ..Settings::default()
    };
    let mut world = World::new(1, topology, settings, Authority::numbered(1, |_| 10));
    world.grow(5);
    world.spray([0; 5]);
    world.run_for(secs(1));
    world.authority.change(0);
    world.run_for(secs(20));
    world
}

#[test]
fn any_node_answers_at_once_from_expired_data_and_one_fetch_renews_it_for_all() {
    for place in 0..5 {
        let mut world = serving_expired();
        let answered = world.resolve(world.closest(0)[place], 0);
        assert!(matches!(answered.outcome, Outcome::Stale(_)) && answered.took() < ms(1));
        world.run_for(ms(100));
        assert!(world.is_current_everywhere(0) && world.authority.fetches == 2);
    }
}

#[test]
fn that_fetch_also_renews_the_copies_that_far_nodes_keep() {
    let mut world = serving_expired_on(Topology::Sites(5, ms(80)));
    assert!((0..5).all(|host| world.copy(host, 0).is_some()));
    world.resolve(world.closest(0)[4], 0);
    world.run_for(secs(1));
    assert!(world.holders(0).len() == 5 && world.is_current_everywhere(0));
}

#[test]
fn data_that_expired_too_long_ago_or_was_purged_is_not_served() {
    for place in [0, 1, 4] {
        let mut old = serving_expired();
        old.run_for(secs(51));
        let mut purged = serving_expired();
        purged.purge(0, "example", true);
        for mut world in [old, purged] {
            let answered = world.resolve(world.closest(0)[place], 0);
            assert_eq!(answered.source(), Some(AnswerSource::Upstream));
        }
    }
}

#[test]
fn after_a_crash_an_expired_answer_is_fetched_since_it_may_have_turned_out_bogus() {
    for (place, limit) in [(0, 60), (4, 60), (0, 86_400), (4, 86_400)] {
        let mut world = serving_expired();
        world.settings.serve_expired = secs(limit);
        for host in 0..5 {
            world.save_cache(host);
            world.crash(host);
        }
        (0..5).for_each(|host| world.start(host));
        world.run_for(secs(6));
        let hosts = world.closest(0);
        assert!(world.copy(hosts[0], 0).is_some());
        assert_eq!(world.resolve(hosts[place], 0).source(), Some(AnswerSource::Upstream));
    }
}

#[test]
fn no_node_serves_an_expired_answer_once_its_name_has_turned_out_bogus() {
    for topology in [Topology::Lan, Topology::Sites(5, ms(80))] {
        let mut world = serving_expired_on(topology);
        let [home, backup, ..] = world.closest(0)[..] else { unreachable!() };
        world.save_cache(backup);
        world.hosts.iter_mut().for_each(|host| host.reaches_upstream = false);
        world.resolve(home, 0);
        let key = world.authority.key(0);
        let bogus = Failure::Bogus(crate::dns::Ede::BOGUS);
        world.operate(home, |node, now| node.fetched(now, &key, Err(bogus)));
        world.run_for(secs(1));
        world.start(backup);
        world.run_for(secs(3));
        assert!(world.spray([0; 5]).iter().all(|it| matches!(it.outcome, Outcome::Failed(_))));
    }
}
