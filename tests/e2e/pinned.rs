//! Data directories that released nodes wrote. `tests/pinned/README.md` says what each holds.

use crate::own::{WEB, serial};
use crate::support::*;

/// The first start migrates, and is killed at ever later points.
fn start_after_crashes(node: &mut Node) {
    for delay in [0, 2, 5, 10, 20, 30, 40, 60, 80, 120] {
        node.spawn();
        std::thread::sleep(std::time::Duration::from_millis(delay));
        node.kill();
    }
    node.start();
    assert_eq!(std::fs::read_to_string(node.path("data/format")).unwrap(), "3\n");
}

#[apply(e2e_test!)]
fn a_database_of_format_1_opens_whole_and_takes_writes_even_after_a_crash() {
    let closed = &include_bytes!("../pinned/format-1.redb")[..];
    let unclosed = &include_bytes!("../pinned/format-1-unclosed.redb")[..];
    for database in [closed, unclosed] {
        let mut node = Node::new(free_addr());
        std::fs::create_dir(node.path("data")).unwrap();
        node.write("data/format", "1\n");
        node.write("data/records.redb", database);
        start_after_crashes(&mut node);
        stdout(node.run(&["record", "set", "new.lan", "A", "192.0.2.7"]));
        node.stop();
        node.start();

        assert_eq!(node.addresses("new.lan."), ["192.0.2.7"]);
        assert_eq!(node.addresses(WEB), ["192.0.2.2", "192.0.2.3"]);
        assert_eq!(node.ask("old.corp.test.", RecordType::A).response_code, ResponseCode::NXDomain);
        for number in 1..=250 {
            let address = format!("198.51.100.{number}");
            assert_eq!(node.addresses(&format!("pc-{number}.corp.test.")), [address]);
        }
        assert_eq!((serial(&node), &node.status()["zones"]), (9, &1.into()));
        assert_eq!(node.ask("db.lan.", RecordType::A).answers, [a("db.lan.", 3_600, "192.0.2.32")]);
        assert_eq!(values(&node.ask("x.dev.lan.", RecordType::AAAA)), ["2001:db8::1"]);

        // That release took these two, although their digests are too short.
        let listed = stdout(node.run(&["record", "list"]));
        assert!(listed.contains("short.corp.test.") && listed.contains("odd.lan."), "{listed}");
        assert!(!listed.contains("was.lan.") && !listed.contains("gone.test."), "{listed}");
        let again = stdout(node.run(&["zone", "delete", "gone.test"]));
        assert!(again.contains("deleted before"), "{again}");
    }
}

#[apply(e2e_test!)]
fn the_rows_of_format_1_are_read_whole() {
    let node = Node::new(free_addr());
    std::fs::create_dir(node.path("data")).unwrap();
    node.write("data/format", "1\n");
    let database = redb::Database::create(node.path("data/records.redb")).unwrap();
    let transaction = database.begin_write().unwrap();
    for line in include_str!("../pinned/format-1.txt").lines().filter(|line| !line.starts_with('#'))
    {
        let [table, key, value] = line.split(' ').collect::<Vec<_>>()[..] else { panic!("{line}") };
        let key = hex::decode(key).unwrap();
        let value = hex::decode(value).unwrap();
        if table == "items" {
            let mut items =
                transaction.open_table(redb::TableDefinition::<u64, &[u8]>::new(table)).unwrap();
            items.insert(u64::from_be_bytes(key.try_into().unwrap()), &value[..]).unwrap();
        } else {
            let mut chunks = transaction
                .open_table(redb::TableDefinition::<[u8; 16], &[u8]>::new(table))
                .unwrap();
            chunks.insert(<[u8; 16]>::try_from(key).unwrap(), &value[..]).unwrap();
        }
    }
    transaction.commit().unwrap();
    drop(database);

    let node = node.started();
    assert_eq!(
        [node.addresses("ns.corp.test."), node.addresses(WEB), node.addresses("a.lan.")],
        [["192.0.2.53"], ["192.0.2.2"], ["192.0.2.3"]]
    );
    assert_eq!(serial(&node), 2);
}

/// The pause in these files ends in December 2027, so a unit test reads that with its own clock.
#[apply(e2e_test!)]
fn a_database_of_format_2_opens_with_every_kind_of_policy_even_after_a_crash() {
    let closed = &include_bytes!("../pinned/format-2.redb")[..];
    let unclosed = &include_bytes!("../pinned/format-2-unclosed.redb")[..];
    for database in [closed, unclosed] {
        let upstream = Upstream::start();
        let mut node = Node::new(upstream.addr);
        std::fs::create_dir(node.path("data")).unwrap();
        node.write("data/format", "2\n");
        node.write("data/records.redb", database);
        start_after_crashes(&mut node);
        node.must(&["block", "new.example"]);
        node.stop();
        node.start();

        let blocked = "new rule exact a.ads firm pixel track1 settings";
        for (names, is_blocked) in [(blocked, true), ("was a.exact ok.ads bad n1.web", false)] {
            for name in names.split(' ') {
                assert_eq!(node.blocks(&format!("{name}.example.")), is_blocked, "{name}");
            }
        }
        // That release stored a browser's rule as an expression that matches this name.
        assert!(!node.blocks("files.test."));
        let blocks_for_kids = |name: &str| {
            node.json(&["explain", name, "--client", "127.0.9.5"])["source"] == "blocked"
        };
        let names = ["n1.web.example", "new.web.example", "n7.web.example", "kids.ads.example"];
        assert_eq!(names.map(blocks_for_kids), [true, true, false, false]);

        let web = &node.json(&["blocklist", "list"])["lists"][2];
        assert_eq!(web["source"], "http://me:***@127.0.0.1:1/web.txt");
        assert_eq!((&web["groups"][0], &web["names"]), (&"kids".into(), &600.into()));
        assert_eq!(web["interval_seconds"], 365 * 86_400);
        assert!(web["checked"].is_string() && web["error"].is_string(), "{web}");
        let groups = node.must(&["group", "list"]);
        assert!(groups.contains("127.0.9.0/24 2001:db8::/64") && groups.contains("127.0.8.1/32"));
        let pools = node.must(&["pool", "list"]);
        for fact in ["tcp:1 every 1h, TTL 20", "127.0.7.2 (backup)", "app.lan:1/up", "nearest"] {
            assert!(pools.contains(fact), "{pools}");
        }

        assert_eq!(node.addresses("nas.lan."), ["10.0.0.7"]);
        assert_eq!(node.addresses("phone.lan."), ["10.0.0.8"]);
        assert_eq!(values(&node.ask("7.0.0.10.in-addr.arpa.", RecordType::PTR)), ["nas.lan."]);
        assert_eq!(node.addresses(WEB), ["192.0.2.2", "192.0.2.3"]);
        assert_eq!(node.ask("old.corp.test.", RecordType::A).response_code, ResponseCode::NXDomain);
        assert_eq!(
            node.ask("wiki.lan.", RecordType::A).answers,
            [a("wiki.lan.", 3_600, "192.0.2.32")]
        );
        assert_eq!(values(&node.ask("x.dev.lan.", RecordType::AAAA)), ["2001:db8::1"]);
        assert!(node.must(&["zone", "delete", "gone.test"]).contains("deleted before"));
    }
}
