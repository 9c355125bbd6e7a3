//! The protocol's promises, shown with many nodes in virtual time.

mod addresses;
mod availability;
mod caching;
mod clocks;
mod disks;
mod faults;
mod membership;
mod nearby;
mod own;
mod pools;
mod pulling;
mod recursion;
mod refreshing;
mod replication;
mod restarting;
mod scenarios;
mod waiting;
mod writes;

use std::time::Duration;

use super::authority::Authority;
use super::network::Topology;
use super::world::{Answered, World};
use crate::core::node::{AnswerSource, Outcome, Settings};
use crate::core::ring::Id;
use crate::core::store::Object;
use crate::util::time::Time;

const HOUR_TTL: u32 = 3_600;

fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

fn lan(seed: u64, names: usize, ttl: u32) -> World {
    World::new(seed, Topology::Lan, Settings::default(), Authority::numbered(names, |_| ttl))
}

/// A settled ring of `nodes` on a LAN, with default settings.
fn ring(seed: u64, nodes: usize, names: usize, ttl: u32) -> World {
    let mut world = lan(seed, names, ttl);
    world.grow(nodes);
    world
}

impl Answered {
    fn source(&self) -> Option<AnswerSource> {
        if let Outcome::Fresh { source, .. } = self.outcome { Some(source) } else { None }
    }

    fn took(&self) -> Duration {
        self.at - self.query.at
    }
}

impl World {
    fn grow(&mut self, nodes: usize) {
        for _ in 0..nodes {
            self.add(&[0]);
        }
        self.run_for(secs(5));
        assert!(self.is_one_ring());
    }

    fn resolve(&mut self, host: usize, name: usize) -> Answered {
        self.answered.clear();
        self.ask(host, name);
        while self.answered.is_empty() {
            self.step_until(Time::NEVER);
        }
        let answered = self.answered.remove(0);
        if let Outcome::Fresh { answer, .. } | Outcome::Stale(answer) = &answered.outcome {
            assert!(
                self.authority.granted(answered.query.name, answer).is_some(),
                "a wrong answer"
            );
        }
        answered
    }

    /// Asks each name of the next serving node in turn.
    fn spray(&mut self, names: impl IntoIterator<Item = usize>) -> Vec<Answered> {
        let hosts: Vec<_> = self.serving().collect();
        names
            .into_iter()
            .zip(hosts.into_iter().cycle())
            .map(|(name, host)| self.resolve(host, name))
            .collect()
    }

    /// Every serving node asks for `name` ten times a second.
    fn hammer(&mut self, name: usize, span: Duration) -> Vec<Answered> {
        self.answered.clear();
        for _ in 0..span.as_millis() / 100 {
            self.serving().collect::<Vec<_>>().into_iter().for_each(|host| self.ask(host, name));
            self.run_for(ms(100));
        }
        std::mem::take(&mut self.answered)
    }

    fn assert_held_by_home_and_backups_only(&self, names: impl IntoIterator<Item = usize>) {
        for name in names {
            let mut expected = self.closest(name);
            expected.truncate(3);
            expected.sort();
            assert_eq!(self.holders(name), expected, "name {name}");
        }
    }
}
