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
        policies =
            Policies { own_records: policies.own_records.restarted(), ..Policies::default() };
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
    policies.load(&zone);
    policies.add("list", "ads.example", &[]);
    let entry = Entry::List(policies.policy.lists[0].definition()).put();
    {
        let catalog = policies.own_records.catalog().read();
        for hidden in [entry.name(), &list_name("list")] {
            assert!(catalog.lookup(hidden.wire(), Type::ANY, false).is_none());
            assert!(catalog.snapshot(hidden).is_none());
        }
        assert_eq!(catalog.list(&Name::root(), 100).len(), 2);
        assert_eq!(Vec::from_iter(catalog.serials()), [(&zone.origin, 1)]);
    }
    policies.write(Edit::DeleteZone(zone.origin));
    policies.expect("ads.example", "");
}

/// These bytes are in users' data directories and on the wire.
#[test]
fn the_stored_forms_do_not_change() {
    let mut policies =
        Policies::with_list("a.example\n@@||b.example^\n||c*.example^\n/^d/\nx##y\n");
    let group = Some("g".to_owned());
    let addr = "192.0.2.1".parse().unwrap();
    policies.put(Entry::Download(Download {
        list: "l".into(),
        checked: Some(1),
        error: Some("e".into()),
        retry_at: None,
    }));
    policies.put(Entry::Rule(Rule {
        name: name("r"),
        group: group.clone(),
        ruling: Ruling::Allow,
    }));
    policies.put(Entry::Group(Group { name: "g".into(), prefixes: vec![(addr, 32)] }));
    policies.put(Entry::Pause(Pause { group, from: 2, until: 3 }));
    policies.put(Entry::Pool(crate::core::pools::PoolDefinition {
        check: crate::core::pools::Check::Http { url: "u".into(), verify: true },
        nearest: Some(crate::core::pools::DEFAULT_WATERMARKS),
        ..crate::core::pools::tests::pool("192.0.2.1 +2001:db8::1")
    }));
    let node = NodeName { id: Id(4), name: "n".into() };
    let lists = vec![("c".into(), Location::Url("u".into()))];
    policies.load(&Claims { node: node.clone(), lists }.document(5));
    let host = Host {
        name: name("h"),
        addr,
        is_lease: true,
        is_first: false,
        is_local: true,
        has_bare_form: false,
    };
    policies.load(&NodeHosts::document(
        HostsHead { node, files: vec!["f".into()], domain: None },
        &[host],
        6,
    ));

    let reserved = policies.own_records.reserved();
    let entries = reserved.entries().map(|bytes| format!("entry {}", hex::encode(bytes)));
    let documents = reserved.documents.iter().map(|document| {
        let parts = document.sections().concat();
        format!("{} {}", document.origin, Vec::from_iter(parts.iter().map(hex::encode)).join(" "))
    });
    let ours = Vec::from_iter(entries.chain(documents)).join("\n");
    // The list's patterns are now followed by a supplement, which that release does not read.
    let pinned = include_str!("../../../../tests/pinned/policy-2.txt")
        .replace("5e640000 ", "5e640000010000 ");
    assert_eq!(ours, pinned.trim_end(), "\n{ours}\n");
}
