//! Keeps a fault that repeats from flooding the log.

use std::hash::Hash;
use std::time::Duration;

use parking_lot::Mutex;

use crate::net::clock;
use crate::util::recent::Recent;
use crate::util::time::Time;

const PERIOD: Duration = Duration::from_secs(60);
/// The maximum number of distinct subjects that are logged in one period.
const MAX_SUBJECTS: usize = 32;

pub struct Throttle<K> {
    reported: Mutex<(Recent<K, Time>, Time, usize)>,
}

impl<K: Hash + Eq + Clone> Throttle<K> {
    pub fn new() -> Self {
        Self { reported: Mutex::new((Recent::new(2 * MAX_SUBJECTS), Time::ZERO, 0)) }
    }

    /// Whether `subject` should be logged now.
    pub fn allows(&self, subject: K) -> bool {
        let now = clock::now();
        let (reported, period_began, count) = &mut *self.reported.lock();
        if now - *period_began >= PERIOD {
            *period_began = now;
            *count = 0;
        }
        let due = *count < MAX_SUBJECTS
            && reported.get(&subject).is_none_or(|last| now - *last >= PERIOD);
        if due {
            *count += 1;
            reported.insert(subject, now);
        }
        due
    }
}
