//! Query counts that decay without being touched.
//!
//! An object's score is its queries, each weighted by e^(−age/window). All scores shrink by the
//! same factor, so the logarithm of a score plus the total decay so far stays constant between
//! queries. That sum is its [`Heat`], and an object that nobody asks for costs no work.

use std::time::Duration;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Heat(pub(super) f64);

impl Heat {
    pub const NONE: Self = Self(f64::NEG_INFINITY);
}

/// How much all scores on one node have decayed.
#[derive(Clone, Copy, Debug, Default)]
pub struct Decay {
    /// The sum of elapsed time over the window then in force.
    pub(super) total: f64,
    /// The score that one query a second would have reached.
    exposure: f64,
}

/// More than any real score. It keeps a peer's number finite.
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

    /// Scores outlive the node that counted them, so a newcomer takes on the ring's exposure.
    pub fn catch_up(&mut self, exposure: f64) {
        self.exposure = self.exposure.max(exposure);
    }

    pub fn score(&self, heat: Heat) -> f64 {
        (heat.0 - self.total).exp()
    }

    pub fn heat(&self, score: f64) -> Heat {
        if score > 0.0 { Heat(score.min(MAX_SCORE).ln() + self.total) } else { Heat::NONE }
    }

    /// Queries a second.
    pub fn rate(&self, heat: Heat) -> f64 {
        self.score(heat) / self.exposure.max(1.0)
    }
}
