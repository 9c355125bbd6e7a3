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
    /// The score that a steady one query a second would have reached. Dividing a score by this
    /// gives a rate.
    exposure: f64,
}

/// A cap that is above any real score. It keeps a score received from a peer finite.
const MAX_SCORE: f64 = 1e15;

impl Decay {
    pub fn advance(&mut self, elapsed: Duration, window: Duration) {
        let step = elapsed.div_duration_f64(window);
        self.total += step;
        self.exposure = self.exposure * (-step).exp() + elapsed.as_secs_f64();
    }

    pub fn exposure(&self) -> f64 {
        self.exposure
    }

    /// Raises the exposure to that of the ring. A new node needs this because it receives scores
    /// that other nodes have counted for longer.
    pub fn catch_up(&mut self, exposure: f64) {
        self.exposure = self.exposure.max(exposure);
    }

    pub fn score(&self, heat: Heat) -> f64 {
        (heat.0 - self.total).exp()
    }

    pub fn heat(&self, score: f64) -> Heat {
        if score > 0.0 { Heat(score.min(MAX_SCORE).ln() + self.total) } else { Heat::NONE }
    }

    /// The query rate that `heat` represents, in queries a second.
    pub fn rate(&self, heat: Heat) -> f64 {
        self.score(heat) / self.exposure.max(1.0)
    }
}
