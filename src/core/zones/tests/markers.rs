//! What is left of deleted names, and for how long.

use std::time::Duration;

use super::records::Op::*;
use super::records::{addresses, ops};
use super::*;

const DAY: Duration = Duration::from_secs(86_400);

fn days(count: u64) -> u64 {
    count * crate::util::time::micros(DAY)
}

fn churn(node: &mut OwnRecords, count: usize) {
    for job in 0..count {
        let owner = format!("_acme-challenge.job-{job:07}.z");
        node.apply(&set(&owner, Type::A, "192.0.2.1")).unwrap();
        node.apply(&delete(&owner)).unwrap();
    }
}

#[test]
fn a_marker_takes_at_most_200_bytes_and_is_out_of_the_way_of_queries() {
    let mut node = own_records("");
    let held = allocation_counter::measure(|| {
        churn(&mut node, 2_000);
        node.take_writes();
    });
    // The allocator's own header and rounding add about 16 bytes to each allocation.
    let each = (held.bytes_current + 16 * held.count_current) / 2_000;
    assert!(each <= 200, "{each} bytes");
    assert_eq!((node.markers(), node.catalog().read().changes.len()), (2_000, 0));
}

#[test]
fn a_marker_goes_after_its_time_but_a_delete_from_the_file_stays() {
    let mut node = own_records("a A 192.0.2.1\nb.a A 192.0.2.1");
    churn(&mut node, 3);
    ["a.z", "b.a.z"].into_iter().for_each(|owner| node.apply(&delete(owner)).unwrap());
    node.collect(days(1) / 2, DAY);
    assert_eq!(node.markers(), 3);
    node.collect(days(2), DAY);
    assert_eq!(node.markers(), 0);
    for node in [node.restarted(), node] {
        assert!(node.ask("a.z", Type::A).starts_with("NXDOMAIN"));
        assert!(node.catalog().read().changes.is_empty());
    }
}

#[test]
fn a_node_that_was_away_for_longer_brings_nothing_back_and_loses_nothing() {
    let mut ring = own_records("");
    ring.write(&ops(&[Add(1)]), writer(1)).unwrap();
    ring.write(&set("b.z", Type::A, "192.0.2.9"), writer(1)).unwrap();
    let mut away = ring.restarted();
    away.write(&ops(&[Add(2)]), writer(2)).unwrap();
    ring.write(&ops(&[Clear]), writer(1)).unwrap();
    ring.write(&delete("b.z"), writer(1)).unwrap();
    ring.collect(days(2), DAY);
    assert_eq!(ring.markers(), 0);

    let before = ring.restarted();
    ring.pull(&away);
    away.pull(&before);
    for node in [ring, away] {
        assert_eq!(addresses(&node), [2]);
        assert!(node.ask("b.z", Type::A).starts_with("NXDOMAIN"));
    }
}

#[test]
fn a_marker_stays_until_its_writes_count_as_seen() {
    let mut one = own_records("");
    let mut two = one.restarted();
    let added = one.write(&ops(&[Add(1)]), writer(1)).unwrap().items;
    let removed = one.write(&ops(&[Clear]), writer(1)).unwrap().items;
    two.merge(&removed, Seen::NOTHING, 0);
    two.collect(days(2), DAY);
    two.merge(&added, Seen::NOTHING, 0);
    assert_eq!((addresses(&two), two.markers()), (vec![], 1));
    two.pull(&one);
    two.collect(days(2), DAY);
    two.merge(&added, Seen::NOTHING, 0);
    assert_eq!((addresses(&two), two.markers()), (vec![], 0));
}

#[test]
fn changes_and_markers_go_with_their_zone_and_stay_away_when_it_returns() {
    for collects_first in [true, false] {
        let mut node = own_records("ns2 A 192.0.2.1");
        let before = node.item_count();
        churn(&mut node, 3);
        node.apply(&ops(&[Add(1)])).unwrap();
        node.apply(&delete("ns2.z")).unwrap();
        let mut away = node.restarted();
        node.apply(&Edit::DeleteZone(name("z"))).unwrap();
        if collects_first {
            node.collect(0, DAY);
            assert_eq!(node.item_count(), before + 1, "only the count for the serial is left");
        }
        let mut node = node.restarted();
        node.load_as(&format!("{HEAD}ns2 A 192.0.2.1"), LoadedBy::Import { force: false }).unwrap();
        node.pull(&away);
        away.pull(&node);
        for node in [node.restarted(), node, away] {
            assert!(
                addresses(&node).is_empty() && node.ask("ns2.z", Type::A).contains("192.0.2.1")
            );
        }
    }
}

#[test]
fn a_marker_from_format_1_goes_after_thirty_days_and_one_for_a_record_from_it_stays() {
    let mut old = own_records("");
    churn(&mut old, 1);
    old.apply(&ops(&[Add(1)])).unwrap();
    let mut node = super::upgrading::upgraded(&old);
    let away = node.restarted();
    node.write(&ops(&[Clear]), writer(1)).unwrap();
    node.collect(days(29), DAY);
    assert_eq!(node.markers(), 2);
    node.collect(days(31), DAY);
    node.merge(&away.all_items(), away.seen(), days(31));
    assert_eq!((addresses(&node), node.markers()), (vec![], 1));
}
