//! A ring that has a node of the release before, which writes only mirrors.

use super::*;
use crate::core::config::documents::{by_position, name_for};
use crate::core::zones::{EntryKey, Rank, Writer};

/// Writes or deletes the record of an entry as that release does.
fn write_record(older: &mut OwnRecords, key: &EntryKey, record: Option<&[u8]>) {
    let writer: Writer = writer(7);
    let items =
        Vec::from_iter(older.write_mirror_set(name_for(key).unwrap(), |_| false, record, writer));
    older.merge(&items, Seen::NOTHING, 0);
    older.note_own_write(&items, writer.id);
}

fn write_document(older: &mut OwnRecords, key: &EntryKey, document: Option<Document>) {
    older.stage_all(document.iter().flat_map(|it| &it.chunks));
    let version =
        older.write_mirror_zone(name_for(key).unwrap(), document.map(|it| it.root), next_version());
    let mut version = version.unwrap();
    version.rank = Rank { serial: version.rank.serial + 1, ..Rank::default() };
    older.merge(&[Item::ZoneVersion(version)], Seen::NOTHING, 0);
}

#[test]
fn an_older_node_replaces_and_deletes_what_a_newer_one_wrote_even_once_its_marker_is_gone() {
    let mut node = Replica::numbered(1);
    let [a, b] = ["a.example", "b.example"].map(|it| rule(it, Ruling::Block));
    node.apply(batch().put(&a).unwrap().put(&b).unwrap()).unwrap();
    let mut older = node.as_older();
    write_record(
        &mut older,
        &a.key(),
        Some(&by_position(&(2u8, &a.name, None::<String>, Ruling::Allow))),
    );
    write_record(&mut older, &b.key(), None);
    older.collect(0, Duration::ZERO);
    assert_eq!(older.markers(), 0);
    node.pull(&older);
    assert_eq!((node.rules(), node.notices()), (vec!["allow a.example.".into()], vec![]));

    node.apply(batch().delete(a.key())).unwrap();
    older.pull_as_older(&node.own);
    assert!(Replica::with(9, older.restarted()).rules().is_empty());
}

#[test]
fn a_value_that_came_by_way_of_an_older_node_is_completed_by_its_entry() {
    let [mut one, mut two] = [1, 2].map(Replica::numbered);
    let head = HostsHead {
        node: NodeName { id: crate::core::ring::Id(1), name: "n".into() },
        files: Vec::new(),
        domain: Some(name("lan")),
    };
    let document =
        document_for(&head.key(), &Head::<()>::Hosts(head.node.clone(), Vec::new()), Vec::new());
    let written = batch().put_with(&head, Some(document)).unwrap().put(&rule("a", Ruling::Block));
    one.apply(written.unwrap()).unwrap();
    let state = |node: &Replica| {
        let stored = node.configuration();
        let domains = Vec::from_iter(stored.with_outranked::<HostsHead>().map(|it| it.0.domain));
        (domains, Vec::from_iter(stored.with_outranked::<Rule>().map(|it| it.1.who.clone())))
    };
    let mut older = one.as_older();
    two.pull(&older);
    assert_eq!(state(&two), (vec![None], vec![String::new()]));
    one.join(&mut two);
    assert_eq!(state(&two), (vec![Some(name("lan"))], vec!["test".into()]));

    write_document(&mut older, &head.key(), None);
    two.pull(&older);
    assert!(state(&two).0.is_empty() && two.notices().is_empty());
}

#[test]
fn nodes_that_migrate_apart_agree_and_migrating_again_changes_nothing() {
    let mut first = Replica::numbered(1);
    let zone = crate::core::zones::tests::content(crate::core::zones::tests::HEAD);
    first.apply(batch().put(&rule("a", Ruling::Block)).unwrap().import(zone, false)).unwrap();
    let (mut one, two) = (first.without_entries(), first.without_entries());
    assert_eq!(
        (one.own.entries().len(), one.own.digest(Span::ALL)),
        (2, two.own.digest(Span::ALL))
    );
    assert!(!one.own.take_writes().items.is_empty() && one.restarted().own.is_saved());
}

fn text_from(source: &str) -> (Definition, Document) {
    let list = Definition::new("ads".into(), Location::File(source.into()));
    let head = Head::List((&list.name, &list.location));
    let document = document_for(&ListText::key_for("ads"), &head, vec![vec![source.as_bytes()]]);
    (list, document)
}

fn add_as_older(older: &mut OwnRecords, source: &str) {
    let (list, document) = text_from(source);
    write_document(older, &ListText::key_for("ads"), Some(document));
    let record = by_position(&(0u8, &list.name, &list.location, &list.groups, list.interval));
    write_record(older, &list.key(), Some(&record));
}

/// The source of each list that has a text from that source.
fn whole_lists(node: &Replica) -> Vec<String> {
    let stored = node.configuration();
    let has_text = |list: &Definition| {
        stored
            .with_outranked::<ListText>()
            .any(|(it, _)| it.list == list.name && it.source == list.location)
    };
    let lists = stored.all::<Definition>().map(|(list, _)| list).filter(has_text);
    sorted(lists.map(|list| list.location.to_string()).collect())
}

#[test]
fn a_list_that_an_older_node_adds_keeps_its_text_whatever_newer_nodes_write_meanwhile() {
    for is_first in [true, false] {
        let (mut node, mut older) = (Replica::numbered(1), OwnRecords::default());
        for step in 0..3 {
            if step == if is_first { 0 } else { 2 } {
                add_as_older(&mut older, "/old");
            } else {
                let (list, document) = text_from("/new");
                let batch = batch().put_with(&list, Some(document.clone())).unwrap();
                node.apply(batch.put_with(&ListText::of(&list), Some(document)).unwrap()).unwrap();
            }
        }
        older.pull_as_older(&node.own);
        node.pull(&older);
        assert_eq!(whole_lists(&node), ["/new", "/old"]);
    }
}

#[test]
fn two_migrated_rings_keep_their_lists_of_one_name_unless_they_had_met_before() {
    let mut older = OwnRecords::default();
    add_as_older(&mut older, "/one");
    let (list, document) = text_from("/two");
    let mut other = Replica::numbered(2);
    let both = batch().put(&list).unwrap().put_with(&ListText::of(&list), Some(document));
    other.apply(both.unwrap()).unwrap();
    let mut one = Replica::with(1, older.restarted());
    one.join(&mut other.without_entries());
    assert_eq!(whole_lists(&one), ["/one", "/two"]);

    older.pull_as_older(&other.own);
    assert_eq!(Replica::with(1, older.restarted()).configuration().all::<Definition>().count(), 1);
}

#[test]
fn each_version_of_a_mirrored_document_has_a_higher_served_serial() {
    let mut node = Replica::numbered(1);
    let serials = ["/a", "/b", "/c"].map(|source| {
        let (list, document) = text_from(source);
        let text = ListText::of(&list);
        node.apply(Batch::automatic("test").put_with(&text, Some(document)).unwrap()).unwrap();
        node.own.zone_version(&name_for(&text.key()).unwrap()).unwrap().serial_base
    });
    assert_eq!(serials, [0, 1, 2]);
}

#[test]
fn an_older_node_changes_a_groups_prefixes_and_leaves_its_devices_and_safe_search() {
    let group = |members: &str| Group {
        has_safe_search: true,
        ..Group::parse("kids".into(), &[members.into()]).unwrap()
    };
    let [mut one, mut two] = [1, 2].map(Replica::numbered);
    assert_eq!(one.apply(batch().put(&group("10.0.0.1,tablet.lan")).unwrap()).unwrap().changed, 1);
    let rewrite = |node: &mut Replica| {
        let mut older = node.as_older();
        let prefixes = group("10.0.0.2").prefixes;
        write_record(
            &mut older,
            &Group::key_for("kids"),
            Some(&by_position(&(3u8, "kids", prefixes))),
        );
        node.pull(&older);
    };
    rewrite(&mut one);
    one.join(&mut two);
    for node in [&one, &two] {
        assert_eq!(node.configuration().groups(), [group("10.0.0.2,tablet.lan")]);
    }

    one.apply(batch().delete(Group::key_for("kids"))).unwrap();
    let mut older = two.as_older();
    write_record(&mut older, &Group::key_for("kids"), None);
    two.pull(&older);
    for node in [&mut one, &mut two] {
        rewrite(node);
        assert_eq!(
            node.configuration().groups(),
            [Group { has_safe_search: false, ..group("10.0.0.2") }]
        );
    }
}
