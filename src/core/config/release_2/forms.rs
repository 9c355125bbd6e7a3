//! Entries in the form in which data format 2 has them. It is encoded by position, and cannot change.

use std::net::IpAddr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::core::config::documents::by_position;
use crate::core::config::{Definition, Download, Group, Kind, Location, Pause, Rule, Ruling};
use crate::core::pools::{Check, Member, PoolDefinition};
use crate::core::replication::watermarks::Watermarks;
use crate::core::zones::{Value, WriteId, fingerprint};
use crate::dns::Name;
use crate::util::tagged::encode;

#[derive(Serialize, Deserialize)]
enum Form {
    List(String, Location, Vec<String>, Duration),
    Download(String, Option<u64>, Option<String>),
    Rule(Name, Option<String>, Ruling),
    Group(String, Vec<(IpAddr, u8)>),
    Pause(Option<String>, u64, u64),
    Pool(Name, Vec<Member>, Check, Duration, u32, Option<Watermarks>),
}

pub(super) fn to_record(kind: &str, value: &Value) -> Option<Vec<u8>> {
    let form = match kind {
        Definition::NAME => match Definition::read(value)? {
            // That release would download an allowlist and block its names. It is shown a list from a
            // file instead, whose content it finds to be all exceptions, and it skips what follows.
            Definition { name, location, groups, interval, is_allowlist: true, .. } => {
                let shown = Location::File(format!("allowlist {location}"));
                return Some(by_position(&(Form::List(name, shown, groups, interval), location)));
            }
            it => Form::List(it.name, it.location, it.groups, it.interval),
        },
        Download::NAME => {
            Download::read(value).map(|it| Form::Download(it.list, it.checked, it.error))?
        }
        Rule::NAME => Rule::read(value).map(|it| Form::Rule(it.name, it.group, it.ruling))?,
        Group::NAME => Group::read(value).map(|it| Form::Group(it.name, it.prefixes))?,
        Pause::NAME => Pause::read(value).map(|it| Form::Pause(it.group, it.from, it.until))?,
        _ => {
            let it = PoolDefinition::read(value)?;
            Form::Pool(it.name, it.members, it.check, it.interval, it.ttl, it.nearest)
        }
    };
    Some(by_position(&form))
}

/// That release does not say whether a write has replaced a list or made a new one. So only a download
/// from the same URL counts as the same list.
pub(super) fn identity(id: WriteId, record: &[u8]) -> u64 {
    match postcard::from_bytes(record) {
        Ok(Form::List(_, Location::Url(url), ..)) => fingerprint(url.as_bytes()),
        _ => fingerprint(&by_position(&id)),
    }
}

/// The body of the value that a record stands for. If that is a list, it gets this `identity`.
pub(super) fn from_record(record: &[u8], identity: u64) -> Option<Vec<u8>> {
    let (form, rest) = postcard::take_from_bytes(record).ok()?;
    Some(match form {
        Form::List(name, shown, groups, interval) => {
            let is_allowlist = !rest.is_empty();
            let location = if is_allowlist { postcard::from_bytes(rest).ok()? } else { shown };
            encode(&Definition {
                name,
                location,
                groups,
                interval,
                is_allowlist,
                identity: Some(identity),
            })
        }
        Form::Download(list, checked, error) => {
            encode(&Download { list, source: None, checked, error, retry_at: None })
        }
        Form::Rule(name, group, ruling) => encode(&Rule { name, group, ruling }),
        Form::Group(name, prefixes) => encode(&Group { name, prefixes }),
        Form::Pause(group, from, until) => encode(&Pause { group, from, until }),
        Form::Pool(name, members, check, interval, ttl, nearest) => {
            encode(&PoolDefinition { name, members, check, interval, ttl, nearest })
        }
    })
}
