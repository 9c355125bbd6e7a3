use super::*;
use crate::core::node::near_seam::NearSeam;
use crate::core::node::testing::*;
use crate::core::store::Slot;
use crate::core::wire::{Message, Role};

/// The home of `host`, with room for two dependants.
struct Home {
    cx: Context,
    cache: Cache,
    near: Near,
}

impl Home {
    fn new() -> Self {
        let mut cx = context(0, &[]);
        cx.settings.capacity = 2;
        let mut home = Self { cache: cache(&cx), near: Near::new(&cx.settings), cx };
        home.store(1);
        home
    }

    fn store(&mut self, version: u8) -> Slot {
        let object = self.cache.object_from_peer(replica(version), None);
        self.cache.keep(&mut self.cx, object).unwrap()
    }

    /// Whether the child is taken on, and how many copies it is sent.
    fn attach(&mut self, child: u8, version: Option<u8>) -> (bool, usize) {
        let role = Role::Child(version.map(|version| replica(version).lease.stamp));
        let attach = NearMessage::Attach { sent: self.cx.now, ties: vec![(host(), role)] };
        let copies = self.near.handle(&mut self.cx, &self.cache, peer(child), attach);
        let [(_, Message::Near(NearMessage::Attached { places, .. }))] = &sent(&mut self.cx)[..]
        else {
            panic!("there is no reply")
        };
        (places[0].1.is_some(), copies.len())
    }
}

#[test]
fn without_a_bound_or_watermarks_lookups_go_the_way_of_the_ring() {
    let mut cx = context(3, &[0, 1, 2]);
    let mut near = Near::new(&cx.settings);
    for _ in 0..10 {
        near.on_found(&mut cx, &host(), Duration::from_secs(1));
        assert_eq!(near.first_hop(&mut cx, &host(), peer(0)), peer(0));
    }
    assert!(!near.holds(&host()) && sent(&mut cx).is_empty());
}

#[test]
fn the_third_lookup_over_the_bound_starts_a_search() {
    let mut cx = context(3, &[0, 1, 2]);
    cx.settings.latency_bound = Some(Duration::from_millis(10));
    let mut near = Near::new(&cx.settings);
    for millis in [11, 10, 11] {
        near.on_found(&mut cx, &host(), Duration::from_millis(millis));
    }
    assert!(sent(&mut cx).is_empty());
    near.on_found(&mut cx, &host(), Duration::from_millis(11));
    assert!(matches!(sent(&mut cx)[..], [(0, Message::Near(NearMessage::Seek { .. }))]));
}

#[test]
fn children_are_taken_on_up_to_the_capacity_and_sent_a_copy_if_they_are_behind() {
    let mut home = Home::new();
    assert_eq!([home.attach(1, None), home.attach(2, Some(1))], [(true, 1), (true, 0)]);
    assert_eq!(home.attach(3, None), (false, 0));
    home.near.cut_ties(&mut home.cx, peer(1));
    assert_eq!(home.attach(3, None), (true, 1));
}

#[test]
fn a_child_is_passed_new_data_whole_and_the_same_data_as_a_renewal() {
    let mut home = Home::new();
    home.attach(1, None);
    let mut pass_down = |version| {
        let slot = home.store(version);
        home.near.on_stored(&mut home.cx, &home.cache, slot)
    };
    assert!(matches!(pass_down(2)[..], [(child, Update::Copy(_))] if child == peer(1)));
    assert!(matches!(pass_down(2)[..], [(_, Update::Renewal { .. })]));
}
