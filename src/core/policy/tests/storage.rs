use std::collections::BTreeSet;

use rand::rngs::Xoshiro256PlusPlus as Rng;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::core::policy::table::Table;
use crate::core::zones::tests::content;
use crate::dns::Type;

/// Short labels from few letters, so that many names are prefixes or ancestors of others.
fn random_name(rng: &mut Rng) -> String {
    let label = |rng: &mut Rng| -> String {
        let len = if rng.random_bool(0.01) { 63 } else { rng.random_range(1..5) };
        (0..len).map(|_| char::from(b"az0-_"[rng.random_range(0..5)])).collect()
    };
    let labels = Vec::from_iter((0..rng.random_range(1..4)).map(|_| label(rng)));
    format!("{}.test", labels.join("."))
}

fn hosts_file(names: &BTreeSet<String>) -> String {
    names.iter().map(|name| format!("0.0.0.0 {name}\n")).collect()
}

#[test]
fn a_list_blocks_exactly_its_names_through_any_series_of_updates() {
    let mut rng = Rng::seed_from_u64(1);
    let all = Vec::from_iter((0..3_000).map(|_| random_name(&mut rng)));
    let mut names = BTreeSet::from_iter(all[..2_000].iter().cloned());
    let mut policies = Policies::default();
    for round in 0..90 {
        // Most updates are small, and flip the same few names back and forth.
        let (count, among) = if round % 40 == 39 { (400, all.len()) } else { (round % 4, 30) };
        for _ in 0..count {
            let name = &all[rng.random_range(0..among)];
            _ = names.remove(name) || names.insert(name.clone());
        }
        policies.add("list", &hosts_file(&names), &[]);
        for name in all.iter().take(if round % 10 == 0 { all.len() } else { 40 }) {
            assert_eq!(policies.blocks_for(ANYONE, name), names.contains(name), "{name}");
        }
    }
}

#[test]
fn an_update_stores_only_its_difference_and_survives_a_restart() {
    let mut rng = Rng::seed_from_u64(2);
    let mut fresh = || format!("{:x}.example", rng.random::<u64>());
    let mut names = BTreeSet::from_iter((0..20_000).map(|_| fresh()));
    let mut policies = Policies::default();
    let whole = policies.add("list", &hosts_file(&names), &[]);
    assert!(whole < 13 * names.len(), "{whole}");
    for _ in 0..3 {
        let gone = Vec::from_iter(names.iter().step_by(200).cloned());
        names.retain(|name| !gone.contains(name));
        names.extend((0..100).map(|_| fresh()));
        let difference = policies.add("list", &hosts_file(&names), &[]);
        assert!(difference < whole / 50, "{difference}");
        policies = Policies { node: policies.node.restarted(), ..Policies::default() };
        policies.compile();
        policies
            .expect(&Vec::from_iter(names.iter().step_by(7).cloned()).join(" "), &gone.join(" "));
    }
}

#[test]
fn a_damaged_table_can_be_searched_and_walked() {
    let mut rng = Rng::seed_from_u64(3);
    let names = BTreeSet::from_iter((0..200).map(|_| random_name(&mut rng)));
    let sound = parse_list(hosts_file(&names).into()).unwrap().names;
    let mut unharmed = 0;
    for _ in 0..2_000 {
        let mut part = sound.parts()[0].to_vec();
        let at = rng.random_range(0..part.len());
        part[at] = rng.random();
        let damaged = Table::new(vec![part]);
        sound.join(&damaged, |key, rules, _| {
            unharmed += usize::from(rules.is_some() && damaged.get(key) == rules);
            rules
        });
    }
    assert!((1_000 * names.len()..2_000 * names.len()).contains(&unharmed));
}

#[test]
fn the_policy_is_hidden_from_queries_and_lists_and_outlives_a_zone_above_it() {
    let mut policies = Policies::default();
    let zone = content("$ORIGIN invalid.\n@ 5 SOA ns admin 1 1 1 1 1\n NS ns\n");
    let origin = zone.origin.clone();
    policies.apply(Batch::by("test").import(zone, false));
    policies.add("list", "ads.example", &[]);
    {
        let catalog = policies.node.own.catalog().read();
        let hidden = &policies.node.mirrors().1[0].0;
        let reply = catalog.lookup(hidden.wire(), Type::ANY, false).unwrap();
        assert!(reply.sections.answers.is_empty() && catalog.snapshot(hidden).is_none());
        assert_eq!(catalog.list(&Name::root(), 100).len(), 2);
        assert_eq!(Vec::from_iter(catalog.serials()), [(&origin, 1)]);
    }
    policies.apply(Batch::by("test").delete_zone(origin));
    policies.expect("ads.example", "");
}

/// The release before reads these bytes, and they are in its users' data directories.
#[test]
fn the_mirrors_have_the_forms_of_the_release_before() {
    let mut policies =
        Policies::with_list("a.example\n@@||b.example^\n||c*.example^\n/^d/\nx##y\n");
    let group = Some("g".to_owned());
    let addr = "192.0.2.1".parse().unwrap();
    let (checked, error) = (Some(1), Some("e".into()));
    policies.put(&Download { list: "l".into(), source: None, checked, error, retry_at: Some(9) });
    policies.put(&Rule::new(name("r"), group.clone(), Ruling::Allow));
    policies.put(&Group { name: "g".into(), prefixes: vec![(addr, 32)], ..Group::default() });
    policies.put(&Pause { group, from: 2, until: 3 });
    policies.put(&crate::core::pools::PoolDefinition {
        check: crate::core::pools::Check::Http { url: "u".into(), verify: true },
        nearest: Some(crate::core::pools::DEFAULT_WATERMARKS),
        ..crate::core::pools::tests::pool("192.0.2.1 +2001:db8::1")
    });
    let node = NodeName { id: Id(4), name: "n".into() };
    let lists = vec![("c".into(), Location::Url("u".into()))];
    policies.put(&Claims { node: node.clone(), lists });
    let host = Host {
        name: name("h"),
        addr,
        is_lease: true,
        is_first: false,
        is_local: true,
        has_bare_form: false,
    };
    let head = HostsHead { node, files: vec!["f".into()], domain: Some(name("lan")) };
    policies.apply(NodeHosts::batch(&head, NodeHosts::document(&head, &[&host], None)).unwrap());

    let (records, documents) = policies.node.mirrors();
    let records = records.iter().map(|bytes| format!("entry {}", hex::encode(bytes)));
    let documents = documents.iter().map(|(origin, document)| {
        let parts = document.sections().concat();
        format!("{origin} {}", Vec::from_iter(parts.iter().map(hex::encode)).join(" "))
    });
    let ours = Vec::from_iter(records.chain(documents));
    // A list's patterns are followed by a supplement, which that release does not read.
    let supplement = "a366726561646572016c69735f616c6c6f776c697374f4697175616c696669656480";
    let pinned = include_str!("../../../../tests/pinned/policy-2.txt")
        .replace("5e640000 ", &format!("5e640000{supplement} "));
    assert_eq!(BTreeSet::from_iter(ours.iter().map(String::as_str)), pinned.lines().collect());
}
