use super::*;

#[test]
fn a_ring_fetches_each_name_once_and_keeps_no_passive_copy() {
    for nodes in [5, 40] {
        let mut world = ring(1, nodes, 200, HOUR_TTL);
        world.spray(0..200);
        world.run_for(secs(3));
        world.assert_held_by_home_and_backups_only(0..200);
        let again = world.spray((0..200).rev());
        assert!(
            again.iter().all(|answer| matches!(answer.source(), Some(AnswerSource::Copy { .. })))
        );
        assert_eq!(world.authority.fetches, 200);
    }
}

#[test]
fn concurrent_misses_on_every_node_share_one_fetch() {
    let mut world = ring(1, 8, 1, HOUR_TTL);
    world.authority.delay = ms(700);
    let answers = world.hammer(0, secs(1));
    assert!(answers.len() == 80 && answers.iter().all(|answer| answer.source().is_some()));
    assert_eq!(world.authority.fetches, 1, "a slow upstream is not mistaken for a dead home");
}

#[test]
fn a_ttl_counts_down_from_the_fetch_on_every_node() {
    let mut world = ring(1, 6, 1, 100);
    world.resolve(0, 0);
    world.run_for(ms(40_500));
    for answer in world.spray([0; 6]) {
        assert!(matches!(answer.outcome, Outcome::Fresh { ttl: 59, .. }), "{answer:?}");
    }
}

#[test]
fn the_whole_seconds_of_a_slow_fetch_come_off_its_ttl() {
    for (delay, given, served) in [(900, 60, 60), (2_500, 60, 58), (2_500, 2, 0), (2_500, 0, 0)] {
        let mut world = ring(1, 1, 1, given);
        world.authority.delay = ms(delay);
        let outcome = world.resolve(0, 0).outcome;
        assert!(matches!(outcome, Outcome::Fresh { ttl, .. } if ttl == served), "{outcome:?}");
    }
}

#[test]
fn the_hits_on_many_names_are_all_counted_in_one_round() {
    let names = 1_500;
    let mut world = ring(1, 1, 1_500, 3);
    for _ in 0..4 {
        (0..names).for_each(|name| world.ask(0, name));
        world.run_for(ms(100));
    }
    world.run_for(ms(2_500));
    assert_eq!(world.authority.fetches, 2 * names as u64, "each was refreshed ahead of expiry");
}

#[test]
fn a_copy_gains_no_life_by_waiting_for_a_frozen_node() {
    let mut world = ring(1, 3, 1, 60);
    let [home, backup, _] = world.closest(0)[..] else { unreachable!() };
    world.freeze(backup);
    world.resolve(home, 0);
    world.run_for(ms(50_500));
    world.thaw(backup);
    assert!(matches!(world.resolve(backup, 0).outcome, Outcome::Fresh { ttl: 9, .. }));
}

#[test]
fn ttl_zero_is_not_cached_and_ends_the_answer_that_it_replaces() {
    let mut world = ring(1, 5, 2, 5);
    world.authority.set_ttl(1, 0);
    world.spray([1; 5]);
    assert_eq!(world.authority.fetches_of(1), 5);
    assert!(world.serving().all(|host| world.copy(host, 1).is_none()));

    world.hammer(0, secs(3));
    world.authority.set_ttl(0, 0);
    world.authority.change(0);
    world.run_for(secs(3));
    world.hosts.iter_mut().for_each(|host| host.reaches_upstream = false);
    for answer in world.spray([0; 5]) {
        assert!(matches!(answer.outcome, Outcome::Failed(_)), "not even stale: {answer:?}");
    }
}

#[test]
fn joins_leaves_and_rolling_restarts_keep_the_cache() {
    for nodes in [2, 4, 30] {
        let mut world = ring(1, nodes, 300, HOUR_TTL);
        world.spray(0..300);
        let newcomer = world.add(&[0]);
        world.run_for(ms(5));
        (0..300).for_each(|name| world.ask(newcomer, name));
        world.run_for(secs(1));
        for host in 0..nodes {
            world.leave(host);
            world.run_for(ms(100));
            world.start(host);
            (0..300).for_each(|name| world.ask(host, name));
            world.run_for(ms(400));
        }
        world.leave(newcomer);
        world.run_for(secs(1));
        world.spray(0..300);
        assert_eq!(world.authority.fetches, 300, "{nodes} nodes");
    }
}

#[test]
fn the_last_holder_hands_over_when_it_leaves() {
    let mut world = lan(1, 100, HOUR_TTL);
    world.settings.backups = 0;
    world.grow(4);
    world.spray(0..100);
    for host in 0..3 {
        world.leave(host);
        world.run_for(ms(100));
    }
    world.spray(0..100);
    assert_eq!(world.authority.fetches, 100);
}

#[test]
fn backups_are_restored_and_strays_dropped() {
    let mut world = ring(1, 8, 200, HOUR_TTL);
    world.spray(0..200);
    world.run_for(secs(1));
    world.crash(1);
    world.crash(2);
    world.run_for(secs(6));
    world.assert_held_by_home_and_backups_only(0..200);

    world.grow(4);
    world.assert_held_by_home_and_backups_only(0..200);
    assert_eq!(world.authority.fetches, 200);
}

#[test]
fn a_crash_too_short_to_be_noticed_still_refills_the_node() {
    let mut world = ring(1, 5, 200, HOUR_TTL);
    world.spray(0..200);
    world.run_for(secs(1));
    world.start(3);
    world.run_for(secs(4));
    world.assert_held_by_home_and_backups_only(0..200);
}
