//! Delay, loss and partitions between simulated hosts.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use rand::RngExt;
use rand::rngs::Xoshiro256PlusPlus;

use crate::lab::plan::Distances;

/// The layout of the hosts, which determines the delay between any two of them.
#[derive(Clone, Debug)]
pub enum Topology {
    /// All hosts are on one switch.
    Lan,
    /// Hosts are dealt out over this many switches, which are this round trip apart.
    Sites(usize, Duration),
    /// Hosts scattered over a square that takes 80 ms to cross and back.
    Plane,
    /// Delays come from a matrix of round trips between sites. Host `n` is at site `n`.
    Graph(Arc<Distances>),
}

const LAN_DELAY: Duration = Duration::from_micros(200);
const PLANE_SIDE: Duration = Duration::from_millis(40);

/// What is wrong with the network at the moment.
#[derive(Clone, Debug, Default)]
pub struct Faults {
    /// The fraction of messages that are lost.
    pub loss: f64,
    /// The fraction of messages that arrive twice.
    pub duplication: f64,
    /// The maximum random extra delay for each message, which can reorder messages.
    pub jitter: Duration,
    /// Every message takes this much longer, as on a wide-area network.
    pub delay: Duration,
    /// Hosts that are partitioned from all the others, in both directions.
    pub island: BTreeSet<usize>,
    /// Links that fail in one direction, as `(from, to)`.
    pub one_way: BTreeSet<(usize, usize)>,
}

impl Faults {
    /// Breaks the link between two hosts in both directions.
    pub fn cut(&mut self, one: usize, other: usize) {
        self.one_way.extend([(one, other), (other, one)]);
    }
}

pub struct Network {
    topology: Topology,
    places: Vec<(f64, f64)>,
    pub faults: Faults,
    /// Changes each message on its way, to show that the checks notice what is then lost.
    #[cfg(test)]
    pub tamper: Option<fn(crate::core::wire::Envelope) -> crate::core::wire::Envelope>,
    rng: Xoshiro256PlusPlus,
}

impl Network {
    pub fn new(topology: Topology, rng: Xoshiro256PlusPlus) -> Self {
        Self {
            topology,
            places: Vec::new(),
            faults: Faults::default(),
            #[cfg(test)]
            tamper: None,
            rng,
        }
    }

    pub fn add_host(&mut self) {
        self.places.push(self.rng.random());
    }

    /// The time that a message takes one way.
    pub fn delay(&self, from: usize, to: usize) -> Duration {
        match &self.topology {
            Topology::Graph(sites) => {
                Duration::from_micros((sites.between(from, to) * 500.0) as u64)
            }
            Topology::Sites(count, round_trip) if from % count != to % count => *round_trip / 2,
            Topology::Lan | Topology::Sites(..) => LAN_DELAY,
            Topology::Plane => {
                let (x, y) = self.places[from];
                let (u, v) = self.places[to];
                LAN_DELAY + PLANE_SIDE.mul_f64(((x - u).powi(2) + (y - v).powi(2)).sqrt())
            }
        }
    }

    pub fn is_cut(&self, from: usize, to: usize) -> bool {
        let Faults { island, one_way, .. } = &self.faults;
        island.contains(&from) != island.contains(&to) || one_way.contains(&(from, to))
    }

    /// Returns the delay of each delivery of a message: none if it is lost, two if it is
    /// duplicated.
    pub fn carry(&mut self, from: usize, to: usize) -> [Option<Duration>; 2] {
        let delay = self.delay(from, to) + self.faults.delay;
        let faults = &self.faults;
        if self.is_cut(from, to) || (faults.loss > 0.0 && self.rng.random_bool(faults.loss)) {
            return [None; 2];
        }
        let twice = faults.duplication > 0.0 && self.rng.random_bool(faults.duplication);
        let mut jittered = || {
            if faults.jitter.is_zero() {
                delay
            } else {
                delay + faults.jitter.mul_f64(self.rng.random())
            }
        };
        [Some(jittered()), twice.then(jittered)]
    }
}
