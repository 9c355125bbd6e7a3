//! Data directories that released nodes wrote. `tests/pinned/README.md` says what each holds.

use crate::own::{WEB, serial};
use crate::support::*;

#[test]
fn a_database_of_format_1_opens_whole_and_takes_writes_even_after_a_crash() {
    let closed = &include_bytes!("../pinned/format-1.redb")[..];
    let unclosed = &include_bytes!("../pinned/format-1-unclosed.redb")[..];
    for database in [closed, unclosed] {
        let mut node = Node::new(free_addr());
        std::fs::create_dir(node.path("data")).unwrap();
        node.write("data/format", "1\n");
        node.write("data/records.redb", database);
        // The first start migrates, and is killed at ever later points.
        for delay in [0, 2, 5, 10, 20, 40, 80] {
            node.spawn();
            std::thread::sleep(std::time::Duration::from_millis(delay));
            node.kill();
        }
        node.start();
        assert_eq!(std::fs::read_to_string(node.path("data/format")).unwrap(), "2\n");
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

#[test]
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
