//! Turning the store into a form that can be saved, and taking that back in after a restart.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::Cache;
use crate::core::node::context::Context;
use crate::core::replication::{Budget, Level, Stamp};
use crate::core::store::{Object, Origin, Tenure};
use crate::dns::Answer;
use crate::util::time::{Time, micros};

const STEP_SLOTS: u32 = 1_024;

/// It is stored by position, so a change to it needs a new version of the cache file.
#[derive(Clone, Debug, Serialize, Deserialize)]
struct SavedAnswer {
    #[serde(deserialize_with = "Answer::deserialize_own")]
    answer: Answer,
    /// In milliseconds from the start of the save. It is negative for an answer that had expired.
    expires_in: i64,
    lifetime: u32,
    stamp: Stamp,
    level: Level,
    score: f32,
    demand: f32,
    is_own_copy: bool,
    /// Its place in the batch's list.
    origin: u16,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct SavedBatch {
    /// The times over which the answers' `score` and `demand` were counted, in seconds.
    observed_secs: [f32; 2],
    origins: Vec<Origin>,
    answers: Vec<SavedAnswer>,
}

/// What holds for all the steps of one save.
#[derive(Clone, Copy, Debug)]
pub struct Save {
    pub began: Time,
    /// Answers that were fetched before this came from other upstreams, and are saved as expired and
    /// doubted.
    pub upstreams_since: Time,
}

/// The time from the start of a save until `now`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Downtime {
    pub now: Time,
    pub at_least: Duration,
    /// If not, it may have been any length, and no answer can be taken for fresh.
    pub is_certain: bool,
    /// The node crashed some time after the save, and may have found answers bogus meanwhile.
    pub has_crashed: bool,
}

impl Cache {
    /// Returns the objects from the slot `cursor` on, and the next cursor unless they are the last.
    pub fn save_step(&self, now: Time, save: Save, cursor: u32) -> (SavedBatch, Option<u32>) {
        let observed_secs =
            [self.decay.observed_secs(), self.budget().observed_secs()].map(|it| it as f32);
        let mut batch = SavedBatch { observed_secs, ..SavedBatch::default() };
        let end = cursor.saturating_add(STEP_SLOTS);
        let slots = (cursor..end).map_while(|cursor| self.store.slot_at(cursor));
        for object in slots.filter_map(|slot| self.get(slot)).filter(|it| it.is_usable(now)) {
            let fetched = object.expires() - Duration::from_secs(object.lifetime.into());
            let is_foreign = fetched < save.upstreams_since;
            let mut origin = object.origin.as_deref().cloned().unwrap_or_default();
            origin.is_doubted |= is_foreign;
            let origin = batch.origins.iter().position(|it| *it == origin).unwrap_or_else(|| {
                batch.origins.push(origin);
                batch.origins.len() - 1
            }) as u16;
            let expires =
                if is_foreign { object.expires().min(save.began) } else { object.expires() };
            let expires_in = expires.micros().wrapping_sub(save.began.micros()).cast_signed();
            batch.answers.push(SavedAnswer {
                answer: object.answer().clone(),
                expires_in: expires_in.div_euclid(1_000),
                lifetime: object.lifetime,
                stamp: object.stamp,
                level: object.level,
                score: self.decay.score(object.heat) as f32,
                demand: self.budget().score(object.demand) as f32,
                is_own_copy: object.tenure == Tenure::Own,
                origin,
            });
        }
        (batch, self.store.slot_at(end).map(|_| end))
    }

    /// Stores the answers that are still of use, and returns their number. What the node has learnt
    /// since it started is newer, and stays. `window` is that of the recent scores.
    pub fn load(
        &mut self,
        cx: &mut Context,
        batch: SavedBatch,
        downtime: Downtime,
        window: Duration,
    ) -> usize {
        let sane = |number: f32| if number.is_finite() { f64::from(number) } else { 0.0 };
        let recent = (-downtime.at_least.div_duration_f64(window)).exp();
        let lasting = Budget::decay_factor(downtime.at_least);
        self.decay.raise_observed_secs(recent * sane(batch.observed_secs[0]));
        self.refresh.budget.raise_observed_secs(lasting * sane(batch.observed_secs[1]));
        let is_doubted = downtime.has_crashed || !downtime.is_certain;
        let origins: Vec<_> = (batch.origins.into_iter())
            .map(|it| self.share(Origin { is_doubted: it.is_doubted || is_doubted, ..it }))
            .collect();
        let mut loaded = 0;
        for saved in batch.answers {
            let left = saved.expires_in.saturating_mul(1_000);
            let left = left.saturating_sub_unsigned(micros(downtime.at_least));
            let expires = Time::from_micros(downtime.now.micros().saturating_add_signed(left));
            let key = saved.answer.key();
            let expires = if downtime.is_certain { expires } else { expires.min(cx.now) };
            let mut object = Object::new(saved.answer, expires, saved.lifetime, saved.stamp);
            object.origin = origins.get(usize::from(saved.origin)).cloned();
            cx.versions.observe(saved.stamp.revision);
            let demand = lasting * sane(saved.demand);
            if let Some((_, held)) = self.store.find(&key) {
                let demand = self.budget().demand(demand.max(self.budget().score(held.demand)));
                self.keep(cx, held.with_demand(demand));
            } else if object.is_usable(cx.now)
                && !self.covers(object.answer(), object.purged())
                && !self.has_lost_marker(cx, &object)
                && !self.is_buried(&key, saved.stamp, object.purged())
            {
                object.level = saved.level;
                object.heat = self.decay.heat(recent * sane(saved.score));
                object.demand = self.budget().demand(demand);
                object.tenure = if saved.is_own_copy { Tenure::Own } else { Tenure::Usual };
                let slot = self.keep(cx, object);
                loaded += usize::from(slot.is_some());
                if let Some(slot) = slot.filter(|_| demand > 0.0) {
                    self.touch(slot);
                }
            }
        }
        loaded
    }
}
