//! Questions that a resolver answers by itself and never sends upstream.

use std::net::{Ipv4Addr, Ipv6Addr};
use std::sync::LazyLock;

use foldhash::HashSet;

use super::{Answer, Content, Fetched, Key, KeyBuf, Name, Rcode, Record, Scopes, Type};
use super::{holder, suffixes};

const TTL: u32 = 3_600;
/// A dotless name, or one under a home domain, may get a lease at any moment.
const HOME_TTL: u32 = 30;
const ROOT: &[u8] = b"\0";
const LOCALHOST: &[u8] = b"\x09localhost\0";
/// Zones in which every name gets NXDOMAIN, including the apex (RFC 6761 §6.4 and RFC 7686).
const DENIED: [&[u8]; 2] = [b"\x07invalid\0", b"\x05onion\0"];
/// RFC 8375.
const HOME_ARPA: &[u8] = b"\x04home\x04arpa\0";
/// This zone is answered locally, because an upstream's answer would direct clients to the
/// upstream's designated resolvers and so bypass this one (RFC 9462 §6.1).
const RESOLVER_ARPA: &[u8] = b"\x08resolver\x04arpa\0";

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

/// Returns the special-use zone that contains `wire`. None of these zones has a chain of trust from
/// the root.
pub fn special_zone(wire: &[u8]) -> Option<&[u8]> {
    if wire.ends_with(b"\x04arpa\0") {
        return suffixes(wire).find(|suffix| {
            [HOME_ARPA, RESOLVER_ARPA].contains(suffix) || PRIVATE_REVERSE.contains(*suffix)
        });
    }
    let zone = [LOCALHOST, DENIED[0], DENIED[1]].into_iter().find(|zone| wire.ends_with(zone))?;
    suffixes(wire).find(|suffix| *suffix == zone)
}

pub fn is_home_arpa(wire: &[u8]) -> bool {
    special_zone(wire) == Some(HOME_ARPA)
}

/// Whether a question about a name in the special-use `zone` should nevertheless be sent upstream.
fn goes_upstream(key: &KeyBuf, zone: &[u8], scopes: &Scopes) -> bool {
    let wire = key.name_wire();
    if key.rtype() == Type::DS && wire == zone {
        // A client that validates needs the parent's proof that the zone is unsigned (RFC 8375 §4).
        return scopes.stays_at_home(zone) || scopes.forwarded_by(wire).is_some();
    }
    match scopes.forwarded_by(holder(wire, key.rtype())) {
        // Forward `resolver.arpa` only by a rule for that zone or a name in it. A rule for all of
        // `arpa` is not meant to redirect clients to another resolver.
        Some(suffix) if zone == RESOLVER_ARPA => suffix.len() >= zone.len(),
        Some(_) => true,
        None => scopes.stays_at_home(zone) && scopes.has_private_upstream,
    }
}

/// The answer for a name in a [`special_zone`] or a home domain, or for a dotless name, unless a setting
/// sends it to a server.
pub fn special_use(key: &KeyBuf, scopes: &Scopes) -> Option<Fetched> {
    let wire = key.name_wire();
    let home_domain = scopes.home_domain(wire);
    let root = scopes.is_denied_as_dotless(wire, key.rtype()).then_some(ROOT);
    let zone = special_zone(wire).or(home_domain).or(root)?;
    if goes_upstream(key, zone, scopes) {
        return None;
    }
    let key = key.to_key();
    let apex = wire == zone && !DENIED.contains(&zone);
    let ttl = if home_domain.is_some() || zone == ROOT { HOME_TTL } else { TTL };
    let timers = [1, 3_600, 1_200, 604_800, ttl].map(u32::to_be_bytes);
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
    // NXDOMAIN would deny the forwarded names below it too (RFC 8020).
    let leads_to_rule = scopes.forwarded().any(|suffix| suffix.is_within(&key.name()));
    let exists = apex || loopback || leads_to_rule || [LOCALHOST, RESOLVER_ARPA].contains(&zone);
    let rcode = if exists { Rcode::NOERROR } else { Rcode::NXDOMAIN };
    let mut content = Content::new(
        rcode,
        data.into_iter().map(|data| Record::new(key.name(), key.rtype(), ttl, data)).collect(),
    );
    if content.answers.is_empty() {
        content.authorities.push(Record::new(Name::from_wire(zone)?, Type::SOA, ttl, soa));
    }
    built_in(&key, &content, ttl)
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
        TTL,
    )
}

fn built_in(key: &Key, content: &Content, ttl: u32) -> Option<Fetched> {
    Some(Fetched::new(Answer::new(key, content)?, ttl))
}
