//! Nodes that have missed writes get them, whatever becomes of the peers that they pull from.

use super::own::set;
use super::*;
use crate::core::config::recent_notices;
use crate::core::wire::{Envelope, Message, OwnMessage, Trouble};
use crate::lab::sim::operator::zone;

impl World {
    fn step_while(&mut self, goes_on: impl Fn(&Self) -> bool) {
        let deadline = self.now + secs(60);
        while goes_on(self) {
            assert!(self.step_until(deadline).is_some(), "it did not happen");
        }
    }

    fn has_zone(&self, host: usize) -> bool {
        self.hosts[host]
            .node()
            .is_some_and(|node| !node.catalog().read().zone_summaries().is_empty())
    }
}

#[test]
fn a_broadcast_whose_sender_has_restarted_does_not_keep_a_node_from_other_peers() {
    let mut world = ring(1, 3, 0, 0);
    world.network.faults.delay = ms(20);
    world.import(0, zone(1));
    world.step_while(|world| !world.has_zone(0));
    // The broadcast is on its way, and the zone is not yet on its sender's disk.
    world.start(0);
    world.run_for(secs(1));
    world.network.faults.island = [2].into();
    world.edited.clear();
    assert!(world.edit(0, set("a.lan", 1)).is_ok());
    world.network.faults.island.clear();
    world.run_for(secs(8));
    assert_eq!(world.addresses("a.lan"), [Some(1); 3]);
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
    let without_chunks = |mut envelope: Envelope| {
        if let Message::Own(OwnMessage::Chunks { chunks, .. }) = &mut envelope.message {
            chunks.clear();
        }
        envelope
    };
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
    for (host, node) in world.hosts.iter().zip(world.nodes()) {
        let notices = recent_notices(node.own_records(), node.ring_time(host.clock(world.now)));
        assert!(notices.concat().contains("192.0.2.250 has given way"), "{notices:?}");
    }
}
