//! Questions that a resolver answers by itself and never sends upstream.

use std::net::{Ipv4Addr, Ipv6Addr};
use std::sync::LazyLock;

use foldhash::HashSet;

use super::{Answer, Content, Fetched, Key, KeyBuf, Name, Rcode, Record, Scopes, Type, suffixes};

const TTL: u32 = 3_600;
const LOCALHOST: &[u8] = b"\x09localhost\0";
/// RFC 6761 §6.3 and §6.4, and RFC 7686.
const ZONES: [&[u8]; 3] = [LOCALHOST, b"\x07invalid\0", b"\x05onion\0"];

/// The reverse zones of addresses that mean nothing outside a site (RFC 6303, RFC 7793).
static PRIVATE_REVERSE: LazyLock<HashSet<Name>> = LazyLock::new(|| {
    let v4 = [
        "0",
        "10",
        "127",
        "254.169",
        "168.192",
        "2.0.192",
        "100.51.198",
        "113.0.203",
        "255.255.255.255",
    ]
    .map(String::from);
    let v4 = v4
        .into_iter()
        .chain((16..32).map(|net| format!("{net}.172")))
        .chain((64..128).map(|net| format!("{net}.100")));
    let v6 = ["d.f", "8.e.f", "9.e.f", "a.e.f", "b.e.f", "8.b.d.0.1.0.0.2"].map(String::from);
    let v6 = v6.into_iter().chain([0, 1].map(|last| format!("{last}{}", ".0".repeat(31))));
    let names =
        v4.map(|net| format!("{net}.in-addr.arpa")).chain(v6.map(|net| format!("{net}.ip6.arpa")));
    names.filter_map(|name| name.parse().ok()).collect()
});

/// The answer for a name under `localhost`, `invalid` or `onion`, or in a private reverse zone
/// that is not forwarded.
pub fn special_use(key: &KeyBuf, scopes: &Scopes) -> Option<Fetched> {
    let wire = key.name_wire();
    let zone = if wire.ends_with(b"\x04arpa\0") && !scopes.is_forwarded(wire) {
        suffixes(wire).find(|suffix| PRIVATE_REVERSE.contains(*suffix))?
    } else {
        let zone = ZONES.into_iter().find(|zone| wire.ends_with(zone))?;
        suffixes(wire).find(|suffix| *suffix == zone)?
    };

    let (key, apex) = (key.to_key(), wire == zone && !ZONES[1..].contains(&zone));
    let timers = [1, 3_600, 1_200, 604_800, TTL].map(u32::to_be_bytes);
    let soa = [LOCALHOST, b"\x06nobody\x07invalid\0", timers.as_flattened()].concat();
    let loopback = wire == b"\x011\x010\x010\x03127\x07in-addr\x04arpa\0"
        || (apex && wire.starts_with(b"\x011\x010\x010\x010\x010"));
    let data = match key.rtype() {
        Type::A if zone == LOCALHOST => Some(Ipv4Addr::LOCALHOST.octets().into()),
        Type::AAAA if zone == LOCALHOST => Some(Ipv6Addr::LOCALHOST.octets().into()),
        Type::PTR if loopback => Some(LOCALHOST.into()),
        Type::NS if apex => Some(LOCALHOST.into()),
        Type::SOA if apex => Some(soa.clone()),
        _ => None,
    };
    let rcode =
        if apex || loopback || zone == LOCALHOST { Rcode::NOERROR } else { Rcode::NXDOMAIN };
    let mut content = Content::new(
        rcode,
        data.into_iter().map(|data| Record::new(key.name(), key.rtype(), TTL, data)).collect(),
    );
    if content.answers.is_empty() {
        content.authorities.push(Record::new(Name::from_wire(zone)?, Type::SOA, TTL, soa));
    }
    built_in(&key, &content)
}

/// The conventional answer to a query for type ANY (RFC 8482 §4.2).
pub fn minimal_any(key: &KeyBuf) -> Option<Fetched> {
    let key = key.to_key();
    built_in(
        &key,
        &Content::new(
            Rcode::NOERROR,
            vec![Record::new(key.name(), Type::HINFO, TTL, &b"\x07RFC8482\0"[..])],
        ),
    )
}

fn built_in(key: &Key, content: &Content) -> Option<Fetched> {
    Some(Fetched { answer: Answer::new(key, content)?, ttl: TTL })
}
