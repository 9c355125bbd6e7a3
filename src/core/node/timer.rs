//! The timers that a node can set. Timers that are due at the same time fire in the order in which
//! they are declared.

use crate::core::store::Slot;
use crate::core::wire::Ticket;
use crate::dns::Key;
use crate::util::time::Time;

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
    /// Collect more hits. The value is the number of objects still to be collected in this round.
    Report(usize),
    Relay,
    Handoff,
    Round,
    /// What the parts other than replication do once a round. It holds the time of the last.
    Upkeep(Time),
    ZoneSync(SyncTimer),
    /// The next step of clearing the cache after a purge.
    Sweep,
    /// The next step of ageing the cache after a pause.
    Age,
    Search(Key),
    Survey(Ticket),
    Gather(Ticket),
    Pools,
    Addresses,
    Notify,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum SyncTimer {
    Command(Ticket),
    Held,
    CatchUp,
    Broadcast(Ticket),
    Pull(Ticket),
    Announce,
    Save,
    Collect,
}
