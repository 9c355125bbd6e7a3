//! This node's queries over the last hour and the last day, by outcome.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::dns::Rcode;
use crate::net::server::{Counts, Origin};

/// `own` includes built-in names, pools and local names. `failed` has refusals too.
pub const OUTCOMES: [&str; 7] = ["cache", "peer", "own", "blocked", "stale", "upstream", "failed"];

pub type Outcomes = [u64; OUTCOMES.len()];

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Span {
    #[default]
    Hour,
    Day,
}

impl Span {
    const ALL: [Self; 2] = [Self::Hour, Self::Day];

    pub fn step_seconds(self) -> u64 {
        [60, 900][self as usize]
    }

    pub fn steps(self) -> u64 {
        [60, 96][self as usize]
    }
}

#[derive(Default)]
pub struct Timeline {
    counted: Outcomes,
    /// For each span, the queries in each step that had any, by the step's number since 1970.
    spans: [BTreeMap<u64, Outcomes>; 2],
}

fn outcomes(counts: &Counts<u64>) -> Outcomes {
    let of = |origin: Origin| counts.replies[origin as usize].iter().sum::<u64>();
    // These answer no question: they confirm an update, give a cookie, or ask for a retry over TCP.
    let others = counts.replies[Origin::None as usize][usize::from(Rcode::NOERROR.0)];
    let own = of(Origin::Own) + of(Origin::BuiltIn);
    let [cache, peer, blocked, stale, upstream] =
        [Origin::Cache, Origin::Peer, Origin::Blocked, Origin::Stale, Origin::Upstream].map(of);
    [cache, peer, own, blocked, stale, upstream, of(Origin::None) - others]
}

impl Timeline {
    /// Puts the queries since the last call into the step of this time, which is the ring's.
    pub fn note(&mut self, unix_seconds: u64, counts: &Counts<u64>) {
        let totals = outcomes(counts);
        let before = std::mem::replace(&mut self.counted, totals);
        for (span, steps) in Span::ALL.into_iter().zip(&mut self.spans) {
            let now = unix_seconds / span.step_seconds();
            if totals != before {
                let step = steps.entry(now).or_default();
                (0..OUTCOMES.len()).for_each(|kind| step[kind] += totals[kind] - before[kind]);
            }
            steps.retain(|step, _| step.abs_diff(now) <= span.steps());
        }
    }

    pub fn steps(&self, span: Span) -> BTreeMap<u64, Outcomes> {
        self.spans[span as usize].clone()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_query_is_counted_once_in_its_step_and_old_steps_go() {
        let (mut timeline, mut counts) = (Timeline::default(), Counts::<u64>::default());
        for (second, origin, rcode) in [
            (0, Origin::Cache, 0),
            (59, Origin::Cache, 3),
            (60, Origin::None, 2),
            (61, Origin::None, 0),
        ] {
            counts.replies[origin as usize][rcode] += 1;
            timeline.note(second, &counts);
        }
        let hour = [(0, [2, 0, 0, 0, 0, 0, 0]), (1, [0, 0, 0, 0, 0, 0, 1])];
        assert_eq!(timeline.steps(Span::Hour), hour.into());
        timeline.note(7_200, &counts);
        assert_eq!(timeline.steps(Span::Hour), [].into());
        assert_eq!(timeline.steps(Span::Day), [(0, [2, 0, 0, 0, 0, 0, 1])].into());
    }
}
