//! Short-lived names that come and go, as jobs and DHCP leases do.

use std::time::Duration;

use serde::Serialize;

use crate::core::node::{ClientId, Node, Settings};
use crate::lab::sim::authority::Authority;
use crate::lab::sim::dynamic::{Dynamic, served};
use crate::lab::sim::network::Topology;
use crate::lab::sim::operator::zone;
use crate::lab::sim::run::{Progress, join};
use crate::lab::sim::world::World;

const NAMES_PER_UPDATE: usize = 500;
/// Each batch of names lives for this long, and then the next one comes.
const LIFETIME: Duration = Duration::from_secs(5);
const ROWS: usize = 10;

#[derive(Debug, Serialize)]
pub struct Churn {
    pub nodes: usize,
    pub unconfirmed_updates: usize,
    /// Deleted names that some node still served when their batch had gone.
    pub names_left_over: usize,
    pub progress: Vec<Row>,
}

#[derive(Debug, Serialize)]
pub struct Row {
    pub names: usize,
    pub hours: f64,
    /// The most that any node has held since the row before, markers included.
    pub most_items: usize,
}

pub fn churn(nodes: usize, names: usize, seed: u64, progress: Progress) -> Churn {
    let mut world =
        World::new(seed, Topology::Lan, Settings::default(), Authority::numbered(0, |_| 0));
    join(&mut world, nodes, |_, _| ());
    world.import(0, zone(1));
    world.run_for(LIFETIME);
    let mut report =
        Churn { nodes, unconfirmed_updates: 0, names_left_over: 0, progress: Vec::new() };
    let mut most_items = 0;
    let batches = names.div_ceil(NAMES_PER_UPDATE);
    for batch in 0..batches {
        let done = names.min((batch + 1) * NAMES_PER_UPDATE);
        let labels: Vec<_> =
            (batch * NAMES_PER_UPDATE..done).map(|job| format!("job-{job}")).collect();
        let add = labels.iter().fold(Dynamic::default(), |update, label| update.add(label, 1));
        let delete = labels.iter().fold(Dynamic::default(), |update, label| update.clear(label));
        for (update, id) in [add, delete].into_iter().zip(2 * batch..) {
            world.edited.clear();
            world.operate(id % nodes, |node, now| {
                node.edit(now, ClientId(0), "sim", update.into_edit(id))
            });
            world.run_for(LIFETIME / 2);
            let confirmed = matches!(&world.edited[..], [(_, Ok(report))] if report.is_confirmed());
            report.unconfirmed_updates += usize::from(!confirmed);
        }
        let is_left = |label: &&String| world.nodes().any(|node| !served(node, label).is_empty());
        report.names_left_over += labels.iter().filter(is_left).count();
        let items = |node: &Node| node.own_records().item_count();
        most_items = world.nodes().map(items).fold(most_items, usize::max);
        if (batch + 1) * ROWS / batches > batch * ROWS / batches {
            let hours = world.now.micros() as f64 / 3.6e9;
            report.progress.push(Row {
                names: done,
                hours,
                most_items: std::mem::take(&mut most_items),
            });
        }
        progress(done as f64 / names as f64);
    }
    report
}
