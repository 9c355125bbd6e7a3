//! Simulated clients that send dynamic updates during a campaign, and the check on the history of
//! each record that they add.
//!
//! Every update adds a number of its own, so each record has exactly one write. A confirmed record
//! must stay unless an update that could have seen it removes it. One that was removed must not
//! return.

use std::time::Duration;

use rand::RngExt;
use rand::seq::IteratorRandom;

use super::checks::Verdict;
use super::dynamic::{Dynamic, served};
use super::world::World;
use crate::core::node::{ClientId, Node};
use crate::util::time::Time;

/// Sets apart these clients from the operator's.
const FIRST_CLIENT: usize = 1 << 30;
/// Only single records are added to and removed from these sets.
const SHARED: [&str; 2] = ["acme", "pool"];
/// This set is also replaced and deleted as a whole.
const MIXED: &str = "mixed";
/// The number of short-lived names that one update adds.
const BURST: usize = 12;
/// An update that takes longer may have been sent to a second home, and so written twice. A delete
/// that has seen only one of the two writes leaves the record.
const NEVER_RETRIED_WITHIN: Duration = Duration::from_millis(400);

#[derive(Clone, Debug, PartialEq, Eq)]
enum Kind {
    Add,
    /// Removes the records of the update with this number.
    Remove(usize),
    Replace,
    Clear,
    /// Adds a record only if the set does not exist.
    Claim,
}

#[derive(Debug)]
struct Sent {
    kind: Kind,
    labels: Vec<String>,
    began: Time,
    ended: Option<Time>,
    /// The number of sets that it changed, if it was confirmed.
    confirmed: Option<usize>,
}

#[derive(Default)]
pub struct Updater {
    log: Vec<Sent>,
}

impl Updater {
    /// Sends a random update to `host`.
    pub fn act(&mut self, world: &mut World, host: usize) {
        let number = self.log.len();
        let is_live = |(added, sent): &(usize, &Sent)| {
            sent.kind == Kind::Add && self.log.iter().all(|it| it.kind != Kind::Remove(*added))
        };
        let live = self.log.iter().enumerate().filter(is_live).choose(&mut world.rng);
        let (kind, labels) = match (world.rng.random_range(0..12), live) {
            (0..4, Some((added, sent))) => (Kind::Remove(added), sent.labels.clone()),
            (4 | 5, _) => {
                (Kind::Add, (0..BURST).map(|name| format!("job-{number}-{name}")).collect())
            }
            (6, _) => (Kind::Add, vec![MIXED.into()]),
            (7, _) => {
                (if world.rng.random() { Kind::Replace } else { Kind::Clear }, vec![MIXED.into()])
            }
            (choice, _) => (Kind::Add, vec![SHARED[choice % SHARED.len()].into()]),
        };
        self.send(world, host, kind, labels);
    }

    pub fn add(&mut self, world: &mut World, host: usize) {
        self.send(world, host, Kind::Add, vec![SHARED[0].into()]);
    }

    pub fn claim(&mut self, world: &mut World, host: usize, label: &str) {
        self.send(world, host, Kind::Claim, vec![label.into()]);
    }

    /// `None` while the last update is under way, and then whether it was confirmed.
    pub fn last_result(&self) -> Option<bool> {
        let last = self.log.last()?;
        last.ended.map(|_| last.confirmed.is_some())
    }

    /// The number of updates that were confirmed.
    pub fn confirmed(&self) -> usize {
        self.log.iter().filter(|sent| sent.confirmed.is_some()).count()
    }

    fn send(&mut self, world: &mut World, host: usize, kind: Kind, labels: Vec<String>) {
        let number = self.log.len();
        let update = labels.iter().fold(Dynamic::default(), |update, label| match kind {
            Kind::Add => update.add(label, number),
            Kind::Remove(added) => update.remove(label, added),
            Kind::Replace => update.clear(label).add(label, number),
            Kind::Clear => update.clear(label),
            Kind::Claim => update.if_absent(label).add(label, number),
        });
        self.log.push(Sent { kind, labels, began: world.now, ended: None, confirmed: None });
        let client = ClientId(FIRST_CLIENT + number);
        world.operate(host, |node, now| node.edit(now, client, "sim", update.into_edit(number)));
    }

    /// Takes the results that have come.
    pub fn follow(&mut self, world: &mut World) {
        for (client, result) in world.edited.extract_if(.., |(client, _)| client.0 >= FIRST_CLIENT)
        {
            let sent = &mut self.log[client.0 - FIRST_CLIENT];
            let report = result.ok().filter(|report| report.is_confirmed());
            sent.ended = Some(world.now);
            sent.confirmed = report.map(|report| report.changed as usize);
        }
    }

    pub fn check_healed(&self, world: &World) -> Verdict {
        // Every node has the same digest by now, so two stand for all.
        let nodes = world.nodes().next().into_iter().chain(world.nodes().last());
        nodes.into_iter().try_for_each(|node| self.check_node(node))
    }

    fn check_node(&self, node: &Node) -> Verdict {
        for (number, sent) in self.log.iter().enumerate() {
            if !matches!(sent.kind, Kind::Add | Kind::Replace | Kind::Claim) {
                continue;
            }
            let present = sent.labels.iter().filter(|label| served(node, label).contains(&number));
            let present = present.count();
            if present < sent.labels.len() && self.must_stay(number, sent) {
                return Err(format!("a confirmed record was lost: update {number}, {sent:?}"));
            }
            if present > 0 && self.must_be_gone(number, sent) {
                return Err(format!("a deleted record came back: update {number}, {sent:?}"));
            }
        }
        let is_replacement = |number: &&usize| self.log[**number].kind == Kind::Replace;
        match served(node, MIXED).iter().filter(is_replacement).count() {
            0 | 1 => Ok(()),
            count => Err(format!("the records of {count} replacements stand side by side")),
        }
    }

    fn must_stay(&self, number: usize, sent: &Sent) -> bool {
        let may_remove = |(other_number, other): (usize, &Sent)| {
            // An update that was not confirmed may have taken effect at any time.
            let ended_before = other.confirmed.is_some() && other.ended < Some(sent.began);
            match other.kind {
                _ if other_number == number || other.labels != sent.labels => false,
                Kind::Remove(added) => added == number,
                Kind::Replace if sent.kind == Kind::Replace => true,
                Kind::Replace | Kind::Clear => !ended_before,
                Kind::Add | Kind::Claim => false,
            }
        };
        sent.confirmed.is_some() && !self.log.iter().enumerate().any(may_remove)
    }

    fn must_be_gone(&self, number: usize, sent: &Sent) -> bool {
        let removed = |other: &Sent| {
            other.kind == Kind::Remove(number) && other.confirmed == Some(sent.labels.len())
        };
        let written_once = sent.ended.is_some_and(|at| at - sent.began < NEVER_RETRIED_WITHIN);
        written_once && self.log.iter().any(removed)
    }
}
