//! Which queries a search is for. It travels between nodes as JSON, so fields may be added but not changed.

use std::collections::BTreeMap;
use std::net::IpAddr;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use super::{Client, Row};
use crate::dns::{Rcode, format_labels};
use crate::net::server::Origin;
use crate::util::mac::Mac;

/// Every client matches one that is empty.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct ClientFilter {
    /// Prefixes, each an address and a length.
    pub clients: Vec<(IpAddr, u8)>,
    /// If there are any, the prefixes count only for queries whose hardware address was not known.
    pub hardware: Vec<Mac>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Filter {
    #[serde(flatten)]
    pub client: ClientFilter,
    /// In wire form and lower case.
    pub suffix: Option<Vec<u8>>,
    /// Text that the name must have in it, in lower case.
    pub search: Option<String>,
    pub rcode: Option<Rcode>,
    pub blocked: bool,
    /// In microseconds since 1970. Kept queries are searched only if there is a `since`.
    pub since: Option<u64>,
    pub until: Option<u64>,
    pub limit: usize,
    /// The serial number from which each node reports, by its id.
    pub from: BTreeMap<String, u64>,
    /// The place before which each node reports, by its id.
    pub before: BTreeMap<String, u64>,
}

/// The part of a filter that is about names, as text.
pub struct NameFilter<'a> {
    suffix: Option<String>,
    search: Option<&'a str>,
}

impl ClientFilter {
    pub fn matches(&self, Client(addr, hardware): Client) -> bool {
        let has_addr = |(start, len): &(IpAddr, u8)| {
            IpNet::new(*start, *len).is_ok_and(|net| net.contains(&addr))
        };
        match hardware.filter(|_| !self.hardware.is_empty()) {
            Some(mac) => self.hardware.contains(&mac),
            None => {
                self.clients.iter().any(has_addr)
                    || (self.clients.is_empty() && self.hardware.is_empty())
            }
        }
    }
}

impl Filter {
    pub fn names(&self) -> NameFilter<'_> {
        NameFilter {
            suffix: self.suffix.as_deref().map(format_labels),
            search: self.search.as_deref(),
        }
    }

    pub fn has_time(&self, unix_micros: u64) -> bool {
        (self.since.unwrap_or(0)..=self.until.unwrap_or(u64::MAX)).contains(&unix_micros)
    }

    pub fn has_outcome(&self, origin: Origin, rcode: Rcode) -> bool {
        (!self.blocked || origin == Origin::Blocked)
            && self.rcode.is_none_or(|wanted| wanted == rcode)
    }

    pub fn matches(&self, names: &NameFilter, row: &Row) -> bool {
        self.has_time(row.unix_micros)
            && self.has_outcome(row.origin, row.rcode)
            && self.client.matches(row.client)
            && names.matches(row.name.as_deref().unwrap_or_default())
    }
}

impl NameFilter<'_> {
    /// False if no name in `text` can match. This is far quicker than trying each.
    pub fn may_match_within(&self, text: &str) -> bool {
        [self.suffix.as_deref(), self.search].into_iter().flatten().all(|part| text.contains(part))
    }

    pub fn matches(&self, name: &str) -> bool {
        let is_below = |suffix: &str| match name.strip_suffix(suffix) {
            None => false,
            Some(start) if start.is_empty() || suffix == "." => true,
            // A dot after an odd number of backslashes is part of a label.
            Some(start) => start
                .strip_suffix('.')
                .is_some_and(|it| (it.len() - it.trim_end_matches('\\').len()) % 2 == 0),
        };
        self.suffix.as_deref().is_none_or(is_below)
            && self.search.is_none_or(|text| name.contains(text))
    }
}
