//! Near copies: copies beyond those that levels require, placed near a node that keeps asking for
//! an object, or placed to take load off a busy node.
//!
//! An object's near copies form a tree whose root is an ordinary holder (SCAN: Chen, Katz and
//! Kubiatowicz). A *child* holds a copy and receives updates from its parent, and is an *orphan*
//! while it has no parent. An *asker* holds no copy, and sends its lookups straight to a nearby
//! holder, its *source*. Children and askers are *dependants*, and the leased link between a
//! dependant and the node that serves it is a *tie*.
//!
//! `search` finds a source or a parent, `tree` serves dependants, `uplink` maintains the ties to
//! parents and sources, and `load` steers lookups by watermarks. If no node of the ring has a
//! latency bound or watermarks, all of this is idle. Lookups and replication use this folder only
//! through `seam`.

mod load;
mod seam;
mod search;
#[cfg(test)]
mod tests;
mod tree;
mod uplink;

use std::collections::BTreeMap;
use std::time::Duration;

use self::load::Loads;
use self::search::Searches;
use self::tree::Tree;
use self::uplink::{SourceTie, Uplink};
use super::Settings;
use super::cache::Cache;
use super::context::Context;
use crate::core::ring::Peer;
use crate::core::wire::{NearMessage, Update};
use crate::dns::Key;
use crate::util::time::Timers;

/// The limit on the number of objects with a tree on this node, and separately on the number with a
/// source.
const MAX_OBJECTS: usize = 32_768;
/// A tie is refreshed after this many rounds.
const REFRESH_ROUNDS: u32 = 4;
/// A tie that has not been refreshed expires after this many rounds.
const LEASE_ROUNDS: u32 = 14;
/// A source, or a copy without dependants, is dropped after this many rounds without a query.
const IDLE_ROUNDS: u32 = 60;

pub struct Near {
    trees: BTreeMap<Key, Tree>,
    sources: BTreeMap<Key, SourceTie>,
    /// The time at which each tree or source is next due for maintenance.
    agenda: Timers<Key>,
    /// The nodes that this one serves, each with its number of ties.
    dependants: BTreeMap<Peer, usize>,
    uplinks: BTreeMap<Peer, Uplink>,
    searches: Searches,
    loads: Loads,
}

#[derive(Clone, Debug)]
pub struct NearStatus {
    pub latency_bound: Option<Duration>,
    pub capacity: usize,
    pub dependants: usize,
    pub copies: usize,
    pub sources: usize,
    /// Queries a second in the last round.
    pub load: f64,
    /// The fraction of offered lookups that this node is willing to take.
    pub part: f64,
}

/// This node's links in one object's tree.
#[derive(Clone, Debug)]
pub struct Ties {
    pub key: Key,
    /// Whether this node holds a near copy, which the object's level does not require.
    pub is_copy: bool,
    /// The parent of that copy. `None` if this node is an orphan or holds no near copy.
    pub parent: Option<Peer>,
    pub source: Option<Peer>,
    pub children: Vec<Peer>,
    pub askers: usize,
}

impl Near {
    pub fn new(settings: &Settings) -> Self {
        Self {
            trees: BTreeMap::new(),
            sources: BTreeMap::new(),
            agenda: Timers::new(),
            dependants: BTreeMap::new(),
            uplinks: BTreeMap::new(),
            searches: Searches::new(),
            loads: Loads::new(settings.watermarks),
        }
    }

    /// Handles a peer's message, and returns the updates that the caller must deliver.
    pub fn handle(
        &mut self,
        cx: &mut Context,
        cache: &Cache,
        from: Peer,
        message: NearMessage,
    ) -> Vec<(Peer, Update)> {
        match message {
            NearMessage::Seek { key, path } => self.on_seek(cx, cache, from, key, path),
            NearMessage::Route { key, path } => self.on_route(cx, from, &key, path),
            NearMessage::Probe { key, sent } => {
                let terms = Box::new(self.terms(cx, cache, from, &key));
                cx.send(from, NearMessage::Terms { key, sent, terms });
            }
            NearMessage::Terms { key, sent, terms } => {
                self.on_terms(cx, cache, from, &key, sent, *terms)
            }
            NearMessage::Host { key, parent } => self.host(cx, cache, &key, parent.unwrap_or(from)),
            NearMessage::Attach { sent, ties } => {
                return self.on_attach(cx, cache, from, sent, ties);
            }
            NearMessage::Attached { sent, places } => self.on_attached(cx, from, sent, places),
            NearMessage::Detach(key) => self.release(&key, |peer, _| *peer == from),
            NearMessage::Load { load, neighbours } => self.on_load(cx, from, load, neighbours),
        }
        Vec::new()
    }

    /// Called once a round, to maintain ties and to measure and report load.
    pub fn tend(&mut self, cx: &mut Context, cache: &mut Cache, elapsed: Duration) {
        self.tend_uplinks(cx, cache);
        self.tend_load(cx, cache, elapsed);
    }

    pub fn status(&self, cx: &Context) -> NearStatus {
        let (load, part) = self.loads.own();
        NearStatus {
            latency_bound: cx.settings.latency_bound,
            capacity: cx.settings.capacity,
            dependants: self.dependants.len(),
            copies: self.trees.values().filter(|tree| !tree.is_root).count(),
            sources: self.sources.len(),
            load,
            part,
        }
    }

    pub fn ties(&self, key: &Key) -> Option<Ties> {
        let tree = self.trees.get(key);
        let source = self.sources.get(key);
        let children: Vec<_> = tree.into_iter().flat_map(Tree::children).collect();
        (tree.is_some() || source.is_some()).then(|| Ties {
            key: key.clone(),
            is_copy: tree.is_some_and(|tree| !tree.is_root),
            parent: tree.and_then(|tree| tree.parent),
            source: source.map(|source| source.peer),
            askers: tree.map_or(0, |tree| tree.dependants.len()) - children.len(),
            children,
        })
    }

    /// Returns the ties of up to `limit` objects, starting with those held as near copies.
    pub fn some_ties(&self, limit: usize) -> Vec<Ties> {
        let trees = |root| {
            self.trees.iter().filter(move |(_, tree)| tree.is_root == root).map(|(key, _)| key)
        };
        let keys = trees(false).chain(self.sources.keys()).chain(trees(true));
        keys.take(limit).filter_map(|key| self.ties(key)).collect()
    }
}
