//! The record of changes, and taking them back.

use std::collections::BTreeSet;

use rand::rngs::Xoshiro256PlusPlus as Rng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::core::replication::Version;
use crate::core::zones::tests::{HEAD, content, delete, set};
use crate::core::zones::{Edit, EntryKey, WriteId, WriteKind, Writer, split, text};
use crate::dns::Type;
use crate::util::time::Time;

impl Replica {
    fn changes(&self) -> Vec<Change> {
        ChangeLog::of(&self.own, 0).changes().collect()
    }

    fn last(&self) -> ChangeId {
        self.changes().last().unwrap().id
    }

    fn undo(&mut self, id: ChangeId) -> Result<(), String> {
        self.apply(Batch::undo("test", id)).map(drop).map_err(|error| error.cause)
    }

    fn edit_as(&mut self, edit: &Edit, writer: Writer) {
        if let Ok(written) = self.own.write(edit, writer) {
            let by = Signature { who: "test".into(), node: "n".into() };
            ConfigStore::record_edit(&mut self.own, written.effects, by, writer);
        }
        self.settle();
        self.own.clear_stage();
    }

    /// A line for each rule and record that is served, and for the zone.
    fn served(&self) -> BTreeSet<String> {
        let line = |it: crate::core::zones::Listed| match it.record.rtype {
            Type::SOA => "the zone".into(),
            rtype => {
                format!("{} {rtype} {}", it.record.name, text::format_data(rtype, &it.record.data))
            }
        };
        self.own
            .catalog()
            .read()
            .list(&Name::root(), usize::MAX)
            .into_iter()
            .map(line)
            .chain(self.rules())
            .collect()
    }

    fn served_serial(&self) -> Option<u32> {
        self.own.catalog().read().zone_summaries().first().map(|zone| zone.serial)
    }

    fn change_something(&mut self, rng: &mut Rng, serial: u32) {
        let owner = *["a.z", "b.z", "c.z", "a.lan"].choose(rng).unwrap();
        let address = |rng: &mut Rng| format!("192.0.2.{}", rng.random_range(1..4));
        let batch = match rng.random_range(0..9) {
            0 | 1 => return self.edit_as(&set(owner, Type::A, &address(rng)), writer(1)),
            2 => return self.edit_as(&delete(owner), writer(1)),
            3 if rng.random() => {
                batch().records(delete(owner)).records(set(owner, Type::CNAME, "elsewhere."))
            }
            3 => batch().records(delete(owner)).records(set(owner, Type::TXT, "t")),
            4 => batch()
                .put(&rule(owner, *[Ruling::Block, Ruling::Allow].choose(rng).unwrap()))
                .unwrap(),
            5 => batch().delete(rule(owner, Ruling::Block).key()).records(delete("b.z")),
            6 => batch().delete_zone(name("z")),
            _ => {
                let mut file = HEAD.replace(" 10 ", &format!(" {serial} "));
                for label in ["a", "b"] {
                    file.extend(
                        rng.random_bool(0.6).then(|| format!("{label} A {}\n", address(rng))),
                    );
                }
                batch().import(content(&file), rng.random())
            }
        };
        _ = self.apply(batch);
        self.own.clear_stage();
    }
}

/// Each change, with what was served before and after it.
fn history(node: &mut Replica, rng: &mut Rng) -> Vec<(ChangeId, [BTreeSet<String>; 2])> {
    let mut history = Vec::new();
    for serial in 20..36 {
        let (before, count) = (node.served(), node.changes().len());
        node.change_something(rng, serial);
        if node.changes().len() > count {
            history.push((node.last(), [before, node.served()]));
        } else {
            assert_eq!(node.served(), before, "a change has gone unrecorded");
        }
    }
    history
}

#[test]
fn taking_changes_back_from_the_last_passes_through_every_earlier_state() {
    for seed in 0..300 {
        let (rng, mut node) = (&mut Rng::seed_from_u64(seed), Replica::numbered(1));
        let history = history(&mut node, rng);
        let mut other = Replica::numbered(2);
        other.join(&mut node);
        let mut other = other.restarted();
        for (id, [before, after]) in history.into_iter().rev() {
            let (serial, result) = (other.served_serial(), other.undo(id));
            other.own.clear_stage();
            assert!(result.is_ok() || before == after, "seed {seed}: {result:?}");
            assert_eq!(other.served(), before, "seed {seed}");
            assert!(
                serial.zip(other.served_serial()).is_none_or(|(old, new)| new >= old),
                "seed {seed}"
            );
        }
    }
}

#[test]
fn an_undo_touches_only_what_its_change_did_and_otherwise_nothing() {
    let mut outcomes = [0, 0];
    for seed in 0..1_000 {
        let (rng, mut node) = (&mut Rng::seed_from_u64(seed), Replica::numbered(1));
        let (id, [before, after]) = history(&mut node, rng).choose(rng).unwrap().clone();
        let (now, result) = (node.served(), node.undo(id));
        let later = node.served();
        outcomes[usize::from(result.is_ok())] += 1;
        let seed = format!("{seed}: {before:?} became {after:?}, and {now:?} became {later:?}");
        assert!(result.is_ok() || later == now, "seed {seed}");
        assert!(
            now.difference(&later).all(|lost| after.contains(lost) && !before.contains(lost)),
            "seed {seed}"
        );
        assert!(
            later.difference(&now).all(|new| before.contains(new) && !after.contains(new)),
            "seed {seed}"
        );
        assert!(
            result.is_err() || before.difference(&after).all(|it| later.contains(it)),
            "seed {seed}"
        );
    }
    assert!(outcomes.iter().all(|count| *count > 100), "{outcomes:?}");
}

#[test]
fn a_flood_of_updates_displaces_only_updates_and_leaves_no_markers() {
    let mut node = Replica::numbered(1);
    node.apply(batch().put(&rule("ads.example", Ruling::Block)).unwrap()).unwrap();
    let mut id = WriteId::of_new_writer(0, b"dhcp").of_kind(WriteKind::Update);
    let revision = (node.store.revision(), node.own.batch_revision());
    for number in 0..2_100 {
        id.sequence += 1;
        node.edit_as(&set("pc.lan", Type::TXT, &format!("n{number}")), Writer { id, ..writer(1) });
    }
    let summaries = Vec::from_iter(node.changes().iter().map(Change::summary));
    assert_eq!(
        (summaries.len(), &*summaries[0]),
        (2_001, "added the rule `block ads.example.` for all clients")
    );
    assert!(
        summaries[1].contains("\"n99\"") && summaries[1].contains("by pc.lan TXT \"n100\""),
        "{}",
        summaries[1]
    );
    assert!(node.own.all_items().len() < 2_010);
    assert_eq!((node.store.revision(), node.own.batch_revision()), revision);
}

#[test]
fn changes_on_both_sides_of_a_partition_are_all_kept_and_logged_once() {
    let [mut one, mut two] = [1, 2].map(Replica::numbered);
    for (node, name) in [(&mut one, "one.example"), (&mut two, "two.example")] {
        node.apply(batch().put(&rule(name, Ruling::Block)).unwrap()).unwrap();
    }
    one.join(&mut two);
    assert_eq!(
        Vec::from_iter(two.changes().into_iter().map(|it| it.by.node)),
        ["node-1", "node-2"]
    );
    assert_eq!((one.store.take_new_changes().len(), one.notices().len()), (2, 0));
    assert!(one.restarted().store.take_new_changes().is_empty());
    two.undo(two.changes()[0].id).unwrap();
    assert_eq!(two.rules(), ["block two.example."]);
}

#[test]
fn a_change_goes_after_half_a_year_but_not_for_a_clock_that_is_wrong_for_a_while() {
    let mut node = Replica::numbered(1);
    let day = |days: u64| days * 86_400 * 1_000_000;
    let at = |days| Writer { time: Version::at(day(days), crate::core::ring::Id(1)), ..writer(1) };
    node.edit_as(&set("old.lan", Type::TXT, "t"), at(1));
    assert_eq!(
        [180, 182].map(|days| ChangeLog::of(&node.own, day(days)).changes().count()),
        [1, 0]
    );
    node.edit_as(&set("new.lan", Type::TXT, "t"), at(182));
    let stored = [(0, 2), (1, 900), (2, 4), (3, 190), (4, 191)].map(|(running, reads)| {
        node.store.expire_changes(&mut node.own, Time::from_micros(day(running)), day(reads));
        node.changes().len()
    });
    assert_eq!(stored, [2, 2, 2, 2, 1]);
}

#[test]
fn what_is_kept_for_undoing_is_bounded_and_the_earliest_goes_first() {
    let (mut node, mut removals) = (Replica::numbered(1), Vec::new());
    for number in 0..5 {
        let list = Definition::new(format!("list-{number}"), Location::File("f".into()));
        let mut bytes = vec![0u8; 12 << 20];
        bytes
            .chunks_mut(1_000)
            .zip(0u32..)
            .for_each(|(part, at)| part[..4].copy_from_slice(&(8 * at + number).to_be_bytes()));
        let document = Document::new(name("d"), &[split(&bytes)]);
        node.apply(batch().put_with(&list, Some(document)).unwrap()).unwrap();
        node.apply(batch().delete(list.key())).unwrap();
        removals.push(node.last());
    }
    node.own.clear_stage();
    assert!(node.undo(removals[1]).unwrap_err().contains("does not have the content"));
    node.undo(removals[3]).unwrap();
    assert_eq!(node.configuration().all::<Definition>().count(), 1);
}

#[test]
fn an_undo_deletes_a_credential_but_restores_none_and_keeps_no_trace_of_one() {
    let mut node = Replica::numbered(1);
    let secret = *b"a secret of some length";
    let key = UpdateKey {
        name: name("k"),
        algorithm: "hmac-sha256".into(),
        secret: secret.into(),
        scope: Scope::default(),
    };
    let keys = |node: &Replica| node.configuration().all::<UpdateKey>().count();
    node.apply(batch().put(&key).unwrap()).unwrap();
    node.undo(node.last()).unwrap();
    assert!(keys(&node) == 0 && node.undo(node.last()).unwrap_err().contains("no undo restores"));

    node.apply(batch().put(&key).unwrap().put(&rule("a.example", Ruling::Block)).unwrap()).unwrap();
    let both: [EntryKey; 2] = [key.key(), rule("a.example", Ruling::Block).key()];
    node.apply(both.into_iter().fold(batch(), Batch::delete)).unwrap();
    node.undo(node.last()).unwrap();
    assert_eq!((keys(&node), node.rules().len()), (0, 1));
    assert!(
        node.own
            .all_items()
            .iter()
            .all(|it| !it.encode().windows(secret.len()).any(|it| it == secret))
    );
}

fn refusal_after(steps: impl IntoIterator<Item = Batch>, undone: usize) -> String {
    let mut node = Replica::numbered(1);
    steps.into_iter().for_each(|batch| drop(node.apply(batch).unwrap()));
    let (id, served) = (node.changes()[undone].id, node.served());
    let refusal = node.undo(id).unwrap_err();
    assert_eq!(node.served(), served);
    refusal
}

#[test]
fn an_undo_hides_no_later_record_and_overwrites_no_later_change_with_the_same_result() {
    let load = |serial: u32, records: &str| {
        batch().import(content(&(HEAD.replace(" 10 ", &format!(" {serial} ")) + records)), false)
    };
    let (web, alias) =
        ("web A 192.0.2.1\n", || batch().records(set("web.z", Type::CNAME, "elsewhere.")));
    let drop_zone = |origin| batch().delete_zone(name(origin));
    assert!(refusal_after([load(1, web), load(2, ""), alias()], 1).contains("web.z CNAME"));
    assert!(refusal_after([load(1, web), drop_zone("z"), alias()], 1).contains("web.z CNAME"));
    assert!(
        refusal_after([load(1, web), drop_zone("z"), load(7, web)], 0).contains("the later change")
    );

    let child = "$ORIGIN s.z.\n@ 60 SOA ns admin 1 1 1 1 1\n NS ns\n";
    let child = text::parse(child.as_bytes(), "s.z".as_ref(), None, &mut |_| Err(String::new()))
        .unwrap()
        .content;
    let in_parent = batch().records(set("new.s.z", Type::A, "192.0.2.7"));
    assert!(
        refusal_after([load(1, ""), batch().import(child, false), drop_zone("s.z"), in_parent], 2)
            .contains("new.s.z A")
    );

    let of_group = |rtype, data: &[u8]| {
        GroupRecords::new("g".into(), name("a.lan"), rtype, 60, vec![data.into()])
    };
    let (alias, address) = (of_group(Type::CNAME, b"\x01b\0"), of_group(Type::A, &[10, 0, 0, 1]));
    let first = batch().put(&Group::new("g".into(), [])).unwrap().put(&alias).unwrap();
    assert!(
        refusal_after([first, batch().delete(alias.key()), batch().put(&address).unwrap()], 1)
            .contains("stand alone")
    );
}

#[test]
fn whoever_changes_the_most_displaces_their_own_changes() {
    let mut node = Replica::numbered(1);
    node.apply(batch().put(&rule("first.example", Ruling::Block)).unwrap()).unwrap();
    for until in 1..2_100 {
        node.apply(Batch::by("script").put(&Pause { group: None, from: 0, until }).unwrap())
            .unwrap();
    }
    let changes = node.changes();
    assert_eq!(
        (changes.len(), &*changes[0].by.who, &*changes[1].by.who),
        (2_000, "test", "script")
    );
}

#[test]
fn a_lists_former_rules_come_back_although_its_new_source_has_been_downloaded_again() {
    let mut node = Replica::numbered(1);
    let list = |url: &str| Definition::new("l".into(), Location::Url(format!("http://{url}/")));
    let with_text = |batch: Batch, url, text: &[u8]| {
        batch
            .put_with(&ListText::of(&list(url)), Some(Document::new(name("d"), &[split(text)])))
            .unwrap()
    };
    let text = |node: &Replica| {
        node.configuration().all::<ListText>().map(|(_, value)| value.content).next()
    };
    node.apply(with_text(batch().put(&list("one")).unwrap(), "one", b"1")).unwrap();
    let first = text(&node);
    node.apply(with_text(batch().put(&list("two")).unwrap(), "two", b"2")).unwrap();
    node.apply(with_text(Batch::unrecorded("a download"), "two", b"3")).unwrap();
    node.undo(node.last()).unwrap();
    assert_eq!(text(&node), first);
}
