//! The parameters of SVCB and HTTPS records (RFC 9460).

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, Ipv6Addr};

use data_encoding::BASE64;

use super::fields::{self, Words, quote, take, take_counted};
use super::lexer::Word;

/// The names of the parameter keys, indexed by key number.
const KEYS: [&str; 9] = [
    "mandatory",
    "alpn",
    "no-default-alpn",
    "port",
    "ipv4hint",
    "ech",
    "ipv6hint",
    "dohpath",
    "ohttp",
];

const MANDATORY: u16 = 0;
const ALPN: u16 = 1;
const NO_DEFAULT_ALPN: u16 = 2;

fn key_number(name: &str) -> Option<u16> {
    let named =
        KEYS.iter().position(|key| key.eq_ignore_ascii_case(name)).map(|number| number as u16);
    named.or_else(|| name.strip_prefix("key")?.parse().ok())
}

fn key_name(number: u16) -> String {
    KEYS.get(usize::from(number)).map_or_else(|| format!("key{number}"), |name| (*name).into())
}

pub(super) fn parse(words: &mut Words, out: &mut Vec<u8>) -> Result<(), String> {
    let mut parameters = BTreeMap::new();
    for word in std::mem::take(&mut words.rest) {
        let mut halves = word.text.splitn(2, |byte| *byte == b'=');
        let name = Word::bare(halves.next().unwrap_or_default());
        let value = halves.next().unwrap_or_default();
        let value = fields::string(Word::bare(
            value.strip_prefix(b"\"").and_then(|rest| rest.strip_suffix(b"\"")).unwrap_or(value),
        ))?;
        let number = key_number(&name.as_str())
            .ok_or_else(|| format!("{} is not a parameter's name", name.shown()))?;
        let value = encode(&name.as_str().to_lowercase(), value)
            .filter(|value| value.len() <= u16::MAX.into());
        if parameters
            .insert(number, value.ok_or_else(|| format!("{} has no valid value", word.shown()))?)
            .is_some()
        {
            return Err(format!("{} is given twice", name.shown()));
        }
    }
    for (number, value) in parameters {
        out.extend([number, value.len() as u16].map(u16::to_be_bytes).as_flattened());
        out.extend(value);
    }
    Ok(())
}

fn encode(key: &str, value: Vec<u8>) -> Option<Vec<u8>> {
    let items = || std::str::from_utf8(&value).ok().map(|text| text.split(','));
    match key {
        "mandatory" => {
            let mut keys = items()?.map(key_number).collect::<Option<Vec<_>>>()?;
            keys.sort_unstable();
            Some(keys.into_iter().flat_map(u16::to_be_bytes).collect())
        }
        "alpn" => protocols(&value),
        "no-default-alpn" | "ohttp" => value.is_empty().then_some(value),
        "port" => Some(std::str::from_utf8(&value).ok()?.parse::<u16>().ok()?.to_be_bytes().into()),
        "ipv4hint" => Some(
            items()?
                .map(|ip| ip.parse().ok().map(|ip: Ipv4Addr| ip.octets()))
                .collect::<Option<Vec<_>>>()?
                .concat(),
        ),
        "ipv6hint" => Some(
            items()?
                .map(|ip| ip.parse().ok().map(|ip: Ipv6Addr| ip.octets()))
                .collect::<Option<Vec<_>>>()?
                .concat(),
        ),
        "ech" => BASE64.decode(&value).ok(),
        _ => Some(value),
    }
}

/// Encodes an `alpn` list, which has a second level of escapes for commas within an item (RFC 9460
/// appendix A.1).
fn protocols(mut list: &[u8]) -> Option<Vec<u8>> {
    let mut out = Vec::new();
    let mut item = Vec::new();
    loop {
        match list.split_off_first() {
            Some(b'\\') => item.push(*list.split_off_first()?),
            end @ (Some(b',') | None) => {
                fields::counted(&std::mem::take(&mut item), &mut out)
                    .ok()
                    .filter(|()| out.last() != Some(&0))?;
                if end.is_none() {
                    return Some(out);
                }
            }
            Some(byte) => item.push(*byte),
        }
    }
}

/// Removes one parameter from the front of `rest`, and returns it as text.
pub(super) fn format(rest: &mut &[u8]) -> Option<String> {
    let key = key_name(u16::from_be_bytes(take(rest)?));
    let len = u16::from_be_bytes(take(rest)?);
    let mut value = rest.split_off(..usize::from(len))?;
    let mut items = Vec::new();
    while !value.is_empty() {
        items.push(match key.as_str() {
            "mandatory" => key_name(u16::from_be_bytes(take(&mut value)?)),
            "alpn" => quote(take_counted(&mut value)?).trim_matches('"').into(),
            "port" => u16::from_be_bytes(take(&mut value)?).to_string(),
            "ipv4hint" => Ipv4Addr::from(take::<4>(&mut value)?).to_string(),
            "ipv6hint" => Ipv6Addr::from(take::<16>(&mut value)?).to_string(),
            "ech" => BASE64.encode(std::mem::take(&mut value)),
            _ => quote(std::mem::take(&mut value)),
        });
    }
    Some(if items.is_empty() { key } else { format!("{key}={}", items.join(",")) })
}

/// Checks that the parameters are sorted, well formed and consistent with each other
/// (RFC 9460 §2.2, §7, §8).
pub(super) fn check(mut rest: &[u8]) -> Result<(), String> {
    let mut parameters = BTreeMap::<u16, &[u8]>::new();
    while !rest.is_empty() {
        let mut number = || take(&mut rest).map(u16::from_be_bytes);
        let (key, len) = number().zip(number()).ok_or("a parameter is cut short")?;
        let value = rest.split_off(..usize::from(len)).ok_or("a parameter is cut short")?;
        if parameters.last_key_value().is_some_and(|(last, _)| *last >= key) {
            return Err("the parameters are not in the order of their keys".into());
        }
        if !is_well_formed(&key_name(key), value) {
            return Err(format!("the value of `{}` is not well formed", key_name(key)));
        }
        parameters.insert(key, value);
    }
    let listed = parameters.get(&MANDATORY).map(|value| keys(value)).unwrap_or_default();
    if let Some(missing) = listed.into_iter().find(|key| !parameters.contains_key(key)) {
        return Err(format!("`{}` is listed as mandatory, and is not given", key_name(missing)));
    }
    if parameters.contains_key(&NO_DEFAULT_ALPN) && !parameters.contains_key(&ALPN) {
        return Err("`no-default-alpn` needs `alpn`".into());
    }
    Ok(())
}

fn keys(list: &[u8]) -> Vec<u16> {
    list.as_chunks().0.iter().copied().map(u16::from_be_bytes).collect()
}

fn is_well_formed(key: &str, mut value: &[u8]) -> bool {
    let list_of = |size: usize| !value.is_empty() && value.len().is_multiple_of(size);
    match key {
        "mandatory" => {
            list_of(2) && keys(value).is_sorted_by(|a, b| a < b) && keys(value)[0] != MANDATORY
        }
        "alpn" => loop {
            if take_counted(&mut value).is_none_or(<[u8]>::is_empty) {
                break false;
            } else if value.is_empty() {
                break true;
            }
        },
        "no-default-alpn" | "ohttp" => value.is_empty(),
        "port" => value.len() == 2,
        "ipv4hint" => list_of(4),
        "ipv6hint" => list_of(16),
        "dohpath" => std::str::from_utf8(value).is_ok_and(is_doh_template),
        _ => true,
    }
}

/// Whether `template` is a relative URI template with the variable `dns` (RFC 9461 §5).
fn is_doh_template(template: &str) -> bool {
    let expressions = template.split('{').skip(1).filter_map(|rest| Some(rest.split_once('}')?.0));
    let mut variables = expressions
        .flat_map(|list| list.trim_start_matches(['+', '#', '.', '/', ';', '?', '&']).split(','));
    template.starts_with('/')
        && template.matches('{').count() == template.matches('}').count()
        && variables.any(|variable| variable.split([':', '*']).next() == Some("dns"))
}
