//! Pauses briefly under heavy load so that queries arrive in batches, like interrupt coalescing on
//! a network card.
//!
//! A worker that keeps up is woken for every query or two, and waking costs more than answering.
//! When queries come in a steady stream, a short pause turns those wake-ups into one. The worker
//! keeps pausing only while the query rate stays high, so the pauses do not throttle a few clients
//! that each wait for their reply.

use std::time::Duration;

use crate::util::time::Time;

/// The length of a pause. The system's timer slack, usually 50 µs, is added to it.
const PAUSE: Duration = Duration::from_micros(50);
const WINDOW: Duration = Duration::from_millis(10);
/// The number of queries in one window at which pausing becomes worthwhile: 40,000 a second.
const BUSY: usize = 400;
/// A miss wakes a second thread and takes several system calls, so it counts as this many queries.
const MISS_WEIGHT: usize = 4;
/// A batch this large indicates a backlog, so the worker does not pause after it.
const FULL: usize = 32;
/// If the rate falls below [`BUSY`] while pausing, pauses stay off for this many windows.
const REST: u8 = 50;

#[derive(Default)]
pub(super) struct Pace {
    began: Time,
    queries: usize,
    pausing: bool,
    rest: u8,
}

impl Pace {
    pub fn after_batch(&mut self, now: Time, queries: usize, misses: usize) -> Option<Duration> {
        if now - self.began >= WINDOW {
            let busy = std::mem::take(&mut self.queries) >= BUSY && now - self.began < 2 * WINDOW;
            self.rest = if self.pausing && !busy { REST } else { self.rest.saturating_sub(1) };
            self.began = now;
            self.pausing = busy && self.rest == 0;
        }
        self.queries += queries + misses * (MISS_WEIGHT - 1);
        (self.pausing && queries < FULL).then_some(PAUSE)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The share of batches that end in a pause. `arrivals` gives the queries in a given time.
    fn pausing_share(gap: Duration, arrivals: impl Fn(Duration) -> usize) -> f64 {
        let mut pace = Pace::default();
        let mut now = Time::ZERO;
        let mut waited = gap;
        let mut pauses = 0;
        for _ in 0..100_000 {
            now = now + waited;
            let pause = pace.after_batch(now, arrivals(waited), 0);
            pauses += u32::from(pause.is_some());
            waited = pause.map_or(gap, |pause| 2 * pause);
        }
        f64::from(pauses) / 1e5
    }

    #[test]
    fn only_a_stream_that_fills_the_pause_is_made_to_wait() {
        let micros = Duration::from_micros;
        assert!(pausing_share(micros(10), |waited| waited.as_micros() as usize / 10) > 0.95);
        assert_eq!(pausing_share(micros(100), |_| 1), 0.0, "a light load");
        assert!(pausing_share(micros(10), |_| 1) < 0.01, "one client that waits for each reply");
    }
}
