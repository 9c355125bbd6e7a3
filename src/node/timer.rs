//! What a node can be woken for. Timers that are due at the same time fire in this order.

use crate::dns::Key;
use crate::store::Slot;
use crate::wire::Ticket;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Timer {
    Query(Key),
    Fetch(Key),
    Hop(Ticket),
    /// A batch of updates has not been acknowledged.
    Resend(Ticket),
    Trace(Ticket),
    Refresh(Slot),
    /// Updates have waited long enough for others to share their batch.
    Flush,
    /// With the number of objects whose hits are still to be collected in this round.
    Report(usize),
    Relay,
    Handoff,
    Round,
    ZoneSync(SyncTimer),
    /// The next step of clearing the cache after a purge.
    Sweep,
    Search(Key),
    Survey(Ticket),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum SyncTimer {
    Command(Ticket),
    Held,
    Broadcast(Ticket),
    Session(Ticket),
    Download(Ticket),
    Save,
}
