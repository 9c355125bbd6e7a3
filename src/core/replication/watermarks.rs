//! Sharing lookups among holders by their load (ACDN: Karbhari, Rabinovich, Xiao and Douglis).

use serde::{Deserialize, Serialize};

/// The lower limit of a gauge's `part`, which lets it recover quickly. A part at this limit is
/// reported as zero.
const LEAST_PART: f64 = 0.02;
/// The weight of one round in the gauge.
const DAMPING: f64 = 0.3;
/// Above the high watermark, a slow load's part falls by this power of the excess, down to this factor.
const STEEPNESS: i32 = 20;
const LEAST_FACTOR: f64 = 0.35;
/// A node is overloaded after this many rounds above its high watermark. By then, other holders
/// have had time to take over load.
const OVERLOADED_ROUNDS: u32 = 6;
/// If the holders' parts add up to less than this, the shortfall is shared in proportion to their
/// high watermarks. Otherwise the last holder with any spare capacity would get every lookup.
const LEAST_SUM: f64 = 0.1;

/// The load, in queries a second, at which a node starts to divert lookups (`low`) and at which it
/// asks for none (`high`).
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Watermarks {
    pub low: f64,
    pub high: f64,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Load {
    pub rate: f64,
    pub marks: Watermarks,
}

impl Load {
    /// The fraction of offered lookups that the node takes: 1 at its low watermark, falling to 0 at
    /// its high one.
    pub fn part(&self) -> f64 {
        let part = (self.marks.high - self.rate) / (self.marks.high - self.marks.low);
        if part.is_nan() { 1.0 } else { part.clamp(0.0, 1.0) }
    }
}

/// Returns the index of the holder that gets a lookup. `holders` are ordered from the nearest
/// outward, with `None` for one below its low watermark. Each takes its part of the lookups that
/// nearer ones leave, and `point`, from 0 to 1, selects among those shares.
pub fn choose(holders: &[Option<Load>], point: f64) -> usize {
    let take = |left: &mut f64, load: &Option<Load>| {
        let part = *left * load.map_or(1.0, |load| load.part());
        *left -= part;
        Some(part)
    };
    let parts = holders.iter().scan(1.0, take);
    let sizes = holders.iter().map(|load| load.map_or(1.0, |load| load.marks.high));
    let (sum, size): (f64, f64) = (parts.clone().sum(), sizes.clone().sum());
    let shortfall = (LEAST_SUM - sum).max(0.0);
    let mut left = point * sum.max(LEAST_SUM);
    let mut shares = parts.zip(sizes).map(|(part, own)| part + shortfall * own / size);
    let reached = shares.position(|share| {
        left -= share;
        left < 0.0
    });
    reached.unwrap_or(0)
}

/// The load that a node reports.
///
/// Reporting the last round's rate would cause oscillation: peers would all leave a busy node at
/// once, and then all come back. Instead, the gauge converges on the load at which the node
/// receives as many lookups as it asks for.
#[derive(Debug)]
pub struct Gauge {
    marks: Watermarks,
    part: f64,
    rounds_above: u32,
}

impl Gauge {
    pub fn new(marks: Watermarks) -> Self {
        Self { marks, part: 1.0, rounds_above: 0 }
    }

    /// Updates the gauge with one round's rates. `lookups` is the rate from peers, and `own` is the
    /// rate from the node's own clients, which cannot be diverted.
    pub fn measured(&mut self, own: f64, lookups: f64) {
        let rate = own + lookups;
        let is_above = rate > self.marks.high;
        self.rounds_above = if is_above { self.rounds_above.saturating_add(1) } else { 0 };
        self.scale(self.factor(rate).powf(DAMPING), Load { rate: own, marks: self.marks }.part());
    }

    /// Updates the gauge with a load that is slow to follow it. `weight` is the fraction of the way to
    /// equilibrium that this step goes.
    pub fn measured_slowly(&mut self, rate: f64, weight: f64) {
        // Load from elsewhere may hold the rate just above the high mark, whatever the part is.
        let excess = (self.marks.high / rate).powi(STEEPNESS).clamp(LEAST_FACTOR, 1.0);
        let factor = self.factor(rate);
        self.scale(if excess < 1.0 { factor.min(excess) } else { factor }.powf(weight), 1.0);
    }

    /// If the load were proportional to `part`, this factor would reach equilibrium in one step.
    fn factor(&self, rate: f64) -> f64 {
        let Watermarks { low, high } = self.marks;
        high / (rate + self.part * (high - low))
    }

    fn scale(&mut self, factor: f64, most: f64) {
        self.part = (self.part * factor).min(most).max(LEAST_PART);
    }

    pub fn marks(&self) -> Watermarks {
        self.marks
    }

    /// Returns the load to report, or `None` while the node takes every lookup that it is offered.
    pub fn load(&self) -> Option<Load> {
        let marks = self.marks;
        let part = (self.part - LEAST_PART) / (1.0 - LEAST_PART);
        (part < 1.0).then_some(Load { rate: marks.high - part * (marks.high - marks.low), marks })
    }

    /// Returns whether the node is overloaded. A true result restarts the count of rounds, which
    /// gives the caller's remedy `OVERLOADED_ROUNDS` to take effect.
    pub fn take_overload(&mut self) -> bool {
        let overloaded = self.rounds_above >= OVERLOADED_ROUNDS;
        self.rounds_above %= OVERLOADED_ROUNDS;
        overloaded
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MARKS: Watermarks = Watermarks { low: 60.0, high: 100.0 };

    fn shares(holders: &[Option<Load>]) -> Vec<f64> {
        let mut shares = vec![0.0; holders.len()];
        (0..2_000)
            .for_each(|step| shares[choose(holders, (f64::from(step) + 0.5) / 2e3)] += 1.0 / 2e3);
        shares
    }

    #[test]
    fn each_holder_takes_its_part_of_what_remains_and_the_parts_are_normalised() {
        for (rates, expected) in [
            ([10.0, 10.0, 10.0], [1.0, 0.0, 0.0]),
            ([80.0, 90.0, 10.0], [0.5, 0.125, 0.375]),
            ([120.0, 80.0, 80.0], [0.0, 2.0 / 3.0, 1.0 / 3.0]),
            ([120.0, 100.0, 900.0], [1.0 / 3.0; 3]),
        ] {
            let found = shares(&rates.map(|rate| Some(Load { rate, marks: MARKS })));
            assert!(
                found.iter().zip(expected).all(|(a, b)| (a - b).abs() < 0.002),
                "{rates:?}: {found:?}"
            );
        }
    }

    #[test]
    fn a_node_whose_own_clients_fill_it_asks_for_nothing_at_once() {
        let mut gauge = Gauge::new(MARKS);
        gauge.measured(101.0, 0.0);
        assert_eq!(gauge.load().unwrap().part(), 0.0);
    }

    #[test]
    fn a_slow_load_that_stays_just_above_the_high_watermark_loses_its_whole_part() {
        let mut gauge = Gauge::new(MARKS);
        (0..7).for_each(|_| gauge.measured_slowly(106.0, 0.6));
        assert_eq!(gauge.load().unwrap().part(), 0.0);
    }

    #[test]
    fn loads_come_to_rest_at_any_demand() {
        for demand in [50.0, 90.0, 150.0, 250.0, 290.0, 330.0, 1_000.0, 100_000.0] {
            let mut gauges = [MARKS; 3].map(Gauge::new);
            let mut history = Vec::new();
            for _ in 0..100 {
                let shares = shares(&gauges.each_ref().map(Gauge::load));
                gauges
                    .iter_mut()
                    .zip(&shares)
                    .for_each(|(gauge, share)| gauge.measured(0.0, demand * share));
                history.push(shares);
            }
            let last = &history[99];
            let still =
                |shares: &Vec<f64>| shares.iter().zip(last).all(|(a, b)| (a - b).abs() < 0.03);
            assert!(history[60..].iter().all(still), "{demand}: {:?}", &history[90..]);
            assert!(
                last.iter().all(|share| share * demand <= (demand / 2.9).max(101.0)),
                "{demand}: {last:?}"
            );
        }
    }
}
