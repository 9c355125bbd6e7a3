use std::time::Duration;

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::core::ring::Id;

fn solve(base: f64, alpha: f64, objects: f64, nodes: f64, target: f64) -> Vec<f64> {
    Model { base, alpha, objects, nodes }.solve(target)
}

#[track_caller]
fn assert_close(found: &[f64], expected: &[f64]) {
    let close = found
        .iter()
        .zip(expected)
        .all(|(found, expected)| (found - expected).abs() <= expected * 1e-4);
    assert!(close && found.len() == expected.len(), "{found:?} for {expected:?}");
}

#[test]
fn the_solver_gives_the_values_of_the_formula() {
    assert_close(&solve(32.0, 0.9, 1e6, 1e4, 1.0), &[0.001_113_59, 0.052_373_8, 1.0]);
    assert_close(&solve(16.0, 0.91, 40_960.0, 1_024.0, 1.0), &[0.003_298_37, 0.069_423_7, 1.0]);
    assert_close(&solve(16.0, 0.7, 40_960.0, 1_024.0, 1.0), &[0.008_981_84, 0.471_56, 1.0]);
    assert_close(&solve(16.0, 0.9, 1e4, 5.0, 0.2), &[0.277_305]);
}

#[test]
fn the_solver_is_continuous_at_alpha_one_and_sane_at_the_edges() {
    let at_one = solve(16.0, 1.0, 1e6, 4_096.0, 1.5);
    assert_close(&at_one, &[1e-3 / 16.0, 1e-3, 16e-3]);
    for alpha in [1.0 - 1e-6, 1.0 - 1e-12, 1.0 + 1e-12, 1.0 + 1e-6] {
        assert_close(&solve(16.0, alpha, 1e6, 4_096.0, 1.5), &at_one);
    }
    assert!(solve(16.0, 0.9, 1e4, 1.0, 0.2).is_empty());
    assert_eq!(solve(16.0, 0.9, 1e4, 256.0, 0.0), [1.0, 1.0]);
    assert_eq!(solve(16.0, 0.6, 1e4, 256.0, 9.0), [0.0, 0.0]);
    assert_eq!(solve(16.0, 1.2, 0.0, 5.0, 0.2), [1.0]);
}

#[test]
fn any_solution_is_ordered_and_spends_exactly_the_target() {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
    for _ in 0..5_000 {
        let alpha = rng.random_range(0.2..2.0);
        let objects = 10f64.powf(rng.random_range(0.3..7.0));
        let model =
            Model { base: 16.0, alpha, objects, nodes: 10f64.powf(rng.random_range(0.3..5.0)) };
        let target = rng.random_range(0.0..model.levels() as f64);
        let shares = model.solve(target);
        assert!(
            shares.is_sorted() && shares.iter().all(|share| (0.0..=1.0).contains(share)),
            "{model:?}"
        );
        // Each level adds one hop for the queries to objects that are not replicated at that level.
        let beyond =
            |share: &f64| (1.0 - share.powf(1.0 - alpha)) / (1.0 - objects.powf(alpha - 1.0));
        assert!(
            (shares.iter().map(beyond).sum::<f64>() - target).abs() < 1e-6,
            "{model:?} {target}"
        );
    }
}

#[test]
fn the_fit_finds_alpha_although_most_names_are_seen_once_or_twice() {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(2);
    for alpha in [0.6, 0.8, 1.0, 1.2] {
        let names = rand::distr::weighted::WeightedIndex::new(
            (1..=50_000).map(|rank| f64::from(rank).powf(-alpha)),
        );
        let names = names.unwrap();
        let mut decay = Decay::default();
        let mut heats = vec![Heat::NONE; 50_000];
        for _ in 0..30 {
            decay.advance(Duration::from_secs(1), Duration::from_secs(10));
            for name in (0..6_000).map(|_| rng.sample(&names)) {
                heats[name] = decay.heat(decay.score(heats[name]) + 1.0);
            }
        }
        let mut index = HeatIndex::default();
        heats.into_iter().for_each(|heat| index.insert(heat));
        let fitted = zipf::fit(&index.histogram(&decay), 50_000.0).unwrap();
        assert!((fitted - alpha).abs() < 0.04, "{fitted} for {alpha}");
    }
    assert_eq!(zipf::fit(&Histogram::default(), 0.0), None);
}

#[test]
fn a_steady_rate_is_read_back_whatever_the_window() {
    for (rate, window) in [(1.0, 3_600), (100_000.0, 10)] {
        let mut decay = Decay::default();
        let mut heat = Heat::NONE;
        for _ in 0..100 {
            decay.advance(Duration::from_secs(1), Duration::from_secs(window));
            heat = decay.heat(decay.score(heat) + rate);
        }
        assert_close(&[decay.rate(heat)], &[rate]);
    }
}

#[test]
fn a_level_is_kept_at_a_score_that_would_not_win_it() {
    let decay = Decay::default();
    let mut index = HeatIndex::default();
    (1..=1_000).for_each(|rank| index.insert(decay.heat(1e4 / f64::from(rank))));
    let ring = Summary {
        nodes: 8,
        objects: 1_000,
        scores: index.histogram(&decay),
        capacity: 1 << 20,
        ..Summary::default()
    };
    let mut controller = LevelController::new(Goal {
        target_hops: 0.2,
        round: Duration::from_secs(1),
        backups: 2,
        trim: true,
    });
    controller.update(&ring, RingShape { nodes: 8.0, direct: true });
    let [threshold] = controller.thresholds()[..] else { panic!("a small ring has one level") };
    let level = |share: f64, current| controller.level(threshold * share, false, current);
    assert_eq!([level(1.01, Level::HOME), level(0.9, Level::EVERYWHERE)], [Level::EVERYWHERE; 2]);
    assert_eq!([level(0.9, Level::HOME), level(0.5, Level::EVERYWHERE)], [Level::HOME; 2]);

    controller.update(&ring, RingShape { nodes: 3.0, direct: true });
    assert_eq!(
        controller.level(1e9, true, Level::HOME),
        Level::HOME,
        "backups already cover three nodes"
    );
}

#[test]
fn versions_rise_past_any_that_was_seen_whatever_the_wall_clock_does() {
    let mut ahead = VersionClock::new(Id(1));
    let mut behind = VersionClock::new(Id(2));
    let seen = ahead.next(9_000);
    behind.observe(seen);
    let first = behind.next(100);
    let second = behind.next(50);
    assert!(seen < first && first < second);
}
