//! RFC 2136 updates and zone transfers, signed here as RFC 8945 says.

use std::io::Write;
use std::time::SystemTime;

use hickory_proto::rr::DNSClass;
use ring::hmac;

use crate::own::{WEB, assert_everywhere, ring_with_zone, serial};
use crate::support::*;

const KEY_FILE: &str = "key \"ops\" {\n\talgorithm hmac-sha256;\n\tsecret \"c2VjcmV0\";\n};\n";

#[derive(Clone, Copy)]
struct Key {
    name: &'static [u8],
    secret: &'static [u8],
    clock_error: u64,
}

const KEY: Key = Key { name: b"\x03ops\0", secret: b"secret", clock_error: 0 };

pub fn keyed(node: Node) -> Node {
    let file = node.write("ops.key", KEY_FILE);
    node.with("--tsig-key-file", file.display())
}

/// The message with its length before it, ready for TCP.
fn sign(message: &Message, key: Key) -> Vec<u8> {
    let mut bytes = message.to_vec().unwrap();
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs() - key.clock_error;
    let head = [b"\x0bhmac-sha256\0", &now.to_be_bytes()[2..], b"\x01\x2c"].concat();
    let covered = [&bytes, key.name, b"\0\xff\0\0\0\0", &head, &[0; 4]].concat();
    let mac = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, key.secret), &covered);
    let data = [&head, &b"\0\x20"[..], mac.as_ref(), &bytes[..2], &[0; 4]].concat();
    bytes[11] += 1;
    bytes.extend([key.name, b"\0\xfa\0\xff\0\0\0\0", &[0, data.len() as u8], &data].concat());
    [&(bytes.len() as u16).to_be_bytes()[..], &bytes].concat()
}

pub fn send_update(node: &Node, operations: &[Record]) {
    assert_eq!(send(node, &sign(&update(&[], operations), KEY)), ResponseCode::NoError);
}

pub fn send(node: &Node, signed: &[u8]) -> ResponseCode {
    let socket = udp_socket(node.dns);
    let mut reply = [0; 1_232];
    socket.send(&signed[2..]).unwrap();
    socket.recv(&mut reply).unwrap();
    ResponseCode::from(0, reply[3] & 0xf)
}

pub fn update(prerequisites: &[Record], operations: &[Record]) -> Message {
    let mut message = query("corp.test.", RecordType::SOA);
    message.metadata.op_code = OpCode::Update;
    message.metadata.recursion_desired = false;
    message.answers = prerequisites.into();
    message.authorities = operations.into();
    message
}

pub fn empty(owner: &str, rtype: RecordType, class: DNSClass) -> Record {
    let mut record = Record::update0(name(owner), 0, rtype);
    record.dns_class = class;
    record
}

fn without(mut record: Record) -> Record {
    record.dns_class = DNSClass::NONE;
    record.ttl = 0;
    record
}

#[apply(e2e_test!)]
fn a_signed_update_to_any_node_is_served_by_all_and_a_replay_does_nothing() {
    let (nodes, _upstream) = ring_with_zone(4, "web A 192.0.2.1", keyed);
    let add = sign(&update(&[], &[a(WEB, 60, "192.0.2.2")]), KEY);
    assert_eq!(send(&nodes[1], &add), ResponseCode::NoError);
    assert_everywhere(&nodes, WEB, &["192.0.2.1", "192.0.2.2"]);
    let remove = update(&[], &[without(a(WEB, 0, "192.0.2.2"))]);
    assert_eq!(
        [send(&nodes[3], &sign(&remove, KEY)), send(&nodes[1], &add), send(&nodes[2], &add)],
        [ResponseCode::NoError; 3]
    );
    assert_everywhere(&nodes, WEB, &["192.0.2.1"]);
    assert!(nodes.iter().all(|node| serial(node) == 3));
}

#[apply(e2e_test!)]
fn an_update_that_is_unsigned_or_wrongly_signed_is_refused() {
    let (nodes, _upstream) = ring_with_zone(1, "web A 192.0.2.1", keyed);
    let message = update(&[], &[a(WEB, 60, "192.0.2.66")]);
    assert_eq!(over_udp(nodes[0].dns, &message).response_code, ResponseCode::Refused);
    let mut tampered = sign(&message, KEY);
    let at = tampered.iter().position(|byte| *byte == 66).unwrap().max(40);
    tampered[at] ^= 1;
    let wrong = [
        Key { secret: b"other", ..KEY },
        Key { name: b"\x01x\0", ..KEY },
        Key { clock_error: 1_000, ..KEY },
    ];
    for signed in wrong.map(|key| sign(&message, key)).iter().chain([&tampered]) {
        assert!(matches!(send(&nodes[0], signed), ResponseCode::NotAuth | ResponseCode::FormErr));
    }
    assert!(
        nodes[0].addresses(WEB) == ["192.0.2.1"] && nodes[0].log().contains("refused a request")
    );
}

#[apply(e2e_test!)]
fn prerequisites_and_the_rules_of_rfc_2136_decide_what_changes() {
    use DNSClass::{ANY, NONE};
    let (nodes, _upstream) = ring_with_zone(2, "web A 192.0.2.1\nweb A 192.0.2.2", keyed);
    let new = a("new.corp.test.", 60, "192.0.2.9");
    let apply = |message: Message| send(&nodes[1], &sign(&message, KEY));
    for (prerequisite, expected) in [
        (empty("no.corp.test.", RecordType::ANY, ANY), ResponseCode::NXDomain),
        (empty(WEB, RecordType::ANY, NONE), ResponseCode::YXDomain),
        (empty(WEB, RecordType::TXT, ANY), ResponseCode::NXRRSet),
        (empty(WEB, RecordType::A, NONE), ResponseCode::YXRRSet),
        (a(WEB, 0, "192.0.2.1"), ResponseCode::NXRRSet),
        (empty(HOST, RecordType::A, NONE), ResponseCode::NotZone),
    ] {
        assert_eq!(apply(update(&[prerequisite], std::slice::from_ref(&new))), expected);
    }
    assert_eq!(apply(update(&[], &[new.clone(), a(HOST, 60, "192.0.2.9")])), ResponseCode::NotZone);
    let ignored = [empty("corp.test.", RecordType::ANY, ANY), cname(WEB, HOST)];
    assert_eq!((apply(update(&[], &ignored)), serial(&nodes[0])), (ResponseCode::NoError, 1));

    let met = [a(WEB, 0, "192.0.2.2"), a(WEB, 0, "192.0.2.1")];
    assert_eq!(
        apply(update(&met, &[empty(WEB, RecordType::ANY, ANY), cname(WEB, "new.corp.test."), new])),
        ResponseCode::NoError
    );
    assert_everywhere(&nodes, WEB, &["192.0.2.9", "new.corp.test."]);
}

#[apply(e2e_test!)]
fn of_updates_that_race_to_claim_a_name_one_wins() {
    let (nodes, _upstream) = ring_with_zone(4, "", keyed);
    let claim = |(index, node): (usize, &Node)| {
        send(
            node,
            &sign(
                &update(
                    &[empty(WEB, RecordType::ANY, DNSClass::NONE)],
                    &[a(WEB, 60, &format!("192.0.2.{index}"))],
                ),
                KEY,
            ),
        )
    };
    let codes: Vec<_> = std::thread::scope(|scope| {
        let racers: Vec<_> =
            nodes.iter().enumerate().map(|racer| scope.spawn(move || claim(racer))).collect();
        racers.into_iter().map(|racer| racer.join().unwrap()).collect()
    });
    assert_eq!(codes.iter().filter(|code| **code == ResponseCode::NoError).count(), 1, "{codes:?}");
}

#[apply(e2e_test!)]
fn a_signed_transfer_gives_the_whole_zone_between_two_soas() {
    let (nodes, _upstream) = ring_with_zone(2, "$GENERATE 1-3000 h$ A 192.0.2.1", keyed);
    let axfr = query("corp.test.", RecordType::AXFR);
    assert_eq!(over_tcp(nodes[1].dns, &axfr).response_code, ResponseCode::Refused);
    assert_eq!(
        send(&nodes[1], &sign(&query("other.test.", RecordType::AXFR), KEY)),
        ResponseCode::NotAuth
    );

    let mut stream = connect(nodes[1].dns);
    let mut types = Vec::new();
    stream.write_all(&sign(&axfr, KEY)).unwrap();
    while types.iter().filter(|rtype| **rtype == RecordType::SOA).count() < 2 {
        types.extend(read_framed(&mut stream).unwrap().answers.iter().map(Record::record_type));
    }
    assert_eq!((types.len(), types[0], types[3_003]), (3_004, RecordType::SOA, RecordType::SOA));
}

#[apply(e2e_test!)]
fn an_incremental_transfer_gives_one_soa_to_a_secondary_that_is_up_to_date_and_else_the_zone() {
    let (nodes, _upstream) = ring_with_zone(1, "web A 192.0.2.1", keyed);
    stdout(nodes[0].run(&["record", "set", WEB, "A", "192.0.2.2"]));
    for (theirs, records) in [(1, 5), (2, 1), (3, 1), (u32::MAX, 5)] {
        let mut ixfr = query("corp.test.", RecordType::IXFR);
        let soa = rdata::SOA::new(name("."), name("."), theirs, 0, 0, 0, 0);
        ixfr.authorities.push(Record::from_rdata(name("corp.test."), 0, RData::SOA(soa)));
        let mut stream = connect(nodes[0].dns);
        stream.write_all(&sign(&ixfr, KEY)).unwrap();
        assert_eq!(read_framed(&mut stream).unwrap().answers.len(), records, "serial {theirs}");
    }
}

#[apply(e2e_test!)]
fn the_ring_notifies_a_secondary_once_of_each_change_and_again_until_it_answers() {
    let secondary = Upstream::start();
    let notifying = |node| keyed(node).with("--notify", secondary.addr);
    let (nodes, _upstream) = ring_with_zone(3, "web A 192.0.2.1", notifying);
    let told_of = |serial| {
        let told = secondary.seen().into_iter().filter(|seen| {
            assert!(seen.query.op_code == OpCode::Notify && seen.query.authoritative);
            matches!(&seen.query.answers[0].data, RData::SOA(soa) if soa.serial == serial)
        });
        told.map(|seen| seen.from).collect::<Vec<_>>()
    };
    wait_until("the file is told of", || !told_of(1).is_empty());
    for (serial, node) in (2..).zip(&nodes) {
        if serial == 4 {
            secondary.fail(None);
        }
        stdout(node.run(&["record", "set", WEB, "A", &format!("192.0.2.{serial}")]));
        wait_until("the change is told of", || !told_of(serial).is_empty());
    }
    wait_until("it is told again", || told_of(4).len() == 3);
    assert!(told_of(4).iter().all(|from| *from == told_of(4)[0]));
    assert_eq!([told_of(2).len(), told_of(3).len()], [1, 1]);
}

#[apply(e2e_test!)]
fn every_zone_is_told_of_if_only_one_node_can_notify() {
    let secondary = Upstream::start();
    let (nodes, _upstream) = ring_of(3, |index, node| match index {
        1 => keyed(node).with("--notify", secondary.addr),
        _ => node,
    });
    for number in 0..12 {
        let file = nodes[0].write(&format!("z{number}.zone"), "@ 60 SOA ns a 1 1 1 1 1\n NS ns\n");
        stdout(nodes[0].run(&["zone", "import", file.to_str().unwrap()]));
    }
    wait_until("all are told of", || (0..12).all(|n| secondary.count(&format!("z{n}.")) > 0));
}

#[apply(e2e_test!)]
fn data_that_clients_cannot_read_is_refused_by_every_way_in() {
    let (nodes, _upstream) = ring_with_zone(1, "", keyed);
    let short =
        RData::Unknown { code: RecordType::SSHFP, rdata: rdata::NULL::with(vec![4, 2, 0xab]) };
    let add = update(&[], &[Record::from_rdata(name(WEB), 60, short)]);
    assert_eq!(send(&nodes[0], &sign(&add, KEY)), ResponseCode::FormErr);
    let file = nodes[0].write("corp.test.txt", crate::own::zone(2, "web SSHFP 4 2 ab"));
    for words in [
        &["record", "set", WEB, "SSHFP", "4 2 ab"][..],
        &["zone", "import", file.to_str().unwrap()],
    ] {
        assert!(complaint(nodes[0].run(words)).contains("has 32 bytes"));
    }
    assert_eq!(serial(&nodes[0]), 1);
}

#[apply(e2e_test!)]
fn adds_and_deletes_made_apart_all_take_effect_when_the_nodes_meet() {
    let (mut nodes, _upstream) = ring_with_zone(2, "web A 192.0.2.1", keyed);
    let change = |node: &Node, records: &[Record]| {
        assert_eq!(send(node, &sign(&update(&[], records), KEY)), ResponseCode::NoError)
    };
    nodes[1].stop();
    change(&nodes[0], &[a(WEB, 60, "192.0.2.2"), without(a(WEB, 0, "192.0.2.1"))]);
    nodes[0].kill();
    nodes[1].start();
    change(&nodes[1], &[a(WEB, 60, "192.0.2.3")]);
    nodes[0].start();
    wait_until("both have both", || {
        nodes.iter().all(|node| node.addresses(WEB) == ["192.0.2.2", "192.0.2.3"])
    });
}

fn ring_key(node: &Node, name: &'static [u8], flags: &str) -> Key {
    let words = ["key", "create", str::from_utf8(&name[1..name.len() - 1]).unwrap()];
    let printed = node.must(&Vec::from_iter(words.into_iter().chain(flags.split(' '))));
    let secret =
        data_encoding::BASE64.decode(printed.split('"').nth(3).unwrap().as_bytes()).unwrap();
    Key { name, secret: secret.leak(), clock_error: 0 }
}

#[apply(e2e_test!)]
fn a_key_of_the_ring_changes_nothing_outside_its_scope_on_any_node() {
    use ResponseCode::{NoError, NotAuth, Refused};
    let (nodes, _upstream) = ring_with_zone(3, "web A 192.0.2.1\nmixed.dhcp TXT t", keyed);
    let dhcp = ring_key(&nodes[0], b"\x04dhcp\0", "--names *.dhcp.corp.test --types A,DHCID");
    let secondary = ring_key(&nodes[0], b"\x03xfr\0", "--read-only");
    let (pc, all) = ("pc.dhcp.corp.test.", |owner| empty(owner, RecordType::ANY, DNSClass::ANY));
    let sent = |node, key, operations: &[Record]| send(node, &sign(&update(&[], operations), key));
    for node in &nodes {
        for outside in [
            a(WEB, 60, "192.0.2.66"),
            txt(pc, "t".into()),
            all(WEB),
            all("none.corp.test."),
            all("mixed.dhcp.corp.test."),
        ] {
            assert_eq!(sent(node, dhcp, &[a(pc, 60, "192.0.2.66"), outside]), Refused);
        }
        assert_eq!(sent(node, secondary, &[a(pc, 60, "192.0.2.66")]), Refused);
    }
    assert!(nodes.iter().all(|node| serial(node) == 1));
    assert_eq!(sent(&nodes[1], dhcp, &[a(pc, 60, "192.0.2.7")]), NoError);
    assert_everywhere(&nodes, pc, &["192.0.2.7"]);
    assert_eq!(sent(&nodes[2], dhcp, &[all(pc)]), NoError);
    assert_everywhere(&nodes, pc, &[]);

    let transfer = |key| send(&nodes[1], &sign(&query("corp.test.", RecordType::IXFR), key));
    assert_eq!([dhcp, secondary, KEY].map(transfer), [Refused, NoError, NoError]);
    assert!(complaint(nodes[0].run(&["key", "create", "ops"])).contains("--tsig-key-file"));
    nodes[0].must(&["key", "delete", "dhcp"]);
    assert_eq!(sent(&nodes[2], dhcp, &[a(pc, 60, "192.0.2.8")]), NotAuth);
}
