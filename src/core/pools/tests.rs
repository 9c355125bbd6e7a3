use std::net::IpAddr;
use std::time::Duration;

use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::core::replication::watermarks::Load;
use crate::dns::Type;

/// A backup's address starts with `+`.
pub fn pool(members: &str) -> PoolDefinition {
    let member = |text: &str| Member {
        addr: text.trim_start_matches('+').parse().unwrap(),
        is_backup: text.starts_with('+'),
    };
    PoolDefinition {
        name: "app.test".parse().unwrap(),
        members: members.split(' ').map(member).collect(),
        check: Check::Tcp(80),
        interval: DEFAULT_INTERVAL,
        ttl: DEFAULT_TTL,
        nearest: None,
    }
}

fn adjust(served: &ServedPool, change: impl Fn(&str, &mut Standing)) {
    let mut standings = served.standings();
    standings.iter_mut().for_each(|(addr, standing)| change(&addr.to_string(), standing));
    served.set_standings(standings);
}

fn answer(pools: &Pools, rtype: Type) -> String {
    let records = pools.iter().next().unwrap().answer(rtype);
    Vec::from_iter(records.iter().map(|it| it.address().unwrap().to_string())).join(" ")
}

#[test]
fn backups_are_given_only_when_all_others_are_down_and_then_all_if_those_are_too() {
    let pools = Pools::new(vec![pool("10.0.0.1 10.0.0.2 fd00::1 +10.0.0.9")], &Pools::default());
    for (down, v4, v6) in [
        ("", "10.0.0.1 10.0.0.2", "fd00::1"),
        ("10.0.0.1 fd00::1", "10.0.0.2", ""),
        ("10.0.0.1 10.0.0.2", "10.0.0.9", "fd00::1"),
        ("10.0.0.1 10.0.0.2 fd00::1", "10.0.0.9", ""),
        ("10.0.0.1 10.0.0.2 fd00::1 10.0.0.9", "10.0.0.1 10.0.0.2 10.0.0.9", "fd00::1"),
    ] {
        adjust(pools.iter().next().unwrap(), |addr, it| {
            it.down_since = down.contains(addr).then_some(1)
        });
        assert_eq!([Type::A, Type::AAAA].map(|rtype| answer(&pools, rtype)), [v4, v6], "{down}");
    }
}

#[test]
fn a_family_that_has_only_backups_gets_them_once_the_other_familys_members_are_down() {
    let pools = Pools::new(vec![pool("10.0.0.1 +fd00::9")], &Pools::default());
    assert_eq!(answer(&pools, Type::AAAA), "");
    adjust(pools.iter().next().unwrap(), |addr, it| {
        it.down_since = (addr == "10.0.0.1").then_some(1)
    });
    assert_eq!(answer(&pools, Type::AAAA), "fd00::9");
}

#[test]
fn a_member_stays_down_when_its_pool_is_changed() {
    let before = Pools::new(vec![pool("10.0.0.1 10.0.0.2")], &Pools::default());
    adjust(before.iter().next().unwrap(), |addr, it| {
        it.down_since = (addr == "10.0.0.1").then_some(1)
    });
    let after = Pools::new(vec![pool("10.0.0.1 10.0.0.3")], &before);
    assert_eq!(answer(&after, Type::A), "10.0.0.3");
}

#[test]
fn the_nearest_member_takes_its_part_of_the_answers_and_the_next_takes_the_rest() {
    let nearest =
        PoolDefinition { nearest: Some(DEFAULT_WATERMARKS), ..pool("10.0.0.1 10.0.0.2 10.0.0.3") };
    let pools = Pools::new(vec![nearest], &Pools::default());
    assert_eq!(answer(&pools, Type::A), "10.0.0.1 10.0.0.2 10.0.0.3", "nothing is measured yet");
    adjust(pools.iter().next().unwrap(), |addr, it| {
        let millis = [("10.0.0.3", 1), ("10.0.0.2", 9)].into_iter().find(|(it, _)| *it == addr);
        it.distance = millis.map(|(_, millis)| Duration::from_millis(millis));
        it.load = (addr == "10.0.0.3").then_some(Load { rate: 0.675, marks: DEFAULT_WATERMARKS });
    });
    let answers = Vec::from_iter((0..100).map(|_| answer(&pools, Type::A)));
    let count = |addr| answers.iter().filter(|it| *it == addr).count();
    assert!(count("10.0.0.3").abs_diff(75) <= 1 && count("10.0.0.3") + count("10.0.0.2") == 100);
}

#[test]
fn checks_and_members_are_read_as_people_write_them() {
    let name = "app.test".parse().unwrap();
    for (text, shown, port) in [
        ("TCP:5432", "tcp:5432", 5432),
        (" http://:8080/health?full=1", "http://app.test:8080/health?full=1", 8080),
        ("http:///", "http://app.test/", 80),
        ("HTTPS://Shop.Example", "https://shop.example/", 443),
    ] {
        let check = Check::parse(text, &name, true).unwrap();
        assert_eq!((&*check.to_string(), check.port()), (shown, port));
    }
    for bad in
        ["80", "tcp:0", "tcp:", "udp:53", "ftp://a/", "http:a", "http://a:0/", "http://u:p@a/"]
    {
        assert!(Check::parse(bad, &name, true).is_err(), "{bad}");
    }
    assert_eq!(parse_member("[::ffff:10.0.0.1]"), Ok(IpAddr::from([10, 0, 0, 1])));
    for bad in ["10.0.0.1:80", "web.lan", "0.0.0.0", "224.0.0.1", "255.255.255.255", "fe80::1"] {
        assert!(parse_member(bad).is_err(), "{bad}");
    }
}

#[test]
fn any_check_that_is_accepted_reads_back_from_its_text() {
    let pieces = [
        "tcp", "http", "https", ":", "://", "/", "8", "80", "é", "[::1]", "@", "%", "#", "?", "a.",
        " ",
    ];
    let (mut rng, name) = (Xoshiro256PlusPlus::seed_from_u64(1), "app.test".parse().unwrap());
    let mut accepted = 0;
    for _ in 0..20_000 {
        let text: String =
            (0..rng.random_range(2..7)).map(|_| *pieces.choose(&mut rng).unwrap()).collect();
        if let Ok(check) = Check::parse(&text, &name, true) {
            assert_eq!(Check::parse(&check.to_string(), &name, true), Ok(check), "{text}");
            accepted += 1;
        }
    }
    assert!(accepted > 50, "{accepted}");
}
