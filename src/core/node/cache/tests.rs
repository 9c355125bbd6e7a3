use super::*;
use crate::core::node::testing::*;
use crate::core::node::timer::Timer;
use crate::core::zones::{Item, OwnRecords, Purge};
use crate::dns::Type;
use crate::dns::testing::{answer, key};

fn keep(cache: &mut Cache, cx: &mut Context, replica: Replica) -> Slot {
    let object = cache.object_from_peer(replica, None);
    cache.keep(cx, object).unwrap()
}

fn purge(own_records: &mut OwnRecords, version: u64) {
    let purge =
        Purge { name: "example".parse().unwrap(), subtree: true, version: Version(version) };
    own_records.merge(&[Item::Purge(purge)], crate::core::zones::Seen::NOTHING, 0);
}

#[test]
fn the_counts_follow_an_object_through_replacement_a_new_level_and_removal() {
    let mut cx = context(0, &[1]);
    let mut cache = cache(&cx);
    let counts = |cache: &Cache| {
        let at = |level| cache.by_level().get(&level).copied().unwrap_or(0);
        (at(Level::HOME), at(Level::EVERYWHERE), cache.homed().objects(), cache.homed_everywhere())
    };
    keep(&mut cache, &mut cx, replica(1));
    let slot = keep(&mut cache, &mut cx, replica(2));
    assert_eq!(counts(&cache), (1, 0, 1, 0));
    cache.set_level(&cx, slot, Level::EVERYWHERE, Version(3));
    assert_eq!(counts(&cache), (0, 1, 1, 1));
    cache.discard(&mut cx, slot);
    assert_eq!(counts(&cache), (0, 0, 0, 0));
    let is_buried = |version| cache.is_buried(&host(), replica(version).lease.stamp, Version(0));
    assert_eq!([1, 4].map(is_buried), [true, false]);
}

#[test]
fn a_refetch_keeps_its_version_only_if_the_data_is_the_same() {
    let mut cx = context(0, &[]);
    let mut cache = cache(&cx);
    keep(&mut cache, &mut cx, replica(1));
    let mut stamp = |data| cache.object_from_fetch(&cx, fetched(data, 60), Version(9)).stamp;
    assert_eq!(stamp(1), Stamp { version: Version(1), revision: Version(9) });
    assert_eq!(stamp(2), Stamp { version: Version(9), revision: Version(9) });
}

#[test]
fn only_the_home_sets_a_refresh_timer_and_only_for_an_object_in_demand() {
    for (me, other, queries, refreshes) in [(0, 1, 3, true), (0, 1, 0, false), (1, 0, 3, false)] {
        let mut cx = context(me, &[other]);
        let mut cache = cache(&cx);
        let slot = keep(&mut cache, &mut cx, replica(1));
        cache.add_queries(&mut cx, slot, queries);
        let expected = refreshes.then_some(Timer::Refresh(slot));
        assert_eq!(cx.timers.pop_due(replica(1).lease.expires), expected);
    }
}

#[test]
fn a_purge_clears_the_store_in_steps_and_keeps_earlier_copies_out() {
    let mut cx = context(0, &[]);
    let mut own_records = OwnRecords::default();
    let mut cache = Cache::new(&cx.settings, own_records.purges().clone());
    for number in 0..10_000 {
        let answer = answer(&key(&format!("n{number}.example"), Type::A), 1);
        keep(&mut cache, &mut cx, Replica { answer, ..replica(1) });
    }
    purge(&mut own_records, 5);
    cache.start_sweep(&mut cx);
    assert!(cache.purges_cleared() == 0 && cache.store().len() > 0);
    assert!(cache.stale(cx.now, &key("n9999.example", Type::A)).is_none());
    cache.continue_sweep(&mut cx);
    assert_eq!((cache.purges_cleared(), cache.store().len()), (1, 0));

    assert!(!cache.admits(&mut cx, &replica(9)));
    let fetched_since = cache.object_from_fetch(&cx, fetched(1, 60), Version(2));
    assert!(cache.admits(&mut cx, &cache.replica(&fetched_since)));
}

#[test]
fn a_copy_that_gives_way_to_a_later_purge_keeps_older_copies_out() {
    let mut cx = context(0, &[1]);
    let mut cache = cache(&cx);
    keep(&mut cache, &mut cx, replica(9));
    let mut after_purge = replica(2);
    after_purge.lease.purged = cx.next_version();
    assert!(cache.admits(&mut cx, &after_purge) && cache.find(&host()).is_none());
    let is_buried = |it: Replica| cache.is_buried(&host(), it.lease.stamp, it.lease.purged);
    assert_eq!([replica(5), after_purge].map(is_buried), [true, false]);
}

#[test]
fn a_copy_from_after_a_purge_stays_while_its_marker_is_on_its_way() {
    let mut cx = context(0, &[1]);
    let (mut cache, mut after_purge) = (cache(&cx), replica(2));
    after_purge.lease.purged = cx.next_version();
    keep(&mut cache, &mut cx, after_purge);
    assert!(!cache.admits(&mut cx, &replica(9)));
}
