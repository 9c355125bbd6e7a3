//! Delivery of updates. They are batched and acknowledged, and are resent or rerouted if no
//! acknowledgement arrives.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use crate::core::node::context::Context;
use crate::core::node::timer::Timer;
use crate::core::ring::{Peer, Prefix, Ring};
use crate::core::wire::{Message, Ticket, Update};
use crate::util::time::Time;

/// How long an update waits for others to share its batch.
const LINGER: Duration = Duration::from_millis(2);
const BATCH_BYTES: usize = 32 << 10;
/// Updates beyond this many unacknowledged bytes are dropped. Audits and TTL expiry repair the
/// copies that miss them.
const MAX_BYTES: usize = 32 << 20;
/// The first wait before a batch is sent again. It doubles each time.
const RESEND_AFTER: Duration = Duration::from_millis(500);
const MAX_SENDS: u8 = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Target {
    Peer(Peer),
    /// Every node with this prefix, through whichever of them can be reached.
    Branch(Prefix),
}

/// A batch that is still being filled.
#[derive(Default)]
struct Open {
    updates: Vec<Update>,
    bytes: usize,
}

/// A batch that waits for its acknowledgement.
struct Sent {
    target: Target,
    updates: Arc<[Update]>,
    bytes: usize,
    to: Option<Peer>,
    sends: u8,
    wake: Time,
}

impl Sent {
    /// Whether this batch went to a branch through `peer`, and the ring now has another delegate
    /// for that branch.
    fn can_avoid(&self, peer: Peer, ring: &Ring) -> bool {
        matches!(self.target, Target::Branch(prefix) if self.to == Some(peer) && ring.delegate(prefix) != self.to)
    }
}

#[derive(Default)]
pub(super) struct Delivery {
    open: BTreeMap<Target, Open>,
    sent: BTreeMap<Ticket, Sent>,
    bytes: usize,
}

impl Delivery {
    /// Bytes not yet acknowledged.
    pub fn backlog(&self) -> usize {
        self.bytes
    }

    pub fn post(&mut self, cx: &mut Context, target: Target, update: Update) {
        let size = update.size();
        if self.bytes + size > MAX_BYTES {
            cx.counters.dropped_updates += 1;
            return;
        }
        if self.open.is_empty() {
            cx.timers.set(cx.now + LINGER, Timer::Flush);
        }
        self.bytes += size;
        let batch = self.open.entry(target).or_default();
        batch.updates.push(update);
        batch.bytes += size;
        if batch.bytes >= BATCH_BYTES {
            let full = std::mem::take(batch);
            self.close(cx, target, full);
        }
    }

    /// Takes time off the expiry of every update that is waiting.
    pub fn age_by(&mut self, missed: Duration) {
        let open = self.open.values_mut().flat_map(|batch| &mut batch.updates);
        let sent = self.sent.values_mut().flat_map(|batch| Arc::make_mut(&mut batch.updates));
        for lease in open.chain(sent).map(Update::lease_mut) {
            lease.expires = lease.expires - missed;
        }
    }

    pub fn flush(&mut self, cx: &mut Context) {
        for (target, batch) in std::mem::take(&mut self.open) {
            if !batch.updates.is_empty() {
                self.close(cx, target, batch);
            }
        }
    }

    fn close(&mut self, cx: &mut Context, target: Target, Open { updates, bytes }: Open) {
        let ticket = cx.ticket();
        let batch =
            Sent { target, updates: updates.into(), bytes, to: None, sends: 0, wake: cx.now };
        self.send(cx, ticket, batch);
    }

    fn send(&mut self, cx: &mut Context, ticket: Ticket, mut batch: Sent) {
        let (to, spread) = match batch.target {
            Target::Peer(peer) => (Some(peer), None),
            Target::Branch(prefix) => (cx.ring.delegate(prefix), Some(prefix.digits())),
        };
        let Some(to) = to else {
            // The branch has no nodes left, so these updates can be dropped.
            self.bytes -= batch.bytes;
            return;
        };
        if batch.sends >= MAX_SENDS {
            cx.counters.dropped_updates += batch.updates.len() as u64;
            self.bytes -= batch.bytes;
            return;
        }
        cx.send(to, Message::Batch { ticket, spread, updates: Arc::clone(&batch.updates) });
        batch.wake = cx.now + cx.ring.timeout(to.id) + RESEND_AFTER * (1 << batch.sends);
        batch.to = Some(to);
        batch.sends += 1;
        cx.timers.set(batch.wake, Timer::Resend(ticket));
        self.sent.insert(ticket, batch);
    }

    fn take(&mut self, cx: &mut Context, ticket: Ticket) -> Option<Sent> {
        let batch = self.sent.remove(&ticket)?;
        cx.timers.cancel(batch.wake, Timer::Resend(ticket));
        Some(batch)
    }

    pub fn on_ack(&mut self, cx: &mut Context, from: Peer, ticket: Ticket) {
        cx.ring.heard(cx.now, from);
        self.finish(cx, ticket);
    }

    fn finish(&mut self, cx: &mut Context, ticket: Ticket) {
        if let Some(batch) = self.take(cx, ticket) {
            self.bytes -= batch.bytes;
        }
    }

    pub fn resend(&mut self, cx: &mut Context, ticket: Ticket) {
        if let Some(batch) = self.take(cx, ticket) {
            // Bulk traffic may just be slow, so a ping decides whether the peer is gone.
            if let Some(to) = batch.to {
                cx.ring.check(cx.now, to.id);
            }
            self.send(cx, ticket, batch);
        }
    }

    /// Resends through another delegate the batches that were to reach a branch through `peer`.
    pub fn reroute(&mut self, cx: &mut Context, peer: Peer) {
        for ticket in self.tickets(|batch| batch.can_avoid(peer, &cx.ring)) {
            if let Some(batch) = self.take(cx, ticket) {
                self.send(cx, ticket, batch);
            }
        }
    }

    /// Reroutes the batches that went through `peer`, which has failed or left, and drops those
    /// that were addressed to it alone.
    pub fn give_up_on(&mut self, cx: &mut Context, peer: Peer) {
        self.reroute(cx, peer);
        for ticket in self.tickets(|batch| batch.target == Target::Peer(peer)) {
            self.finish(cx, ticket);
        }
    }

    fn tickets(&self, wanted: impl Fn(&Sent) -> bool) -> Vec<Ticket> {
        self.sent.iter().filter(|(_, batch)| wanted(batch)).map(|(ticket, _)| *ticket).collect()
    }
}
