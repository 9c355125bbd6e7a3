use std::fs;
use std::path::Path;

use super::*;
use crate::app::backup::{Folder, Ring, plan};
use crate::core::config::Batch;
use crate::core::policy::Subject;
use crate::core::policy::tests::Policies;
use crate::core::ring::Id;
use crate::dns::{Name, Type};

const GRAVITY: &str = r#"
CREATE TABLE "group" (id INTEGER, enabled BOOLEAN, name TEXT, description TEXT);
INSERT INTO "group" VALUES (0, 1, 'Default', NULL), (1, 1, 'Kids & teens', 'Bedtime'), (2, 1, 'Bypass', NULL), (3, 0, 'Old', NULL);
CREATE TABLE client (id INTEGER, ip TEXT, comment TEXT);
INSERT INTO client VALUES (1, '10.0.0.64/28', NULL), (2, '10.0.0.9', NULL), (3, '02:00:00:00:00:01', 'Tablet');
CREATE TABLE client_by_group (client_id INTEGER, group_id INTEGER);
INSERT INTO client_by_group VALUES (1, 0), (1, 1), (2, 2), (3, 1);
CREATE TABLE adlist (id INTEGER, address TEXT, enabled BOOLEAN, comment TEXT, type INTEGER);
INSERT INTO adlist VALUES (1, 'https://a.example/hosts', 1, 'First', 0), (2, 'https://b.example/hosts', 1, NULL, 1),
    (3, 'https://c.example/off', 0, NULL, 0), (4, 'file:///etc/mine.txt', 1, NULL, 0);
CREATE TABLE adlist_by_group (adlist_id INTEGER, group_id INTEGER);
INSERT INTO adlist_by_group VALUES (1, 0), (2, 1), (3, 0), (4, 0);
CREATE TABLE domainlist (id INTEGER, type INTEGER, domain TEXT, enabled BOOLEAN, comment TEXT);
INSERT INTO domainlist VALUES (1, 1, 'exact.example', 1, NULL), (2, 3, '(\.|^)wild\.example$', 1, 'Why'), (3, 0, 'ok.wild.example', 1, NULL),
    (4, 3, '^games?[0-9]*\.', 1, NULL), (5, 1, 'old.example', 1, NULL), (6, 3, '^shop\.example(/.*)?$', 1, NULL), (7, 3, '(broken', 1, NULL);
CREATE TABLE domainlist_by_group (domainlist_id INTEGER, group_id INTEGER);
INSERT INTO domainlist_by_group VALUES (1, 0), (2, 0), (3, 0), (4, 1), (5, 3), (6, 0), (7, 0);
"#;
const PIHOLE_6: &str = r#"
[dns]
  upstreams = [
    "127.0.0.1#5335", "unbound#53"
  ] ### CHANGED, default = []
  hosts = ["10.0.0.7 nas files.lan"] ### CHANGED, default = []
  cnameRecords = ["www.lan,nas.lan,60"] ### CHANGED, default = []
  revServers = ["true,10.0.0.0/23,10.0.0.1,fritz.box", "false,10.9.0.0/16,10.9.0.1,old"] ### CHANGED, default = []
  expandHosts = true ### CHANGED, default = false
  port = 53
  [dns.domain]
    name = "lan"
  [dns.blocking]
    mode = "NX" ### CHANGED, default = "NULL"
[database]
  maxDBdays = 91
[dhcp]
  active = true ### CHANGED, default = false
[webserver.api]
  pwhash = "hunter2" ### CHANGED, default = ""
[misc]
  dnsmasq_lines = ["address=/apps.lan/10.0.0.8", "txt-record=t.lan,\"a,b\",c", "all-servers", "address=/four.example/::"] ### CHANGED, default = []
"#;

/// A ring that has applied the folder, and all that the folder and the tally say.
fn applied(Imported { folder, tally }: Imported) -> (Policies, String) {
    let mut ring = Policies::default();
    let records = ring.node.own.catalog().read().inventory(false);
    let empty = Ring { policy: &ring.policy, records: &records, node: Id(1), unix_seconds: 0 };
    let folder = Folder::from_zip(&folder.to_zip().unwrap(), 1 << 20).unwrap();
    let plan = plan(&folder, "", &empty, Batch::by("test"), false, false).unwrap();
    assert_eq!(plan.warnings, [""; 0]);
    let said =
        String::from_iter(plan.differences.iter().map(|it| format!("{it}\n"))) + &tally.to_string();
    ring.apply(plan.batch);
    (ring, said)
}

#[track_caller]
fn assert_blocks(ring: &Policies, client: &str, blocked: &str, allowed: &str) {
    for (names, expected) in [(blocked, true), (allowed, false)] {
        for name in names.split_whitespace().map(|it| it.parse::<Name>().unwrap()) {
            let verdict = ring.policy.verdict(
                ring.policy.audience(client.parse().unwrap()),
                Subject::asked(name.wire(), Type::A),
            );
            assert_eq!(verdict.is_some_and(|it| it.blocks()), expected, "{name} for {client}");
        }
    }
}

#[track_caller]
fn assert_says(said: &str, parts: &[&str]) {
    parts.iter().for_each(|part| assert!(said.contains(part), "`{part}` is not in:\n{said}"));
}

fn write(dir: &Path, path: &str, content: impl AsRef<[u8]>) {
    fs::create_dir_all(dir.join(path).parent().unwrap()).unwrap();
    fs::write(dir.join(path), content).unwrap();
}

#[test]
fn pihole_6_gives_the_same_from_its_folder_and_from_teleporter() {
    let dir = tempfile::tempdir().unwrap();
    write(dir.path(), "pihole/pihole.toml", PIHOLE_6);
    write(dir.path(), "pihole/hosts/mine", "10.0.0.3 tv.lan");
    let database = rusqlite::Connection::open(dir.path().join("pihole/gravity.db")).unwrap();
    database.execute_batch(&format!("PRAGMA journal_mode = WAL; {GRAVITY}")).unwrap();
    drop(database);
    let packed = ["pihole.toml", "gravity.db", "hosts/mine"].map(|it| {
        (format!("etc/pihole/{it}"), fs::read(dir.path().join("pihole").join(it)).unwrap())
    });
    write(dir.path(), "teleporter.zip", Folder(packed.into()).to_zip().unwrap());

    let [from_folder, from_zip] =
        ["pihole", "teleporter.zip"].map(|it| import_pihole(&dir.path().join(it)).unwrap());
    assert_eq!(from_folder.folder, from_zip.folder);
    let (ring, said) = applied(from_zip);
    assert_blocks(
        &ring,
        "10.0.0.1",
        "exact.example a.wild.example shop.example",
        "four.example sub.exact.example ok.wild.example games.example old.example",
    );
    assert_blocks(&ring, "10.0.0.70", "exact.example games.example", "ok.wild.example");
    assert_blocks(&ring, "10.0.0.9", "", "exact.example a.wild.example games.example");
    assert_says(
        &said,
        &[
            "+ setting upstream: 127.0.0.1#5335\n",
            "fritz.box=10.0.0.1,0.0.10.in-addr.arpa=10.0.0.1,1.0.10.in-addr.arpa=10.0.0.1\n",
            "+ setting block-response: nxdomain",
            "+ list hosts: https://a.example/hosts for Default",
            "+ list hosts-2: allowlist https://b.example/hosts for Kids - teens",
            "+ record nas.lan. A: 10.0.0.7",
            "+ record tv.lan. A: 10.0.0.3",
            "+ record 7.0.0.10.in-addr.arpa. PTR: nas.lan.",
            "+ record www.lan. CNAME: nas.lan. (TTL 60)",
            "+ record *.apps.lan. A: 10.0.0.8",
            "+ record t.lan. TXT: \"a,b\" \"c\"",
            "upstream unbound#53: only an encrypted",
            "list file:///etc/mine.txt: it is a file",
            "+ list off: https://c.example/off for Default but devices (disabled)",
            "rule (broken: ",
            "+ group Kids - teens: 10.0.0.64/28,02:00:00:00:00:01",
            "+ group devices: 02:00:00:00:00:01",
            "dhcp.active in pihole.toml: beehive is no DHCP server",
            "setting webserver.api.pwhash in",
            "all-servers: it has no counterpart",
            "1 of 2 upstreams, 1 of 1 forward rule, 3 of 4 lists, 6 of 7 rules, 3 of 3 groups, 3 of 3 clients",
        ],
    );
    assert!(!said.contains("hunter2") && !said.contains("dns.port"), "{said}");
}

#[test]
fn pihole_5_comes_from_its_teleporter() {
    let mut archive =
        tar::Builder::new(flate2::write::GzEncoder::new(Vec::new(), Default::default()));
    for (path, text) in [
        (
            "adlist.json",
            r#"[{"id":1,"address":"https:\/\/a.example\/hosts","enabled":1,"comment":null}]"#,
        ),
        (
            "blacklist.regex.json",
            r#"[{"id":"2","domain":"(\\.|^)wild\\.example$","enabled":"1"},{"id":3,"domain":"off","enabled":"0"}]"#,
        ),
        (
            "./whitelist.regex.json",
            r#"[{"id":4,"domain":"(^|\\.)cdn\\.wild\\.example$","enabled":1}]"#,
        ),
        (
            "setupVars.conf",
            "PIHOLE_DNS_10=192.0.2.10\nPIHOLE_DNS_2=192.0.2.2\nDNSSEC=true\nWEBPASSWORD=hunter2\nREV_SERVER=true\nREV_SERVER_CIDR=192.168.0.0/16\nREV_SERVER_TARGET=192.168.0.1\nREV_SERVER_DOMAIN=lan\n",
        ),
        ("custom.list", "10.0.0.7 nas.home\r\nnonsense\r\n"),
        ("dnsmasq.d/01-pihole.conf", "server=192.0.2.99"),
        (
            "dnsmasq.d/05-pihole-custom-cname.conf",
            "cname=a.home,b.home,nas.home\naddress=/null.example/\nlocal=/x/",
        ),
    ] {
        let mut header = tar::Header::new_ustar();
        header.set_size(text.len() as u64);
        archive.append_data(&mut header, path, text.as_bytes()).unwrap();
    }
    let dir = tempfile::tempdir().unwrap();
    let bytes = archive.into_inner().unwrap().finish().unwrap();
    write(dir.path(), "teleporter.tar.gz", &bytes);
    let (ring, said) = applied(import_pihole(&dir.path().join("teleporter.tar.gz")).unwrap());
    assert_blocks(
        &ring,
        "10.0.0.1",
        "a.wild.example a.null.example",
        "a.cdn.wild.example off.example",
    );
    assert_says(
        &said,
        &[
            "+ setting upstream: 192.0.2.2,192.0.2.10\n",
            "+ setting dnssec-exempt: lan\n",
            "168.192.in-addr.arpa=192.168.0.1",
            "+ rule wild.example.: block",
            "+ rule cdn.wild.example.: allow",
            "+ list hosts: https://a.example/hosts for all clients",
            "+ record b.home. CNAME: nas.home.",
            "local=/x/ (dnsmasq.d/05-pihole-custom-cname.conf:3)",
            "local record nonsense",
            "WEBPASSWORD in setupVars.conf",
        ],
    );

    write(dir.path(), "cut.tar.gz", &bytes[..bytes.len() / 2]);
    write(dir.path(), "other/gravity.db", "This is no database, though it has the name of one.");
    for (path, cause) in [
        ("cut.tar.gz", "not a readable tar"),
        ("other", "gravity.db: cannot read"),
        ("other/gravity.db", "expected a Teleporter"),
        ("", "none of Pi-hole's files"),
    ] {
        let fault = import_pihole(&dir.path().join(path)).err().unwrap().to_string();
        assert!(fault.contains(cause), "{fault}");
    }
}

#[test]
fn adguard_homes_rules_keep_their_meaning() {
    let yaml = r#"
users: [{name: me, password: hunter2}]
dns:
  upstream_dns: ['# a comment', 'https://dns.example/token', 'quic://q.example', '[/lan/corp/]10.0.0.1 10.0.0.2', '[/x.lan/]#']
  bootstrap_dns: [192.0.2.9]
  allowed_clients: [10.0.0.0/8, phone]
  cache_ttl_min: 60
  ratelimit: 20
  blocked_services: [tiktok]
  rewrites:
    - {domain: '*.home.example', answer: 10.0.0.9}
    - {domain: both.example, answer: 10.0.0.1}
    - {domain: both.example, answer: nas.lan}
    - {domain: '*.cdn.example', answer: edge.cdn.example}
    - {domain: pass.home.example, answer: A}
filters: [{enabled: true, url: 'https://a.example/1.txt', name: One}, {enabled: false, url: 'https://a.example/2.txt'}]
user_rules:
  - '||ads.example^'
  - '@@|ok.ads.example^'
  - ''
  - '! Games'
  - '||games.example^'
  - '||taken-back.example^'
  - '||taken-back.example^$badfilter'
  - '127.0.0.1 app.test'
  - '||hard.example^$important'
  - '@@||soft.hard.example^'
  - '||kid.example^$client=Tablet'
  - '10.0.0.5 printer.lan'
  - '||sam.example^$client=''Sam\''s phone'''
  - '||most.example^$client=~10.0.0.2,dnstype=A'
  - '|nas.example^$dnsrewrite=100.64.0.7,client=100.64.0.0/10'
  - '||apps.lan^$dnsrewrite=NOERROR;A;10.0.0.8'
  - '||gone.example^$dnsrewrite=NXDOMAIN'
clients:
  - {name: Work laptop, ids: [10.0.0.9, 'aa:bb:cc:dd:ee:ff'], use_global_settings: false, filtering_enabled: false}
  - {name: Sam's phone, ids: ['02:00:00:00:00:02'], use_global_settings: false, filtering_enabled: true, safe_search: {enabled: true}}
dhcp: {enabled: false, interface_name: eth0}
schema_version: 12
"#;
    let dir = tempfile::tempdir().unwrap();
    write(dir.path(), "a.yaml", yaml);
    let (ring, said) = applied(import_adguard(&dir.path().join("a.yaml"), None).unwrap());
    assert_blocks(
        &ring,
        "10.0.0.1",
        "a.ads.example games.example soft.hard.example gone.example",
        "ok.ads.example kid.example taken-back.example",
    );
    assert_blocks(&ring, "10.0.0.9", "", "a.ads.example games.example");
    assert_blocks(&ring, "10.0.0.1", "most.example", "sam.example");
    assert_blocks(&ring, "10.0.0.2", "games.example", "most.example");
    assert_eq!(ring.policy.settings["upstream"].values, ["https://dns.example/token"]);
    assert_says(
        &said,
        &[
            "+ setting forward: lan=10.0.0.1,lan=10.0.0.2,corp=10.0.0.1,corp=10.0.0.2\n",
            "+ setting bootstrap: 192.0.2.9\n",
            "+ setting allow: 10.0.0.0/8\n",
            "+ setting min-ttl: 60\n",
            "+ rule games.example. for filtered: block",
            "+ record both.example. CNAME: nas.lan.",
            "+ record printer.lan. A: 10.0.0.5",
            "+ record *.apps.lan. A: 10.0.0.8",
            "upstream quic://q.example: ",
            "[/x.lan/]#: a forward rule cannot have an exception",
            "local record both.example 10.0.0.1: ",
            "local record *.cdn.example edge.cdn.example: ",
            "+ record app.test. A: 127.0.0.1",
            "setting ratelimit 20: ",
            "some rules chose their own reply",
            "local record pass.home.example A: ",
            "rule ||kid.example^$client=Tablet: ",
            "+ group Sam-s phone: 02:00:00:00:00:02, with safe search",
            "+ rule sam.example. for Sam-s phone: block",
            "+ rule . for Work laptop: allow",
            "+ group record nas.example. A for 100.64.0.0-10: 100.64.0.7",
            "their rules are not in this file",
        ],
    );
    assert!(
        ["hunter2", "example/token", "setting client-rate", "dhcp"]
            .iter()
            .all(|it| !said.contains(it)),
        "{said}"
    );

    for (text, cause) in [
        ("dns:\n  a: b\n c: d\n", "b.yaml:3: it is not valid YAML"),
        ("a: b", "not AdGuardHome.yaml"),
    ] {
        write(dir.path(), "b.yaml", text);
        let fault = import_adguard(&dir.path().join("b.yaml"), None).err().unwrap().to_string();
        assert!(fault.contains(cause), "{fault}");
    }
}

#[test]
fn adguard_homes_services_come_over_with_their_schedules_and_its_clients_with_their_names() {
    let dir = tempfile::tempdir().unwrap();
    let yaml = "querylog: {enabled: true, file_enabled: true, interval: 2160h}
filtering:
  blocked_services: {ids: [video, gone], schedule: {time_zone: Local}}
clients:
  persistent:
  - name: Sam's phone
    ids: [10.0.0.9, '02:00:00:00:00:02']
    use_global_blocked_services: false
    blocked_services:
      ids: [games]
      schedule:
        time_zone: Europe/Berlin
        fri: {start: 15h, end: 20h30m}
        sat: {start: 0s, end: 23h59m}
        sun: {start: 8h, end: 24h}
";
    let services = r#"{"blocked_services": [{"id": "video", "rules": ["||video.example^"]}, {"id": "games", "rules": ["||games.example^"]}]}"#;
    [("a.yaml", yaml), ("services.json", services)]
        .iter()
        .for_each(|(file, text)| write(dir.path(), file, text));
    let [yaml, services] = ["a.yaml", "services.json"].map(|it| dir.path().join(it));
    let during = "sun 00:00-08:00; fri 00:00-15:00; mon-thu; fri 20:30-24:00"
        .parse::<crate::core::config::Schedule>()
        .unwrap();

    let (ring, said) = applied(import_adguard(&yaml, Some(&services)).unwrap());
    assert_blocks(&ring, "10.0.0.1", "video.example", "games.example");
    assert_blocks(&ring, "10.0.0.9", "", "video.example");
    let theirs = ring.policy.lists.iter().find(|it| it.groups == ["Sam-s phone"]).unwrap();
    assert_eq!(theirs.terms.during.as_ref(), Some(&during));
    assert_says(
        &said,
        &[
            "+ setting time-zone: Europe/Berlin",
            "+ setting keep-history: 90d",
            "+ client name 02:00:00:00:00:02: Sam's phone",
            "service gone: ",
        ],
    );
    assert_says(
        &applied(import_adguard(&yaml, None).unwrap()).1,
        &["--services", &format!("--during '{during}'")],
    );
    assert!(import_adguard(&yaml, Some(&yaml)).is_err());
}
