//! Gathers the ring's reports for the admin API, and makes this node's own.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use slab::Slab;
use tokio::sync::oneshot;
use tokio::task::JoinSet;
use tracing::info;

use crate::app::admin::{Absence, Asked, Question, Reporter};
use crate::core::config::NodeName;
use crate::core::node::{ClientId, Gathered, Node, PROFILE_NAME};
use crate::core::ring::{Change, Id, Peer};
use crate::core::wire::Ticket;
use crate::net::clock;
use crate::net::history::History;
use crate::net::server::{Counts, Shared};
use crate::util::time::Time;

/// The most gatherings, and the most reports of this node, that may be under way.
const MAX_OPEN: usize = 16;
/// A peer that has gone is reported as absent for this long.
const REMEMBERED: Duration = Duration::from_secs(86_400);
const MAX_GONE: usize = 64;
const MAX_NAMES: usize = 256;
/// The time over which the rate of queries is averaged, in seconds.
const RATE_WINDOW: f64 = 5.0;

/// A report, with the node that wants it and that node's ticket.
pub(super) type Made = (Peer, Ticket, String);

struct Gone {
    peer: Peer,
    since: Time,
    how: Absence,
}

pub(super) struct Reports {
    shared: Arc<Shared>,
    history: Arc<History>,
    /// When the queries were last counted, and their total.
    counted: (Time, u64),
    pub queries_per_second: f64,
    waiting: Slab<oneshot::Sender<Vec<Asked>>>,
    making: JoinSet<Made>,
    /// The earliest first.
    gone: Vec<Gone>,
    names: BTreeMap<Id, String>,
}

impl Reports {
    pub fn new(shared: Arc<Shared>, history: Arc<History>) -> Self {
        Self {
            shared,
            history,
            counted: (clock::now(), 0),
            queries_per_second: 0.0,
            waiting: Slab::new(),
            making: JoinSet::new(),
            gone: Vec::new(),
            names: BTreeMap::new(),
        }
    }

    /// Called about once a second.
    pub fn count_queries(&mut self, now: Time, node: &mut Node, counts: &Counts<u64>) {
        self.learn_names(node);
        node.note_queries(now, counts.queries());
        let (then, before) = std::mem::replace(&mut self.counted, (now, counts.queries()));
        let seconds = (now - then).as_secs_f64().max(1e-6);
        let rate = (counts.queries() - before) as f64 / seconds;
        self.queries_per_second +=
            (rate - self.queries_per_second) * (seconds / RATE_WINDOW).min(1.0);
    }

    /// Notes the leaves' names, by which they are reported once they no longer reply.
    fn learn_names(&mut self, node: &Node) {
        if self.names.len() > MAX_NAMES {
            let is_gone = |id| self.gone.iter().any(|it| it.peer.id == id);
            self.names.retain(|id, _| node.ring().contact(*id).is_some() || is_gone(*id));
        }
        for (peer, profile) in node.leaf_profiles() {
            self.names.extend(
                profile.and_then(|it| it.get(PROFILE_NAME)).map(|it| (peer.id, it.clone())),
            );
        }
    }

    pub fn on_peer_change(&mut self, change: Change) {
        let (peer, how) = match change {
            Change::Suspected(_) => return,
            Change::Joined(peer) => (peer, None),
            Change::Failed(peer) => (peer, Some(Absence::Down)),
            Change::Left(peer) => (peer, Some(Absence::Stopped)),
        };
        self.gone.retain(|gone| gone.peer.id != peer.id && gone.peer.addr != peer.addr);
        self.gone.extend(how.map(|how| Gone { peer, since: clock::now(), how }));
        self.gone.drain(..self.gone.len().saturating_sub(MAX_GONE));
    }

    /// If too many are under way, `reply` is dropped, which tells the caller that the node is busy.
    pub fn gather(
        &mut self,
        node: &mut Node,
        question: &Question,
        reply: oneshot::Sender<Vec<Asked>>,
    ) {
        if let (true, Ok(text)) = (self.waiting.len() < MAX_OPEN, serde_json::to_string(question)) {
            node.gather(
                clock::now(),
                ClientId(self.waiting.insert(reply)),
                &text,
                question.time_to_reply(),
            );
        }
    }

    pub fn gathered(&mut self, node: &Node, client: ClientId, nodes: Gathered) {
        let Some(reply) = self.waiting.try_remove(client.0) else { return };
        self.learn_names(node);
        self.gone.retain(|gone| clock::now() - gone.since < REMEMBERED);
        let mut all: BTreeMap<_, _> =
            self.gone.iter().map(|gone| (gone.peer.id, (gone.peer, Err(gone.how)))).collect();
        for (id, (peer, report)) in nodes {
            match report {
                Some(report) => _ = all.insert(id, (peer, Ok(report))),
                None => _ = all.entry(id).or_insert((peer, Err(Absence::Silent))),
            }
        }
        let asked = all.into_values().map(|(peer, report)| Asked {
            peer,
            name: self.names.get(&peer.id).cloned(),
            report,
        });
        _ = reply.send(asked.collect());
    }

    pub fn forget(&mut self, node: &NodeName) {
        if self.gone.extract_if(.., |gone| gone.peer.id == node.id).count() > 0 {
            info!("{node} has been retired");
        }
    }

    pub fn make(
        &mut self,
        to: Peer,
        ticket: Ticket,
        report: impl Future<Output = String> + Send + 'static,
    ) {
        if self.making.len() < MAX_OPEN {
            self.making.spawn(async move { (to, ticket, report.await) });
        }
    }

    pub fn reporter(&self, node: &Node) -> Reporter {
        Reporter {
            shared: Arc::clone(&self.shared),
            history: Arc::clone(&self.history),
            me: node.ring().me(),
        }
    }

    /// Returns `None` at once if no report is being made.
    pub async fn next(&mut self) -> Option<Made> {
        self.making.join_next().await?.ok()
    }
}
