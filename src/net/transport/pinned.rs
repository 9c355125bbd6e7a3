//! The bytes that released nodes send, which this release must still read and write.
//!
//! Messages are encoded by position, so swapping two fields of one type breaks an upgrade and no
//! other test. Here every field has a value of its own, and the bytes are compared with those in
//! `tests/pinned/`. Never change a line of those files. A new kind of message gets a new line.

use std::fmt::Debug;
use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::Secret;
use crate::core::pools::PoolId;
use crate::core::replication::watermarks::{Load, Watermarks};
use crate::core::replication::{Decay, HeatIndex, Level, Provenance, Stamp, Summary, Version};
use crate::core::ring::{Id, Peer, RingMessage};
use crate::core::wire::*;
use crate::core::zones::{
    self, Basis, ChunkId, Comparison, Edit, Item, Purge, Rank, Rejection, Span, Steps, WriteId,
    Writer, ZoneVersion,
};
use crate::dns::{Answer, Content, Ede, Key, Name, Rcode, Record, Scopes, Type};
use crate::util::time::Time;

const PINNED: [&str; 3] = [
    include_str!("../../../tests/pinned/peer-messages-1.txt"),
    include_str!("../../../tests/pinned/peer-messages-2.txt"),
    include_str!("../../../tests/pinned/peer-messages-3.txt"),
];

/// Each sample's label and bytes.
#[derive(Default)]
struct Samples(Vec<(String, Vec<u8>)>);

impl Samples {
    fn value<T: Serialize + DeserializeOwned + Debug>(&mut self, label: &str, value: T) {
        let bytes = postcard::to_stdvec(&value).unwrap();
        let (read, rest) = postcard::take_from_bytes::<T>(&bytes).unwrap();
        assert_eq!((format!("{read:?}"), rest), (format!("{value:?}"), &[][..]), "{label}");
        self.0.push((label.into(), bytes));
    }

    /// `values` must hold one value of each variant, in order.
    fn variants<T: Serialize + DeserializeOwned + Debug>(&mut self, label: &str, values: Vec<T>) {
        let one_more = postcard::from_bytes::<T>(&[values.len() as u8]);
        assert_eq!(one_more.err(), Some(postcard::Error::SerdeDeCustom), "{label} lacks a sample");
        for (number, value) in values.into_iter().enumerate() {
            assert_eq!(usize::from(postcard::to_stdvec(&value).unwrap()[0]), number, "{value:?}");
            self.value(&format!("{label}.{number}"), value);
        }
    }
}

fn name(text: &str) -> Name {
    text.parse().unwrap()
}

fn peer(number: u8) -> Peer {
    let addr = match number % 2 {
        0 => format!("[2001:db8::{number}]:5301"),
        _ => format!("192.0.2.{number}:5301"),
    };
    let id = Id(u128::from(number) << 120 | 0x0102);
    Peer { id, addr: addr.parse().unwrap(), run: 1_000 + u32::from(number) }
}

fn ticket() -> Ticket {
    Ticket::first(peer(1)).next()
}

fn time(micros: u64) -> Time {
    Time::from_micros(micros)
}

fn key() -> Key {
    Key::new(&name("www.example"), Type::A, true)
}

fn stamp() -> Stamp {
    Stamp { version: Version(11), revision: Version(12) }
}

fn lease() -> Lease {
    Lease {
        stamp: stamp(),
        purged: Version(13),
        level: Level::new(2),
        expires: time(14),
        lifetime: 15,
        score: 1.5,
        provenance: None,
        demand: 0.0,
        is_doubted: false,
    }
}

/// With both bodies, a compressed name and an extended error.
fn replica() -> Replica {
    let target = name("cdn.example");
    let answers = vec![
        Record::new(key().name(), Type::CNAME, 0, target.wire()),
        Record::new(target.clone(), Type::A, 0, [192, 0, 2, 1]),
        Record::new(target, Type::RRSIG, 0, [0, 1, 9]),
    ];
    let content =
        Content { authentic: true, ede: Some(Ede(17)), ..Content::new(Rcode::NOERROR, answers) };
    Replica { answer: Answer::new(&key(), &content).unwrap(), lease: lease() }
}

fn steps() -> Vec<Step> {
    let holding = Holding {
        rcode: Rcode::NXDOMAIN,
        version: Version(21),
        level: Level::HOME,
        ttl: Some(22),
        age: 23,
        rate: 2.5,
        provenance: None,
    };
    vec![Step { peer: peer(1), holding: None }, Step { peer: peer(2), holding: Some(holding) }]
}

fn summary() -> Summary {
    let mut index = HeatIndex::default();
    let decay = Decay::default();
    [0.3, 1.0, 1.0].into_iter().for_each(|score| index.insert(decay.heat(score)));
    Summary {
        nodes: 31,
        objects: 32,
        scores: index.histogram(&decay),
        lookups: 33,
        hops: 34,
        trim: 3.5,
        observed_secs: 4.5,
        capacity: 35,
        refresh: None,
    }
}

fn messages() -> Vec<Message> {
    let ticket = ticket();
    let contacts = vec![(peer(3), Duration::new(1, 2))];
    let site = Site { name: "site".into(), queries_per_second: 5.5, contacts };
    vec![
        Message::Ring(RingMessage::Leave),
        Message::Lookup(Lookup {
            ticket,
            key: key(),
            hops: 3,
            on_miss: OnMiss::Peek,
            onward: false,
            patience: Patience::default(),
        }),
        Message::Reply { ticket, reply: Reply::Taken },
        Message::Batch { ticket, spread: Some(4), updates: [Update::Copy(replica())].into() },
        Message::Ack { ticket },
        Message::Counts(vec![Count { key: key(), queries: 5, stamp: Some(stamp()) }]),
        Message::Audit {
            holder: Some(peer(2)),
            hops: 6,
            claims: vec![Claim { key: key(), stamp: stamp() }],
        },
        Message::Want(vec![key()]),
        Message::Poll { digits: 7 },
        Message::Summary { digits: 8, summary: Arc::new(summary()) },
        Message::Trace { ticket, key: key(), steps: steps() },
        Message::Traced { ticket, steps: steps() },
        Message::Own(OwnMessage::Digest(9)),
        Message::Profile(Arc::new([("setting".into(), "value".into())].into())),
        Message::Near(NearMessage::Detach(key())),
        Message::Survey { ticket },
        Message::Site { ticket, site: Box::new(site) },
        Message::WantReport { ticket, question: "q".into() },
        Message::Report { ticket, contacts: vec![peer(2)], report: "r".into() },
        Message::Health(Box::new(Health {
            node: "n".into(),
            wanted: vec![PoolId(1)],
            findings: vec![Finding {
                pool: PoolId(2),
                member: peer(3).addr.ip(),
                fault: Some("f".into()),
                age: Duration::new(4, 5),
                load: Some(6.5),
                abstains: true,
            }],
        })),
        Message::Beat(Arc::new(Beat {
            name: "n".into(),
            standing: Standing::FIT,
            evidence: crate::core::wire::Evidence {
                reached_upstream: true,
                first_query_ms: Some(1),
            },
            able: vec![peer(2).addr.ip()],
            claims: vec![AddressClaim {
                addr: peer(2).addr.ip(),
                term: 3,
                since: 4,
                reason: "r".into(),
                heirs: vec![peer(5).id],
                offered: 1,
                is_parted: true,
            }],
        })),
    ]
}

fn cache_samples(samples: &mut Samples) {
    samples.variants("errand", vec![OnMiss::Route, OnMiss::Peek, OnMiss::Fetch]);
    let replies = vec![
        Reply::Taken,
        Reply::Found { replica: replica(), hops: Some(2) },
        Reply::Slow { stale: Some(replica()) },
        Reply::Failed { failure: Failure::Loop, stale: Some(replica()) },
    ];
    samples.variants("reply", replies);
    let failures = vec![
        Failure::Silence,
        Failure::Network,
        Failure::Upstream(Some(Ede(15))),
        Failure::Loop,
        Failure::Declined,
        Failure::Cached(Some(Ede(16))),
        Failure::Own,
        Failure::OtherRules,
        Failure::Bogus(Ede(7)),
    ];
    samples.variants("failure", failures);
    let updates = vec![
        Update::Copy(replica()),
        Update::Custody(replica()),
        Update::Offer { replica: replica(), hops: 3 },
        Update::Renewal { key: key(), lease: lease() },
    ];
    samples.variants("update", updates);
}

fn ring_samples(samples: &mut Samples) {
    let messages = vec![
        RingMessage::Join { joiner: Some(peer(1)), rows: true, hops: 2 },
        RingMessage::Peers(vec![peer(1), peer(2)]),
        RingMessage::Ping { sent: time(3), leaves_version: Some(4) },
        RingMessage::Pong { sent: time(5), leaves: Some((6, vec![peer(3)])) },
        RingMessage::RowRequest { row: 7 },
        RingMessage::Leave,
    ];
    samples.variants("ring", messages);
}

fn near_samples(samples: &mut Samples) {
    let place = Place { ancestors: vec![peer(1).id], lag: Duration::new(3, 4), adrift: true };
    let terms = Terms {
        place: Some(place.clone()),
        takes_asker: true,
        takes_child: false,
        load: 0.5,
        parent: Some(peer(1)),
        kin: vec![peer(2)],
        relays: vec![peer(3)],
    };
    let load = Load { rate: 1.5, marks: Watermarks { low: 2.5, high: 3.5 } };
    let messages = vec![
        NearMessage::Seek { key: key(), path: vec![peer(1)] },
        NearMessage::Route { key: key(), path: vec![peer(2)] },
        NearMessage::Probe { key: key(), sent: time(1) },
        NearMessage::Terms { key: key(), sent: time(2), terms: Box::new(terms) },
        NearMessage::Host { key: key(), parent: Some(peer(3)) },
        NearMessage::Attach { sent: time(3), ties: vec![(key(), Role::Asker)] },
        NearMessage::Attached { sent: time(4), places: vec![(key(), Some(place))] },
        NearMessage::Detach(key()),
        NearMessage::Load { load, neighbours: vec![peer(4)] },
    ];
    samples.variants("near", messages);
    samples.variants("role", vec![Role::Asker, Role::Child(Some(stamp()))]);
}

fn rank() -> Rank {
    Rank { era: 1, serial: 2, retake: 3 }
}

fn items() -> Vec<Item> {
    let origin = name("corp.test");
    vec![
        Item::ZoneVersion(ZoneVersion {
            origin: origin.clone(),
            rank: rank(),
            loaded: Version(4),
            root: Some(ChunkId([5; 16])),
            records: 6,
            serial_base: 7,
        }),
        Item::Change(zones::Change {
            name: name("web.corp.test"),
            rtype: Type::A,
            version: Version(8),
            void: false,
            data: [0, 0, 0, 60, 0, 4, 192, 0, 2, 1].into(),
            basis: Some(Basis { origin: origin.clone(), rank: rank(), replaces: 9 }),
            history: None,
        }),
        Item::Steps(Steps { origin: origin.clone(), writer: 10, count: 11 }),
        Item::Purge(Purge { name: origin, subtree: true, version: Version(12) }),
    ]
}

/// With each kind of prerequisite and of operation.
fn dynamic_update() -> zones::Update {
    let record = |rtype: u8, class: u8, ttl: u8, data: &[u8]| {
        [&[0xc0, 12, 0, rtype, 0, class, 0, 0, 0, ttl, 0, data.len() as u8], data].concat()
    };
    let message = [
        b"\0\0\x28\0\0\x01\0\x03\0\x03\0\0\x01z\0\0\x06\0\x01".to_vec(),
        record(15, 255, 0, &[]),
        record(16, 254, 0, &[]),
        record(1, 1, 0, &[192, 0, 2, 1]),
        record(1, 1, 60, &[192, 0, 2, 2]),
        record(28, 255, 0, &[]),
        record(1, 254, 0, &[192, 0, 2, 3]),
    ];
    zones::Update::read(&message.concat(), b"signature").unwrap()
}

fn own_samples(samples: &mut Samples) {
    let ticket = ticket();
    let zone = name("z");
    let edits = vec![
        Edit::Set { name: zone.clone(), rtype: Type::A, ttl: 60, data: vec![[1, 2, 3, 4].into()] },
        Edit::Delete { name: zone.clone(), rtype: Some(Type::MX) },
        Edit::Update(dynamic_update()),
        Edit::DeleteZone(zone.clone()),
        Edit::Purge { name: zone.clone(), subtree: true },
    ];
    let command = Command {
        origin: Some(peer(2)),
        ticket,
        expires: time(4),
        hops: 5,
        zone: Some((zone, rank())),
        digest: 6,
        edit: edits[4].clone(),
    };
    let troubles = vec![(Trouble::Unreachable, peer(3))];
    let report = EditReport { changed: 2, nodes: 3, durable: true, troubles };
    let mut reach = Reach::served(peer(1).id, true);
    reach.note(Trouble::Unconfirmed, peer(2));
    let message = Broadcast { ticket, row: 1, about: peer(1).id, millis: 2, items: items().into() };
    let own_records = zones::tests::own_records("");
    let root = zones::tests::content(zones::tests::HEAD).root();
    let messages = vec![
        OwnMessage::Command(Box::new(command)),
        OwnMessage::Started { ticket },
        OwnMessage::Done { ticket, result: Some(Box::new(Ok(report))) },
        OwnMessage::Broadcast(message),
        OwnMessage::BroadcastAck { ticket, reach: Box::new(reach) },
        OwnMessage::Digest(7),
        OwnMessage::Compare { ticket, spans: vec![Span::ALL.parts()[3]], check: None },
        OwnMessage::Compared {
            ticket,
            comparisons: vec![own_records.describe(Span::ALL, crate::core::zones::Selection::All)],
            seen: None,
        },
        OwnMessage::WantItems { ticket, ids: items().iter().map(Item::id).collect() },
        OwnMessage::Items { ticket, items: items() },
        OwnMessage::WantChunks { ticket, ids: vec![root] },
        OwnMessage::Chunks { ticket, chunks: Vec::from_iter(own_records.chunk(root).cloned()) },
        OwnMessage::Checked { ticket, digest: 8 },
    ];
    samples.variants("own", messages);
    samples.variants("edit", edits);
    let mut entry = zones::Entry::new(zones::EntryKey::new("rule", b"r"));
    let id = zones::WriteId { writer: 1, sequence: 2 };
    entry.add(zones::Value::new(zones::Label::new(id, "who", "node", Version(3)), &[0xa0]));
    samples.variants("item", [items(), vec![Item::Entry(entry)]].concat());
    let trailer =
        crate::core::wire::Trailer { batch_revision: 4, must_pull: true, ..Default::default() };
    samples.0.push(("trailer".into(), crate::util::tagged::encode(&trailer)));
    let parts = Comparison::Parts(Box::new(std::array::from_fn(|part| part as u64)));
    samples.variants("comparison", vec![parts, Comparison::Items(vec![(1, 2)])]);
    let disk = Trouble::Disk("full".into());
    let troubles = vec![Trouble::Outranked, Trouble::Unconfirmed, disk, Trouble::Unreachable];
    samples.variants("trouble", troubles);
    samples.value("rejection", EditResult::Err(Rejection::new(Rcode::REFUSED, "why")));
}

/// What nodes work out for themselves, and must get the same for.
fn derived_samples(samples: &mut Samples) {
    samples.value("object-id", Id::of(&key()));
    samples.value("pool-id", crate::core::pools::tests::pool("192.0.2.1").id());
    let scopes = Scopes::new([&name("example")], &[], Some(b"anchors"));
    samples.value("scope", scopes.of(key().name_wire(), Type::A).rules);
    let secret = Secret::parse(&"0123456789abcdef".repeat(4)).unwrap();
    samples.value("peer-key", secret[0].derive("peer key"));
}

/// A message with each kind of extension, in each place where one can stand.
fn extension_samples(samples: &mut Samples) {
    let ticket = ticket();
    let provenance =
        Some(Arc::new(Provenance { node: peer(1).id, upstream: "192.0.2.53:53".into() }));
    let fetched =
        Replica { lease: Lease { provenance: provenance.clone(), ..lease() }, ..replica() };
    let mut steps = steps();
    steps[1].holding.as_mut().unwrap().provenance = provenance;
    let mut own_records = zones::tests::own_records("");
    let writer = Writer {
        id: WriteId { writer: 1 << 63 | 1, sequence: 2 },
        time: Version(3),
        is_apart: false,
    };
    let items = own_records
        .write(
            &Edit::Set {
                name: name("a.z"),
                rtype: Type::A,
                ttl: 4,
                data: vec![[5, 6, 7, 8].into()],
            },
            writer,
        )
        .unwrap()
        .items;
    samples.0.push(("row".into(), items[0].to_row()));
    let broadcast =
        Broadcast { ticket, row: 1, about: peer(1).id, millis: 2, items: items.clone().into() };
    let delegation = crate::dns::Scopes::default().delegation_key(&"com".parse().unwrap());
    let check = Some(Arc::new(Check { origin: (peer(2).id, ticket), asked: vec![peer(2).id] }));
    let seen = Some(Arc::new(own_records.seen().clone()));
    let updates = [Update::Copy(replica()), Update::Custody(fetched.clone())].into();
    let wanted = Replica { lease: Lease { demand: 2.5, ..fetched.lease.clone() }, ..replica() };
    let doubted =
        Replica { lease: Lease { is_doubted: true, ..wanted.lease.clone() }, ..replica() };
    let one_doubted = [replica(), doubted.clone()].map(Update::Copy).into();
    let mut budget = crate::core::replication::Budget::new(1.0);
    budget.insert(budget.demand(0.002), 60);
    budget.earn();
    let messages = [
        Message::Ring(RingMessage::Pong { sent: time(5), leaves: None }),
        Message::Own(OwnMessage::Broadcast(broadcast)),
        Message::Own(OwnMessage::Items { ticket, items }),
        Message::Own(OwnMessage::Compare { ticket, spans: vec![Span::ALL], check }),
        Message::Own(OwnMessage::Compared { ticket, comparisons: Vec::new(), seen }),
        Message::Reply { ticket, reply: Reply::Found { replica: fetched, hops: None } },
        Message::Batch { ticket, spread: None, updates },
        Message::Traced { ticket, steps },
        Message::Lookup(Lookup {
            ticket,
            key: delegation,
            hops: 1,
            on_miss: OnMiss::Peek,
            onward: true,
            patience: Patience::default(),
        }),
        Message::Lookup(Lookup {
            ticket,
            key: key(),
            hops: 1,
            on_miss: OnMiss::Route,
            onward: false,
            patience: Patience {
                fetch: Some(Duration::new(1, 2)),
                is_guess: true,
                hop: Some(Duration::new(3, 4)),
                expired: Duration::new(5, 6),
            },
        }),
        Message::Batch { ticket, spread: None, updates: [Update::Copy(wanted.clone())].into() },
        Message::Reply { ticket, reply: Reply::Found { replica: wanted, hops: None } },
        Message::Summary {
            digits: 1,
            summary: Summary { refresh: budget.totals(), ..summary() }.into(),
        },
        Message::Batch { ticket, spread: None, updates: one_doubted },
        Message::Reply { ticket, reply: Reply::Found { replica: doubted.clone(), hops: None } },
        Message::Reply {
            ticket,
            reply: Reply::Slow {
                stale: Some(Replica { lease: Lease { is_doubted: true, ..lease() }, ..doubted }),
            },
        },
    ];
    for (number, message) in messages.into_iter().enumerate() {
        let envelope =
            Envelope { wall_clock: (number == 0).then_some(7), ..Envelope::new(time(6), message) };
        let mut bytes = Vec::new();
        envelope.encode(&mut bytes).unwrap();
        assert_eq!(bytes.len(), envelope.size());
        // A later release may append a kind that is unknown here.
        assert!(bytes.starts_with(&postcard::to_stdvec(&envelope).unwrap()));
        let read = Envelope::decode(&[&bytes[..], &[99, 1]].concat()).unwrap();
        assert_eq!(format!("{read:?}"), format!("{envelope:?}"));

        let trailer = crate::core::wire::Trailer {
            batch_revision: 300,
            must_pull: true,
            ..Default::default()
        };
        let (newer, mut longer) = (Envelope { trailer, ..envelope }, Vec::new());
        newer.encode(&mut longer).unwrap();
        assert!(longer.starts_with(&bytes) && longer.len() == newer.size());
        assert_eq!(format!("{:?}", Envelope::decode(&longer).unwrap()), format!("{newer:?}"));
        samples.0.push((format!("extension.{number}"), bytes));
    }
}

#[test]
fn every_kind_of_message_has_the_bytes_that_released_nodes_send() {
    let mut samples = Samples::default();
    samples.value("greeting", peer(1));
    samples.value("envelope", Envelope::new(time(300), Message::Poll { digits: 1 }));
    samples.variants("message", messages());
    for add in
        [cache_samples, ring_samples, near_samples, own_samples, derived_samples, extension_samples]
    {
        add(&mut samples);
    }
    let ours = samples.0.iter().map(|(label, bytes)| format!("{label} {}", hex::encode(bytes)));
    let ours: Vec<_> = ours.collect();
    let pinned: Vec<_> =
        PINNED.iter().flat_map(|file| file.lines()).filter(|line| !line.starts_with('#')).collect();
    let unpinned: Vec<_> = ours.iter().filter(|line| !pinned.contains(&line.as_str())).collect();
    assert!(unpinned.is_empty(), "{unpinned:#?}");
    assert_eq!(ours.len(), pinned.len());
}
