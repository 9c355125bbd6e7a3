//! A limit on one client's queries.

use std::hash::BuildHasher;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use foldhash::quality::RandomState;

use crate::util::time::Time;

/// The table never grows. Two clients that hash to one cell share an allowance.
const CELLS: usize = 1 << 18;
/// The burst allowance: a client may send this many nanoseconds' worth of queries at once.
const BURST: u64 = 1_000_000_000;

#[derive(Clone)]
pub struct RateLimit {
    /// Nanoseconds that one query costs.
    cost: u64,
    /// For each cell, the time up to which its queries have used their allowance.
    spent: Arc<[AtomicU64]>,
    hasher: RandomState,
}

impl RateLimit {
    /// `None` for a rate of 0, which is no limit.
    pub fn new(per_second: u32) -> Option<Self> {
        (per_second > 0).then(|| Self::sized(per_second, CELLS))
    }

    pub(super) fn sized(per_second: u32, cells: usize) -> Self {
        Self {
            cost: BURST / u64::from(per_second.max(1)),
            spent: (0..cells).map(|_| AtomicU64::new(0)).collect(),
            hasher: RandomState::default(),
        }
    }

    /// Charges one query to `client`, and returns whether it is within the limit. Queries whose
    /// source address is `proven` have a separate allowance, which forged queries cannot use up.
    pub(super) fn allows(&self, now: Time, client: IpAddr, proven: bool) -> bool {
        let cell =
            self.hasher.hash_one((client.to_canonical(), proven)) as usize % self.spent.len();
        let now = now.micros().saturating_mul(1_000);
        let charge = |spent: u64| {
            Some(spent.max(now).saturating_add(self.cost)).filter(|spent| spent - now <= BURST)
        };
        self.spent[cell].fetch_update(Relaxed, Relaxed, charge).is_ok()
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_client_gets_a_second_in_advance_and_then_its_rate() {
        let limit = RateLimit::new(100).unwrap();
        let client = IpAddr::from([192, 0, 2, 1]);
        let allowed = |millis| {
            (0..500)
                .filter(|_| limit.allows(Time::ZERO + Duration::from_millis(millis), client, false))
                .count()
        };
        assert_eq!([0, 0, 100, 60_000].map(allowed), [100, 0, 10, 100]);
    }
}
