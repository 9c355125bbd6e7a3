use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};

use super::*;

fn file(serial: u32, body: &str) -> String {
    HEAD.replace(" 10 ", &format!(" {serial} ")) + body
}

fn address(ledger: &Ledger, owner: &str) -> String {
    ledger.ask(owner, Type::A).rsplit([' ', '.']).next().unwrap().into()
}

fn pull(ledger: &mut Ledger, from: &Ledger, rng: &mut Xoshiro256PlusPlus) {
    let mut items: Vec<_> = from.items.iter().cloned().collect();
    let contents = from
        .catalog()
        .read()
        .zones
        .values()
        .filter_map(|zone| zone.content.clone())
        .collect::<Vec<_>>();
    contents.iter().for_each(|content| ledger.stage_content(content));
    items.shuffle(rng);
    assert!(!ledger.merge(&items, 0).contains(&Merged::Incomplete));
}

#[test]
fn only_a_later_serial_or_force_replaces_a_file() {
    let mut ledger = ledger("a A 192.0.2.1");
    assert_eq!(ledger.load(&file(10, "a A 192.0.2.1 ; the same")), Err(Imported::Unchanged));
    assert_eq!(ledger.load(&file(10, "a A 192.0.2.2")), Err(Imported::SameSerial));
    assert_eq!(ledger.load_as(&file(9, "a A 192.0.2.2"), true, true), Err(Imported::Older(10)));
    ledger.load_as(&file(10, "a A 192.0.2.2"), true, true).unwrap();
    assert_eq!((address(&ledger, "a.z"), ledger.serial()), ("2".into(), 11));

    for serial in [2_000_000_000, 4_000_000_000, 5] {
        ledger.load(&file(serial, "")).unwrap();
    }
    assert_eq!(
        (ledger.load(&file(4_000_000_000, "")), ledger.serial()),
        (Err(Imported::Older(5)), 5)
    );
}

#[test]
fn a_change_stands_until_a_newer_file_changes_that_same_set() {
    let mut ledger = ledger("a A 192.0.2.1\nb A 192.0.2.1");
    ledger.apply(&set("a.z", Type::A, "192.0.2.7")).unwrap();
    ledger.apply(&set("b.z", Type::A, "192.0.2.7")).unwrap();
    assert_eq!(ledger.serial(), 12);
    ledger.load(&file(11, "a A 192.0.2.1\nb A 192.0.2.2")).unwrap();
    assert_eq!(
        (address(&ledger, "a.z"), address(&ledger, "b.z"), ledger.serial()),
        ("7".into(), "2".into(), 13)
    );
    ledger.load(&file(20, "a A 192.0.2.1\nb A 192.0.2.1")).unwrap();
    assert_eq!(
        (address(&ledger, "b.z"), ledger.serial()),
        ("1".into(), 20),
        "a void change stays void"
    );
}

#[test]
fn a_deleted_zone_takes_its_changes_with_it_and_needs_a_command_to_come_back() {
    let mut ledger = ledger("");
    ledger.apply(&set("a.z", Type::A, "192.0.2.7")).unwrap();
    ledger.apply(&Edit::DeleteZone(name("z"))).unwrap();
    assert_eq!(ledger.ask("a.z", Type::A), "-");
    assert_eq!(ledger.load(HEAD), Err(Imported::Deleted(10)));
    ledger.load_as(&file(3, ""), true, false).unwrap();
    assert!(ledger.ask("a.z", Type::A).starts_with("NXDOMAIN") && ledger.serial() == 3);
}

#[test]
fn a_one_record_edit_to_a_large_file_changes_a_few_kilobytes() {
    let large = |serial, last| {
        file(serial, &format!("$GENERATE 1-50000 h$ A 192.0.2.1\nh25000x A 192.0.2.{last}"))
    };
    let mut ledger = Ledger::default();
    ledger.load(&large(1, 1)).unwrap();
    let bytes = |writes: Writes| {
        writes
            .chunks
            .iter()
            .filter_map(|(_, chunk)| Some(chunk.as_ref()?.bytes().len()))
            .sum::<usize>()
    };
    assert!(bytes(ledger.take_writes()) > 1_000_000);
    ledger.load(&large(2, 2)).unwrap();
    assert!(bytes(ledger.take_writes()) < 20_000);
    assert_eq!(ledger.catalog().read().snapshot(&name("z")).unwrap().records().count(), 50_004);
}

#[test]
fn ledgers_that_have_seen_the_same_items_agree_in_whatever_order_they_came() {
    for seed in 0..300 {
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(seed);
        let mut ledgers = [(); 3].map(|()| Ledger::default());
        for step in 1..30 {
            let (writer, owner, last) = (
                rng.random_range(0..3),
                ["a.z", "b.z", "a.lan"][rng.random_range(0..3)],
                rng.random_range(1..3),
            );
            let edit = match rng.random_range(0..9) {
                0 | 1 => {
                    _ = ledgers[writer].load_as(
                        &file(rng.random_range(1..8), &format!("a A 192.0.2.{last}")),
                        rng.random(),
                        rng.random(),
                    );
                    continue;
                }
                2 | 3 => {
                    let [ledger, other] =
                        ledgers.get_disjoint_mut([writer, (writer + last) % 3]).unwrap();
                    pull(ledger, other, &mut rng);
                    continue;
                }
                4 if step % 3 == 0 => Edit::DeleteZone(name("z")),
                5 => delete(owner),
                6 => set(owner, Type::CNAME, "ns.z"),
                _ => set(owner, Type::A, &format!("192.0.2.{step}")),
            };
            let version = Version(ledgers[writer].next_version().0 + rng.random_range(0..3));
            let items = ledgers[writer]
                .plan(&edit, Writer { id: writer as u64, version })
                .unwrap_or_default();
            ledgers[writer].merge(&items, 0);
        }
        for (to, from) in [(0, 1), (0, 2), (1, 0), (2, 0)].repeat(2) {
            let [ledger, other] = ledgers.get_disjoint_mut([to, from]).unwrap();
            pull(ledger, other, &mut rng);
        }
        let state = |ledger: &Ledger| {
            let zone = ledger.catalog().read().snapshot(&name("z")).map(|zone| zone.to_text());
            // An export reads back, so no alias stands beside other data.
            zone.iter()
                .for_each(|text| assert_eq!(&Snapshot::of_file(content(text)).to_text(), text));
            (ledger.digest(Span::ALL), zone, ledger.ask("a.lan", Type::A))
        };
        let expected = state(&ledgers[0]);
        for ledger in &mut ledgers {
            let Writes { items, chunks } = ledger.take_writes();
            let stored = Ledger::restore(
                items.into_iter().filter_map(|(_, item)| item).collect(),
                chunks.into_iter().filter_map(|(_, chunk)| chunk).collect(),
            );
            assert_eq!(
                [state(ledger), state(&stored.unwrap())],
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
    let mut ledger = ledger("");
    ledger.apply(&set("c.z", Type::NS, "parent.test")).unwrap();
    ledger.load(&HEAD.replace("z.", "c.z.")).unwrap();
    ledger.apply(&set("c.z", Type::NS, "child.test")).unwrap();
    let export = |origin| ledger.catalog().read().snapshot(&name(origin)).unwrap().to_text();
    assert!(export("z").contains("parent.test") && !export("z").contains("child.test"));
    assert!(export("c.z").contains("child.test") && !export("c.z").contains("parent.test"));
}

#[test]
fn a_newer_file_wins_over_an_alias_and_a_delete_uncovers_nothing() {
    let mut ledger = ledger("");
    ledger.apply(&set("w.z", Type::CNAME, "ns.z")).unwrap();
    ledger.load(&file(11, "w A 192.0.2.9")).unwrap();
    assert_eq!(ledger.ask("w.z", Type::A), "NOERROR aa, w.z. 60 A 192.0.2.9");
    assert_eq!(ledger.catalog().read().list(&name("w.z"), 9).len(), 1);
    ledger.apply(&Edit::Delete { name: name("w.z"), rtype: Some(Type::A) }).unwrap();
    assert!(ledger.ask("w.z", Type::A).starts_with("NXDOMAIN"));
}

#[test]
fn an_override_that_a_zone_has_replaced_does_not_come_back() {
    let mut ledger = Ledger::default();
    for owner in ["filed.z", "deleted.z"] {
        ledger.apply(&set(owner, Type::A, "192.0.2.5")).unwrap();
    }
    ledger.load(&file(1, "filed A 192.0.2.6")).unwrap();
    ledger.apply(&delete("deleted.z")).unwrap();
    ledger.load(&file(2, "")).unwrap();
    let both = |ledger: &Ledger| ["filed.z", "deleted.z"].map(|owner| ledger.ask(owner, Type::A));
    assert!(both(&ledger).iter().all(|reply| reply.starts_with("NXDOMAIN")));
    (0..2).for_each(|_| ledger.apply(&Edit::DeleteZone(name("z"))).unwrap());
    assert_eq!(both(&ledger), ["-", "-"]);
}

#[test]
fn a_newcomer_with_a_newer_file_does_not_lower_the_served_serial() {
    let (mut ring, mut newcomer) = (ledger(""), Ledger::default());
    for last in 1..5 {
        ring.load_as(&file(10, &format!("a A 192.0.2.{last}")), true, true).unwrap();
    }
    newcomer.load(&file(11, "")).unwrap();
    let rng = &mut Xoshiro256PlusPlus::seed_from_u64(1);
    assert_eq!(ring.serial(), 14);
    pull(&mut ring, &newcomer, rng);
    pull(&mut newcomer, &ring, rng);
    assert_eq!([ring.serial(), newcomer.serial()], [15, 15]);
}
