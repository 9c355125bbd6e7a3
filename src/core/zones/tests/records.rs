//! How writes to one record set on different nodes combine.

use std::time::Duration;

use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{RngExt, SeedableRng};

use super::*;
use crate::dns::{CLASS_ANY, CLASS_IN, CLASS_NONE};

#[derive(Clone, Copy, Debug)]
pub(super) enum Op {
    Add(u8),
    Remove(u8),
    Clear,
}
use Op::*;

fn update(owner: &str, rtype: Type, records: &[(u16, u16, Vec<u8>)]) -> Edit {
    let mut message = [0, 0x2800, 1, 0, records.len() as u16, 0].map(u16::to_be_bytes).concat();
    message.extend(b"\x01z\0\0\x06\0\x01");
    for (class, ttl, data) in records {
        message.extend(name(owner).wire());
        message
            .extend([rtype.0, *class, 0, *ttl, data.len() as u16].map(u16::to_be_bytes).concat());
        message.extend(data);
    }
    Edit::Update(Update::read(&message, b"").unwrap())
}

/// An update to the addresses of `a.z`, each given by its last byte.
pub(super) fn ops(ops: &[Op]) -> Edit {
    let record = |op: &Op| match *op {
        Add(last) => (CLASS_IN, 60, vec![192, 0, 2, last]),
        Remove(last) => (CLASS_NONE, 0, vec![192, 0, 2, last]),
        Clear => (CLASS_ANY, 0, Vec::new()),
    };
    update("a.z", Type::A, &Vec::from_iter(ops.iter().map(record)))
}

pub(super) fn addresses(node: &OwnRecords) -> Vec<u8> {
    let own = node.catalog().read().lookup(name("a.z").wire(), Type::A, false).unwrap();
    own.sections.answers.iter().map(|record| record.data[3]).collect()
}

/// Two nodes start alike, and make their edits in turn without hearing of each other. Returns the
/// first once both have everything.
fn apart(body: &str, earlier: &[Edit], later: &[Edit]) -> OwnRecords {
    let mut one = own_records(body);
    let mut two = one.restarted();
    earlier.iter().for_each(|edit| drop(one.write(edit, writer(1)).unwrap()));
    later.iter().for_each(|edit| drop(two.write(edit, writer(2)).unwrap()));
    let before = one.restarted();
    one.pull(&two);
    two.pull(&before);
    assert_eq!(one.digest(Span::ALL), two.digest(Span::ALL), "the order of merging matters");
    one
}

#[test]
fn concurrent_writes_to_a_set_of_the_file_combine_record_by_record() {
    let cases: [(&[Op], &[Op], &[u8]); 9] = [
        (&[Add(3)], &[Add(4)], &[1, 2, 3, 4]),
        (&[Remove(1)], &[Add(4)], &[2, 4]),
        (&[Remove(1)], &[Remove(2)], &[]),
        // A write removes only what it has seen.
        (&[Add(3)], &[Clear], &[3]),
        (&[Add(1)], &[Remove(1)], &[1, 2]),
        (&[Add(3)], &[Clear, Add(4)], &[3, 4]),
        (&[Clear, Add(3)], &[Clear], &[3]),
        // Of two replacements, the later wins whole.
        (&[Clear, Add(3), Add(5)], &[Clear, Add(4)], &[4]),
        (&[Clear, Add(3), Add(4)], &[Clear, Add(4), Add(5)], &[4, 5]),
    ];
    for (earlier, later, expected) in cases {
        let merged = apart("a A 192.0.2.1\n A 192.0.2.2", &[ops(earlier)], &[ops(later)]);
        assert_eq!(addresses(&merged), expected, "{earlier:?}, then {later:?}");
    }
}

#[test]
fn a_replacement_still_wins_whole_after_its_record_is_added_again() {
    let later = [ops(&[Clear, Add(2)]), ops(&[Add(2)]), ops(&[Add(2)])];
    assert_eq!(addresses(&apart("", &[ops(&[Clear, Add(1)])], &later)), [2]);
}

#[test]
fn adding_a_record_again_raises_the_serial_only_if_it_may_undo_a_delete_elsewhere() {
    let mut one = own_records("a A 192.0.2.1");
    one.write(&ops(&[Add(1)]), writer(1)).unwrap();
    assert_eq!(one.serial(), 10);
    let mut two = one.restarted();
    one.write(&ops(&[Remove(1)]), writer(1)).unwrap();
    two.write(&ops(&[Add(1)]), Writer { is_apart: true, ..writer(2) }).unwrap();
    let without = one.serial();
    one.pull(&two);
    assert!(addresses(&one) == [1] && one.serial() > without);
}

#[test]
fn concurrent_deletes_take_effect_on_a_set_that_is_older_than_its_zone() {
    let cases: [(Op, Op, &[u8]); 3] =
        [(Remove(1), Remove(2), &[]), (Remove(1), Add(3), &[2, 3]), (Clear, Remove(2), &[])];
    for (first, second, expected) in cases {
        let mut one = OwnRecords::default();
        let data = [1, 2].map(|last| [192, 0, 2, last].into()).into();
        one.apply(&Edit::Set { name: name("a.z"), rtype: Type::A, ttl: 60, data }).unwrap();
        one.load(HEAD).unwrap();
        let [mut two, mut third] = [one.restarted(), one.restarted()];
        one.write(&ops(&[first]), writer(1)).unwrap();
        two.write(&ops(&[second]), writer(2)).unwrap();
        third.pull(&two);
        assert_eq!(addresses(&third), addresses(&two));
        one.pull(&two);
        assert_eq!(addresses(&one), expected, "{first:?} and {second:?}");
    }
}

#[test]
fn the_later_alias_wins_and_deleting_it_does_not_uncover_the_other() {
    let alias =
        |target: &str| update("a.z", Type::CNAME, &[(CLASS_IN, 60, name(target).wire().into())]);
    let mut merged = apart("", &[alias("one.test")], &[alias("two.test")]);
    assert_eq!(merged.ask("a.z", Type::CNAME), "NOERROR aa, a.z. 60 CNAME two.test.");
    let remove = update("a.z", Type::CNAME, &[(CLASS_NONE, 0, name("two.test").wire().into())]);
    merged.apply(&remove).unwrap();
    assert!(merged.ask("a.z", Type::CNAME).starts_with("NXDOMAIN"));
}

#[test]
fn a_zone_keeps_name_servers_when_two_nodes_each_delete_one_of_its_two() {
    let remove = |host: &str| update("z", Type::NS, &[(CLASS_NONE, 0, name(host).wire().into())]);
    let merged = apart("@ NS other", &[remove("ns.z")], &[remove("other.z")]);
    assert!(merged.ask("z", Type::NS).contains("NS ns.z."));
}

#[test]
fn a_set_that_concurrent_adds_made_too_large_is_kept_whole_and_can_shrink() {
    let text = |letter: u8, class, ttl| {
        (class, ttl, [[255].as_slice(), &[letter; 255]].concat().repeat(125))
    };
    let add = |letter| update("a.z", Type::TXT, &[text(letter, CLASS_IN, 60)]);
    let mut merged = apart("", &[add(b'a')], &[add(b'b')]);
    let answered = |node: &OwnRecords| node.ask("a.z", Type::TXT).matches("a.z. 60 TXT").count();
    let exported = merged.catalog().read().snapshot(&name("z")).unwrap().to_text();
    assert_eq!([answered(&merged), exported.matches("TXT").count()], [1, 2]);
    assert_eq!(merged.apply(&add(b'c')), Err(Rcode::REFUSED));
    merged.apply(&update("a.z", Type::TXT, &[text(b'a', CLASS_NONE, 0)])).unwrap();
    assert!(merged.ask("a.z", Type::TXT).contains("bbb"));
}

#[test]
fn a_write_from_a_clock_far_ahead_does_not_order_the_writes_that_have_seen_it() {
    let mut one = own_records("");
    let ahead = Writer { time: Version(1 << 62), ..writer(3) };
    one.write(&ops(&[Clear, Add(1)]), ahead).unwrap();
    let mut two = one.restarted();
    for last in [2, 3, 4] {
        one.write(&ops(&[Clear, Add(last)]), writer(1)).unwrap();
    }
    two.write(&ops(&[Clear, Add(5)]), writer(2)).unwrap();
    one.pull(&two);
    assert_eq!(addresses(&one), [5]);
}

/// The model knows which adds each delete had seen. Nodes trade broadcasts and whole comparisons
/// in any order, collect markers at any time, and restart.
#[test]
fn a_record_stays_exactly_until_a_write_that_had_seen_it_removes_it() {
    for seed in 0..400 {
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(seed);
        let body = if seed % 2 == 0 { "a A 192.0.2.0" } else { "" };
        let first = own_records(body);
        let mut nodes = [(); 4].map(|()| first.restarted());
        let mut expected = addresses(&first);
        let mut broadcasts = Vec::new();
        for step in 1..60 {
            let at = rng.random_range(0..4);
            let served = addresses(&nodes[at]);
            let op = match (rng.random_range(0..12), served.choose(&mut rng)) {
                (0..3, _) => Add(step),
                (3 | 4, Some(last)) => Remove(*last),
                (5, _) => Clear,
                (6 | 7, _) => {
                    let [node, other] =
                        nodes.get_disjoint_mut([at, (at + rng.random_range(1..4)) % 4]).unwrap();
                    node.pull(other);
                    continue;
                }
                (8, _) => {
                    nodes[at].collect(0, Duration::ZERO);
                    nodes[at] = nodes[at].restarted();
                    continue;
                }
                _ => {
                    broadcasts.shuffle(&mut rng);
                    broadcasts
                        .iter()
                        .take(2)
                        .for_each(|items: &Vec<_>| drop(nodes[at].merge(items, Seen::NOTHING, 0)));
                    continue;
                }
            };
            match op {
                Add(last) => expected.push(last),
                Remove(last) => expected.retain(|held| *held != last),
                Clear => expected.retain(|held| !served.contains(held)),
            }
            let writer = writer(at + 4 * usize::from(step / 15));
            broadcasts.push(nodes[at].write(&ops(&[op]), writer).unwrap().items);
        }
        for (to, from) in [(0, 1), (0, 2), (0, 3), (1, 0), (2, 0), (3, 0)].repeat(2) {
            let [node, other] = nodes.get_disjoint_mut([to, from]).unwrap();
            node.pull(other);
        }
        for node in &nodes {
            assert_eq!(addresses(node), expected, "seed {seed}");
            assert_eq!(node.digest(Span::ALL), nodes[0].digest(Span::ALL), "seed {seed}");
        }
    }
}
