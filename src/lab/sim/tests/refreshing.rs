//! Refreshing by budget.

use rand::RngExt;

use super::*;
use crate::dns::{Key, Type};
use crate::lab::sim::workload::Workload;

fn budgeted(refresh_budget: f64, authority: Authority) -> World {
    let settings = Settings { refresh_budget, ..Settings::default() };
    let mut world = World::new(1, Topology::Lan, settings, authority);
    world.grow(3);
    world
}

impl World {
    fn refreshes(&self) -> u64 {
        self.nodes().map(|node| node.counters().refreshes).sum()
    }

    /// Sends ten queries a second for the first 1,000 names. Returns the number that waited.
    fn zipf_for(&mut self, seconds: u64) -> usize {
        let mut workload = Workload::zipf(1_000, 0.9, false);
        self.answered.clear();
        for _ in 0..10 * seconds {
            let (host, name) = (self.rng.random_range(0..3), workload.draw(&mut self.rng));
            self.ask(host, name);
            self.run_for(ms(100));
        }
        self.answered.iter().filter(|it| it.source() == Some(AnswerSource::Upstream)).count()
    }
}

#[test]
fn refreshes_keep_to_the_budget_and_a_larger_one_saves_more_waits() {
    let mut waits = Vec::new();
    for ratio in [0.0, 0.3, 1.0, 3.0] {
        let mut world = budgeted(ratio, Authority::numbered(1_000, |_| 60));
        world.zipf_for(600);
        let before = world.refreshes();
        waits.push(world.zipf_for(600));
        let spent = (world.refreshes() - before) as f64 / waits[waits.len() - 1] as f64;
        assert!((0.7 * ratio..=1.15 * ratio).contains(&spent), "{spent} of {ratio}");
    }
    assert!(waits.is_sorted_by(|a, b| a > b), "{waits:?}");
}

#[test]
fn behind_a_caching_upstream_a_refresh_still_takes_about_one_fetch() {
    let waits = [false, true].map(|caching| {
        let mut world = budgeted(1.0, Authority::numbered(1_000, |_| 60));
        world.authority.caching = caching;
        world.zipf_for(600);
        world.zipf_for(600) as f64
    });
    assert!(waits[1] < 1.15 * waits[0], "{waits:?}");
}

#[test]
fn a_name_that_is_asked_less_than_once_in_its_ttl_stays_fresh_across_a_change_of_home() {
    let mut world = budgeted(3.0, Authority::numbered(1_001, |_| 60));
    let mut sources = Vec::new();
    for turn in 0..16 {
        if turn == 10 {
            let home = world.closest(1_000)[0];
            world.leave(home);
            world.run_for(secs(1));
            world.start(home);
        }
        world.zipf_for(90);
        sources.push(world.resolve(turn % 3, 1_000).source());
    }
    assert!(
        sources[3..].iter().all(|it| matches!(it, Some(AnswerSource::Copy { .. }))),
        "{sources:?}"
    );
}

#[test]
fn a_ring_that_nobody_asks_falls_silent() {
    let mut world = budgeted(1.0, Authority::numbered(1_000, |_| 60));
    world.zipf_for(600);
    world.run_for(secs(70));
    let fetches = world.authority.fetches;
    world.run_for(secs(600));
    assert!(world.refreshes() > 100 && world.authority.fetches == fetches);
}

#[test]
fn a_flood_of_one_off_names_buys_no_refreshes() {
    let refreshes = [0, 50].map(|flood| {
        let mut world = budgeted(0.5, Authority::numbered(16_000, |_| 60));
        for second in 0..300 {
            (0..flood).for_each(|it| world.ask(it % 3, 1_000 + second * flood + it));
            world.zipf_for(1);
        }
        world.refreshes() as f64
    });
    assert!(refreshes[1] < 1.05 * refreshes[0], "{refreshes:?}");
}

#[test]
fn aaaa_is_fetched_with_a_only_where_clients_go_on_to_ask_for_it() {
    for asks_both in [true, false] {
        let key = |number: usize| {
            let name = format!("n{}.example", number / 2).parse().unwrap();
            Key::new(&name, [Type::A, Type::AAAA][number % 2], false)
        };
        let mut world = budgeted(1.0, Authority::new((0..4_000).map(key), |_| HOUR_TTL));
        let mut waited = 0;
        for name in 0..2_000 {
            world.resolve(name % 3, 2 * name);
            world.run_for(ms(100));
            if asks_both {
                let source = world.resolve(name % 3, 2 * name + 1).source();
                waited += usize::from(name >= 1_000 && source == Some(AnswerSource::Upstream));
            }
        }
        assert!(waited < 150, "{waited} of 1,000");
        assert_eq!(world.authority.fetches, if asks_both { 4_000 } else { 2_000 });
        let mut objects = world.nodes().flat_map(|node| node.store().iter());
        assert!(
            objects.all(|it| it.demand == crate::core::replication::Demand::NONE),
            "none was asked twice"
        );
    }
}
