use super::*;
use crate::lab::sim::run::{LONG_TTL, Run};
use crate::lab::sim::scenarios::*;
use crate::lab::sim::{Policy, Setup};

/// The paper's set-up, on a sixteenth of its ring.
fn small() -> Setup {
    Setup {
        nodes: 64,
        objects: 2_560,
        alpha: 0.91,
        queries: None,
        target_hops: 0.6,
        trim: true,
        rate: 1.0,
        hours: 24.0,
        backups: 0,
        exchange: secs(48 * 60),
        seed: 1,
    }
}

#[test]
fn beehive_meets_its_target_with_less_storage_than_passive_caching_needs() {
    let run = |policy| lookup(&small(), policy, false, &|_| ());
    let pastry = run(Policy::Pastry);
    let passive = run(Policy::Passive);
    let beehive = run(Policy::Beehive);
    assert!(
        pastry.hops > 1.3 && pastry.objects_per_node == 40.0 && pastry.converged_hours.is_none()
    );
    assert!(
        (beehive.hops - 0.6).abs() < 0.05 && (beehive.alpha - 0.91).abs() < 0.05,
        "{beehive:?}"
    );
    assert!(beehive.converged_hours.unwrap() <= 8.0);
    assert!(passive.hops < pastry.hops && beehive.objects_per_node < passive.objects_per_node);
    assert!(lookup(&small(), Policy::Passive, true, &|_| ()).hops > passive.hops);
}

#[test]
fn measured_hops_are_those_that_the_placement_of_copies_implies() {
    let mut run = Run::placed(&small(), Policy::Beehive, |_| LONG_TTL);
    run.play(secs(10 * 3_600));
    let measured = run.play(secs(4 * 3_600)).mean_hops();
    let world = &run.world;
    let mut weights = 0.0;
    let mut expected = 0.0;
    for name in 0..2_560 {
        let id = Id::of(&world.authority.key(name));
        let weight = (name as f64 + 1.0).powf(-0.91);
        let hops = |from| {
            world
                .route(from, id)
                .into_iter()
                .position(|host| world.copy(host, name).is_some())
                .unwrap()
        };
        expected += weight * (0..64).map(hops).sum::<usize>() as f64 / 64.0;
        weights += weight;
    }
    assert!(
        (measured - expected / weights).abs() < 0.03,
        "{measured} against {}",
        expected / weights
    );
}

#[test]
fn the_ring_recovers_from_a_flash_crowd_and_sheds_the_old_copies() {
    let report = flash_crowd(&Setup { hours: 80.0, ..small() }, &|_| ());
    assert!(report.peak_hops > 1.0 && report.recovered_hours.unwrap() <= 8.0, "{report:?}");
    assert!(
        report.objects_per_node < 1.3 * report.hourly[39].objects_per_node
            && report.moved_in_all > 100.0
    );
}

#[test]
fn storage_follows_a_changing_alpha() {
    let report = changing_alpha(&Setup { hours: 96.0, ..small() }, &[1.0, 0.7, 1.0], &|_| ());
    for phase in &report.phases {
        assert!(
            (phase.alpha - phase.true_alpha).abs() < 0.05 && (phase.hops - 0.6).abs() < 0.05,
            "{phase:?}"
        );
    }
    assert!(report.phases[1].objects_per_node > 2.0 * report.phases[2].objects_per_node);
}

#[test]
fn each_holder_gets_each_update_exactly_once() {
    for (nodes, backups) in [(6, 2), (64, 0), (300, 2)] {
        let report =
            updates(&Setup { nodes, backups, hours: 4.0, target_hops: 0.4, ..small() }, &|_| ());
        assert!(
            report.updates > 100 && report.levels[0].copies_each == nodes as f64 - 1.0,
            "{report:?}"
        );
        assert_eq!((report.missed, report.repeated), (0, 0), "{nodes} nodes");
    }
}

#[test]
fn a_ring_waits_and_fetches_less_than_independent_caches() {
    let setup = Setup { rate: 10.0, hours: 0.2, target_hops: 0.2, ..small() };
    let [ring, apart @ ..] =
        &realistic_ttls(&setup, &[5], Settings::default(), &|_| ()).results[..]
    else {
        unreachable!()
    };
    for other in apart {
        assert!(
            ring.waiting_percent < other.waiting_percent
                && ring.upstream_per_second < other.upstream_per_second
        );
    }
}

#[test]
fn no_mix_of_peers_and_upstreams_makes_a_node_slower_than_alone() {
    let setup = Setup { nodes: 5, rate: 10.0, hours: 0.02, ..small() };
    let slower = |fetch_at_home| {
        distances(&setup, Settings { fetch_at_home, ..Settings::default() }, &|_| ()).slower
    };
    assert!(slower(false) == 0 && slower(true) > 20);
}

#[test]
fn a_run_without_queries_reports_no_figures() {
    let idle = Setup { nodes: 8, objects: 50, rate: 1e-9, hours: 2.0, ..small() };
    let report = lookup(&idle, Policy::Beehive, false, &|_| ());
    assert!(report.hops.is_nan() && report.alpha.is_nan() && report.converged_hours.is_none());
}

#[test]
fn the_trim_brings_hops_closer_to_the_target_than_the_formula_alone() {
    let error = |trim| {
        let setup = Setup { trim, hours: 12.0, ..small() };
        (lookup(&setup, Policy::Beehive, false, &|_| ()).hops - setup.target_hops).abs()
    };
    let trimmed = error(true);
    let untrimmed = error(false);
    assert!(trimmed + 0.03 < untrimmed, "off by {trimmed} with the trim, and {untrimmed} without");
}
