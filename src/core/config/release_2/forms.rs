//! Entries in the form in which data format 2 has them. It is encoded by position, and cannot change.

use std::net::IpAddr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::core::config::documents::by_position;
use crate::core::config::{
    Definition, Download, Group, Kind, ListTerms, Location, Pause, Rule, Ruling,
};
use crate::core::pools::{Check, Member, PoolDefinition};
use crate::core::replication::watermarks::Watermarks;
use crate::core::zones::{WriteId, fingerprint};
use crate::dns::Name;
use crate::util::tagged::{decode, encode};

#[derive(Serialize, Deserialize)]
enum Form {
    List(String, Location, Vec<String>, Duration),
    Download(String, Option<u64>, Option<String>),
    Rule(Name, Option<String>, Ruling),
    Group(String, Vec<(IpAddr, u8)>),
    Pause(Option<String>, u64, u64),
    Pool(Name, Vec<Member>, Check, Duration, u32, Option<Watermarks>),
}

/// No group can have this name. That release is told that a list with terms is for it, and so applies it to nobody.
const NO_GROUP: &str = "(for later releases)";

/// `None` for a value that the release before must not see, because it would apply it without a qualifier.
pub(super) fn to_record(kind: &str, body: &[u8]) -> Option<Vec<u8>> {
    let form = match kind {
        Definition::NAME => {
            let Definition { name, location, groups, interval, is_allowlist, terms, .. } =
                decode(body)?;
            let groups = if terms == ListTerms::default() { groups } else { vec![NO_GROUP.into()] };
            // That release would download an allowlist and block its names. It is shown a list from a
            // file instead, whose content it finds to be all exceptions, and it skips what follows.
            if is_allowlist {
                let shown = Location::File(format!("allowlist {location}"));
                return Some(by_position(&(Form::List(name, shown, groups, interval), location)));
            }
            Form::List(name, location, groups, interval)
        }
        Download::NAME => {
            decode(body).map(|it: Download| Form::Download(it.list, it.checked, it.error))?
        }
        Rule::NAME => {
            let rule = decode(body).filter(|it: &Rule| !it.is_qualified())?;
            Form::Rule(rule.name, rule.group, rule.ruling)
        }
        Group::NAME => decode(body).map(|it: Group| Form::Group(it.name, it.prefixes))?,
        Pause::NAME => decode(body).map(|it: Pause| Form::Pause(it.group, it.from, it.until))?,
        _ => {
            let it: PoolDefinition = decode(body)?;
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
                terms: ListTerms::default(),
            })
        }
        Form::Download(list, checked, error) => {
            encode(&Download { list, source: None, checked, error, retry_at: None })
        }
        Form::Rule(name, group, ruling) => encode(&Rule::new(name, group, ruling)),
        Form::Group(name, prefixes) => encode(&Group { name, prefixes, ..Group::default() }),
        Form::Pause(group, from, until) => encode(&Pause { group, from, until }),
        Form::Pool(name, members, check, interval, ttl, nearest) => {
            encode(&PoolDefinition { name, members, check, interval, ttl, nearest })
        }
    })
}

#[test]
fn the_release_before_applies_nothing_without_its_qualifier() {
    use crate::core::config::Reach;

    let (plain, during) = (
        Rule::new("a.example".parse().unwrap(), None, Ruling::Block),
        Some("sat".parse().unwrap()),
    );
    let rules = [
        Rule { comment: "why".into(), ..plain.clone() },
        Rule { reach: Reach::Exact, ..plain.clone() },
        Rule { during: during.clone(), ..plain.clone() },
        Rule { covers_own_names: true, ..plain },
    ];
    assert_eq!(
        rules.map(|it| to_record(Rule::NAME, &encode(&it)).is_some()),
        [true, false, false, false]
    );
    let list = Definition {
        terms: ListTerms { during, ..ListTerms::default() },
        ..Definition::new("a".into(), Location::File("a".into()))
    };
    let read = from_record(&to_record(Definition::NAME, &encode(&list)).unwrap(), 0).unwrap();
    assert_eq!(decode::<Definition>(&read).unwrap().groups, [NO_GROUP]);
    assert!(crate::core::config::check_name(NO_GROUP).is_err());
}
