//! The questions that one node puts to the whole ring, and how a node answers them.
//!
//! Both travel as JSON between nodes of different releases, so fields may be added but not changed.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use schemars::JsonSchema;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::node_report::{self, Summary, WantedCounts};
use super::refusal::Refusal;
use super::server::Api;
use super::{Request, recent};
use crate::core::config::{FloatingAddress, RingSettings};
use crate::core::ring::Peer;
use crate::net::history::{Filter, History, Span};
use crate::net::server::Shared;
use crate::net::upstream::Trial;
use crate::util::mac::Mac;

#[derive(Debug, Serialize, Deserialize)]
pub enum Question {
    Log(Filter),
    Overview(Span),
    /// Whether the node could hold this address, and whether any machine has it.
    Address(FloatingAddress),
    /// Whether any of its upstreams responds now.
    Upstreams,
    /// Which of the ring's settings it overrides, and which it cannot use.
    Settings,
    /// What would come of it if the ring had these settings.
    Trial(RingSettings),
    /// Which hardware addresses are at these addresses.
    Hardware(Vec<IpAddr>),
    Counts(WantedCounts),
}

#[derive(Debug, Serialize, Deserialize)]
pub struct HardwareReport {
    /// Those of the addresses that are on the node's subnets, each with the machine that has answered for it.
    pub neighbours: Vec<(IpAddr, Option<Mac>)>,
    pub leases: Vec<(IpAddr, Mac)>,
    /// Whether it has any leases at all.
    pub has_leases: bool,
}

impl Question {
    pub fn time_to_reply(&self) -> Duration {
        match self {
            Self::Trial(_) => Trial::LIMIT + Duration::from_secs(1),
            // Queries wait for this.
            Self::Hardware(_) => Duration::from_millis(400),
            Self::Overview(Span::Month | Span::Year)
            | Self::Counts(WantedCounts { span: Span::Month | Span::Year, .. }) => {
                Duration::from_secs(5)
            }
            _ => Duration::from_secs(2),
        }
    }
}

/// All that is needed to answer a question away from the node's thread.
pub struct Reporter {
    pub shared: Arc<Shared>,
    pub me: Peer,
    pub history: Arc<History>,
}

impl Reporter {
    pub fn log(&self, filter: &Filter) -> String {
        serde_json::to_string(&recent::select(self, filter)).unwrap_or_default()
    }

    pub fn overview(&self, span: Span, summary: Summary) -> String {
        serde_json::to_string(&node_report::complete(self, span, summary)).unwrap_or_default()
    }

    pub fn counts(&self, wanted: &WantedCounts) -> String {
        serde_json::to_string(&node_report::counts(self, wanted)).unwrap_or_default()
    }
}

/// One node of the ring, and what came of asking it.
pub struct Asked {
    pub peer: Peer,
    /// It is known if the node is, or was, one of this node's leaves.
    pub name: Option<String>,
    pub report: Result<Box<str>, Absence>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum Absence {
    /// It did not reply in time.
    Silent,
    /// The ring has lost contact with it.
    Down,
    /// It said that it was shutting down.
    Stopped,
    /// It runs a release that makes no such reports.
    OlderRelease,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct AbsentNode {
    pub id: String,
    pub addr: SocketAddr,
    pub name: Option<String>,
    pub state: Absence,
}

impl Absence {
    pub fn label(self) -> &'static str {
        ["silent", "down", "stopped", "older-release"][self as usize]
    }
}

impl AbsentNode {
    pub fn describe(&self) -> String {
        let name = self.name.clone().unwrap_or_else(|| format!("node {:.8}", self.id));
        let state = match self.state {
            Absence::Silent => "did not reply",
            Absence::Down => "is down, or cannot be reached",
            Absence::Stopped => "has been stopped",
            Absence::OlderRelease => "runs an older release, which cannot report; upgrade it",
        };
        format!("{name} at {} {state}", self.addr)
    }
}

/// The reports that have come, and the nodes that sent none.
pub(super) async fn gather<T: DeserializeOwned>(
    api: &Api,
    question: Question,
) -> Result<(Vec<(Peer, T)>, Vec<AbsentNode>), Refusal> {
    let (mut reports, mut absent) = (Vec::new(), Vec::new());
    for Asked { peer, name, report } in api.ask(|reply| Request::Gather(question, reply)).await? {
        match report.and_then(|text| serde_json::from_str(&text).or(Err(Absence::OlderRelease))) {
            Ok(report) => reports.push((peer, report)),
            Err(state) => {
                absent.push(AbsentNode { id: peer.id.to_string(), addr: peer.addr, name, state })
            }
        }
    }
    Ok((reports, absent))
}

#[cfg(test)]
mod tests {
    use serde_json::Value;

    use super::*;

    /// Whether `ours` has all that `theirs` has. It may have further fields.
    fn extends(ours: &Value, theirs: &Value) -> bool {
        match (ours, theirs) {
            (Value::Object(ours), Value::Object(theirs)) => theirs
                .iter()
                .all(|(key, value)| ours.get(key).is_some_and(|ours| extends(ours, value))),
            (Value::Array(ours), Value::Array(theirs)) => {
                ours.len() == theirs.len() && ours.iter().zip(theirs).all(|(a, b)| extends(a, b))
            }
            _ => ours == theirs,
        }
    }

    #[test]
    fn the_questions_and_reports_of_released_nodes_are_read_and_written_whole() {
        fn rewritten<T: Serialize + DeserializeOwned>(text: &str) -> Value {
            serde_json::to_value(serde_json::from_str::<T>(text).unwrap()).unwrap()
        }
        let lines = include_str!("../../../tests/pinned/reports-2.txt").lines().skip(1);
        for (kind, text) in lines.map(|line| line.split_once(' ').unwrap()) {
            let ours = match kind {
                "question" => rewritten::<Question>(text),
                "log" => rewritten::<recent::Selection>(text),
                _ => rewritten::<Summary>(text),
            };
            assert!(extends(&ours, &serde_json::from_str(text).unwrap()), "{ours}");
        }
    }
}
