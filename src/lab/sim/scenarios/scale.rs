//! The same demand on rings of different sizes: what each node stores and sends.

use serde::Serialize;

use super::lookup;
use crate::lab::sim::run::{Policy, Progress, Setup};

#[derive(Debug, Serialize)]
pub struct Scale {
    pub rings: Vec<RingSize>,
}

#[derive(Debug, Serialize)]
pub struct RingSize {
    pub nodes: usize,
    pub hops: f64,
    pub alpha: f64,
    pub objects_per_node: f64,
    pub peers_per_node: f64,
    pub messages_per_hour: f64,
    pub background_bytes_per_hour: f64,
}

pub fn scale(setup: &Setup, sizes: &[usize], progress: Progress) -> Scale {
    let total = sizes.iter().sum::<usize>() as f64;
    let mut done = 0.0;
    let ring = |&nodes: &usize| {
        let part = |share: f64| progress((done + share * nodes as f64) / total);
        let run = lookup(&Setup { nodes, ..setup.clone() }, Policy::Beehive, false, &part);
        done += nodes as f64;
        RingSize {
            nodes,
            hops: run.hops,
            alpha: run.alpha,
            objects_per_node: run.objects_per_node,
            peers_per_node: run.peers_per_node,
            messages_per_hour: run.messages_per_hour,
            background_bytes_per_hour: run.background_bytes_per_hour,
        }
    };
    Scale { rings: sizes.iter().map(ring).collect() }
}
