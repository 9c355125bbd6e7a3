use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};

use super::*;

fn file(serial: u32, body: &str) -> String {
    HEAD.replace(" 10 ", &format!(" {serial} ")) + body
}

fn address(own_records: &OwnRecords, owner: &str) -> String {
    own_records.ask(owner, Type::A).rsplit([' ', '.']).next().unwrap().into()
}

fn pull(own_records: &mut OwnRecords, from: &OwnRecords, rng: &mut Xoshiro256PlusPlus) {
    let mut items = from.all_items();
    items.shuffle(rng);
    own_records.pull_items(from, &items);
}

#[test]
fn only_a_later_serial_or_force_replaces_a_file() {
    let mut own_records = own_records("a A 192.0.2.1");
    assert_eq!(own_records.load(&file(10, "a A 192.0.2.1 ; the same")), Err(Imported::Unchanged));
    assert_eq!(own_records.load(&file(10, "a A 192.0.2.2")), Err(Imported::SameSerial));
    assert_eq!(
        own_records.load_as(&file(9, "a A 192.0.2.2"), LoadedBy::Import { force: true }),
        Err(Imported::Older(10))
    );
    own_records.load_as(&file(10, "a A 192.0.2.2"), LoadedBy::Import { force: true }).unwrap();
    assert_eq!((address(&own_records, "a.z"), own_records.serial()), ("2".into(), 11));

    for serial in [2_000_000_000, 4_000_000_000, 5] {
        own_records.load(&file(serial, "")).unwrap();
    }
    assert_eq!(
        (own_records.load(&file(4_000_000_000, "")), own_records.serial()),
        (Err(Imported::Older(5)), 5)
    );
}

#[test]
fn a_change_stands_until_a_newer_file_changes_that_same_set() {
    let mut own_records = own_records("a A 192.0.2.1\nb A 192.0.2.1");
    own_records.apply(&set("a.z", Type::A, "192.0.2.7")).unwrap();
    own_records.apply(&set("b.z", Type::A, "192.0.2.7")).unwrap();
    assert_eq!(own_records.serial(), 12);
    own_records.load(&file(11, "a A 192.0.2.1\nb A 192.0.2.2")).unwrap();
    assert_eq!(
        (address(&own_records, "a.z"), address(&own_records, "b.z"), own_records.serial()),
        ("7".into(), "2".into(), 13)
    );
    own_records.load(&file(20, "a A 192.0.2.1\nb A 192.0.2.1")).unwrap();
    assert_eq!(
        (address(&own_records, "b.z"), own_records.serial()),
        ("1".into(), 20),
        "a void change stays void"
    );
}

#[test]
fn a_deleted_zone_takes_its_changes_with_it_and_needs_a_command_to_come_back() {
    let mut own_records = own_records("");
    own_records.apply(&set("a.z", Type::A, "192.0.2.7")).unwrap();
    own_records.apply(&Edit::DeleteZone(name("z"))).unwrap();
    assert_eq!(own_records.ask("a.z", Type::A), "-");
    assert_eq!(own_records.load(HEAD), Err(Imported::Deleted(10)));
    own_records.load_as(&file(3, ""), LoadedBy::Import { force: false }).unwrap();
    assert!(own_records.ask("a.z", Type::A).starts_with("NXDOMAIN") && own_records.serial() == 3);
}

#[test]
fn a_one_record_edit_to_a_large_file_changes_a_few_kilobytes() {
    let large = |serial, last| {
        file(serial, &format!("$GENERATE 1-50000 h$ A 192.0.2.1\nh25000x A 192.0.2.{last}"))
    };
    let mut own_records = OwnRecords::default();
    own_records.load(&large(1, 1)).unwrap();
    let bytes = |writes: Writes| {
        writes
            .chunks
            .iter()
            .filter_map(|(_, chunk)| Some(chunk.as_ref()?.bytes().len()))
            .sum::<usize>()
    };
    assert!(bytes(own_records.take_writes()) > 1_000_000);
    own_records.load(&large(2, 2)).unwrap();
    assert!(bytes(own_records.take_writes()) < 20_000);
    assert_eq!(
        own_records.catalog().read().snapshot(&name("z")).unwrap().records().count(),
        50_004
    );
}

#[test]
fn nodes_that_have_seen_the_same_items_agree_in_whatever_order_they_came() {
    for seed in 0..300 {
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(seed);
        let mut nodes = [(); 3].map(|()| OwnRecords::default());
        for step in 1..30 {
            let writer = rng.random_range(0..3);
            let owner = ["a.z", "b.z", "a.lan"][rng.random_range(0..3)];
            let last = rng.random_range(1..3);
            let edit = match rng.random_range(0..9) {
                0 | 1 => {
                    _ = nodes[writer].load_as(
                        &file(rng.random_range(1..8), &format!("a A 192.0.2.{last}")),
                        if rng.random() {
                            LoadedBy::Import { force: rng.random() }
                        } else {
                            LoadedBy::ZoneFlag
                        },
                    );
                    continue;
                }
                2 | 3 => {
                    let [own_records, other] =
                        nodes.get_disjoint_mut([writer, (writer + last) % 3]).unwrap();
                    pull(own_records, other, &mut rng);
                    continue;
                }
                4 if step % 3 == 0 => Edit::DeleteZone(name("z")),
                5 => delete(owner),
                6 => set(owner, Type::CNAME, "ns.z"),
                _ => set(owner, Type::A, &format!("192.0.2.{step}")),
            };
            _ = nodes[writer].write(&edit, super::writer(writer));
            if rng.random_bool(0.2) {
                nodes[writer].collect(0, std::time::Duration::ZERO);
            }
        }
        for (to, from) in [(0, 1), (0, 2), (1, 0), (2, 0)].repeat(3) {
            let [own_records, other] = nodes.get_disjoint_mut([to, from]).unwrap();
            pull(own_records, other, &mut rng);
            own_records.collect(0, std::time::Duration::MAX);
        }
        let state = |own_records: &OwnRecords| {
            let zone = own_records.catalog().read().snapshot(&name("z")).map(|zone| zone.to_text());
            // An export reads back, so no alias stands beside other data.
            zone.iter()
                .for_each(|text| assert_eq!(&Snapshot::of_file(content(text)).to_text(), text));
            (own_records.digest(Span::ALL), zone, own_records.ask("a.lan", Type::A))
        };
        let expected = state(&nodes[0]);
        for own_records in &mut nodes {
            let Writes { items, chunks, .. } = own_records.take_writes();
            let stored = OwnRecords::restore(
                &mut items.into_iter().filter_map(|(_, item)| item),
                chunks.into_iter().filter_map(|(_, chunk)| chunk).collect(),
                own_records.seen().clone(),
            );
            assert_eq!(
                [state(own_records), state(&stored.0)],
                [expected.clone(), expected.clone()],
                "seed {seed}"
            );
        }
    }
}

#[test]
fn paths_sort_canonically_and_give_their_names_back() {
    let ordered = [
        "example",
        "a.example",
        "yljkjljk.a.example",
        "z.a.example",
        "z.example",
        "\\000.z.example",
        "\\001.z.example",
        "*.z.example",
        "\\200.z.example",
    ];
    let paths = ordered.map(|text| path::of(name(text).wire()));
    assert!(paths.is_sorted());
    assert_eq!(paths.map(|path| path::name(&path).unwrap()), ordered.map(name));
}

#[test]
fn parent_and_child_each_keep_their_changes_at_a_delegation() {
    let mut own_records = own_records("");
    own_records.apply(&set("c.z", Type::NS, "parent.test")).unwrap();
    own_records.load(&HEAD.replace("z.", "c.z.")).unwrap();
    own_records.apply(&set("c.z", Type::NS, "child.test")).unwrap();
    let export = |origin| own_records.catalog().read().snapshot(&name(origin)).unwrap().to_text();
    assert!(export("z").contains("parent.test") && !export("z").contains("child.test"));
    assert!(export("c.z").contains("child.test") && !export("c.z").contains("parent.test"));
}

#[test]
fn a_newer_file_wins_over_an_alias_and_a_delete_uncovers_nothing() {
    let mut own_records = own_records("");
    own_records.apply(&set("w.z", Type::CNAME, "ns.z")).unwrap();
    own_records.load(&file(11, "w A 192.0.2.9")).unwrap();
    assert_eq!(own_records.ask("w.z", Type::A), "NOERROR aa, w.z. 60 A 192.0.2.9");
    assert_eq!(own_records.catalog().read().list(&name("w.z"), 9).len(), 1);
    own_records.apply(&Edit::Delete { name: name("w.z"), rtype: Some(Type::A) }).unwrap();
    assert!(own_records.ask("w.z", Type::A).starts_with("NXDOMAIN"));
}

#[test]
fn an_override_that_a_zone_has_replaced_does_not_come_back() {
    let mut own_records = OwnRecords::default();
    for owner in ["filed.z", "deleted.z"] {
        own_records.apply(&set(owner, Type::A, "192.0.2.5")).unwrap();
    }
    own_records.load(&file(1, "filed A 192.0.2.6")).unwrap();
    own_records.apply(&delete("deleted.z")).unwrap();
    own_records.load(&file(2, "")).unwrap();
    let both = |own_records: &OwnRecords| {
        ["filed.z", "deleted.z"].map(|owner| own_records.ask(owner, Type::A))
    };
    assert!(both(&own_records).iter().all(|reply| reply.starts_with("NXDOMAIN")));
    (0..2).for_each(|_| own_records.apply(&Edit::DeleteZone(name("z"))).unwrap());
    assert_eq!(both(&own_records), ["-", "-"]);
}

#[test]
fn a_newcomer_with_a_newer_file_does_not_lower_the_served_serial() {
    let mut ring = own_records("");
    let mut newcomer = OwnRecords::default();
    for last in 1..5 {
        ring.load_as(&file(10, &format!("a A 192.0.2.{last}")), LoadedBy::Import { force: true })
            .unwrap();
    }
    newcomer.load(&file(11, "")).unwrap();
    let rng = &mut Xoshiro256PlusPlus::seed_from_u64(1);
    assert_eq!(ring.serial(), 14);
    pull(&mut ring, &newcomer, rng);
    pull(&mut newcomer, &ring, rng);
    assert_eq!([ring.serial(), newcomer.serial()], [15, 15]);
}
