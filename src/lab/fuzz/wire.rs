//! DNS messages from clients and from upstreams.

use hickory_proto::op::{Edns, Message, OpCode};
use hickory_proto::rr::rdata::opt::EdnsCode;

use crate::core::zones::Update;
use crate::dns::{
    Answer, Cookies, Key, Query, Rcode, Reply, Response, Signer, Transport, TsigKey, Type,
    Unusable, freshness, pad_query, upstream_query,
};

/// An A record for the name of the question.
const ADDRESS: &[u8] = b"\xc0\x0c\0\x01\0\x01\0\0\0\x3c\0\x04\xc0\0\x02\x01";

fn key() -> Key {
    Key::new(&"www.example".parse().unwrap(), Type::A, false)
}

/// The reply is well formed, and the query is read as hickory reads it.
pub fn query(bytes: &[u8]) -> bool {
    let Some(query) = Query::read(bytes) else { return false };
    let mut out = Vec::new();
    let mut reply = Reply::to(&query, Transport::Datagram, &mut out);
    let cookies = Cookies::new(&[[0; 32]]);
    reply.extras.cookie =
        query.cookie().map(|sent| cookies.exchange(sent, [127, 0, 0, 1].into(), 0).unwrap().0);
    reply.error(query.question().err().unwrap_or(Rcode::REFUSED), None);
    assert!(out.len() <= bytes.len() + 16 && out[..2] == bytes[..2], "a refusal amplifies nothing");
    assert!(Message::from_vec(&out).is_ok() || bytes[2] & 0x78 != 0);
    if let Some(at) = query.signature_at() {
        let key = TsigKey::new("k".parse().unwrap(), "hmac-sha256", b"secret");
        if let Some(signer) = Signer::verify(|_| key.as_ref(), bytes, at, 0) {
            assert!(signer.fault().is_some());
            let mut reply = Reply::to(&query, Transport::Datagram, &mut out);
            reply.extras.signer = Some(Box::new(signer));
            reply.error(Rcode::NOTAUTH, None);
        }
    }
    if query.is_update() {
        _ = Update::read(bytes, &[0; 32]);
    }

    let theirs = Message::from_vec(bytes).ok().filter(|theirs| theirs.queries.len() == 1);
    if bytes[2] & 0x78 == 0
        && bytes[4..12] == [0, 1, 0, 0, 0, 0, 0, 0]
        && !bytes[12..].iter().any(|byte| *byte >= 0xc0)
    {
        assert_eq!(query.question().is_ok(), theirs.is_some(), "a bare question");
    }
    // Whatever plain query hickory would write itself has to be accepted.
    let lawful = |edns: &Edns| edns.version() == 0 && edns.option(EdnsCode::Cookie).is_none();
    let plain = |theirs: &&Message| {
        bytes[2] & 0x78 == 0
            && theirs.all_sections().count() == 0
            && theirs.signature.is_none()
            && theirs.edns.as_ref().is_none_or(lawful)
    };
    if theirs
        .as_ref()
        .filter(plain)
        .is_some_and(|theirs| theirs.to_vec().is_ok_and(|written| written == bytes))
    {
        assert!(query.question().is_ok());
    }
    let (Ok(ours), Some(theirs)) = (query.question(), theirs) else { return false };
    let question = &theirs.queries[0];
    let labels = question.name().iter().map(|label| [&[label.len() as u8], label].concat());
    assert_eq!(
        ours.key.name_wire(),
        labels.chain([vec![0]]).collect::<Vec<_>>().concat().to_ascii_lowercase()
    );
    assert_eq!(
        (ours.rtype.0, ours.class),
        (question.query_type().into(), question.query_class().into())
    );
    assert_eq!(query.is_update(), theirs.op_code == OpCode::Update);
    assert_eq!(query.wants_recursion(), theirs.recursion_desired);
    assert_eq!(ours.key.to_key().is_unchecked(), theirs.checking_disabled);
    assert_eq!(query.wants_dnssec(), theirs.edns.is_some_and(|edns| edns.flags().dnssec_ok));
    true
}

pub fn queries() -> Vec<Vec<u8>> {
    let [plain, edns] = [false, true].map(|edns| upstream_query(1, &key(), edns));
    let mut padded = edns.clone();
    pad_query(&mut padded);
    let cookie = [&edns[..edns.len() - 2], b"\0\x0c\0\x0a\0\x0812345678"].concat();
    let signed_update = b"\0\x01\x28\0\0\x01\0\0\0\x01\0\x01\x01z\0\0\x06\0\x01\
        \x01a\xc0\x0c\0\x0f\0\x01\0\0\0\x05\0\x04\0\x0a\xc0\x0c\
        \x01k\0\0\xfa\0\xff\0\0\0\0\0\x2d\x0bhmac-sha256\0\0\0\0\0\0\0\x01\x2c\0\x100123456789abcdef\0\x01\0\0\0\0";
    vec![plain, edns, padded, cookie, signed_update.into()]
}

/// `answer` as a client with DO gets it.
pub fn serve(answer: &Answer) -> Vec<u8> {
    let query = upstream_query(0, &answer.key(), true);
    let mut out = Vec::new();
    Reply::to(&Query::read(&query).unwrap(), Transport::Stream, &mut out).fresh(answer, 9);
    _ = (freshness(&out), answer.alias_targets());
    out
}

/// What is kept of a response can be served, and cleans to the same records again. An answer that is
/// appended to a bare denial is never overlooked.
pub fn response(bytes: &[u8]) -> bool {
    let key = key();
    let first = match Response::to(&key, bytes).map(|response| response.clean()) {
        Some(Ok(first)) => first,
        Some(Err(Unusable::Misplaced | Unusable::Rcode(Rcode::FORMERR, _))) => return true,
        _ => return false,
    };
    if bytes[6..10] == [0; 4]
        && Message::from_vec(bytes).is_ok_and(|it| it.to_vec().is_ok_and(|it| it == bytes))
    {
        let appended = [bytes, ADDRESS].concat();
        assert_eq!(Response::to(&key, &appended).unwrap().clean().err(), Some(Unusable::Misplaced));
    }
    let sent = postcard::to_stdvec(&first.answer).unwrap();
    assert_eq!(postcard::from_bytes::<Answer>(&sent).unwrap(), first.answer);
    let second = Response::to(&key, &serve(&first.answer)).unwrap().clean().unwrap().answer;
    assert_eq!(second.sections(true, 0).answers, first.answer.sections(true, 0).answers);
    true
}

pub fn responses() -> Vec<Vec<u8>> {
    let record = |owner: &[u8], rtype: Type, data: &[u8]| {
        [owner, [rtype.0, 1, 0, 60, data.len() as u16].map(u16::to_be_bytes).as_flattened(), data]
            .concat()
    };
    let host = b"\xc0\x0c";
    let zone = b"\xc0\x10";
    let signature = |owner, covers: Type| {
        record(
            owner,
            Type::RRSIG,
            &[&covers.0.to_be_bytes()[..], &[1; 16], b"\x07example\0sig"].concat(),
        )
    };
    let soa = record(zone, Type::SOA, &[&zone[..], zone, &[0; 19], &[60]].concat());
    let sections = [
        (
            vec![
                record(host, Type::CNAME, zone),
                signature(host, Type::CNAME),
                record(zone, Type::A, &[1; 4]),
            ],
            vec![],
        ),
        (vec![record(zone, Type::DNAME, b"\x01x\0")], vec![soa.clone()]),
        (vec![], vec![soa, record(zone, Type::NSEC, b"\0\0\x01\x40"), signature(zone, Type::NSEC)]),
    ];
    let message = |(answers, authorities): (Vec<Vec<u8>>, Vec<Vec<u8>>)| {
        let mut head = upstream_query(0, &key(), false);
        head[2] = 0x81;
        head[7] = answers.len() as u8;
        head[9] = authorities.len() as u8;
        [head, answers.concat(), authorities.concat()].concat()
    };
    let echo = |edns, rcode, [answers, additionals]: [u8; 2], rest: &[u8]| {
        let mut head = upstream_query(0, &key(), edns);
        [head[2], head[3], head[7], head[11]] = [0x81, rcode, answers, additionals];
        [&head, rest].concat()
    };
    let sloppy = [
        echo(true, 0, [0, 1], &[]),
        echo(false, 0, [1, 1], ADDRESS),
        echo(true, 0, [1, 1], ADDRESS),
        echo(true, 0, [0, 2], ADDRESS),
        echo(false, 1, [0, 1], &[]),
        echo(false, 1, [0, 1], &[])[..12].to_vec(),
    ];
    sections.map(message).into_iter().chain(sloppy).collect()
}
