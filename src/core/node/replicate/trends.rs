//! What the web page draws: the ring's demand, this node's busiest names, and recent hops.

use std::collections::VecDeque;

use super::Replication;
use crate::core::node::cache::Cache;
use crate::core::node::context::Context;
use crate::core::store::{Slot, Store};
use crate::dns::Key;

const HISTORY_ROUNDS: usize = 900;
/// The number of busiest names that are tracked. In each collection of hits, the top `CONTENDERS`
/// names compete with the tracked ones for these places.
const FOLLOWED: usize = 32;
const CONTENDERS: usize = 12;
/// The weight of one round in a name's rate.
const SMOOTHING: f32 = 0.05;

#[derive(Default)]
pub(super) struct Trends {
    /// Mean hops after each round, the latest last.
    hops: VecDeque<f32>,
    /// The tracked names with their smoothed hits per round, the highest first.
    busiest: Vec<(Key, f32)>,
}

#[derive(Debug)]
pub struct Popularity {
    /// Pairs of a rank and the ring-wide queries a second for the name of that rank.
    pub curve: Vec<(f64, f64)>,
    pub alpha: f64,
    /// The query rate that a name needs for each level, starting with level 0. It is infinite for a
    /// level that no name gets.
    pub cutoffs: Vec<f64>,
    pub busiest: Vec<(Key, f64, Option<u8>)>,
    pub hops: Vec<f32>,
    pub round_seconds: f64,
}

impl Trends {
    pub fn end_round(&mut self, mean_hops: f64) {
        let Self { hops, busiest } = self;
        if hops.len() == HISTORY_ROUNDS {
            hops.pop_front();
        }
        hops.push_back(mean_hops as f32);
        busiest.iter_mut().for_each(|(_, rate)| *rate *= 1.0 - SMOOTHING);
    }

    /// Updates the busiest names from newly collected `hits`. This reorders the slice.
    pub fn note_hits(&mut self, store: &Store, hits: &mut [(Slot, u32)]) {
        let busiest = &mut self.busiest;
        if hits.len() > CONTENDERS {
            hits.select_nth_unstable_by_key(CONTENDERS, |(slot, count)| {
                (std::cmp::Reverse(*count), *slot)
            });
        }
        for (object, count) in hits
            .iter()
            .take(CONTENDERS)
            .filter_map(|(slot, count)| Some((store.get(*slot)?, *count as f32)))
        {
            match busiest.iter_mut().find(|(key, _)| key.bytes() == object.answer().key_bytes()) {
                Some((_, rate)) => *rate += SMOOTHING * count,
                None => busiest.push((object.key(), SMOOTHING * count)),
            }
        }
        busiest.sort_by(|(_, a), (_, b)| b.total_cmp(a));
        busiest.truncate(busiest.partition_point(|(_, rate)| *rate > 1e-3).min(FOLLOWED));
    }
}

impl Replication {
    pub fn popularity(&mut self, cx: &Context, cache: &Cache) -> Popularity {
        let observed_secs = cache.decay().observed_secs().max(1.0);
        let round_seconds = cx.settings.round.as_secs_f64();
        let mut curve: Vec<_> = self
            .census
            .sum(0)
            .scores
            .ranks()
            .map(|(score, rank)| (rank, score / observed_secs))
            .collect();
        curve.dedup_by_key(|(rank, _)| *rank);
        // The smoothed rates start at zero, so correct their bias during the first rounds.
        let built_up =
            f64::from(1.0 - (1.0 - SMOOTHING).powi(self.trends.hops.len().max(1) as i32));
        let busy = |(key, hits): &(Key, f32)| {
            let level = cache.find(key).and_then(|(_, object)| object.level.digits());
            (key.clone(), f64::from(*hits) / built_up / round_seconds, level)
        };
        Popularity {
            curve,
            alpha: self.controller.alpha(),
            cutoffs: self
                .controller
                .thresholds()
                .iter()
                .map(|score| score / observed_secs)
                .collect(),
            busiest: self.trends.busiest.iter().map(busy).collect(),
            hops: self.trends.hops.iter().copied().collect(),
            round_seconds,
        }
    }
}
