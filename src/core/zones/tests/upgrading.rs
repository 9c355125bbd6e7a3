//! Records that were written or stored in data format 1, once every node has been upgraded.

use std::time::Duration;

use super::records::Op::*;
use super::records::{addresses, ops};
use super::*;

const DAY: u64 = 86_400_000_000;

/// A node that has stored these records in format 1, and has then been upgraded.
pub(super) fn upgraded(from: &OwnRecords) -> OwnRecords {
    let mut rows = from.all_items().into_iter().map(|item| Item::from_row(&item.encode()).unwrap());
    OwnRecords::restore(&mut rows, content(HEAD).chunks().cloned().collect(), Seen::default()).0
}

#[test]
fn a_record_from_format_1_outlasts_an_add_that_never_saw_it_but_not_a_replacement() {
    for (edit, expected) in [(ops(&[Add(2)]), &[1, 2][..]), (ops(&[Clear, Add(2)]), &[2])] {
        let mut old = own_records("");
        let mut missed = upgraded(&old);
        old.apply(&ops(&[Add(1)])).unwrap();
        let mut holder = upgraded(&old);
        missed.write(&edit, writer(1)).unwrap();
        let before = holder.restarted();
        holder.pull(&missed);
        missed.pull(&before);
        assert_eq!([addresses(&holder), addresses(&missed)], [expected; 2]);
    }
}

#[test]
fn a_record_that_a_node_stored_in_format_1_stays_deleted_when_that_node_returns() {
    let mut ring = own_records("");
    ring.write(&ops(&[Add(1)]), writer(1)).unwrap();
    ring.adopt_seen(&vec![WriteId::format_1_until(DAY)].into());
    let mut away = upgraded(&ring);
    ring.write(&ops(&[Remove(1)]), writer(1)).unwrap();
    ring.collect(2 * DAY, Duration::ZERO);
    let before = ring.restarted();
    ring.pull(&away);
    away.pull(&before);
    assert!(addresses(&ring).is_empty() && addresses(&away).is_empty());
}

#[test]
fn changes_from_format_1_do_not_return_with_their_zone() {
    let mut old = own_records("");
    old.apply(&ops(&[Add(1)])).unwrap();
    let [mut ring, away] = [upgraded(&old), upgraded(&old)];
    ring.apply(&Edit::DeleteZone(name("z"))).unwrap();
    ring.collect(2 * DAY, Duration::ZERO);
    let mut never_imported = ring.restarted();
    ring.load_as(HEAD, LoadedBy::Import { force: false }).unwrap();
    ring.pull(&away);
    assert!(addresses(&ring).is_empty());
    never_imported.collect(31 * DAY, Duration::ZERO);
    assert_eq!(never_imported.markers(), 0);
}
