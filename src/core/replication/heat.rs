//! Query counts that decay exponentially without being updated one by one.
//!
//! An object's *score* is the sum of its queries, each weighted by e^(−age/window). All scores
//! shrink by the same factor, so the logarithm of a score plus the total decay so far stays
//! constant between queries. That sum is stored as the object's [`Heat`], so an object that gets no
//! queries needs no updates.

use std::time::Duration;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Heat(pub(super) f64);

impl Heat {
    pub const NONE: Self = Self(f64::NEG_INFINITY);
}

/// How much all scores on one node have decayed.
#[derive(Clone, Copy, Debug, Default)]
pub struct Decay {
    /// The total decay so far: the sum of each elapsed interval divided by the window that applied
    /// to it.
    pub(super) total: f64,
    /// For how long queries have been counted, with older seconds decayed as their queries are.
    /// Dividing a score by this gives a rate.
    observed_secs: f64,
}

/// A cap that is above any real score. It keeps a score received from a peer finite.
const MAX_SCORE: f64 = 1e15;

impl Decay {
    pub fn advance(&mut self, elapsed: Duration, window: Duration) {
        let step = elapsed.div_duration_f64(window);
        self.total += step;
        self.observed_secs = self.observed_secs * (-step).exp() + elapsed.as_secs_f64();
    }

    pub fn observed_secs(&self) -> f64 {
        self.observed_secs
    }

    /// A node that takes over scores from peers, or from an earlier run, must also take over the time
    /// in which they were counted. Otherwise it would overestimate their rates.
    pub fn raise_observed_secs(&mut self, observed_secs: f64) {
        self.observed_secs = self.observed_secs.max(observed_secs);
    }

    pub fn score(&self, heat: Heat) -> f64 {
        (heat.0 - self.total).exp()
    }

    pub fn heat(&self, score: f64) -> Heat {
        if score > 0.0 { Heat(score.min(MAX_SCORE).ln() + self.total) } else { Heat::NONE }
    }

    /// The query rate that `heat` represents, in queries a second.
    pub fn rate(&self, heat: Heat) -> f64 {
        self.score(heat) / self.observed_secs.max(1.0)
    }
}
