use std::time::Duration;

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::core::replication::Stamp;
use crate::dns::Type;
use crate::dns::testing::{answer, key};

const EXPIRY: Time = Time::from_micros(60_000_000);

fn numbered(number: usize) -> Key {
    key(&format!("n{number}.example"), Type::A)
}

fn put(store: &mut Store, key: &Key, last_byte: u8) {
    store.put(Object::new(answer(key, last_byte), EXPIRY, 60, Stamp::default()));
    while store.evict().is_some() {}
}

fn hit(store: &Store, key: &Key) -> bool {
    store.reader(0).hit(Time::ZERO, &key.to_buf(), |_, _| ()).is_some()
}

#[test]
fn a_reader_sees_the_latest_answer_until_it_expires() {
    let mut store = Store::new(1 << 20, 2);
    let key = numbered(0);
    put(&mut store, &key, 1);
    put(&mut store, &key, 2);
    let read = |now| store.reader(1).hit(now, &key.to_buf(), |answer, ttl| (answer.clone(), ttl));
    assert_eq!(read(EXPIRY - Duration::from_millis(2_500)), Some((answer(&key, 2), 2)));
    assert_eq!((read(EXPIRY), store.len(), store.reader_hits()), (None, 1, 1));
}

#[test]
fn what_was_fetched_with_cd_is_served_only_with_it() {
    let mut store = Store::new(1 << 20, 1);
    let unchecked = |key: &Key| Key::new(&key.name(), key.rtype(), true);
    put(&mut store, &unchecked(&numbered(0)), 1);
    put(&mut store, &numbered(1), 1);
    assert!(hit(&store, &unchecked(&numbered(0))) && !hit(&store, &numbered(0)));
    assert!(hit(&store, &unchecked(&numbered(1))));
}

#[test]
fn a_flood_of_one_off_names_does_not_push_out_the_popular_ones() {
    for collected in [true, false] {
        let mut store = Store::new(200 << 10, 1);
        for number in 0..500 {
            put(&mut store, &numbered(number), 1);
            hit(&store, &numbered(number));
        }
        if collected {
            store.collect_hits(500);
        }
        (500..50_000).for_each(|number| put(&mut store, &numbered(number), 1));
        assert!((0..500).all(|number| hit(&store, &numbered(number))));
        assert!(store.bytes() <= 200 << 10 && store.evictions() > 48_000);
    }
}

#[test]
fn a_new_working_set_displaces_one_that_is_no_longer_asked_for() {
    let mut store = Store::new(200 << 10, 1);
    let mut misses = 0;
    for names in [0..800, 800..1_600] {
        for _ in 0..10 {
            misses = 0;
            for key in names.clone().map(numbered) {
                if !hit(&store, &key) {
                    put(&mut store, &key, 1);
                    misses += 1;
                }
            }
            store.collect_hits(1_000);
        }
    }
    assert!(misses < 80, "{misses}");
}

#[test]
fn a_busy_name_is_collected_ahead_of_a_long_tail_and_no_hit_is_lost() {
    let mut store = Store::new(1 << 20, 1);
    for key in (0..1_000).map(numbered) {
        put(&mut store, &key, 1);
        hit(&store, &key);
    }
    (0..99).for_each(|_| _ = hit(&store, &numbered(999)));
    let first = store.collect_hits(10);
    assert_eq!((first.len(), first[0].1), (11, 100));
    assert_eq!(store.collect_hits(2_000).iter().map(|(_, hits)| hits).sum::<u32>(), 989);
}

#[test]
fn the_byte_count_and_both_halves_stay_true_through_any_changes() {
    let mut store = Store::new(20 << 10, 1);
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
    for _ in 0..20_000 {
        let key = numbered(rng.random_range(0..200));
        match (rng.random_range(0..8), store.find(&key).map(|(slot, _)| slot)) {
            (0, Some(slot)) => drop(store.remove(slot)),
            (1, _) => drop(store.collect_hits(5)),
            (2..5, found) => assert_eq!(hit(&store, &key), found.is_some()),
            _ => put(&mut store, &key, rng.random()),
        }
        assert_eq!(store.bytes(), store.iter().map(Object::cost).sum::<usize>());
        assert!(store.bytes() <= 20 << 10);
    }
}

#[test]
fn a_very_hot_name_is_served_without_the_shared_map_yet_is_counted_and_never_outdated() {
    let mut store = Store::new(1 << 20, 2);
    let key = numbered(0);
    put(&mut store, &key, 1);
    let mut reader = store.reader(1);
    let mut read = |now| reader.hit(now, &key.to_buf(), |answer, _| answer.clone());
    (0..10_000).for_each(|_| drop(read(Time::ZERO)));
    assert!(
        (9_900..=10_000).contains(&store.collect_hits(1)[0].1) && store.reader_hits() == 10_000
    );

    // Each access to the shared map leaves hits to collect, so counting the non-empty collections
    // counts the accesses.
    let visits = (0..650)
        .filter(|_| read(Time::ZERO).is_some() && !store.collect_hits(1).is_empty())
        .count();
    assert_eq!(visits, 10);

    assert_eq!(read(EXPIRY), None);
    for last in [2, 3] {
        (0..3_000).for_each(|_| drop(read(Time::ZERO)));
        put(&mut store, &key, last);
        assert_eq!(read(Time::ZERO), Some(answer(&key, last)));
    }
    store.remove(store.find(&key).unwrap().0);
    assert_eq!(read(Time::ZERO), None);
}
