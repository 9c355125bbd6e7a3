//! Picks the queries that match a filter out of this node's history.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::ops::ControlFlow;
use std::time::{Duration, UNIX_EPOCH};

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use super::Reporter;
use super::model::millis;
use crate::core::policy::Grounds;
use crate::dns::{Rcode, format_labels, suffixes};
use crate::net::server::{Asked, Origin};
use crate::util::time::LAST_TIME;
use crate::util::time::micros;

/// A report stops at this many bytes, by an estimate that errs high, so that it fits in one message.
const MAX_BYTES: usize = 900_000;
const ROW_BYTES: usize = 330;

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Filter {
    /// Prefixes, each an address and a length. Empty for all clients.
    pub clients: Vec<(IpAddr, u8)>,
    /// In wire form and lower case.
    pub suffix: Option<Vec<u8>>,
    /// Text that the name must have in it, in lower case.
    pub search: Option<String>,
    pub rcode: Option<Rcode>,
    pub blocked: bool,
    pub limit: usize,
    /// The serial number from which each node reports, by its id.
    pub from: BTreeMap<String, u64>,
}

/// The fields of the query log, and a few more.
#[derive(Debug, Serialize, Deserialize)]
pub struct QueryRow {
    pub time: String,
    pub client: IpAddr,
    pub transport: String,
    pub name: Option<String>,
    #[serde(rename = "type")]
    pub rtype: Option<String>,
    pub rcode: String,
    pub source: String,
    pub ms: f64,
    /// The reply's extended error, in words.
    pub reason: Option<String>,
    #[serde(default)]
    pub node: String,
    pub client_name: Option<String>,
    /// Its fields are all null unless the query was blocked.
    #[serde(flatten)]
    pub grounds: Grounds,
}

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Selection {
    pub name: String,
    pub has_history: bool,
    /// The latest first.
    pub queries: Vec<QueryRow>,
    pub next: u64,
    /// Queries that match, or might, have been left out.
    pub truncated: bool,
}

impl Filter {
    fn matches(&self, asked: &Asked) -> bool {
        let line = &asked.line;
        let name = || asked.question().map(|(name, _)| name);
        let has_client = |(addr, len): &(IpAddr, u8)| {
            IpNet::new(*addr, *len).is_ok_and(|net| net.contains(&line.client.to_canonical()))
        };
        (!self.blocked || line.origin == Origin::Blocked)
            && self.rcode.is_none_or(|rcode| rcode == line.rcode)
            && (self.clients.is_empty() || self.clients.iter().any(has_client))
            && self.suffix.as_ref().is_none_or(|suffix| {
                name().is_some_and(|name| suffixes(name).any(|it| it.eq_ignore_ascii_case(suffix)))
            })
            && self
                .search
                .as_ref()
                .is_none_or(|text| name().is_some_and(|it| spell(it).contains(text)))
    }
}

pub(super) fn spell(wire: &[u8]) -> String {
    format_labels(&wire.to_ascii_lowercase())
}

fn row(reporter: &Reporter, asked: &Asked) -> QueryRow {
    let ((now, unix_micros), line) = (reporter.now, &asked.line);
    let at = (unix_micros + micros(line.asked - now)).saturating_sub(micros(now - line.asked));
    let time = UNIX_EPOCH + Duration::from_micros(at).min(Duration::from_secs(LAST_TIME));
    let grounds = line.block.as_ref().zip(asked.question()).map(|(it, (name, _))| it.grounds(name));
    QueryRow {
        time: humantime::format_rfc3339_micros(time).to_string(),
        client: line.client.to_canonical(),
        transport: line.transport.label().into(),
        name: asked.question().map(|(name, _)| spell(name)),
        rtype: asked.question().map(|(_, rtype)| rtype.to_string()),
        rcode: line.rcode.to_string(),
        source: line.origin.label().into(),
        ms: millis(line.took),
        reason: line.ede.map(|ede| ede.to_string()),
        node: String::new(),
        client_name: None,
        grounds: grounds.unwrap_or_default(),
    }
}

pub(super) fn select(reporter: &Reporter, filter: &Filter) -> Selection {
    let mut found = Selection { name: reporter.shared.name.to_string(), ..Selection::default() };
    let Some(history) = &reporter.shared.history else { return found };
    let from = filter.from.get(&reporter.me.id.to_string()).copied().unwrap_or(0);
    let mut bytes = 0;
    let read = history.read(from, |asked| {
        if !filter.matches(asked) {
            return ControlFlow::Continue(());
        }
        let row = row(reporter, asked);
        let Grounds { rule, list, group, alias } = &row.grounds;
        let texts = [&row.name, rule, list, group, alias].into_iter().flatten();
        bytes += ROW_BYTES + texts.map(|text| 2 * text.len()).sum::<usize>();
        if found.queries.len() >= filter.limit || bytes > MAX_BYTES {
            found.truncated = true;
            return ControlFlow::Break(());
        }
        found.queries.push(row);
        ControlFlow::Continue(())
    });
    Selection {
        has_history: true,
        next: read.next,
        truncated: found.truncated || read.has_gap,
        ..found
    }
}
