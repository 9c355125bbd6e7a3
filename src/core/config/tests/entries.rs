use std::collections::{BTreeMap, BTreeSet};

use rand::rngs::Xoshiro256PlusPlus as Rng;
use rand::{RngExt, SeedableRng};
use serde::{Deserialize, Serialize};

use super::*;
use crate::core::zones::tests::{HEAD, content, set};
use crate::core::zones::{EntryKey, Label, Value};
use crate::dns::Type;

/// A group as a later release might have it.
#[derive(Serialize, Deserialize)]
struct LaterGroup {
    name: String,
    prefixes: Vec<(std::net::IpAddr, u8)>,
    devices: Vec<String>,
}

impl Kind for LaterGroup {
    const NAME: &'static str = Group::NAME;

    fn key(&self) -> EntryKey {
        Group::key_for(&self.name)
    }

    fn describe(&self) -> String {
        self.name.clone()
    }
}

/// A kind that this release does not have.
#[derive(Serialize, Deserialize)]
struct Token(String);

impl Kind for Token {
    const NAME: &'static str = "token";
    const LIMIT: usize = 2;
    const IS_SECRET: bool = true;

    fn key(&self) -> EntryKey {
        EntryKey::new(Self::NAME, &self.0.as_bytes()[..1])
    }

    fn describe(&self) -> String {
        self.0.clone()
    }
}

fn group(name: &str) -> Group {
    Group::parse(name.into(), &["192.0.2.0/24".into()]).unwrap()
}

#[test]
fn a_field_from_a_later_release_is_kept_when_this_one_reads_and_rewrites_the_entry() {
    let (mut later, mut node) = (Replica::numbered(1), Replica::numbered(2));
    let devices = vec!["tablet".to_owned()];
    later
        .apply(
            batch()
                .put(&LaterGroup { name: "kids".into(), prefixes: Vec::new(), devices })
                .unwrap(),
        )
        .unwrap();
    later.join(&mut node);
    let mut node = node.restarted();
    assert_eq!(node.configuration().all::<Group>().count(), 1);
    node.apply(batch().put(&group("kids")).unwrap()).unwrap();
    later.join(&mut node);
    let read = later.configuration().all::<LaterGroup>().next().unwrap().0;
    assert_eq!((read.prefixes, read.devices), (group("kids").prefixes, vec!["tablet".into()]));
}

#[test]
fn an_unknown_kind_is_kept_and_reported_and_a_secret_is_in_no_text_or_mirror() {
    let (mut one, mut two) = (Replica::numbered(1), Replica::numbered(2));
    one.apply(batch().put(&Token("a-hunter2".into())).unwrap()).unwrap();
    two.apply(batch().put(&Token("a-hunter3".into())).unwrap()).unwrap();
    one.join(&mut two);
    let node = one.restarted();
    assert_eq!(node.configuration().all::<Token>().next().unwrap().0.0, "a-hunter3");
    let (notices, unreadable) = (node.notices(), node.configuration().unreadable());
    assert!(
        notices[0].contains("an entry of the kind `token` (written by test on node-1"),
        "{notices:?}"
    );
    assert!(unreadable[0].contains("1 setting of the kind `token`"), "{unreadable:?}");
    let shown = format!("{notices:?} {unreadable:?} {:?} {:?}", one.logged, node.own.all_items());
    assert!(!shown.contains("hunter") && !shown.contains("104, 117, 110"), "{shown}");
    assert_eq!(
        (node.as_older().item_count(), node.own.catalog().read().list(&Name::root(), 9).len()),
        (0, 0)
    );
}

#[test]
fn a_batch_with_one_fault_changes_nothing() {
    let mut node = Replica::default();
    let whole = |last: &str| {
        let for_kids = Rule { group: Some("kids".into()), ..rule("ads.example", Ruling::Block) };
        let batch =
            batch().put(&for_kids).unwrap().put(&group(last)).unwrap().import(content(HEAD), false);
        batch.records(set("a.z", Type::A, "192.0.2.1"))
    };
    let error = node.apply(whole("guests")).unwrap_err();
    assert_eq!((error.kind, error.field), (ErrorKind::NotFound, Some("group")));
    let clash = whole("kids").records(set("ns.z", Type::CNAME, "a.z."));
    assert_eq!(node.apply(clash).unwrap_err().kind, ErrorKind::Conflict);
    assert_eq!(node.own.item_count(), 0);

    let items = node.apply(whole("kids")).unwrap().items;
    assert_eq!(node.own.ask("a.z", Type::A), "NOERROR aa, a.z. 5 A 192.0.2.1");
    let mut peer = Replica::numbered(1);
    assert_eq!(peer.merge(&OwnRecords::default(), &items, Seen::NOTHING), Merged::Incomplete);
    assert_eq!(peer.own.item_count(), 0);
    assert_eq!(peer.merge(&node.own, &items, Seen::NOTHING), Merged::Taken);
    assert_eq!(peer.own.digest(Span::ALL), node.own.digest(Span::ALL));
}

#[test]
fn a_limit_stops_a_new_entry_but_not_a_replacement() {
    let mut node = Replica::default();
    let mut put =
        |text: &str| node.apply(batch().put(&Token(text.into())).unwrap()).err().map(|it| it.cause);
    let refusal = "the ring can have 2 tokens, which is the limit; remove some first";
    assert_eq!([put("a"), put("b"), put("c"), put("a2")], [None, None, Some(refusal.into()), None]);
}

#[test]
fn a_write_says_who_made_it_and_a_loss_is_told_once_on_every_node_until_it_is_settled() {
    let [mut one, mut two, mut three] = [1, 2, 3].map(Replica::numbered);
    let first =
        one.apply(Batch::by("ann").put(&rule("a.example", Ruling::Block)).unwrap()).unwrap();
    two.apply(Batch::by("bob").put(&rule("a.example", Ruling::Allow)).unwrap()).unwrap();
    assert_eq!(two.merge(&one.own, &first.items, Seen::NOTHING), Merged::Outranked);
    one.join(&mut two);
    three.join(&mut two);
    let notice = "the rule `block a.example.` for all clients (written by ann on node-1 at 1970-01-01T00:00:00Z) \
        has given way to the rule `allow a.example.` for all clients (written by bob on node-2 at 1970-01-01T00:00:00Z)";
    for node in [&one, &two, &three] {
        assert_eq!((node.notices(), &node.logged), (vec![notice.into()], &vec![notice.into()]));
    }
    assert!(
        one.restarted().logged.is_empty() && recent_notices(&one.own, 86_500_000_000).is_empty()
    );
    one.apply(batch().put(&rule("a.example", Ruling::Allow)).unwrap()).unwrap();
    assert!(one.notices().is_empty());
}

#[test]
fn records_that_give_way_are_reported_up_to_a_limit_and_logged_beyond_it() {
    let [mut one, mut two] = [1, 2].map(Replica::numbered);
    for (node, address) in [(&mut one, "192.0.2.1"), (&mut two, "192.0.2.2")] {
        let sets = (0..210).map(|number| set(&format!("h{number}.lan"), Type::A, address));
        node.apply(sets.fold(batch(), Batch::records)).unwrap();
    }
    one.pull(&two.own);
    assert_eq!((one.notices().len(), one.logged.len()), (200, 210));
    let notice = "h7.lan. A 192.0.2.1 has given way to another write to that name";
    assert!(one.logged.iter().any(|it| it == notice), "{:?}", one.logged[0]);
}

#[test]
fn a_deletion_or_a_record_beside_a_cname_that_gives_way_is_reported() {
    let [mut one, mut two] = [1, 2].map(Replica::numbered);
    let blocked = rule("a.example", Ruling::Block);
    one.apply(batch().put(&blocked).unwrap()).unwrap();
    one.join(&mut two);
    one.apply(batch().delete(blocked.key()).records(set("x.lan", Type::A, "192.0.2.1"))).unwrap();
    two.apply(batch().put(&blocked).unwrap().records(set("x.lan", Type::CNAME, "y."))).unwrap();
    one.join(&mut two);
    let notices = sorted(one.notices());
    assert!(
        notices[0].starts_with("a deletion has given way to the rule `block a.example.`"),
        "{notices:?}"
    );
    assert_eq!(notices[1..], ["x.lan. A 192.0.2.1 has given way to another write to that name"]);
}

/// The model knows which puts each write had seen. Nodes trade broadcasts and whole comparisons in any
/// order, collect markers and restart, and one of them runs the release before for a while.
#[test]
fn a_value_stays_exactly_until_a_write_that_had_seen_it_removes_it() {
    for seed in 0..300 {
        let mut rng = Rng::seed_from_u64(seed);
        let mut nodes = [0, 1, 2, 3].map(Replica::numbered);
        let mut older = OwnRecords::default();
        let (mut sent, mut puts, mut removed) = (Vec::new(), BTreeMap::new(), BTreeSet::new());
        let key = Group::key_for("g");
        for step in 0..30 {
            let (at, other) = (rng.random_range(0..4), rng.random_range(0..4));
            let from = nodes[other].own.restarted();
            let node = &mut nodes[at];
            match rng.random_range(0..9) {
                choice @ 0..3 => {
                    removed.extend(node.own.entry(&key).values().iter().map(|it| it.id));
                    let value = Group {
                        name: "g".into(),
                        prefixes: vec![([10, 0, 0, step].into(), 32)],
                        ..Group::default()
                    };
                    let batch = if choice == 0 {
                        batch().delete(key.clone())
                    } else {
                        batch().put(&value).unwrap()
                    };
                    sent.push(node.apply(batch).unwrap().items);
                    puts.extend(node.own.entry(&key).in_force().map(|it| (it.id, step)));
                }
                3 if !sent.is_empty() => {
                    _ = node.merge(&from, &sent[rng.random_range(0..sent.len())], Seen::NOTHING)
                }
                4 => node.collect_markers(),
                5 => *node = node.restarted(),
                6 => older.pull_as_older(&from),
                7 => node.pull(&older),
                _ => node.pull(&from),
            }
        }
        let [first, rest @ ..] = &mut nodes;
        (0..2).for_each(|_| rest.iter_mut().for_each(|node| first.join(node)));
        older.pull_as_older(&first.own);
        puts.retain(|id, _| !removed.contains(id));
        let expected = puts.values().max().map(|step| vec![([10, 0, 0, *step].into(), 32)]);
        for node in nodes.iter().chain([&Replica::with(9, older.restarted())]) {
            assert_eq!(
                node.configuration().all::<Group>().next().map(|it| it.0.prefixes),
                expected,
                "seed {seed}"
            );
            assert_eq!(node.own.entry(&key).values().len(), puts.len(), "seed {seed}");
        }
    }
}

/// A renamed field, or a new one without a default, would make stored entries unreadable.
#[test]
fn an_entry_of_each_kind_from_format_3_is_read() {
    let mut kinds = BTreeSet::new();
    for line in include_str!("../../../../tests/pinned/entries-3.txt").lines() {
        let [kind, body, meaning] = line.splitn(3, ' ').collect::<Vec<_>>()[..] else {
            panic!("{line}")
        };
        let value =
            Value::new(Label::derived(writer(0).id, next_version()), &hex::decode(body).unwrap());
        assert_eq!(
            (kinds::kind_named(&kind.replace('_', " ")).unwrap().describe)(&value).as_deref(),
            Some(meaning)
        );
        kinds.insert(kind);
    }
    assert_eq!(kinds.len(), 25);
}
