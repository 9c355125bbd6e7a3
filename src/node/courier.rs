//! Delivery of updates: batched into parcels, acknowledged, and sent again or by another way.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::{Node, Timer};
use crate::ring::{Peer, Prefix};
use crate::time::Time;
use crate::wire::{Message, Ticket, Update};

/// How long an update waits for others to share its parcel.
const LINGER: Duration = Duration::from_millis(2);
const PARCEL_BYTES: usize = 32 << 10;
/// Updates beyond this many unacknowledged bytes are dropped, and left to audits and TTLs.
const MAX_BYTES: usize = 32 << 20;
/// The first wait before a parcel is sent again. It doubles each time.
const RESEND_AFTER: Duration = Duration::from_millis(500);
const MAX_SENDS: u8 = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Target {
    Peer(Peer),
    /// Every node with this prefix, through whichever of them can be reached.
    Branch(Prefix),
}

#[derive(Default)]
struct Batch {
    updates: Vec<Update>,
    bytes: usize,
}

struct Parcel {
    target: Target,
    updates: Arc<[Update]>,
    bytes: usize,
    to: Option<Peer>,
    sends: u8,
    wake: Time,
}

#[derive(Default)]
pub(super) struct Courier {
    batches: BTreeMap<Target, Batch>,
    parcels: BTreeMap<Ticket, Parcel>,
    bytes: usize,
}

impl Courier {
    /// Bytes not yet acknowledged.
    pub fn backlog(&self) -> usize {
        self.bytes
    }
}

impl Node {
    pub(super) fn post(&mut self, target: Target, update: Update) {
        let size = update.size();
        if self.courier.bytes + size > MAX_BYTES {
            self.counters.dropped_updates += 1;
            return;
        }
        if self.courier.batches.is_empty() {
            self.timers.set(self.now + LINGER, Timer::Dispatch);
        }
        self.courier.bytes += size;
        let batch = self.courier.batches.entry(target).or_default();
        batch.updates.push(update);
        batch.bytes += size;
        if batch.bytes >= PARCEL_BYTES {
            let full = std::mem::take(batch);
            self.pack(target, full);
        }
    }

    pub(super) fn dispatch(&mut self) {
        for (target, batch) in std::mem::take(&mut self.courier.batches) {
            if !batch.updates.is_empty() {
                self.pack(target, batch);
            }
        }
    }

    fn pack(&mut self, target: Target, Batch { updates, bytes }: Batch) {
        let ticket = self.ticket();
        let parcel =
            Parcel { target, updates: updates.into(), bytes, to: None, sends: 0, wake: self.now };
        self.send_parcel(ticket, parcel);
    }

    fn send_parcel(&mut self, ticket: Ticket, mut parcel: Parcel) {
        let (to, spread) = match parcel.target {
            Target::Peer(peer) => (Some(peer), None),
            Target::Branch(prefix) => (self.ring.delegate(prefix), Some(prefix.digits())),
        };
        let Some(to) = to.filter(|_| parcel.sends < MAX_SENDS) else {
            self.counters.dropped_updates += to.map_or(0, |_| parcel.updates.len() as u64);
            self.courier.bytes -= parcel.bytes;
            return;
        };
        self.send(to, Message::Parcel { ticket, spread, updates: Arc::clone(&parcel.updates) });
        parcel.wake = self.now + self.ring.timeout(to.id) + RESEND_AFTER * (1 << parcel.sends);
        (parcel.to, parcel.sends) = (Some(to), parcel.sends + 1);
        self.timers.set(parcel.wake, Timer::Parcel(ticket));
        self.courier.parcels.insert(ticket, parcel);
    }

    fn take_parcel(&mut self, ticket: Ticket) -> Option<Parcel> {
        let parcel = self.courier.parcels.remove(&ticket)?;
        self.timers.cancel(parcel.wake, Timer::Parcel(ticket));
        Some(parcel)
    }

    pub(super) fn on_receipt(&mut self, from: Peer, ticket: Ticket) {
        self.ring.heard(self.now, from);
        if let Some(parcel) = self.take_parcel(ticket) {
            self.courier.bytes -= parcel.bytes;
        }
    }

    pub(super) fn on_parcel_timer(&mut self, ticket: Ticket) {
        if let Some(parcel) = self.take_parcel(ticket) {
            // Bulk traffic may just be slow, so it is for a ping to say that the peer is gone.
            if let Some(to) = parcel.to {
                self.ring.check(self.now, to.id);
            }
            self.send_parcel(ticket, parcel);
        }
    }

    /// Sends by another delegate what waits for `around`. If it is `gone`, its own are dropped.
    pub(super) fn reroute_parcels(&mut self, around: Peer, gone: bool) {
        let stuck = |parcel: &Parcel| match parcel.target {
            Target::Peer(peer) => gone && peer == around,
            Target::Branch(prefix) => {
                parcel.to == Some(around) && self.ring.delegate(prefix) != parcel.to
            }
        };
        let tickets = self.courier.parcels.iter().filter(|(_, parcel)| stuck(parcel));
        for ticket in tickets.map(|(ticket, _)| *ticket).collect::<Vec<_>>() {
            match self.take_parcel(ticket) {
                Some(parcel @ Parcel { target: Target::Branch(_), .. }) => {
                    self.send_parcel(ticket, parcel)
                }
                Some(parcel) => self.courier.bytes -= parcel.bytes,
                None => {}
            }
        }
    }
}
