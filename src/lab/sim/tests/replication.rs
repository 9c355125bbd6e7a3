use rand::RngExt;

use super::*;
use crate::core::replication::Level;

/// Zipf-distributed queries to random nodes. Returns the mean hops of those that found a copy.
fn zipf_load(world: &mut World, alpha: f64, per_second: usize, seconds: u64) -> f64 {
    let weights = (1..=world.authority.len()).map(|rank| (rank as f64).powf(-alpha));
    let names = rand::distr::weighted::WeightedIndex::new(weights).unwrap();
    world.answered.clear();
    for _ in 0..seconds as usize * per_second {
        let host = world.rng.random_range(0..world.hosts.len());
        let name = world.rng.sample(&names);
        world.ask(host, name);
        world.run_for(secs(1) / per_second as u32);
    }
    let hops = |answer: &Answered| {
        if let Some(AnswerSource::Copy { hops }) = answer.source() {
            Some(f64::from(hops))
        } else {
            None
        }
    };
    let hops: Vec<_> = world.answered.iter().filter_map(hops).collect();
    hops.iter().sum::<f64>() / hops.len() as f64
}

#[test]
fn a_name_that_turns_popular_is_everywhere_within_five_seconds() {
    for nodes in [4, 5, 10] {
        let mut world = ring(1, nodes, 2_000, HOUR_TTL);
        zipf_load(&mut world, 0.9, 500, 20);
        let name = (0..2_000).rfind(|name| world.authority.fetches_of(*name) == 0).unwrap();
        world.hammer(name, secs(5));
        assert_eq!(world.holders(name).len(), nodes);
    }
}

#[test]
fn a_name_that_cools_is_withdrawn_to_its_home_and_backups() {
    let mut world = ring(1, 8, 500, HOUR_TTL);
    world.hammer(499, secs(3));
    assert_eq!(world.holders(499).len(), 8);
    zipf_load(&mut world, 1.4, 500, 120);
    world.assert_held_by_home_and_backups_only([499]);
}

#[test]
fn measured_hops_meet_the_target_and_the_fit_finds_alpha() {
    for (nodes, alpha, target) in [(8, 0.9, 0.2), (60, 0.7, 0.6), (60, 1.1, 0.4)] {
        let mut world = lan(1, 2_000, HOUR_TTL);
        world.settings.target_hops = target;
        world.settings.hot_rate = 0.0;
        world.grow(nodes);
        zipf_load(&mut world, alpha, 2_000, 25);
        let hops = zipf_load(&mut world, alpha, 2_000, 10);
        assert!(
            (hops - target).abs() < 0.05,
            "{nodes} nodes: {hops} hops for a target of {target}"
        );
        for status in world.nodes().map(|node| node.status()) {
            assert!((status.alpha - alpha).abs() < 0.05, "fitted {} for {alpha}", status.alpha);
            assert!(
                (status.mean_hops - hops).abs() < 0.05,
                "reported {} for {hops}",
                status.mean_hops
            );
        }
    }
}

#[test]
fn holders_are_exactly_the_nodes_that_the_level_names() {
    let mut world = lan(1, 1_000, HOUR_TTL);
    world.settings.target_hops = 0.8;
    world.grow(100);
    zipf_load(&mut world, 0.9, 1_000, 15);
    world.run_for(ms(1_500));
    let mut seen = std::collections::BTreeSet::new();
    for name in (0..1_000).filter(|name| world.authority.fetches_of(*name) > 0) {
        let closest = world.closest(name);
        let id = Id::of(&world.authority.key(name));
        let level = world.copy(closest[0], name).unwrap().level;
        let holds = |host: &usize| {
            closest[..3].contains(host) || level.reaches(world.hosts[*host].peer.id, id)
        };
        assert_eq!(
            world.holders(name),
            world.serving().filter(holds).collect::<Vec<_>>(),
            "{level:?}"
        );
        seen.insert(level);
    }
    assert_eq!(Vec::from_iter(seen), [Level::EVERYWHERE, Level::new(1), Level::HOME]);
}

#[test]
fn a_change_is_pushed_ahead_of_expiry_so_that_no_client_waits() {
    let mut world = ring(1, 40, 1, 10);
    world.hammer(0, secs(5));
    let before = world.copy(0, 0).unwrap().stamp;
    let mut answers = world.hammer(0, secs(20));
    let renewed = world.copy(0, 0).unwrap().stamp;
    assert!(
        renewed.version == before.version && renewed.revision > before.revision,
        "same data keeps its version"
    );

    world.authority.change(0);
    answers.extend(world.hammer(0, secs(10)));
    assert!(answers.iter().all(|answer| answer.took().is_zero()));
    for host in world.serving() {
        let copy = world.copy(host, 0).unwrap();
        assert!(
            world.authority.is_current(0, copy.answer()) && copy.stamp.version > before.version
        );
    }
    assert_eq!(world.authority.fetches, 4);
}

#[test]
fn refreshing_stops_when_demand_does() {
    let mut world = ring(1, 5, 2, 10);
    world.resolve(0, 1);
    world.hammer(0, secs(5));
    world.run_for(secs(300));
    assert_eq!((world.authority.fetches_of(0), world.authority.fetches_of(1)), (2, 1));
}

#[test]
fn an_upstream_that_is_a_cache_causes_no_refetch_loop() {
    for ttl in [2, 5, 30] {
        let mut world = ring(1, 5, 1, ttl);
        world.authority.caching = true;
        let answers = world.hammer(0, secs(10 * (u64::from(ttl) + 1)));
        assert!(
            world.authority.fetches <= 4 * 10,
            "{} fetches in ten TTLs",
            world.authority.fetches
        );
        assert!(answers.iter().all(|answer| answer.source().is_some()));
        assert!(
            world.serving().all(|host| world.copy(host, 0).unwrap().lifetime > 0),
            "it can still be served stale"
        );
    }
}

#[test]
fn a_new_home_outranks_the_old_one_though_its_clock_is_behind() {
    let mut world = ring(1, 6, 1, 10);
    let hosts = world.closest(0);
    world.set_skew(hosts[0], 3_600_000_000);
    world.hammer(0, secs(4));
    world.crash(hosts[0]);
    world.authority.change(0);
    world.hammer(0, secs(8));
    assert!(
        world
            .serving()
            .all(|host| world.authority.is_current(0, world.copy(host, 0).unwrap().answer()))
    );
}

#[test]
fn an_update_missed_in_a_partition_is_repaired_without_a_query() {
    let mut world = ring(1, 8, 1, HOUR_TTL);
    world.network.faults.island = (0..4).collect();
    world.run_for(secs(6));
    (0..40).for_each(|count| drop(world.resolve(count % 4, 0)));
    world.run_for(secs(3));
    world.authority.change(0);
    world.resolve(7, 0);
    world.network.faults.island.clear();
    world.run_for(secs(8));
    let holders = world.holders(0);
    assert!(holders.len() >= 3);
    assert!(
        holders
            .iter()
            .all(|host| world.authority.is_current(0, world.copy(*host, 0).unwrap().answer()))
    );
}

#[test]
fn a_newcomer_is_given_the_popular_names_unasked() {
    for nodes in [5, 60] {
        let mut world = ring(1, nodes, 1, HOUR_TTL);
        world.hammer(0, secs(4));
        let newcomer = world.add(&[0]);
        world.run_for(ms(500));
        assert!(world.holders(0).contains(&newcomer), "{nodes} nodes");
    }
}

#[test]
fn replicas_keep_to_the_memory_budget_whatever_the_target() {
    let mut world = lan(1, 3_000, HOUR_TTL);
    world.settings.target_hops = 0.0;
    world.settings.cache_size = 200 << 10;
    world.grow(20);
    zipf_load(&mut world, 0.7, 3_000, 15);
    for node in world.nodes() {
        let everywhere = node.store().iter().filter(|object| object.level == Level::EVERYWHERE);
        let bytes: usize = everywhere.map(Object::cost).sum();
        assert!(
            node.store().bytes() <= 200 << 10 && (50 << 10..160 << 10).contains(&bytes),
            "{bytes}"
        );
    }
}

#[test]
fn a_seed_replays_a_run_exactly() {
    let run = |seed| {
        let mut world = ring(seed, 30, 300, 5);
        world.network.faults.loss = 0.02;
        world.crash(7);
        zipf_load(&mut world, 0.9, 300, 12);
        format!(
            "{:?} {:?}",
            world.answered,
            world.hosts.iter().map(|host| host.sent).collect::<Vec<_>>()
        )
    };
    assert!(run(1) == run(1) && run(1) != run(2));
}

#[test]
fn forged_counts_cannot_send_more_to_level_0_than_the_budget_holds() {
    use crate::core::wire::{Count, Envelope, Message};
    const NAMES: usize = 1_500;
    let mut world = lan(1, NAMES, HOUR_TTL);
    world.settings.cache_size = 100_000;
    world.settings.backups = 0;
    world.grow(10);
    world.spray(0..NAMES);
    let keys: Vec<_> = (0..NAMES).map(|name| world.authority.key(name)).collect();
    let forger = world.hosts[0].peer;
    for _ in 0..100 {
        for host in 1..10 {
            let counts =
                keys.iter().map(|key| Count { key: key.clone(), queries: u32::MAX, stamp: None });
            let message = Message::Counts(counts.collect());
            world.operate(host, |node, now| node.receive(now, forger, Envelope::new(now, message)));
        }
        world.run_for(ms(130));
    }
    for node in world.nodes() {
        let everywhere = node.store().iter().filter(|object| object.level.digits() == Some(0));
        let bytes: usize = everywhere.map(Object::cost).sum();
        assert!((10_000..80_000).contains(&bytes), "{bytes}");
    }
}
