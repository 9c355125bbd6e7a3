//! The names at which search engines filter their results.

use crate::dns::Type;

const GOOGLE: &[u8] = b"\x0fforcesafesearch\x06google\x03com\0";
const YOUTUBE: &[u8] = b"\x08restrict\x07youtube\x03com\0";
const BING: &[u8] = b"\x06strict\x04bing\x03com\0";
const DUCKDUCKGO: &[u8] = b"\x04safe\x0aduckduckgo\x03com\0";

/// A client that gets the real address does not keep it for long after it has joined the group, and the reverse.
pub const SAFE_SEARCH_TTL: u32 = 60;

/// Google's sites are at `com`, `cat`, a country's code, or `co` or `com` below such a code.
fn is_google(wire: &[u8]) -> bool {
    let site = wire.strip_prefix(b"\x03www").unwrap_or(wire).strip_prefix(b"\x06google");
    matches!(
        site,
        Some(
            b"\x03com\0"
                | b"\x03cat\0"
                | [2, _, _, 0]
                | [2, b'c', b'o', 2, _, _, 0]
                | [3, b'c', b'o', b'm', 2, _, _, 0]
        )
    )
}

/// The name that stands in for `wire`, which is in lower case. Only the types that lead to the site are
/// redirected, so that its mail and the like still work.
#[inline]
pub fn safe_name(wire: &[u8], rtype: Type) -> Option<&'static [u8]> {
    let safe = match wire {
        b"\x03www\x07youtube\x03com\0"
        | b"\x01m\x07youtube\x03com\0"
        | b"\x08youtubei\x0agoogleapis\x03com\0"
        | b"\x07youtube\x0agoogleapis\x03com\0"
        | b"\x03www\x10youtube-nocookie\x03com\0" => YOUTUBE,
        b"\x04bing\x03com\0"
        | b"\x03www\x04bing\x03com\0"
        | b"\x0cedgeservices\x04bing\x03com\0" => BING,
        b"\x0aduckduckgo\x03com\0"
        | b"\x03www\x0aduckduckgo\x03com\0"
        | b"\x05start\x0aduckduckgo\x03com\0" => DUCKDUCKGO,
        _ if is_google(wire) => GOOGLE,
        _ => return None,
    };
    rtype.leads_to_a_host().then_some(safe)
}

/// Whether it is one of the names that stand in for others. Their own aliases must be left alone.
pub fn is_safe_name(wire: &[u8]) -> bool {
    [GOOGLE, YOUTUBE, BING, DUCKDUCKGO].contains(&wire)
}

#[test]
fn each_engine_is_redirected_and_its_other_sites_are_not() {
    use crate::dns::Name;

    for (names, expected) in [
        (
            "google.com www.google.com www.google.de google.co.uk www.google.com.br www.google.cat",
            Some("forcesafesearch.google.com."),
        ),
        (
            "www.youtube.com m.youtube.com youtubei.googleapis.com youtube.googleapis.com www.youtube-nocookie.com",
            Some("restrict.youtube.com."),
        ),
        ("bing.com www.bing.com edgeservices.bing.com", Some("strict.bing.com.")),
        ("duckduckgo.com www.duckduckgo.com start.duckduckgo.com", Some("safe.duckduckgo.com.")),
        (
            "mail.google.com google.example www.google.org google.com.example forcesafesearch.google.com youtu.be",
            None,
        ),
    ] {
        for name in names.split(' ').map(|it| it.parse::<Name>().unwrap()) {
            let safe = safe_name(name.wire(), Type::HTTPS)
                .map(|it| Name::from_wire(it).unwrap().to_string());
            assert_eq!(
                (safe.as_deref(), safe_name(name.wire(), Type::MX)),
                (expected, None),
                "{name}"
            );
        }
    }
}
