//! Clocks that are wrong, step, or stand still.

use super::own::set;
use super::*;
use crate::core::wire::{Envelope, Message, OwnMessage};
use crate::core::zones::Edit;

const YEAR: i64 = 365 * 86_400 * 1_000_000;
/// Errors that put a clock a year ahead, a year behind, and at 1970.
const ERRORS: [i64; 3] = [YEAR, -YEAR, -100 * YEAR];

fn ttl(answered: &Answered) -> u32 {
    if let Outcome::Fresh { ttl, .. } = answered.outcome { ttl } else { panic!("{answered:?}") }
}

#[test]
fn after_a_pause_every_node_gets_a_paused_homes_answers_at_once_and_with_their_whole_ttl() {
    for nodes in [5, 60] {
        let mut world = ring(1, nodes, 1, 10);
        let home = world.closest(0)[0];
        world.pause(home);
        world.run_for(secs(12));
        world.thaw(home);
        world.run_for(secs(5));
        assert!(world.is_one_ring());
        for answered in world.spray(vec![0; nodes]) {
            assert!(answered.took() < ms(100) && ttl(&answered) >= 9, "{answered:?}");
        }
        assert_eq!(world.authority.fetches, 1);
    }
}

#[test]
fn a_paused_node_takes_the_pause_off_its_answers_once() {
    let mut world = ring(1, 4, 1, 100);
    let home = world.closest(0)[0];
    world.resolve(home, 0);
    world.pause(home);
    world.run_for(secs(40));
    world.thaw(home);
    world.run_for(secs(5));
    let left: Vec<_> = world.spray([0; 4]).iter().map(ttl).collect();
    assert!(left.iter().all(|left| (53..=55).contains(left)), "{left:?}");
}

#[test]
fn a_peer_whose_clock_leaps_does_not_cost_the_others_their_cache() {
    let mut world = ring(1, 4, 1, 100);
    let hosts = world.closest(0);
    world.resolve(hosts[0], 0);
    world.hosts[hosts[3]].uptime += secs(3_600);
    world.operate(hosts[3], |node, now| node.tick(now));
    world.run_for(secs(10));
    assert!(world.nodes().all(|node| node.counters().paused.is_zero()));
    assert!(ttl(&world.resolve(hosts[3], 0)) >= 89 && world.authority.fetches == 1);
}

#[test]
fn a_suspended_node_is_not_taken_for_a_paused_one() {
    let mut world = ring(1, 4, 1, 100);
    world.freeze(1);
    world.run_for(secs(40));
    world.thaw(1);
    world.run_for(secs(5));
    assert!(world.nodes().all(|node| node.counters().paused.is_zero()));
}

#[test]
fn a_wrong_clock_does_not_order_its_own_writes_or_later_ones() {
    for (nodes, error) in [2, 3].into_iter().flat_map(|nodes| ERRORS.map(|error| (nodes, error))) {
        for [earlier, later] in [[0, 1], [1, 0]] {
            let mut world = ring(1, nodes, 0, 0);
            world.set_skew(1, error);
            world.run_for(secs(3));
            world.network.faults.island = [1].into();
            world.run_for(secs(5));
            world.edit(earlier, set("a.lan", 1)).unwrap();
            world.run_for(secs(3));
            world.edit(later, set("a.lan", 2)).unwrap();
            world.network.faults.island.clear();
            world.run_for(secs(5));
            assert_eq!(world.addresses("a.lan"), vec![Some(2); nodes], "{error} {earlier}");
        }
    }
}

#[test]
fn a_confirmed_purge_holds_on_a_node_with_a_wrong_clock_and_from_one() {
    for (nodes, error) in [2, 3].into_iter().flat_map(|nodes| ERRORS.map(|error| (nodes, error))) {
        for wrong in 0..nodes {
            let mut world = ring(1, nodes, 1, HOUR_TTL);
            // The first purge comes before any peer has heard of the step.
            world.resolve(0, 0);
            world.set_skew(wrong, error);
            for from in [0, 1, 0] {
                world.authority.change(0);
                world.purge(from, "www.site-0.example", false);
                assert!(world.is_current_everywhere(0), "{error} on {wrong}, from {from}");
                world.run_for(secs(3));
            }
        }
    }
}

#[test]
fn a_purge_holds_when_the_rings_time_then_steps_past_its_markers_lifetime() {
    for (before, after) in [(-YEAR, 0), (0, YEAR), (0, YEAR / 100)] {
        let mut world = ring(1, 5, 1, HOUR_TTL);
        (0..5).for_each(|host| world.set_skew(host, before));
        world.run_for(secs(3));
        let [away, purger] = [0, 1].map(|place| world.closest(0)[place]);
        world.resolve(away, 0);
        world.network.faults.island = [away].into();
        world.run_for(secs(5));
        world.authority.change(0);
        world.purge(purger, "www.site-0.example", false);
        (0..5).for_each(|host| world.set_skew(host, after));
        world.run_for(secs(5));
        world.network.faults.island.clear();
        world.run_for(secs(10));
        assert!(world.is_one_ring() && world.is_current_everywhere(0), "{before} to {after}");
    }
}

#[test]
fn a_purge_by_a_slow_clock_clears_an_answer_that_has_outlived_an_earlier_marker() {
    let mut world = ring(1, 1, 1, HOUR_TTL);
    world.hosts[0].disk.hangs = true;
    let purge = Edit::Purge { name: "www.site-0.example".parse().unwrap(), subtree: false };
    assert!(!world.edit(0, purge).unwrap().is_confirmed());
    world.resolve(0, 0);
    world.save_cache(0);
    world.hosts[0].disk.hangs = false;
    world.start(0);
    world.run_for(secs(6));
    world.set_skew(0, -YEAR);
    world.authority.change(0);
    world.purge(0, "www.site-0.example", false);
    assert!(world.is_current_everywhere(0));
}

#[test]
fn a_purge_by_a_slow_clock_clears_a_copy_whose_marker_has_died_with_its_node() {
    fn without_own_records(mut envelope: Envelope) -> Envelope {
        if let Message::Own(_) = envelope.message {
            envelope.message = Message::Want(Vec::new());
        }
        envelope
    }
    for is_away in [false, true] {
        let mut world = ring(1, 3, 1, HOUR_TTL);
        let [dying, holder, writer] = [0, 1, 2].map(|place| world.closest(0)[place]);
        world.crash(writer);
        world.run_for(secs(10));
        world.network.tamper = Some(without_own_records);
        _ = world.edit(
            dying,
            Edit::Purge { name: "www.site-0.example".parse().unwrap(), subtree: false },
        );
        world.resolve(dying, 0);
        world.run_for(secs(1));
        world.crash(dying);
        world.run_for(secs(10));
        assert!(world.copy(holder, 0).is_some_and(|copy| copy.purged() > Default::default()));

        world.network.tamper = None;
        world.network.faults.island =
            Vec::from_iter(is_away.then_some(holder)).into_iter().collect();
        [holder, writer].into_iter().for_each(|host| world.set_skew(host, -3_600_000_000));
        world.start(writer);
        world.run_for(secs(10));
        world.authority.change(0);
        world.purge(writer, "www.site-0.example", false);
        world.network.faults.island.clear();
        world.run_for(secs(if is_away { 20 } else { 0 }));
        assert!(world.is_current_everywhere(0), "{is_away}");
    }
}

#[test]
fn a_purge_holds_on_a_node_that_has_a_higher_marker_than_its_writer_knew_of() {
    fn without_comparisons(mut envelope: Envelope) -> Envelope {
        if let Message::Own(OwnMessage::Compare { ticket, .. }) = envelope.message {
            envelope.message = Message::Ack { ticket };
        }
        envelope
    }
    let mut world = ring(1, 2, 1, HOUR_TTL);
    let subtree = Id::of_name(b"\x07example\0");
    let writer = (0..2).min_by_key(|host| subtree.closeness(world.hosts[*host].peer.id)).unwrap();
    let other = 1 - writer;
    world.network.faults.island = [other].into();
    world.network.tamper = Some(without_comparisons);
    world.run_for(secs(10));
    world.set_skew(other, 3_600_000_000);
    world.run_for(secs(3));
    world.purge(other, "www.site-0.example", false);
    world.resolve(other, 0);
    world.set_skew(other, 0);
    world.network.faults.island.clear();
    world.run_for(secs(20));
    assert!(world.is_one_ring() && world.holders(0).contains(&other));

    world.authority.change(0);
    world.purge(writer, "example", true);
    assert!(world.is_current_everywhere(0));
}

#[test]
fn the_status_shows_each_peers_skew_and_the_correction() {
    let mut world = ring(1, 3, 0, 0);
    world.set_skew(2, 60_000_000);
    world.run_for(secs(2));
    let view = |host: usize| {
        let status = world.hosts[host].node().unwrap().status();
        let skews = status.peers.iter().map(|peer| peer.clock_skew_seconds.unwrap().round());
        [skews.sum::<f64>(), status.clock_correction_seconds.round()]
    };
    assert_eq!([view(0), view(2)], [[60.0, 0.0], [-120.0, -60.0]]);
}

#[test]
fn a_ring_whose_messages_are_all_seconds_late_stays_whole() {
    let mut world = ring(1, 12, 0, 0);
    for delay in (100..=2_000).step_by(100) {
        world.network.faults.delay = ms(delay);
        for _ in 0..20 {
            world.run_for(ms(100));
            assert!(world.is_one_ring(), "at {delay} ms");
        }
    }
}

#[test]
fn a_schedule_begins_and_ends_at_the_rings_time_on_a_node_with_a_wrong_clock_too() {
    use crate::core::config::{Batch, Rule, Ruling};

    for error in ERRORS {
        let mut world = ring(1, 3, 0, 0);
        world.set_skew(1, error);
        let name = "games.example".parse::<crate::dns::Name>().unwrap();
        // The world's time begins at midnight on a Thursday.
        let rule = Rule {
            during: "thu 00:01-00:02".parse().ok(),
            ..Rule::new(name.clone(), None, Ruling::Block)
        };
        world.apply(0, crate::core::node::ClientId(0), Batch::by("test").put(&rule).unwrap());
        for (second, is_on) in [(58, false), (62, true), (118, true), (122, false)] {
            world.run_for(Time::ZERO + secs(second) - world.now);
            let blocks = world.nodes().map(|node| node.policy().blocks_by_default(name.wire()));
            assert_eq!(
                Vec::from_iter(blocks),
                [is_on; 3],
                "at {second} s, with a clock off by {error}"
            );
        }
    }
}
