//! One node's part of the overview, of the statistics and of the list of clients.

use std::collections::BTreeMap;
use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use super::{Reporter, Status, Warning};
use crate::net::history::{Activity, Client, ClientFilter, Counted, Outcomes, Span, highest};
use crate::util::mac::Mac;

/// Each node reports more than the overview shows, so that the sums are seldom short.
const TOP: usize = 100;
const MAX_WARNINGS: usize = 600;
/// The devices in a report take at most about this many bytes, so that it fits in one message.
const DEVICE_BYTES: usize = 600_000;
const MAX_LEASES: usize = 3_000;

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Summary {
    pub name: String,
    pub version: String,
    pub uptime_seconds: u64,
    /// Why it is not ready for clients.
    pub unready: Option<String>,
    pub ring_size: u64,
    pub queries_per_second: f64,
    pub mean_ms: f64,
    pub objects: usize,
    pub history: usize,
    /// Its stale answers are given at once, and not after waiting for an upstream in vain.
    pub serves_expired: bool,
    pub warnings: Vec<Warning>,
    #[serde(flatten)]
    pub counts: SpanCounts,
}

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct SpanCounts {
    /// The queries in each step that had any, by the step's number since 1970.
    #[serde(deserialize_with = "numbered")]
    pub steps: BTreeMap<u64, Outcomes>,
    pub lists: Vec<(String, u64)>,
    pub top: Tops,
    /// Why the counts on disk are missing from these.
    pub fault: Option<String>,
}

/// In a flattened struct, serde does not turn the keys of a JSON object back into numbers by itself.
fn numbered<'de, D: serde::Deserializer<'de>>(
    from: D,
) -> Result<BTreeMap<u64, Outcomes>, D::Error> {
    let steps = BTreeMap::<String, Outcomes>::deserialize(from)?.into_iter();
    Ok(steps.filter_map(|(step, counts)| Some((step.parse().ok()?, counts))).collect())
}

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Tops {
    pub queries: u64,
    pub names: Vec<(String, u64)>,
    pub blocked: Vec<(String, u64)>,
    pub clients: Vec<(String, u64)>,
    /// The same by address and hardware. The release before has only `clients`.
    pub devices: Vec<(Client, u64)>,
}

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct WantedCounts {
    pub span: Span,
    pub only: Option<ClientFilter>,
    pub has_devices: bool,
}

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct CountsReport {
    pub name: String,
    /// Whether it counts by client at all, and whether it keeps those counts on disk.
    pub has_history: bool,
    pub keeps_history: bool,
    pub counts: SpanCounts,
    /// The busiest first.
    pub devices: Vec<DeviceActivity>,
    pub leases: Vec<(IpAddr, Mac)>,
    /// Some devices or leases have been left out.
    pub truncated: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct DeviceActivity {
    pub client: Client,
    pub activity: Activity,
    pub last_name: Option<String>,
}

impl Summary {
    pub(super) fn state(&self) -> &'static str {
        if self.unready.is_some() { "not-ready" } else { "ok" }
    }

    /// The daemon fills in the other fields.
    pub fn new(mut status: Status) -> Self {
        status.problems.truncate(MAX_WARNINGS);
        Self {
            name: status.name,
            version: status.version,
            uptime_seconds: status.uptime_seconds,
            ring_size: status.ring_size,
            mean_ms: status.waiting.mean_ms,
            objects: status.objects,
            history: status.history,
            warnings: status.problems,
            ..Self::default()
        }
    }
}

impl SpanCounts {
    fn new(Counted { steps, totals, clients, names, fault }: &Counted) -> Self {
        let spelt = |counts: &foldhash::HashMap<String, u64>| {
            highest(counts.iter().map(|(name, count)| (name.clone(), *count)), TOP)
        };
        let busiest = highest(clients.0.iter().map(|(client, it)| (client.0, it.queries())), TOP);
        // A query whose hardware is not known counts for the latest that had its address.
        let mut known = Vec::from_iter(
            clients.0.iter().filter_map(|(client, it)| Some((it.last, client.0, client.1?))),
        );
        known.sort_unstable();
        let holders = BTreeMap::from_iter(known.into_iter().map(|(_, addr, mac)| (addr, mac)));
        let devices = clients.0.iter().map(|(Client(addr, mac), it)| {
            (Client(*addr, mac.or(holders.get(addr).copied())), it.queries())
        });
        let top = Tops {
            queries: names.queries,
            names: spelt(&names.asked),
            blocked: spelt(&names.blocked),
            devices: highest(devices, 2 * TOP),
            clients: busiest.into_iter().map(|(addr, count)| (addr.to_string(), count)).collect(),
        };
        Self { steps: steps.clone(), lists: spelt(&totals.lists), top, fault: fault.clone() }
    }

    pub(super) fn fault(&self, node: &str) -> Option<String> {
        self.fault.as_ref().map(|fault| format!("{node} gives only its latest counts: {fault}"))
    }
}

impl CountsReport {
    pub(super) fn fault(&self) -> Option<String> {
        self.counts.fault(&self.name)
    }
}

fn count(Reporter { history, .. }: &Reporter, span: Span, only: Option<&ClientFilter>) -> Counted {
    history.count(span, history.clock().unix_seconds(), only)
}

pub(super) fn complete(reporter: &Reporter, span: Span, summary: Summary) -> Summary {
    Summary { counts: SpanCounts::new(&count(reporter, span, None)), ..summary }
}

pub(super) fn counts(reporter: &Reporter, wanted: &WantedCounts) -> CountsReport {
    let Reporter { shared, history, .. } = reporter;
    let mut counted = count(reporter, wanted.span, wanted.only.as_ref());
    let mut report = CountsReport {
        name: shared.name.to_string(),
        has_history: history.recent().is_some(),
        keeps_history: history.retention().is_some(),
        counts: SpanCounts::new(&counted),
        ..CountsReport::default()
    };
    if wanted.has_devices {
        shared.sightings.neighbours.start();
        let mut all = Vec::from_iter(counted.clients.0);
        all.sort_by_key(|(_, activity)| std::cmp::Reverse(activity.queries()));
        let (count, mut bytes) = (all.len(), 0);
        for (client, activity) in all {
            let last_name = counted.names.last.remove(&client).map(|(_, name)| name);
            bytes += 200 + 2 * last_name.as_ref().map_or(0, String::len);
            report.devices.extend((bytes <= DEVICE_BYTES).then_some(DeviceActivity {
                client,
                activity,
                last_name,
            }));
        }
        report.leases = shared.sightings.leases();
        report.truncated = report.leases.drain(report.leases.len().min(MAX_LEASES)..).count() > 0
            || report.devices.len() < count;
    }
    report
}
