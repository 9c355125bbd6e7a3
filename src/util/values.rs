//! Parsing and formatting of the values of settings, such as sizes and times.

use std::fmt::Display;
use std::net::IpAddr;
use std::sync::LazyLock;
use std::time::Duration;

use ipnet::IpNet;

const UNITS: [&str; 5] = ["B", "KB", "MB", "GB", "TB"];
const MIN_CACHE: f64 = 16.0 * 1024.0;

/// Loopback, RFC 1918, shared address space (RFC 6598), link-local and unique local addresses.
pub static PRIVATE: LazyLock<Vec<IpNet>> = LazyLock::new(|| {
    let v4 = "127.0.0.0/8 10.0.0.0/8 172.16.0.0/12 192.168.0.0/16 100.64.0.0/10 169.254.0.0/16";
    let networks = v4.split(' ').chain(["::1/128", "fc00::/7", "fe80::/10"]);
    networks.filter_map(|network| network.parse().ok()).collect()
});

pub fn is_private(ip: IpAddr) -> bool {
    PRIVATE.iter().any(|network| network.contains(&ip.to_canonical()))
}

pub fn parse_node_name(text: &str) -> Result<String, &'static str> {
    let fits = (1..=128).contains(&text.len()) && !text.contains(char::is_control);
    fits.then(|| text.into()).ok_or("expected 1 to 128 bytes of plain text")
}

/// A finite number that is not negative.
pub fn parse_amount(text: &str) -> Result<f64, &'static str> {
    let number =
        text.trim().parse().ok().filter(|number: &f64| number.is_finite() && *number >= 0.0);
    number.ok_or("expected a number that is 0 or more, such as 0.5")
}

pub fn parse_within(text: &str, least: f64, most: f64) -> Result<f64, String> {
    let number = text.trim().parse().ok().filter(|number| (least..=most).contains(number));
    number.ok_or_else(|| format!("expected a number from {least} to {most}"))
}

pub fn parse_bound(text: &str) -> Result<Duration, &'static str> {
    let bound = humantime::parse_duration(text.trim()).ok().filter(|bound| bound.as_secs() < 10);
    bound.ok_or("expected a time under 10s with its unit, such as 20ms")
}

/// `off` is no time at all.
pub fn parse_time_or_off(text: &str) -> Option<Duration> {
    match text.trim().to_ascii_lowercase().as_str() {
        "off" | "0" | "false" | "no" => Some(Duration::ZERO),
        // To the parser `1M` is a month and `1m` a minute, so the case is kept if it can be read so.
        lower => humantime::parse_duration(text.trim())
            .or_else(|_| humantime::parse_duration(lower))
            .ok(),
    }
}

/// Parses how long after its expiry an answer may be served. Nodes keep one for a day.
pub fn parse_staleness(text: &str) -> Result<Duration, &'static str> {
    let span = parse_time_or_off(&text.to_ascii_lowercase())
        .filter(|span| *span <= Duration::from_secs(86_400));
    span.ok_or("expected `off`, or a time up to 1d with its unit, such as 1h")
}

/// Parses a size in bytes. Units are powers of 1,024, however they are spelt: `64m`, `64MB`,
/// `64 MiB`.
pub fn parse_size(text: &str) -> Result<usize, &'static str> {
    let text = text.trim().to_ascii_uppercase();
    let (number, unit) =
        text.split_at(text.find(|c: char| c.is_ascii_alphabetic()).unwrap_or(text.len()));
    let letter = unit.strip_suffix("IB").or(unit.strip_suffix(['B', 'I'])).unwrap_or(unit);
    let power = UNITS.iter().position(|known| known.strip_suffix('B') == Some(letter));
    match (parse_amount(number), power) {
        (Ok(number), Some(power)) => Some(number * 1024f64.powi(power as i32))
            .filter(|bytes| *bytes >= MIN_CACHE)
            .map(|bytes| bytes as usize)
            .ok_or("that is under 16KB; give a unit, as in 256MB"),
        _ => Err("expected a size such as 256MB or 1.5GB"),
    }
}

pub fn format_size(bytes: u64) -> String {
    let power = (bytes.max(1).ilog2() as usize / 10).min(UNITS.len() - 1);
    let number = bytes as f64 / 1024f64.powi(power as i32);
    format!("{number:.*} {}", usize::from(number.fract() != 0.0), UNITS[power])
}

/// A number with a noun, which is given in the singular.
pub fn format_count(count: impl Display, noun: &str) -> String {
    let count = count.to_string();
    match noun.strip_suffix('y') {
        _ if count == "1" => format!("1 {noun}"),
        Some(stem) => format!("{count} {stem}ies"),
        None if noun.ends_with("ch") || noun.ends_with('s') => format!("{count} {noun}es"),
        None => format!("{count} {noun}s"),
    }
}

/// Names the first few items for a sentence, and counts the rest. `None` if there are no items.
pub fn format_some(items: impl Iterator<Item = impl Display>) -> Option<String> {
    let mut items = items.fuse();
    let named = Vec::from_iter(items.by_ref().take(5).map(|item| item.to_string()));
    match items.count() {
        _ if named.is_empty() => None,
        0 => Some(named.join(", ")),
        more => Some(format!("{} and {more} more", named.join(", "))),
    }
}

/// Joins values with commas, the form that a repeatable flag accepts.
pub fn format_list(items: &[impl ToString]) -> String {
    items.iter().map(ToString::to_string).collect::<Vec<_>>().join(",")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_count_takes_the_plural_unless_it_is_one() {
        let counts = [(1, "query"), (0, "query"), (2, "fetch"), (11, "address"), (21, "zone")];
        assert_eq!(
            counts.map(|(count, noun)| format_count(count, noun)),
            ["1 query", "0 queries", "2 fetches", "11 addresses", "21 zones"]
        );
    }

    #[test]
    fn sizes_are_read_however_their_unit_is_spelt() {
        for text in ["64MB", "64mb", "64 MiB", "64M", "64Mi", "65536k", "0.0625GB", "67108864"] {
            assert_eq!(parse_size(text), Ok(64 << 20), "{text}");
        }
        for bad in ["", "MB", "256", "-1GB", "1,5GB", "12 parsecs", "nan"] {
            assert!(parse_size(bad).is_err(), "{bad}");
        }
        assert_eq!(format_size(256 << 20), "256 MB");
        assert_eq!(format_size(1536), "1.5 KB");
    }
}
