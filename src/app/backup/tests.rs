use std::path::Path;

use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::app::config::ring::Key;
use crate::core::config::{
    Batch, ConfigError, FloatingAddress, Group, GroupRecords, Kind, Location, Reach, Rule, Ruling,
    SetPool,
};
use crate::core::policy::tests::{Policies, received};
use crate::core::policy::{ListOptions, NewList};
use crate::core::ring::Id;
use crate::core::zones::{Edit, text};
use crate::dns::Type;

const PRUNE: bool = true;
const KEEP: bool = false;
const NAMES: [&str; 9] = [
    "a.lan",
    "*.b.lan",
    "a.test",
    "b.test",
    "sub.test",
    "a.sub.test",
    "test",
    "x/y.Other",
    "we\\032ird.lan",
];
const DATA: [(Type, &str); 6] = [
    (Type::A, "192.0.2.1"),
    (Type::A, "192.0.2.2"),
    (Type::AAAA, "2001:db8::1"),
    (Type::TXT, "\"a \\\"quoted\\\" ; text\\255\""),
    (Type::CNAME, "target.example."),
    (Type::NS, "ns.example."),
];
const LINES: [&str; 24] = [
    "ads.example",
    "0.0.0.0 one.example two.example",
    "||sub.example^",
    "||sub.example^$badfilter",
    "@@||cdn.sub.example^$important",
    "@@plain.example",
    "@@||open.example",
    "@@.dotted.example",
    "@@ad*.example",
    "*.star.example",
    "||*.below.example^",
    "||ad*.wild.example^",
    "|start*^",
    "-end.example^",
    "||track.",
    "/^track[0-9]+\\./",
    "(\\.|^)pi\\.example$",
    "/^localhost$/",
    "^x[a-z]+\\.example$;querytype=!A,AAAA",
    "(^|\\.)typed\\.example$;querytype=HTTPS",
    "\\.example$;invert;querytype=TXT",
    "||typed.example^$dnstype=~A|~MX",
    "||top^$denyallow=a.top|b.top|c.top|d.top",
    "*$dnstype=AAAA",
];
const SETTINGS: [(&str, &str); 9] = [
    ("upstream", "192.0.2.1,https://dns.example/token1"),
    ("upstream", "tls://192.0.2.2#dns.example"),
    ("recurse", "yes"),
    ("forward", "lan=https://dns.example/token2"),
    ("min-ttl", "30"),
    ("target-hops", "0.50"),
    ("hot-rate", "0.25"),
    ("serve-expired", "1h"),
    ("root-hints", "; \"hints\"\n. NS a.\na. A 192.0.2.9"),
];

fn exported(ring: &Policies, has_secrets: bool) -> Folder {
    export(&ring.policy, &ring.node.own.catalog().read().inventory(false), has_secrets).0
}

fn planned(ring: &Policies, folder: &Folder, prunes: bool) -> Result<Plan, ConfigError> {
    let records = ring.node.own.catalog().read().inventory(false);
    let ring = Ring { policy: &ring.policy, records: &records, node: Id(1), unix_seconds: 0 };
    plan(folder, "", &ring, Batch::by("test"), prunes, false)
}

/// Returns the differences, and checks that a second run finds none.
#[track_caller]
fn apply(ring: &mut Policies, folder: &Folder, prunes: bool) -> Vec<String> {
    let Plan { batch, differences, .. } = planned(ring, folder, prunes).unwrap();
    ring.apply(batch);
    let again = planned(ring, folder, prunes).unwrap();
    assert!(again.differences.is_empty() && again.batch.is_empty(), "{:#?}", again.differences);
    differences.iter().map(Difference::to_string).collect()
}

fn folder(files: &[(&str, &str)]) -> Folder {
    let files = [(RING_FILE, "")].iter().chain(files);
    Folder(files.map(|(path, text)| (path.to_string(), text.as_bytes().into())).collect())
}

/// Each file as text, so that a failure can be read.
fn shown(Folder(files): &Folder) -> Vec<(&String, String)> {
    files.iter().map(|(path, bytes)| (path, String::from_utf8_lossy(bytes).into())).collect()
}

fn zone(origin: &str, serial: u32, body: &str) -> String {
    format!(
        "$ORIGIN {origin}.\n$TTL 60\n@ SOA ns.example. admin.example. {serial} 1 1 1 1\n@ NS ns.example.\n{body}\n"
    )
}

/// One random command, which the ring may refuse.
fn command(
    ring: &Policies,
    rng: &mut Xoshiro256PlusPlus,
    serial: u32,
) -> Result<Batch, ConfigError> {
    let (batch, group) =
        (Batch::by("test"), ["kids", "Guests \u{e9}"].choose(rng).unwrap().to_string());
    let name = NAMES.choose(rng).unwrap().parse().unwrap();
    let (rtype, data) = DATA.choose(rng).unwrap();
    let origin = ["test", "sub.test", "x/y.other"].choose(rng).unwrap();
    let for_group = Some(group.clone()).filter(|_| rng.random());
    let during = rng.random_bool(0.3).then(|| "sun-thu 21:00-07:00; sat".parse().unwrap());
    match rng.random_range(0..16) {
        0 => {
            let members = [
                &format!("10.{}.0.0/16", rng.random_range(0..3)),
                "fd00::1",
                "02-00-00-00-00-01",
                "Tablet.lan",
            ];
            let members = Vec::from_iter(members.sample(rng, 2).map(|it| it.to_string()));
            batch.put(&Group { has_safe_search: rng.random(), ..Group::parse(group, &members)? })
        }
        14 | 15 => {
            let data = text::parse_arguments(*rtype, &[data.to_string()]).unwrap();
            let set = GroupRecords::new(group, name, *rtype, 7, data);
            let clashing = ring.policy.group_records.iter().filter(|it| it.clashes_with(&set));
            clashing.fold(batch, |batch, it| batch.delete(it.key())).put(&set)
        }
        1 => Ok(batch.delete(Group::key_for(&group))),
        2 => {
            let name =
                Rule::parse_name(["ads.example", "b\u{fc}cher.example", "."].choose(rng).unwrap())?;
            let reach = [Reach::Subtree, Reach::Exact, Reach::Pattern("^a['\"]\\.".into())]
                .choose(rng)
                .unwrap()
                .clone();
            batch.put(&Rule {
                name: if matches!(reach, Reach::Pattern(_)) {
                    crate::dns::Name::root()
                } else {
                    name
                },
                group: for_group,
                ruling: *[Ruling::Block, Ruling::Allow].choose(rng).unwrap(),
                reach,
                during,
                covers_own_names: rng.random_bool(0.3),
                comment: ["", "it's \"so\" # \u{e9}"].choose(rng).unwrap().to_string(),
            })
        }
        3 | 4 => {
            let locations = [
                Location::File("/tmp/my \"list\".txt".into()),
                Location::Url("https://u:secret@lists.example/a".into()),
            ];
            let new = NewList {
                name: ["ads", "Ads", "..", "my list"].choose(rng).map(|it| it.to_string()),
                options: ListOptions {
                    except_groups: Some(Vec::from_iter(
                        Some(group).filter(|_| rng.random_bool(0.3)),
                    )),
                    groups: Some(Vec::from_iter(for_group)),
                    during: Some(during),
                    is_disabled: Some(rng.random_bool(0.3)),
                    interval: rng
                        .random_bool(0.3)
                        .then(|| std::time::Duration::from_secs(rng.random_range(1..31_000_000))),
                },
                is_allowlist: Some(rng.random_bool(0.3)),
                ..NewList::new(locations.choose(rng).unwrap().clone())
            };
            let head = ["", "[Adblock Plus]\n"].choose(rng).unwrap().to_string();
            let text = head + &Vec::from_iter(LINES.sample(rng, 6).copied()).join("\n");
            Ok(ring
                .policy
                .add_list(batch, &new, &received(&text, new.is_allowlist == Some(true)))?
                .0)
        }
        5 => {
            let (name, value) = SETTINGS.choose(rng).unwrap();
            batch.put(&Key::named(name).unwrap().setting(&[value.to_string()]).unwrap())
        }
        6 => {
            let nearest = rng.random();
            let pool = SetPool {
                name: "app.lan".into(),
                members: vec!["192.0.2.7,192.0.2.6".into()],
                backups: Vec::from_iter(rng.random_bool(0.5).then(|| "2001:db8::8".into())),
                check: ["tcp:22", "https://:8443/up?a=\"b\""].choose(rng).unwrap().to_string(),
                no_verify: rng.random(),
                interval_seconds: Some(rng.random_range(1.0..100.0)),
                nearest,
                high_watermark: nearest.then(|| rng.random_range(0.1..1e9)),
                ..SetPool::default()
            };
            batch.put(&pool.parse()?)
        }
        7 => batch.put(&FloatingAddress {
            addr: [192, 0, 2, rng.random_range(1..3)].into(),
            interface: for_group.map(|_| "eth0".into()),
        }),
        8 => {
            let body = [
                "a A 192.0.2.9",
                "b CNAME a",
                "sub NS ns.example.\na.sub A 192.0.2.8",
                "$GENERATE 1-1100 h$ A 192.0.2.1",
            ]
            .choose(rng)
            .unwrap();
            let file = zone(origin, serial, body);
            Ok(batch.import(
                text::parse(file.as_bytes(), Path::new(""), None, &mut |_| Err(String::new()))
                    .unwrap()
                    .content,
                rng.random(),
            ))
        }
        9 if rng.random_bool(0.3) => Ok(batch.delete_zone(origin.parse().unwrap())),
        9 | 10 => {
            Ok(batch.records(Edit::Delete { name, rtype: Some(*rtype).filter(|_| rng.random()) }))
        }
        _ => {
            let data = text::parse_arguments(*rtype, &[data.to_string()]).unwrap();
            Ok(batch.records(Edit::Set { name, rtype: *rtype, ttl: rng.random_range(0..3), data }))
        }
    }
}

fn change_at_random(ring: &mut Policies, rng: &mut Xoshiro256PlusPlus, serial: u32) {
    for _ in 0..rng.random_range(0..50) {
        _ = command(ring, rng, serial).and_then(|batch| ring.node.apply(batch));
        ring.compile();
    }
}

#[test]
fn an_export_that_is_applied_to_an_empty_ring_gives_the_same_export() {
    for seed in 0..150 {
        let (mut rng, mut ring, mut empty) =
            (Xoshiro256PlusPlus::seed_from_u64(seed), Policies::default(), Policies::default());
        change_at_random(&mut ring, &mut rng, 5);
        let first = Folder::from_zip(&exported(&ring, true).to_zip().unwrap(), 1 << 20).unwrap();
        assert!(
            planned(&ring, &exported(&ring, false), PRUNE).unwrap().differences.is_empty(),
            "seed {seed}"
        );
        apply(&mut empty, &first, KEEP);
        assert_eq!(shown(&exported(&empty, true)), shown(&first), "seed {seed}");
    }
}

#[test]
fn an_export_takes_back_any_later_change_and_deletes_only_with_prune() {
    for seed in 0..150 {
        let (mut rng, mut ring) = (Xoshiro256PlusPlus::seed_from_u64(seed), Policies::default());
        change_at_random(&mut ring, &mut rng, 5);
        let first = exported(&ring, true);
        change_at_random(&mut ring, &mut rng, 5);
        let doomed = |ring: &Policies| {
            let differences = planned(ring, &first, PRUNE).unwrap().differences.into_iter();
            Vec::from_iter(
                differences
                    .filter(|it| it.action == Action::Delete && !it.kind.ends_with("record"))
                    .map(|it| (it.kind, it.name)),
            )
        };
        if let Err(refusal) = planned(&ring, &first, KEEP) {
            assert!(refusal.to_string().contains("an alias, but the ring has a zone"), "{refusal}");
        } else if seed % 2 == 0 {
            let before = doomed(&ring);
            let done = apply(&mut ring, &first, KEEP);
            assert_eq!(doomed(&ring), before, "seed {seed}");
            assert!(
                done.iter().all(|it| !it.starts_with('-') || it.contains(" record ")),
                "seed {seed}"
            );
        }
        apply(&mut ring, &first, PRUNE);
        assert_eq!(shown(&exported(&ring, true)), shown(&first), "seed {seed}");
    }
}

#[test]
fn a_list_that_is_written_out_has_the_rules_that_it_was_made_from() {
    for (line, is_allowlist) in LINES.into_iter().flat_map(|line| [(line, false), (line, true)]) {
        let first = received(line, is_allowlist).parsed;
        let second = received(&first.to_text(), is_allowlist).parsed;
        assert!(
            first.report.rules() > 0 && first.has_same_rules(&second),
            "{line}: {}",
            first.to_text()
        );
    }
}

#[test]
fn a_zone_is_matched_whatever_its_serial_and_keeps_what_the_folder_lacks() {
    for (serial, expected) in [(4, 5), (5, 5), (6, 6)] {
        for many in ["", "$GENERATE 1-1100 h$ A 192.0.2.1"] {
            let mut ring = Policies::default();
            apply(
                &mut ring,
                &folder(&[(
                    "zones/test",
                    &zone("test", 5, "old A 192.0.2.1\nweb A 192.0.2.2\nto CNAME old"),
                )]),
                PRUNE,
            );
            let edited = folder(&[(
                "zones/test",
                &zone("test", serial, &format!("web A 192.0.2.3\nto TXT x\n{many}")),
            )]);
            let text = |ring: &Policies| {
                String::from_utf8(exported(ring, false).0["zones/test.zone"].clone()).unwrap()
            };
            assert!(
                apply(&mut ring, &edited, KEEP)
                    .contains(&"- record to.test. CNAME: old.test. (TTL 60)".into())
            );
            let kept = text(&ring);
            assert!(
                ["192.0.2.1\n", "192.0.2.3", &format!("admin.example. {expected} ")]
                    .iter()
                    .all(|it| kept.contains(it)),
                "{kept}"
            );
            assert_eq!(
                apply(&mut ring, &edited, PRUNE),
                ["- record old.test. A: 192.0.2.1 (TTL 60)"]
            );
        }
    }
}

#[test]
fn a_secret_is_only_in_its_own_file_and_applying_without_that_keeps_the_rings() {
    let toml = "[settings]\nupstream = 'https://dns.example/token1'\n[[list]]\nname = 'ads'\nurl = 'https://u:token2@lists.example/a'";
    let mut ring = Policies::default();
    assert!(!apply(&mut ring, &folder(&[(RING_FILE, toml)]), PRUNE).concat().contains("token"));
    let has_secret = |folder: &Folder| {
        Vec::from_iter(
            shown(folder)
                .into_iter()
                .filter(|(_, text)| text.contains("token1") || text.contains("token2"))
                .map(|it| it.0.clone()),
        )
    };
    let mut masked = exported(&ring, false);
    assert_eq!(
        (has_secret(&masked), has_secret(&exported(&ring, true))),
        (vec![], vec![SECRETS_FILE.into()])
    );

    masked.0.get_mut(RING_FILE).unwrap().extend(b"\n[[rule]]\nblock = 'a.example'\n");
    assert_eq!(apply(&mut ring, &masked, PRUNE).len(), 1);
    assert!(ring.policy.lists[0].location.text().contains("token2"));
    let fault = planned(&Policies::default(), &masked, PRUNE).err().unwrap().cause;
    assert_eq!(fault.matches("export again with --secrets").count(), 2, "{fault}");
}

#[test]
fn every_mistake_is_reported_with_its_file_and_line() {
    let toml = r#"[settings]
upstrem = "192.0.2.1"
allow = [
    "10.0.0.0/8",
    "10.0.0.300",
]
[[group]]
name = "kids"
members = ["10.0.0.1", "10.0.0"]
[[rule]]
block = "a.example"
group = "kid"
[[rule]]
allow = "https://b.example/"
colour = "red"
[[rule]]
block = "c.example"
[[rule]]
allow = "C.example."
[[list]]
name = "ads"
file = "lists/missing.txt"
[[list]]
name = "page"
file = "lists/page.txt"
[[pool]]
name = "app.lan"
members = "192.0.2.1"
ttl = 9999
check = "tcp:1"
[[address]]
"#;
    let files = [
        (RING_FILE, toml),
        ("lists/page.txt", "<html>"),
        ("zones/test.zone", &zone("test", 1, "a A 192.0.2.300\nb A 192.0.2.1\nc MX")),
        ("zones/other.zone", &zone("other", 1, "")),
        (
            RECORDS_FILE,
            "a.lan A 192.0.2.1\na.lan CNAME b.lan\nx.other A 192.0.2.1\na.lan 5 A 192.0.2.2",
        ),
    ];
    let fault = planned(&Policies::default(), &folder(&files), PRUNE).err().unwrap().cause;
    let places = Vec::from_iter(fault.lines().map(|line| line.split(": ").next().unwrap()));
    let in_file = |file: &str, lines: &[usize]| {
        Vec::from_iter(lines.iter().map(|line| format!("{file}:{line}")))
    };
    let expected = [
        in_file("lists/page.txt", &[1]),
        in_file(RECORDS_FILE, &[2, 3, 4]),
        in_file(RING_FILE, &[2, 5, 9, 12, 14, 15, 18, 22, 29, 31]),
        in_file("zones/test.zone", &[5, 7]),
    ];
    assert_eq!(places, expected.concat(), "{fault}");
}

#[test]
fn files_are_read_however_they_were_saved_and_packed() {
    let Folder(files) =
        load(Path::new(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/pinned/export-1"))).unwrap();
    let mut ring = Policies::default();
    apply(&mut ring, &Folder(files.clone()), PRUNE);
    let windows =
        |text: &[u8]| format!("\u{feff}{}", String::from_utf8_lossy(text).replace('\n', "\r\n"));
    type Encode<'a> = &'a dyn Fn(&[u8]) -> Vec<u8>;
    let encodings: [Encode; 2] = [&|it| windows(it).into(), &|it| {
        windows(it).encode_utf16().flat_map(u16::to_le_bytes).collect()
    }];
    for encode in encodings {
        let saved = files.iter().map(|(path, text)| (format!("my backup/{path}"), encode(text)));
        let litter = [
            "__MACOSX/my backup/._ring.toml",
            "my backup/zones/.DS_Store",
            "my backup/zones/corp.test.zone~",
        ];
        let archive =
            Folder(saved.chain(litter.map(|it| (it.into(), vec![0]))).collect()).to_zip().unwrap();
        let Plan { differences, warnings, .. } =
            planned(&ring, &Folder::from_zip(&archive, 1 << 20).unwrap(), PRUNE).unwrap();
        assert!(differences.is_empty() && warnings.is_empty(), "{differences:?} {warnings:?}");
        assert!(Folder::from_zip(&archive, 1_000).unwrap_err().contains("limit"));
    }
}

#[test]
fn the_export_of_an_earlier_release_is_applied_whole() {
    let folder =
        load(Path::new(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/pinned/export-1"))).unwrap();
    let done = apply(&mut Policies::default(), &folder, PRUNE);
    assert_eq!(done.join("\n"), include_str!("../../../tests/pinned/export-1.txt").trim_end());
}

#[test]
fn a_damaged_folder_or_archive_gives_an_error_and_no_panic() {
    let folder =
        load(Path::new(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/pinned/export-1"))).unwrap();
    let (archive, mut rng, mut refused) =
        (folder.to_zip().unwrap(), Xoshiro256PlusPlus::seed_from_u64(1), 0);
    for _ in 0..300 {
        let (mut folder, mut archive) = (folder.clone(), archive.clone());
        for bytes in folder.0.values_mut().chain([&mut archive]) {
            let at = rng.random_range(0..bytes.len());
            bytes[at] = *b"\n\"[]=.*$(\\\xff0".choose(&mut rng).unwrap();
        }
        refused += usize::from(planned(&Policies::default(), &folder, PRUNE).is_err());
        refused += usize::from(Folder::from_zip(&archive, 1 << 20).is_err());
    }
    assert!(refused > 100);
}

#[test]
fn saving_replaces_an_earlier_export_and_no_other_file() {
    let (dir, mut ring) = (tempfile::tempdir().unwrap(), Policies::default());
    apply(
        &mut ring,
        &folder(&[("zones/a", &zone("test", 1, "")), ("zones/b", &zone("other", 1, ""))]),
        PRUNE,
    );
    assert_eq!(save(&exported(&ring, false), dir.path()).unwrap(), [""; 0]);
    std::fs::write(dir.path().join("zones/mine.zone"), zone("mine", 1, "")).unwrap();
    let copy = dir.path().join("lists/copy.txt");
    std::fs::create_dir(dir.path().join("lists")).unwrap();
    std::fs::copy(dir.path().join("zones/other.zone"), &copy).unwrap();

    ring.apply(Batch::by("test").delete_zone("other".parse().unwrap()));
    let notes = save(&exported(&ring, false), dir.path()).unwrap().join("\n");
    assert!(
        notes.contains("other.zone, which is no longer") && notes.contains("mine.zone stays"),
        "{notes}"
    );
    assert_eq!(
        Vec::from_iter(load(dir.path()).unwrap().0.into_keys()),
        ["lists/copy.txt", RECORDS_FILE, RING_FILE, "zones/mine.zone", "zones/test.zone"]
    );

    let imported = Writer::new("import", &Setup::default()).finish(false);
    assert!(save(&imported, dir.path()).unwrap_err().to_string().contains("would be overwritten"));
    apply(&mut ring, &load(dir.path()).unwrap(), PRUNE);
    assert!(
        save(&exported(&ring, false), dir.path())
            .unwrap_err()
            .to_string()
            .contains("mine.zone: it was not written")
    );
}

#[test]
fn a_token_in_a_query_is_a_secret_and_an_old_secrets_file_changes_no_password() {
    let toml = |token: &str| {
        format!(
            "[[list]]\nname = 'ads'\nurl = 'https://lists.example/a?format=hosts&api_key={token}'\n[[pool]]\nname = 'app.lan'\nmembers = '192.0.2.1'\ncheck = 'http://:80/up?token={token}'"
        )
    };
    let mut ring = Policies::default();
    assert!(
        !apply(&mut ring, &folder(&[(RING_FILE, &toml("first"))]), PRUNE)
            .concat()
            .contains("first")
    );
    let old = exported(&ring, true);
    apply(&mut ring, &folder(&[(RING_FILE, &toml("second"))]), PRUNE);
    let mut new = exported(&ring, false);
    let text = format!("{:?}", shown(&new));
    assert!(!text.contains("second") && text.contains("format=hosts"), "{text}");
    new.0.insert(SECRETS_FILE.into(), old.0[SECRETS_FILE].clone());
    assert_eq!(apply(&mut ring, &new, PRUNE), [""; 0]);
    assert_eq!(apply(&mut ring, &old, PRUNE).len(), 2);
    assert_eq!(exported(&ring, true), old);
}

#[test]
fn a_zone_that_is_brought_back_goes_on_from_the_serial_that_it_was_served_with() {
    let mut ring = Policies::default();
    let serial = |ring: &Policies| ring.node.own.catalog().read().zone_summaries()[0].serial;
    for host in 0..4 {
        apply(
            &mut ring,
            &folder(&[("zones/test", &zone("test", 5, &format!("a A 192.0.2.{host}")))]),
            PRUNE,
        );
    }
    let (saved, before) = (exported(&ring, false), serial(&ring));
    ring.apply(Batch::by("test").delete_zone("test".parse().unwrap()));
    apply(&mut ring, &saved, PRUNE);
    assert!(before == 8 && serial(&ring) > before, "{before} {}", serial(&ring));
}

#[test]
fn input_that_is_passed_over_is_marked_so_that_nothing_is_pruned_for_it() {
    for (path, text) in [
        ("zones/test", zone("test", 1, "www.tset. A 192.0.2.1")),
        ("zones/inner/test.zone", zone("test", 1, "")),
        ("Zones/test.zone", zone("test", 1, "")),
        ("records.zone.txt", "a.lan A 192.0.2.1".into()),
    ] {
        let packed = folder(&[(path, &text)]).to_zip().unwrap();
        let plan =
            planned(&Policies::default(), &Folder::from_zip(&packed, 1 << 20).unwrap(), PRUNE)
                .unwrap();
        assert!(plan.is_empty && plan.oversights.len() == 1, "{path}");
    }
}
