use rand::RngExt;

use super::*;
use crate::core::pools::tests::pool;
use crate::core::pools::{DEFAULT_WATERMARKS, PoolDefinition};
use crate::lab::sim::scenarios::{PoolSetup, pools};

/// A pool of two servers, beside the first host and the last.
fn with_pool(world: &mut World, interval: Duration) -> PoolDefinition {
    for beside in [0, world.hosts.len() - 1] {
        world.add_server(beside);
    }
    let pool = PoolDefinition { interval, ..pool("192.0.2.0 192.0.2.1") };
    world.set_pool(0, pool.clone());
    world.run_for(secs(2) + interval);
    pool
}

/// What all serving hosts answer, which must be the same.
#[track_caller]
fn given(world: &World, pool: &PoolDefinition) -> Vec<usize> {
    let mut answers: Vec<_> = world.serving().map(|host| world.ask_pool(host, pool)).collect();
    answers.dedup();
    assert_eq!(answers.len(), 1, "{answers:?}");
    answers.remove(0)
}

/// When each node has the first member go down, in microseconds. It must be down on all of them.
fn down_since(world: &World, pool: &PoolDefinition) -> Vec<u64> {
    let served = world.nodes().flat_map(|node| node.policy().pools.iter());
    served.map(|it| it.standings()[&pool.members[0].addr].down_since.unwrap()).collect()
}

fn checkers(world: &mut World) -> Vec<usize> {
    world.servers[0].checked_by.clear();
    world.run_for(secs(6));
    world.servers[0].checked_by.iter().copied().collect()
}

#[test]
fn a_dead_member_is_out_within_three_intervals_and_a_second_even_if_a_checker_dies_with_it() {
    for seed in 0..40 {
        let mut world = ring(seed, [1, 2, 3, 5, 30][seed as usize % 5], 1, HOUR_TTL);
        let interval = [secs(1), ms(1_100), secs(5)][seed as usize % 3];
        let pool = with_pool(&mut world, interval);
        let checker = checkers(&mut world)[0];
        let pause = interval.mul_f64(world.rng.random());
        world.run_for(pause);
        assert_eq!(given(&world, &pool), [0, 1]);
        world.servers[0].is_up = false;
        if seed % 2 == 1 && world.hosts.len() > 1 {
            world.crash(checker);
        }
        world.run_for(3 * interval + secs(1));
        assert_eq!(given(&world, &pool), [1], "seed {seed}");
    }
}

#[test]
fn three_nodes_check_and_others_take_over_without_bringing_a_dead_member_back() {
    let mut world = ring(1, 8, 1, HOUR_TTL);
    let pool = with_pool(&mut world, secs(1));
    world.servers[0].is_up = false;
    let first = checkers(&mut world);
    assert_eq!(first.len(), 3);
    first.iter().for_each(|host| world.crash(*host));
    for _ in 0..100 {
        world.run_for(ms(100));
        assert_eq!(given(&world, &pool), [1]);
    }
    assert_eq!(checkers(&mut world).len(), 3);
    world.servers[0].is_up = true;
    world.run_for(secs(5));
    assert_eq!(given(&world, &pool), [0, 1]);
}

#[test]
fn restarts_keep_the_time_at_which_a_member_went_down_and_do_not_bring_it_back_for_an_interval() {
    let mut world = ring(1, 2, 1, HOUR_TTL);
    let pool = with_pool(&mut world, secs(60));
    world.servers[0].is_up = false;
    world.run_for(secs(200));
    let since = |world: &World| {
        Vec::from_iter(down_since(world, &pool).iter().map(|micros| micros / 1_000_000))
    };
    let before = since(&world)[0];
    for host in [0, 1, 0] {
        world.start(host);
        world.run_for(secs(15));
        assert!(since(&world).iter().all(|time| time.abs_diff(before) <= 1), "{:?}", since(&world));
    }
}

#[test]
fn a_member_is_down_since_it_died_even_if_one_checker_never_could_reach_it() {
    for restarted in 0..3 {
        let mut world = ring(1, 3, 1, HOUR_TTL);
        let pool = with_pool(&mut world, secs(1));
        world.servers[0].ignored = [2].into();
        world.run_for(secs(600));
        world.servers[0].is_up = false;
        world.run_for(secs(10));
        let before = down_since(&world, &pool)[0];
        world.start(restarted);
        world.run_for(secs(15));
        let after = down_since(&world, &pool);
        assert!(after.len() == 3 && after.iter().all(|it| it.abs_diff(before) < 2_000_000));
    }
}

#[test]
fn checkers_that_cannot_make_a_check_are_replaced_for_as_long_as_that_lasts() {
    for (size, unable) in [(2, 1), (8, 3)] {
        let mut world = ring(1, size, 1, HOUR_TTL);
        let pool = with_pool(&mut world, secs(1));
        let first = checkers(&mut world);
        world.servers[0].unable = first[..unable].iter().copied().collect();
        world.run_for(secs(5));
        assert_eq!(checkers(&mut world).len(), unable);
        world.servers[0].is_up = false;
        world.run_for(secs(4));
        assert_eq!(given(&world, &pool), [1]);
        world.servers[0].unable.clear();
        world.run_for(secs(15));
        assert_eq!((checkers(&mut world), given(&world, &pool)), (first, vec![1]));
    }
}

#[test]
fn a_member_that_no_node_can_check_keeps_its_state_and_is_warned_of() {
    let mut world = ring(1, 2, 1, HOUR_TTL);
    let pool = with_pool(&mut world, secs(1));
    world.servers[0].is_up = false;
    world.run_for(secs(5));
    world.servers[0].unable = [0, 1].into();
    world.run_for(secs(10));
    assert_eq!(given(&world, &pool), [1]);
    for served in world.nodes().flat_map(|node| node.policy().pools.iter()) {
        let flags = served.standings().into_values().map(|it| it.has_no_checker);
        assert_eq!(Vec::from_iter(flags), [true, false]);
    }
}

#[test]
fn one_checker_that_cannot_reach_a_member_is_outvoted() {
    let mut world = ring(1, 3, 1, HOUR_TTL);
    let pool = with_pool(&mut world, secs(1));
    world.network.faults.cut(1, 0);
    world.run_for(secs(20));
    // Host 1 hears only itself and host 2, and a tie is no majority.
    assert_eq!(given(&world, &pool), [0, 1]);
}

#[test]
fn one_failure_does_not_take_a_member_out_and_two_successes_do_not_bring_it_back() {
    let mut world = ring(1, 1, 1, HOUR_TTL);
    let pool = with_pool(&mut world, secs(1));
    let mut states = String::new();
    for result in "-+-+--++-+++".chars() {
        world.servers[0].is_up = result == '+';
        world.servers[0].checked_by.clear();
        while world.servers[0].checked_by.is_empty() {
            world.step_until(Time::NEVER);
        }
        world.run_for(ms(950));
        states.push(if given(&world, &pool).contains(&0) { '+' } else { '-' });
    }
    assert_eq!(states, "+++++------+");
}

#[test]
fn each_side_of_a_partition_gives_the_members_that_it_can_reach() {
    for seed in 0..5 {
        let mut world = ring(seed, 7, 1, HOUR_TTL);
        let pool = with_pool(&mut world, secs(1));
        world.network.faults.island = [5, 6].into();
        world.run_for(secs(6));
        let answers = Vec::from_iter((0..7).map(|host| world.ask_pool(host, &pool)));
        assert_eq!(answers, [[0], [0], [0], [0], [0], [1], [1]]);
        world.network.faults.island.clear();
        world.run_for(secs(15));
        assert_eq!(given(&world, &pool), [0, 1]);
        assert_eq!(checkers(&mut world).len(), 3);
    }
}

#[test]
fn each_node_gives_the_member_that_is_nearest_to_itself() {
    let authority = Authority::numbered(1, |_| HOUR_TTL);
    let mut world = World::new(1, Topology::Sites(2, ms(40)), Settings::default(), authority);
    world.grow(6);
    let pool =
        PoolDefinition { nearest: Some(DEFAULT_WATERMARKS), ..with_pool(&mut world, secs(1)) };
    world.set_pool(0, pool.clone());
    world.run_for(secs(2));
    assert!((0..6).all(|host| world.ask_pool(host, &pool) == [host % 2]));
    world.servers[1].is_up = false;
    world.run_for(secs(4));
    assert_eq!(given(&world, &pool), [0]);
}

#[test]
fn load_settles_below_the_high_watermark_although_clients_cache() {
    for (seed, ttl, interval) in [(1, 10, 1), (2, 3, 3)] {
        let report = pools(PoolSetup { ttl, interval: secs(interval), seed }, &|_| {});
        let [round_robin, nearest, marks] = &report.results[..] else { panic!() };
        assert!(nearest.peak_load > 1.3 && marks.peak_load < DEFAULT_WATERMARKS.high, "{marks:?}");
        assert!(marks.swing < 0.15 && marks.mean_ms < round_robin.mean_ms, "{marks:?}");
    }
}
