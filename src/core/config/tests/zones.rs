//! Zones that are loaded and deleted on nodes that do not know of each other.

use rand::rngs::Xoshiro256PlusPlus as Rng;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::core::zones::tests::{HEAD, content, delete, set};
use crate::core::zones::{Content, Edit, Imported, LoadedBy};
use crate::dns::Type;

fn file(serial: u32) -> Content {
    content(&format!("{}f A 192.0.2.1\n", HEAD.replace(" 10 ", &format!(" {serial} "))))
}

impl Replica {
    fn import(&mut self, serial: u32) {
        self.apply(batch().import(file(serial), false)).unwrap();
    }

    fn load(&mut self, serial: u32) -> Imported {
        let verdict = self.store.load_zone(&mut self.own, &file(serial), "n", next_version());
        self.settle();
        verdict
    }

    fn delete_zone(&mut self) {
        self.apply(batch().delete_zone(name("z"))).unwrap();
    }

    fn edit(&mut self, edit: &Edit) {
        self.own.write(edit, writer(self.number)).unwrap();
    }

    fn serial(&self) -> Option<u32> {
        self.own.catalog().read().zone_summaries().first().map(|zone| zone.file_serial)
    }

    fn has(&self, qname: &str) -> bool {
        self.own.ask(qname, Type::A).contains("192.0.2")
    }
}

#[test]
fn a_deletion_does_not_take_another_rings_zone_or_its_records() {
    for variant in 0..16 {
        let [is_from_flag, is_earlier, was_migrated] = [1, 2, 4].map(|bit| variant & bit != 0);
        let [mut deleter, mut other] = [1, 2].map(Replica::numbered);
        let load =
            |node: &mut Replica| if is_from_flag { _ = node.load(5) } else { node.import(5) };
        deleter.import(900);
        deleter.edit(&set("old.z", Type::A, "192.0.2.2"));
        if is_earlier {
            load(&mut other);
        }
        deleter.delete_zone();
        deleter.collect_markers();
        if !is_earlier {
            load(&mut other);
        }
        other.edit(&set("new.z", Type::A, "192.0.2.3"));
        if was_migrated {
            other = other.without_entries();
        }
        if variant >= 8 {
            deleter = deleter.without_entries();
        }
        deleter.join(&mut other);
        for node in [&deleter, &other, &other.restarted(), &other.without_entries()] {
            assert_eq!(
                (node.serial(), node.has("new.z"), node.has("old.z")),
                (Some(5), true, false),
                "{variant}"
            );
        }
        let notice = "the deletion of the zone z. has given way to a file with serial 5 that it had not seen";
        assert_eq!([deleter.notices(), other.logged.clone()], [[notice]; 2]);

        deleter.delete_zone();
        deleter.join(&mut other);
        assert_eq!(other.serial(), None);
    }
}

#[test]
fn a_deletion_holds_against_every_file_that_it_has_seen() {
    let mut ring = Replica::numbered(1);
    ring.import(1);
    let mut away = Replica::with(2, ring.own.restarted());
    let mut upgraded = ring.without_entries();
    ring.import(2);
    ring.delete_zone();
    let mut fresh = Replica::numbered(3);
    assert_eq!((fresh.load(2), ring.load(2)), (Imported::Replaced, Imported::Deleted(2)));
    for node in [&mut away, &mut upgraded, &mut fresh] {
        ring.join(node);
        assert_eq!((node.serial(), ring.notices()), (None, vec![]));
    }
}

#[test]
fn a_deletion_holds_against_leftovers_from_before_the_migration_or_from_long_ago() {
    for history in 0..3 {
        let mut ring = Replica::numbered(1);
        ring.load(1);
        let mut leftover = Replica::with(2, ring.own.restarted());
        match history {
            0 => {
                ring.delete_zone();
                ring = ring.without_entries();
            }
            1 => {
                ring.import(2);
                ring = ring.without_entries();
                assert_eq!(ring.load(1), Imported::Older(2));
                ring.delete_zone();
            }
            _ => {
                (2..300).for_each(|serial| ring.import(serial));
                ring.delete_zone();
            }
        }
        if history < 2 {
            leftover = Replica::numbered(2);
            leftover.load(1);
        }
        ring.join(&mut leftover);
        assert_eq!(leftover.serial(), None, "{history}");
    }
}

#[test]
fn a_later_file_outlasts_a_deletion_that_takes_the_changes_which_it_had_seen() {
    let [mut one, mut two] = [1, 2].map(Replica::numbered);
    one.import(1);
    one.edit(&set("seen.z", Type::A, "192.0.2.8"));
    one.join(&mut two);
    one.delete_zone();
    two.import(2);
    two.edit(&set("unseen.z", Type::A, "192.0.2.9"));
    one.join(&mut two);
    assert_eq!((one.serial(), one.has("seen.z"), one.has("unseen.z")), (Some(2), false, true));
    assert!(matches!(&two.notices()[..], [it] if it.contains("given way to a file with serial 2")));
    two.import(3);
    assert!(two.notices().is_empty());
}

#[test]
fn an_older_node_can_replace_and_delete_a_zone() {
    let mut node = Replica::numbered(1);
    node.import(1);
    let mut older = node.as_older();
    older.load_content(&file(2), LoadedBy::ZoneFlag).unwrap();
    node.pull(&older);
    assert_eq!(
        (node.serial(), node.own.entry(&ZoneFile::key_for(&name("z"))).values().len()),
        (Some(2), 1)
    );
    older.apply(&Edit::DeleteZone(name("z"))).unwrap();
    node.pull(&older);
    assert_eq!((node.serial(), node.notices()), (None, vec![]));
}

#[test]
fn what_gives_way_to_another_file_or_to_a_deletion_is_reported() {
    let [mut one, mut two] = [1, 2].map(Replica::numbered);
    one.import(7);
    two.import(3);
    one.join(&mut two);
    let notices = two.notices();
    assert!(
        notices[0].starts_with("the file with serial 3 for the zone z. (written by test on node-2"),
        "{notices:?}"
    );

    two.edit(&set("unseen.z", Type::A, "192.0.2.9"));
    one.delete_zone();
    for (mut node, from) in [(one.restarted(), &two), (two.restarted(), &one)] {
        node.pull(&from.own);
        assert!(
            node.serial().is_none() && node.notices()[0].contains("had not seen have gone with it")
        );
    }
}

#[test]
fn a_forced_import_serves_all_of_its_file_again_in_one_write() {
    let mut node = Replica::numbered(1);
    node.import(1);
    node.edit(&delete("f.z"));
    node.edit(&set("f.z", Type::CNAME, "elsewhere."));
    node.edit(&set("kept.z", Type::A, "192.0.2.2"));
    assert_eq!(node.apply(batch().import(file(1), false)).unwrap().changed, 0);
    assert_eq!(node.apply(batch().import(file(1), true)).unwrap().changed, 2);
    assert!(node.has("f.z") && node.has("kept.z"));
}

/// The model knows which imports each import and deletion had seen.
#[test]
fn nodes_agree_on_a_file_that_no_write_has_seen_whenever_there_is_one() {
    for seed in 0..300 {
        let mut rng = Rng::seed_from_u64(seed);
        let mut nodes = [0, 1, 2].map(Replica::numbered);
        let (mut imported, mut removed) = (Vec::new(), Vec::new());
        let mut known = [(); 3].map(|()| Vec::<u32>::new());
        for step in 0..16 {
            let (at, other) = (rng.random_range(0..3), rng.random_range(0..3));
            let serial = rng.random_range(0..50) * 100 + step;
            let was_served = nodes[at].serial().is_some();
            let has_written = match rng.random_range(0..5) {
                0 => nodes[at].apply(batch().delete_zone(name("z"))).is_ok() && was_served,
                1 => nodes[at].apply(batch().import(file(serial), false)).is_ok(),
                2 => nodes[at].load(serial) == Imported::Replaced,
                _ => {
                    let from = nodes[other].own.restarted();
                    nodes[at].pull(&from);
                    known[at] = [&known[at][..], &known[other]].concat();
                    false
                }
            };
            if has_written {
                removed.extend(known[at].clone());
                imported.extend(nodes[at].serial());
                known[at].extend(nodes[at].serial());
            }
        }
        let [first, rest @ ..] = &mut nodes;
        (0..2).for_each(|_| rest.iter_mut().for_each(|node| first.join(node)));
        imported.retain(|serial| !removed.contains(serial));
        let served = first.serial();
        assert!(
            served.map_or(imported.is_empty(), |it| imported.contains(&it)),
            "seed {seed}: {served:?} of {imported:?}"
        );
    }
}
