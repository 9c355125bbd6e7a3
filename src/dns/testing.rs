//! Messages for tests. hickory builds and reads them, so our wire code is checked against an
//! independent implementation.

use hickory_proto::op::{Edns, Message, Query as Question};
use hickory_proto::rr::{self, RData, RecordType, rdata};

use super::{Answer, Content, Key, Rcode, Record, Type};

pub fn key(name: &str, rtype: Type) -> Key {
    Key::new(&name.parse().unwrap(), rtype, false)
}

/// An answer of one address.
pub fn answer(key: &Key, last_byte: u8) -> Answer {
    let record = Record::new(key.name(), Type::A, 0, [192, 0, 2, last_byte]);
    Answer::new(key, &Content::new(Rcode::NOERROR, vec![record])).unwrap()
}

pub fn name(text: &str) -> rr::Name {
    rr::Name::from_ascii(text).unwrap()
}

/// A query with RD, and with EDNS if `dnssec_ok` is given.
pub fn query(qname: &str, rtype: Type, dnssec_ok: Option<bool>) -> Message {
    let mut message = Message::query();
    message.metadata.id = 0;
    message.metadata.recursion_desired = true;
    message.add_query(Question::query(name(qname), rtype.0.into()));
    if let Some(dnssec_ok) = dnssec_ok {
        message.edns.insert(Edns::new()).set_max_payload(4_096).set_dnssec_ok(dnssec_ok);
    }
    message
}

pub fn a(owner: &str, ttl: u32, last_byte: u8) -> rr::Record {
    rr::Record::from_rdata(name(owner), ttl, RData::A(rdata::A::new(192, 0, 2, last_byte)))
}

pub fn cname(owner: &str, ttl: u32, target: &str) -> rr::Record {
    rr::Record::from_rdata(name(owner), ttl, RData::CNAME(rdata::CNAME(name(target))))
}

pub fn soa(owner: &str, ttl: u32, minimum: u32) -> rr::Record {
    let data = rdata::SOA::new(name("ns.example."), name("admin.example."), 1, 2, 3, 4, minimum);
    rr::Record::from_rdata(name(owner), ttl, RData::SOA(data))
}

pub fn raw(owner: &str, rtype: Type, data: &[u8]) -> rr::Record {
    let data =
        RData::Unknown { code: RecordType::from(rtype.0), rdata: rdata::NULL::with(data.into()) };
    rr::Record::from_rdata(name(owner), 300, data)
}

pub fn rrsig(owner: &str, covers: Type, signer: &str) -> rr::Record {
    let signer: super::Name = signer.parse().unwrap();
    raw(
        owner,
        Type::RRSIG,
        &[&covers.0.to_be_bytes()[..], &[1; 16], signer.wire(), b"signature"].concat(),
    )
}
