//! The order of eviction: S3-FIFO (Yang and others, SOSP 2023).
//!
//! A new object enters the trial queue. If it gets no hit before it reaches the front, it is
//! evicted, so a flood of one-off names only churns that queue. Otherwise it moves to the main
//! queue, where each recorded use lets it go round once more. A name that was evicted recently goes
//! straight to the main queue.

use std::hash::BuildHasher;

use super::Slot;

/// When the store is full, the trial queue may keep one part in this many of the budget.
const TRIAL_SHARE: usize = 10;
const MAX_USES: u8 = 3;
const NONE: u32 = u32::MAX;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Queue {
    #[default]
    Trial,
    Main,
}

#[derive(Clone, Copy, Default)]
struct Link {
    older: u32,
    newer: u32,
    queue: Queue,
    uses: u8,
}

struct Ends {
    oldest: u32,
    newest: u32,
    bytes: usize,
}

impl Default for Ends {
    fn default() -> Self {
        Self { oldest: NONE, newest: NONE, bytes: 0 }
    }
}

#[derive(Default)]
pub(super) struct Queues {
    links: Vec<Link>,
    ends: [Ends; 2],
    /// A hash table of the fingerprints of evicted keys. On a collision, the newer overwrites the
    /// older.
    ghosts: Vec<u16>,
}

impl Queues {
    pub fn bytes(&self, queue: Queue) -> usize {
        self.ends[queue as usize].bytes
    }

    pub fn admit(&mut self, slot: Slot, key: &[u8], cost: usize) {
        if self.links.len() <= slot.index() {
            self.links.resize(slot.index() + 1, Link::default());
        }
        let returning = self.ghost(key).is_some_and(|(place, print)| self.ghosts[place] == print);
        self.append(slot, if returning { Queue::Main } else { Queue::Trial }, 0, cost);
    }

    pub fn resize(&mut self, slot: Slot, old_cost: usize, cost: usize) {
        let ends = &mut self.ends[self.links[slot.index()].queue as usize];
        ends.bytes = ends.bytes - old_cost + cost;
    }

    pub fn touch(&mut self, slot: Slot) {
        let uses = &mut self.links[slot.index()].uses;
        *uses = MAX_USES.min(*uses + 1);
    }

    pub fn is_on_trial(&self, slot: Slot) -> bool {
        self.links[slot.index()].queue == Queue::Trial
    }

    /// The next candidate for eviction.
    pub fn oldest(&self, budget: usize) -> Option<Slot> {
        let [trial, main] = &self.ends;
        let ends =
            if trial.bytes > budget / TRIAL_SHARE || main.oldest == NONE { trial } else { main };
        (ends.oldest != NONE).then_some(Slot(ends.oldest))
    }

    /// If the object has a recorded use, consumes it and moves the object to the back of the main
    /// queue. Returns whether it did.
    pub fn reprieve(&mut self, slot: Slot, cost: usize) -> bool {
        let Some(uses) = self.links[slot.index()].uses.checked_sub(1) else { return false };
        self.unlink(slot, cost);
        self.append(slot, Queue::Main, uses, cost);
        true
    }

    /// Records that `key` was evicted. `objects` is the number of objects in the store, which sizes
    /// the table of fingerprints.
    pub fn remember(&mut self, key: &[u8], objects: usize) {
        if self.ghosts.len() < objects / 2 + 1 {
            self.ghosts = vec![0; objects + 1];
        }
        if let Some((place, print)) = self.ghost(key) {
            self.ghosts[place] = print;
        }
    }

    fn ghost(&self, key: &[u8]) -> Option<(usize, u16)> {
        let hash = foldhash::quality::FixedState::default().hash_one(key);
        let place = (hash >> 16).checked_rem(self.ghosts.len() as u64)?;
        Some((place as usize, (hash as u16).max(1)))
    }

    fn append(&mut self, slot: Slot, queue: Queue, uses: u8, cost: usize) {
        let ends = &mut self.ends[queue as usize];
        self.links[slot.index()] = Link { older: ends.newest, newer: NONE, queue, uses };
        match ends.newest {
            NONE => ends.oldest = slot.0,
            newest => self.links[newest as usize].newer = slot.0,
        }
        ends.newest = slot.0;
        ends.bytes += cost;
    }

    pub fn unlink(&mut self, slot: Slot, cost: usize) {
        let Link { older, newer, queue, .. } = self.links[slot.index()];
        let ends = &mut self.ends[queue as usize];
        match older {
            NONE => ends.oldest = newer,
            older => self.links[older as usize].newer = newer,
        }
        match newer {
            NONE => ends.newest = older,
            newer => self.links[newer as usize].older = older,
        }
        ends.bytes -= cost;
    }
}
