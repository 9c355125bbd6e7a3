//! Computes from the census the score that an object needs for each level, and adjusts the trim
//! until the measured hops meet the target.

use std::time::Duration;

use super::{Level, Model, Summary, zipf};
use crate::core::ring::{BASE, SIDE};

/// The Zipf exponent that is assumed until there is enough traffic for a fit. Surveys of DNS
/// traffic find about this value.
const PRIOR_ALPHA: f64 = 0.9;
/// The weight of the latest round in the estimates.
const SMOOTHING: f64 = 0.3;
/// An object keeps its level until its score falls below this fraction of the level's threshold.
const HYSTERESIS: f64 = 0.75;
/// The fraction of a round's error in hops that the trim corrects, when the round has many more
/// lookups than [`HALF_GAIN_LOOKUPS`]. With fewer lookups the error is mostly noise, so the gain is
/// lower.
const GAIN: f64 = 0.5;
const HALF_GAIN_LOOKUPS: f64 = 200.0;
/// The decay window is the time that it takes to see this many queries per object, on average.
const WINDOW_QUERIES: f64 = 10.0;
/// The shortest and longest window, in rounds. The upper limit is raised to `LONG_WINDOW` if that
/// is longer.
const WINDOW_ROUNDS: (u32, u32) = (10, 32);
const LONG_WINDOW: Duration = Duration::from_secs(3_600);
/// An *upheaval* is a sudden shift of demand to other names. It is detected when a round's mean
/// hops rise by `UPHEAVAL_HOPS`, with at least `UPHEAVAL_LOOKUPS` lookups per object. Old scores
/// would then mislead, so they are divided by e to the power `UPHEAVAL_DECAY`.
const UPHEAVAL_HOPS: f64 = 0.3;
const UPHEAVAL_LOOKUPS: f64 = 0.25;
const UPHEAVAL_DECAY: u32 = 3;
/// The share of the smallest store that replicas may fill.
const REPLICA_SHARE: f64 = 0.5;
/// A hard limit on the share of the smallest store that level 0 may fill, whatever the query counts
/// are.
const HARD_SHARE: f64 = 0.75;

#[derive(Clone, Copy, Debug)]
pub struct Goal {
    pub target_hops: f64,
    /// The length of a round.
    pub round: Duration,
    /// Nodes beside the home that hold every object.
    pub backups: usize,
    /// Whether the solver's target is corrected by the hops that are measured.
    pub trim: bool,
}

#[derive(Clone, Copy, Debug)]
pub struct RingShape {
    pub nodes: f64,
    /// The leaf set spans the ring, so any home is one hop away.
    pub direct: bool,
}

impl Goal {
    /// Returns the solver's model and target, or `None` if the target is met without any replica.
    fn task(&self, shape: RingShape, objects: f64, alpha: f64) -> Option<(Model, f64)> {
        // With one hop to any home, the only question is which objects go everywhere.
        let nodes = if shape.direct { shape.nodes.min(BASE.into()) } else { shape.nodes };
        let model = Model { base: BASE.into(), alpha, objects, nodes };
        let levels = model.levels() as f64;
        // The share of lookups that leave their node if nothing is replicated.
        let remote = 1.0 - (1 + self.backups) as f64 / shape.nodes;
        let unreplicated = if levels <= 1.0 { remote } else { levels + 1.0 };
        (remote > 0.0 && unreplicated > self.target_hops)
            .then(|| (model, self.target_hops / remote))
    }

    /// The number of objects that one node would hold under the solver's levels, including those that
    /// it holds as a home or a backup.
    pub fn copies_per_node(&self, nodes: usize, objects: f64, alpha: f64) -> f64 {
        let shape = RingShape { nodes: nodes as f64, direct: nodes <= 2 * SIDE };
        let shares = self
            .task(shape, objects, alpha)
            .map(|(model, target)| model.solve(target))
            .unwrap_or_default();
        let custody = ((1 + self.backups) as f64 / shape.nodes).min(1.0);
        let mut held = 0.0;
        let mut wider = 0.0;
        for (share, level) in shares.into_iter().zip(0..) {
            held += (share - wider) * f64::from(BASE).powi(-level).max(custody);
            wider = share;
        }
        objects * (held + (1.0 - wider) * custody)
    }
}

#[derive(Debug)]
pub struct LevelController {
    goal: Goal,
    alpha: Option<f64>,
    /// Added to the target before it is given to the solver.
    trim: f64,
    /// Smoothed totals of one round.
    lookups: f64,
    hops: f64,
    window: Duration,
    /// The score that an object needs for each level, starting with level 0. Empty while no replica
    /// is needed.
    thresholds: Vec<f64>,
    /// The lowest score that can be admitted to level 0 without exceeding the memory budget.
    affordable: f64,
    /// The number of objects that this home may still promote to level 0 in this round.
    allowance: usize,
}

impl LevelController {
    /// The trim was found for the former target, and so starts again.
    pub fn set_goal(&mut self, goal: Goal) {
        if goal.target_hops != self.goal.target_hops {
            (self.goal, self.trim) = (goal, 0.0);
        }
    }

    pub fn new(goal: Goal) -> Self {
        let window = goal.round * WINDOW_ROUNDS.0;
        let thresholds = Vec::new();
        Self {
            goal,
            alpha: None,
            trim: 0.0,
            lookups: 0.0,
            hops: 0.0,
            window,
            thresholds,
            affordable: 0.0,
            allowance: 0,
        }
    }

    pub fn alpha(&self) -> f64 {
        self.alpha.unwrap_or(PRIOR_ALPHA)
    }

    pub fn fitted_alpha(&self) -> Option<f64> {
        self.alpha
    }

    pub fn trim(&self) -> f64 {
        self.trim
    }

    /// Mean hops over the ring's recent lookups that found a copy.
    pub fn mean_hops(&self) -> f64 {
        if self.lookups > 0.0 { self.hops / self.lookups } else { 0.0 }
    }

    /// The time over which a query's weight falls to 1/e.
    pub fn window(&self) -> Duration {
        self.window
    }

    pub fn thresholds(&self) -> &[f64] {
        &self.thresholds
    }

    /// Returns the level that `score` earns for an object that is now at `current`. A `hot` object
    /// gets level 0, unless the ring needs no replicas or has no room for it.
    pub fn level(&self, score: f64, hot: bool, current: Level) -> Level {
        if hot && !self.thresholds.is_empty() && score >= self.affordable {
            return Level::EVERYWHERE;
        }
        let earns = |&(level, threshold): &(Level, &f64)| {
            score >= threshold * if level >= current { HYSTERESIS } else { 1.0 }
        };
        (0..)
            .map(Level::new)
            .zip(&self.thresholds)
            .find(earns)
            .map_or(Level::HOME, |(level, _)| level)
    }

    /// Sets how many more objects this home may promote to level 0. Its quota is in proportion to
    /// its `objects`, of which `spread` are already at level 0. Score thresholds alone cannot bound
    /// level 0, because forged counts can give all objects the same score.
    pub fn ration(&mut self, ring: &Summary, objects: u64, spread: usize) {
        let share = objects as f64 / ring.objects.max(objects).max(1) as f64;
        self.allowance =
            ((ring.capacity as f64 * HARD_SHARE * share).ceil() as usize).saturating_sub(spread);
    }

    /// Returns `wanted`, or `current` if `wanted` is a promotion to level 0 and this round's
    /// allowance is used up.
    pub fn grant(&mut self, wanted: Level, current: Level) -> Level {
        if wanted != Level::EVERYWHERE || current == wanted {
            return wanted;
        }
        let Some(left) = self.allowance.checked_sub(1) else { return current };
        self.allowance = left;
        wanted
    }

    /// Takes in the ring's totals for one round.
    pub fn update(&mut self, ring: &Summary, shape: RingShape) {
        let objects = ring.objects as f64;
        let upheaval = self.is_upheaval(ring);
        self.estimate(ring);
        let Some((model, target)) = self.goal.task(shape, objects, self.alpha()) else {
            self.trim = 0.0;
            self.thresholds = Vec::new();
            return;
        };
        let levels = model.levels() as f64;
        // Do not correct the trim after a round with no thresholds or with an upheaval, since its
        // hops say nothing about the solver's error.
        let gain =
            if self.goal.trim && !self.thresholds.is_empty() && !upheaval { GAIN } else { 0.0 };
        self.trim = self.corrected(ring, gain).clamp(-target, (4.0 * levels - target).max(0.0));
        if upheaval {
            self.window = self.goal.round / UPHEAVAL_DECAY;
        }

        let room = ring.capacity as f64 * REPLICA_SHARE / levels;
        let score_at =
            |rank: f64| if rank < 0.5 { f64::INFINITY } else { ring.scores.score_at(rank) };
        self.affordable = if room < objects { score_at(room) } else { 0.0 };
        self.thresholds = (model.solve(target + self.trim).into_iter().zip(0..))
            .map(|(share, level)| score_at((share * objects).min(room * model.base.powi(level))))
            .collect();
    }

    fn estimate(&mut self, ring: &Summary) {
        if let Some(fit) = zipf::fit(&ring.scores, ring.objects as f64) {
            self.alpha = Some(self.alpha.map_or(fit, |alpha| alpha + SMOOTHING * (fit - alpha)));
        }
        let weight = if self.lookups > 0.0 { SMOOTHING } else { 1.0 };
        self.lookups += weight * (ring.lookups as f64 - self.lookups);
        self.hops += weight * (ring.hops as f64 - self.hops);

        let round = self.goal.round;
        let longest = LONG_WINDOW.max(round * WINDOW_ROUNDS.1).div_duration_f64(round);
        let rounds = WINDOW_QUERIES * ring.objects as f64 / self.lookups.max(1e-9);
        self.window = round.mul_f64(rounds.clamp(WINDOW_ROUNDS.0.into(), longest));
    }

    fn is_upheaval(&self, ring: &Summary) -> bool {
        let lookups = ring.lookups as f64;
        let enough = lookups >= HALF_GAIN_LOOKUPS.max(UPHEAVAL_LOOKUPS * ring.objects as f64);
        let expected = self.mean_hops().max(self.goal.target_hops);
        enough
            && !self.thresholds.is_empty()
            && ring.hops as f64 > (expected + UPHEAVAL_HOPS) * lookups
    }

    fn corrected(&self, ring: &Summary, gain: f64) -> f64 {
        let lookups = ring.lookups as f64;
        let surplus = self.goal.target_hops * lookups - ring.hops as f64;
        f64::from(ring.trim) / f64::from(ring.nodes.max(1))
            + gain * surplus / (lookups + HALF_GAIN_LOOKUPS)
    }
}
