//! Confirmed writes under restarts, broken links and long absences.

use super::*;
use crate::core::config::Batch;
use crate::core::node::ClientId;
use crate::dns::{Name, Rcode};
use crate::lab::sim::dynamic::{Dynamic, served};
use crate::lab::sim::operator::{ORIGIN, zone};
use crate::lab::sim::scenarios::churn;

/// A ring with the zone, and its hosts from the zone's home outward.
fn with_zone(mut world: World, nodes: usize) -> (World, Vec<usize>) {
    world.grow(nodes);
    world.import(0, zone(1));
    world.result().unwrap();
    let id = Id::of_name(ORIGIN.parse::<Name>().unwrap().wire());
    let mut hosts: Vec<_> = world.serving().collect();
    hosts.sort_by_key(|host| id.closeness(world.hosts[*host].peer.id));
    (world, hosts)
}

impl World {
    fn update(&mut self, host: usize, update: Dynamic) -> Rcode {
        match self.edit(host, update.into_edit(self.now.micros() as usize)) {
            Ok(report) if report.is_confirmed() => Rcode::NOERROR,
            Ok(_) => Rcode::SERVFAIL,
            Err(rejection) => rejection.rcode,
        }
    }

    fn add_text(&mut self, host: usize, number: usize) {
        assert_eq!(self.update(host, Dynamic::default().add("a", number)), Rcode::NOERROR);
    }

    fn claim(&mut self, host: usize) -> Rcode {
        self.update(host, Dynamic::default().if_absent("a").add("a", 99))
    }

    #[track_caller]
    fn assert_texts(&self, expected: &[usize]) {
        assert!(self.agree());
        self.nodes().for_each(|node| assert_eq!(served(node, "a"), expected));
    }

    fn markers(&self) -> usize {
        self.nodes().map(|node| node.own_records().markers()).sum()
    }
}

#[test]
fn a_node_that_has_just_started_catches_up_before_it_writes() {
    let (mut world, hosts) = with_zone(lan(1, 0, 0), 3);
    world.network.faults.delay = ms(80);
    world.crash(hosts[0]);
    world.run_for(secs(5));
    world.add_text(hosts[1], 1);
    world.start(hosts[0]);
    assert_eq!(world.claim(hosts[0]), Rcode::YXRRSET);
    world.add_text(hosts[0], 2);
    world.run_for(secs(2));
    world.assert_texts(&[1, 2]);
}

#[test]
fn a_prerequisite_sees_a_write_from_the_far_end_of_a_chain_of_links() {
    let (mut world, hosts) = with_zone(lan(1, 0, 0), 5);
    let chain = [0, 2, 3, 4, 1].map(|place| hosts[place]);
    for (one, other) in [(0, 2), (0, 3), (0, 4), (1, 3), (1, 4), (2, 4)] {
        world.network.faults.cut(chain[one], chain[other]);
    }
    world.run_for(secs(8));
    world.add_text(chain[0], 1);
    assert!(served(world.hosts[chain[3]].node().unwrap(), "a").is_empty());
    assert_eq!(world.claim(chain[4]), Rcode::YXRRSET);
}

#[test]
fn a_node_that_cannot_catch_up_in_time_refuses_a_prerequisite_and_still_takes_an_add() {
    let (mut world, hosts) = with_zone(lan(1, 0, 0), 2);
    world.crash(hosts[0]);
    world.run_for(secs(5));
    for batch in 0..20 {
        let jobs = (0..500).map(|job| format!("job-{batch}-{job}"));
        world
            .update(hosts[1], jobs.fold(Dynamic::default(), |update, label| update.add(&label, 1)));
    }
    world.add_text(hosts[1], 1);
    world.network.faults.delay = ms(150);
    world.start(hosts[0]);
    assert_eq!(world.claim(hosts[0]), Rcode::SERVFAIL);
    world.add_text(hosts[0], 2);
    world.run_for(secs(30));
    world.assert_texts(&[1, 2]);
}

#[test]
fn markers_are_collected_and_a_node_that_missed_them_follows_without_loss() {
    let mut world = lan(1, 0, 0);
    world.settings.marker_lifetime = secs(60);
    let (mut world, hosts) = with_zone(world, 4);
    world.add_text(hosts[0], 1);
    world.network.faults.island = [hosts[3]].into();
    world.run_for(secs(5));
    world.add_text(hosts[3], 2);
    world.crash(hosts[3]);
    world.network.faults.island.clear();
    world.update(hosts[1], Dynamic::default().clear("a"));
    // The others have to collect without the node that wrote.
    world.run_for(secs(45));
    world.crash(hosts[0]);
    assert_eq!(world.markers(), 2);
    world.run_for(secs(30));
    assert_eq!(world.markers(), 0);
    world.start(hosts[3]);
    world.run_for(secs(5));
    world.assert_texts(&[2]);
}

#[test]
fn deleting_a_zone_with_many_changes_is_confirmed_and_leaves_nothing_of_them() {
    let (mut world, _) = with_zone(lan(1, 0, 0), 3);
    for batch in 0..10 {
        let jobs = (0..500).map(|job| format!("job-{batch}-{job}"));
        world.update(0, jobs.fold(Dynamic::default(), |update, label| update.add(&label, 1)));
    }
    world.apply(1, ClientId(0), Batch::by("sim").delete_zone(ORIGIN.parse().unwrap()));
    let report = world.result().unwrap();
    assert!(report.is_confirmed() && report.changed == 1);
    world.run_for(secs(10));
    // What is left beside the zone's three items is the record of the twelve changes, and two trees for an undo.
    assert!(
        world.agree() && world.nodes().all(|node| node.own_records().item_count() == 3 + 12 + 2)
    );
}

#[test]
fn short_lived_names_are_all_confirmed_and_gone() {
    let report = churn(2, 2_000, 1, &|_| ());
    assert_eq!([report.unconfirmed_updates, report.names_left_over], [0, 0]);
    assert_eq!(report.progress.last().unwrap().names, 2_000);
}

#[test]
fn a_peer_that_has_gone_is_dialled_for_a_week_across_restarts_and_then_forgotten() {
    let mut world = lan(1, 0, 0);
    world.settings.round = secs(3_600);
    world.settings.timing.heartbeat = secs(60);
    world.grow(2);
    world.crash(1);
    let dials_in_days = |world: &mut World, days: u64| {
        let before = world.hosts[0].sent.messages;
        world.run_for(secs(days * 86_400));
        world.hosts[0].sent.messages > before
    };
    assert!(dials_in_days(&mut world, 4));
    world.start(0);
    assert!([2, 2].map(|days| dials_in_days(&mut world, days)) == [true; 2]);
    assert!(!dials_in_days(&mut world, 1));
}
