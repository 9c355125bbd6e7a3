//! Gathering a report from every node of the ring. What the question and the reports mean is up to
//! the driver.

use std::collections::BTreeMap;
use std::time::Duration;

use super::walk::{Replies, Walk, contacts};
use crate::core::node::context::Context;
use crate::core::node::timer::Timer;
use crate::core::node::{Action, ClientId};
use crate::core::ring::Peer;
use crate::core::wire::{Message, Ticket};

/// Reports beyond this many bytes are ignored, and their nodes count as silent.
const MAX_BYTES: usize = 32 << 20;

pub type Gathered = Replies<Box<str>>;

struct Gathering {
    client: ClientId,
    walk: Walk<Box<str>>,
    bytes: usize,
}

/// The driver limits how many are open.
#[derive(Default)]
pub struct Gatherings(BTreeMap<Ticket, Gathering>);

impl Gatherings {
    pub fn start(&mut self, cx: &mut Context, client: ClientId, question: &str, within: Duration) {
        let ticket = cx.ticket();
        let walk = Walk::start(cx, Message::WantReport { ticket, question: question.into() });
        cx.emit(Action::WantReport { from: cx.ring.me(), ticket, question: question.into() });
        cx.timers.set(cx.now + within, Timer::Gather(ticket));
        self.0.insert(ticket, Gathering { client, walk, bytes: 0 });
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
        let report = (gathering.bytes <= MAX_BYTES).then_some(report);
        if gathering.walk.on_reply(cx, from, report, contacts) {
            self.end(cx, ticket);
        }
    }

    pub fn end(&mut self, cx: &mut Context, ticket: Ticket) {
        if let Some(Gathering { client, walk, .. }) = self.0.remove(&ticket) {
            cx.emit(Action::Gathered { client, nodes: walk.replies });
        }
    }
}
