//! Gathering a report from every node of the ring. Each reply names its sender's contacts, which are
//! asked in turn. What the question and the reports mean is up to the driver.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use crate::core::node::context::Context;
use crate::core::node::timer::Timer;
use crate::core::node::{Action, ClientId};
use crate::core::ring::{Id, Peer};
use crate::core::wire::{Message, Ticket};

const MAX_NODES: usize = 2_000;
/// Reports beyond this many bytes are ignored, and their nodes count as silent.
const MAX_BYTES: usize = 32 << 20;
const TIMEOUT: Duration = Duration::from_secs(2);

/// Every node that was asked, this one included, with its report if it sent one.
pub type Gathered = BTreeMap<Id, (Peer, Option<Box<str>>)>;

struct Gathering {
    client: ClientId,
    question: Arc<str>,
    /// Nodes that are known not to understand the question.
    skipped: Vec<Id>,
    nodes: Gathered,
    bytes: usize,
}

/// The driver limits how many are open.
#[derive(Default)]
pub struct Gatherings(BTreeMap<Ticket, Gathering>);

impl Gathering {
    fn ask(&mut self, cx: &mut Context, ticket: Ticket, peers: Vec<Peer>) {
        for peer in peers {
            let is_new = !self.nodes.contains_key(&peer.id) && !self.skipped.contains(&peer.id);
            if is_new && self.nodes.len() < MAX_NODES {
                self.nodes.insert(peer.id, (peer, None));
                cx.send(peer, Message::WantReport { ticket, question: Arc::clone(&self.question) });
            }
        }
    }
}

fn contacts(cx: &Context) -> Vec<Peer> {
    cx.ring.contacts().map(|contact| contact.peer).collect()
}

impl Gatherings {
    pub fn start(&mut self, cx: &mut Context, client: ClientId, question: &str, skipped: Vec<Id>) {
        let (ticket, me) = (cx.ticket(), cx.ring.me());
        let nodes = [(me.id, (me, None))].into();
        let mut gathering =
            Gathering { client, question: question.into(), skipped, nodes, bytes: 0 };
        gathering.ask(cx, ticket, contacts(cx));
        cx.emit(Action::WantReport { from: me, ticket, question: question.into() });
        cx.timers.set(cx.now + TIMEOUT, Timer::Gather(ticket));
        self.0.insert(ticket, gathering);
    }

    /// Passes this node's own report to the node that asked for it.
    pub fn report(&mut self, cx: &mut Context, to: Peer, ticket: Ticket, report: Box<str>) {
        if to == cx.ring.me() {
            self.on_report(cx, to, ticket, Vec::new(), report);
        } else {
            cx.send(to, Message::Report { ticket, contacts: contacts(cx), report });
        }
    }

    pub fn on_report(
        &mut self,
        cx: &mut Context,
        from: Peer,
        ticket: Ticket,
        contacts: Vec<Peer>,
        report: Box<str>,
    ) {
        let Some(gathering) = self.0.get_mut(&ticket) else { return };
        gathering.bytes += report.len();
        if gathering.bytes <= MAX_BYTES {
            gathering.nodes.entry(from.id).and_modify(|(_, reply)| *reply = Some(report));
        }
        gathering.ask(cx, ticket, contacts);
        if gathering.nodes.values().all(|(_, reply)| reply.is_some()) {
            self.end(cx, ticket);
        }
    }

    pub fn end(&mut self, cx: &mut Context, ticket: Ticket) {
        if let Some(Gathering { client, nodes, .. }) = self.0.remove(&ticket) {
            cx.emit(Action::Gathered { client, nodes });
        }
    }
}
