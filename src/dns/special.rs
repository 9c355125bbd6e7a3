//! Questions that a resolver answers by itself and never sends upstream.

use std::net::{Ipv4Addr, Ipv6Addr};

use super::{Answer, Content, Fetched, KeyBuf, Name, Rcode, Record, Type, name};

const TTL: u32 = 3_600;
const LOCALHOST: &[u8] = b"\x09localhost\0";
/// RFC 6761 §6.3 and §6.4, and RFC 7686.
const ZONES: [&[u8]; 3] = [LOCALHOST, b"\x07invalid\0", b"\x05onion\0"];

/// The answer for a name under `localhost`, `invalid` or `onion`.
pub fn special_use(key: &KeyBuf) -> Option<Fetched> {
    let wire = key.name_wire();
    let zone = ZONES.into_iter().find(|zone| wire.ends_with(zone))?;
    name::suffixes(wire).find(|suffix| *suffix == zone)?;

    let key = key.to_key();
    let address = |data: &[u8]| vec![Record::new(key.name(), key.rtype(), TTL, data)];
    let mut content = match (zone, key.rtype()) {
        (LOCALHOST, Type::A) => {
            Content::new(Rcode::NOERROR, address(&Ipv4Addr::LOCALHOST.octets()))
        }
        (LOCALHOST, Type::AAAA) => {
            Content::new(Rcode::NOERROR, address(&Ipv6Addr::LOCALHOST.octets()))
        }
        (LOCALHOST, _) => Content::new(Rcode::NOERROR, Vec::new()),
        _ => Content::new(Rcode::NXDOMAIN, Vec::new()),
    };
    if content.answers.is_empty() {
        let timers = [1, 3_600, 1_200, 604_800, TTL].map(u32::to_be_bytes);
        let data = [LOCALHOST, b"\x06nobody\x07invalid\0", timers.as_flattened()].concat();
        content.authorities.push(Record::new(Name::from_wire(zone)?, Type::SOA, TTL, data));
    }
    Some(Fetched { answer: Answer::new(&key, &content)?, ttl: TTL })
}

/// The conventional answer to a query for type ANY (RFC 8482 §4.2).
pub fn minimal_any(key: &KeyBuf) -> Option<Fetched> {
    let key = key.to_key();
    let record = Record::new(key.name(), Type::HINFO, TTL, &b"\x07RFC8482\0"[..]);
    Some(Fetched {
        answer: Answer::new(&key, &Content::new(Rcode::NOERROR, vec![record]))?,
        ttl: TTL,
    })
}
