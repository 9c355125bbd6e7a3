//! Nodes that have missed writes get them, whatever becomes of the peers that they pull from.

use super::own::set;
use super::*;
use crate::core::config::{Batch, recent_notices};
use crate::core::node::ClientId;
use crate::core::wire::{Envelope, Message, OwnMessage, Trouble};
use crate::core::zones::tests::content;
use crate::lab::sim::dynamic::{Dynamic, served};
use crate::lab::sim::operator::zone;

impl World {
    fn step_while(&mut self, goes_on: impl Fn(&Self) -> bool) {
        let deadline = self.now + secs(60);
        while goes_on(self) {
            assert!(self.step_until(deadline).is_some(), "it did not happen");
        }
    }

    /// The notices that each node shows.
    fn notices(&self) -> Vec<String> {
        let hosts = self.hosts.iter().filter_map(|host| Some((host.node()?, host.clock(self.now))));
        hosts
            .map(|(node, now)| recent_notices(node.own_records(), node.ring_time(now)).concat())
            .collect()
    }

    fn must(&mut self, host: usize, batch: Batch) {
        self.apply(host, ClientId(0), batch);
        assert!(self.result().unwrap().is_confirmed());
    }

    fn has_zone(&self, host: usize) -> bool {
        self.hosts[host]
            .node()
            .is_some_and(|node| !node.catalog().read().zone_summaries().is_empty())
    }
}

#[test]
fn a_broadcast_whose_sender_has_restarted_does_not_keep_a_node_from_other_peers() {
    // Digests come once a round, so whether one gets its turn depends on the phase.
    for phase in 0..10 {
        let mut world = ring(1, 2, 0, 0);
        world.run_for(ms(10 + 37 * phase));
        world.import(0, zone(1));
        world.step_while(|world| !world.has_zone(0));
        // The broadcast is on its way, and the zone is not yet on its sender's disk.
        world.start(0);
        world.run_for(secs(1));
        world.operate(0, |node, now| drop(node.load_zones(now, [&zone(2)])));
        world.run_for(secs(8));
        assert!(world.has_zone(1), "phase {phase}");
    }
}

/// A file for the zone `z`, in which `www` has the address that ends in its serial.
fn file(serial: u32) -> Batch {
    let text = format!(
        "z. 60 SOA ns.z. admin.z. {serial} 1 1 1 1\n NS ns.z.\nwww.z. A 192.0.2.{serial}\n"
    );
    Batch::by("sim").import(content(&text), false)
}

#[test]
fn a_file_and_the_changes_that_it_supersedes_reach_a_node_in_one_step() {
    let mut world = ring(1, 2, 0, 0);
    world.must(0, file(1));
    world.edit(0, set("www.z", 77)).unwrap();
    world.network.faults.delay = ms(20);
    world.apply(0, ClientId(0), file(2));
    world.step_while(|world| world.addresses("www.z")[1] == Some(77));
    assert_eq!(world.addresses("www.z"), [Some(2); 2]);
    world.run_for(secs(5));
    assert_eq!(world.notices(), ["", ""]);
}

#[test]
fn a_node_that_has_yet_to_get_a_zone_does_not_hand_its_changes_to_a_deletion_in_another_ring() {
    let mut world = lan(1, 0, 0);
    let [deleting, keeping] = [world.add(&[]), world.add(&[])];
    world.must(deleting, file(200));
    world.must(deleting, Batch::by("sim").delete_zone("z".parse().unwrap()));
    world.must(keeping, file(5));
    world.edit(keeping, set("db.z", 77)).unwrap();

    world.network.tamper = Some(without_chunks);
    let newcomer = world.add(&[keeping]);
    world.run_for(secs(3));
    world.freeze(keeping);
    world.network.tamper = None;
    world.hosts[newcomer].seeds = vec![world.hosts[deleting].peer.addr];
    world.start(newcomer);
    world.run_for(secs(10));
    world.thaw(keeping);
    world.run_for(secs(40));
    assert_eq!(world.addresses("db.z"), [Some(77); 3]);
}

#[test]
fn a_newcomer_gets_more_changes_than_it_can_merge_with_their_zone() {
    let mut world = ring(1, 1, 0, 0);
    world.must(0, Batch::by("sim").import(zone(1), false));
    let labels = |batch| (0..500).map(move |job| format!("job-{batch}-{job}-{}", "x".repeat(50)));
    for batch in 0..80 {
        let update = labels(batch).fold(Dynamic::default(), |update, label| update.add(&label, 1));
        world.edit(0, update.into_edit(batch)).unwrap();
    }
    world.grow(1);
    assert!(world.agree());
    assert!(world.nodes().all(|node| labels(79).all(|label| served(node, &label) == [1])));
}

#[test]
fn a_record_that_gives_way_to_a_file_from_across_a_partition_is_named_on_every_node() {
    for (has_zone, file_is_first) in [(false, false), (true, false), (true, true)] {
        let mut world = ring(1, 2, 0, 0);
        has_zone.then(|| world.must(0, file(1)));
        world.network.faults.island = [0].into();
        world.run_for(secs(5));
        file_is_first.then(|| world.must(1, file(2)));
        assert!(world.edit(0, set("www.z", 77)).unwrap().is_confirmed());
        (!file_is_first).then(|| world.must(1, file(2)));
        world.network.faults.island.clear();
        world.run_for(secs(30));
        assert_eq!(world.addresses("www.z"), [Some(2); 2]);
        let notice =
            "www.z. A 192.0.2.77 has given way to a file for its zone that had not seen it";
        assert_eq!(world.notices(), [notice; 2]);
    }
}

fn without_chunks(mut envelope: Envelope) -> Envelope {
    if let Message::Own(OwnMessage::Chunks { chunks, .. }) = &mut envelope.message {
        chunks.clear();
    }
    envelope
}

#[test]
fn a_node_catches_up_with_a_zone_that_is_replaced_faster_than_it_can_be_downloaded() {
    let mut world = ring(1, 2, 0, 0);
    world.network.faults.delay = ms(50);
    for serial in 1..100 {
        world.import(0, zone(serial));
        world.run_for(ms(250));
    }
    let zones = world.hosts[1].node().unwrap().catalog().read().zone_summaries();
    assert!(zones.first().is_some_and(|zone| zone.file_serial > 85));
}

#[test]
fn a_write_that_a_zone_hides_because_its_node_lacked_the_zone_is_not_confirmed() {
    let mut world = ring(1, 1, 0, 0);
    world.import(0, zone(1));
    world.result().unwrap();
    world.network.tamper = Some(without_chunks);
    world.grow(1);
    let home = |name: &str| Id::of_name(name.parse::<crate::dns::Name>().unwrap().wire());
    let is_newcomers = |name: &String| {
        let [old, new] = [0, 1].map(|host| home(name).closeness(world.hosts[host].peer.id));
        new < old
    };
    let name = (1..200).map(|it| format!("host-{it}.corp.test")).find(is_newcomers).unwrap();

    let report = world.edit(1, set(&name, 250)).unwrap();
    assert!(!report.is_confirmed() && report.troubles[0].0 == Trouble::Outranked, "{report:?}");
    world.network.tamper = None;
    world.run_for(secs(8));
    assert!(world.notices().iter().all(|it| it.contains("192.0.2.250 has given way")));
}

#[test]
fn a_large_batch_waits_for_nodes_that_are_busy_merging_it() {
    let mut world = ring(1, 3, 0, 0);
    let edits = (0..8_000).map(|host| set(&format!("host-{host}-{}.lan", "x".repeat(50)), 7));
    world.apply(0, ClientId(0), edits.fold(Batch::by("sim"), Batch::records));
    let name = format!("host-1-{}.lan", "x".repeat(50));
    world.step_while(|world| world.addresses(&name)[0].is_none());
    [1, 2].into_iter().for_each(|host| world.freeze(host));
    world.run_for(secs(2));
    [1, 2].into_iter().for_each(|host| world.thaw(host));
    let report = world.result().unwrap();
    assert!(report.is_confirmed() && report.nodes == 3, "{report:?}");
    assert_eq!(world.addresses(&name), [Some(7); 3]);
}
