//! Copies beside those that levels call for: near a node that keeps asking, or away from a busy one.
//!
//! They hang in a tree under an ordinary holder (SCAN: Chen, Katz and Kubiatowicz). `search` finds
//! a node its place, `tree` serves those below and `uplink` keeps the ties to those above, and
//! `load` steers lookups by watermarks. With no bound and no watermarks in the ring, all of it is idle.
//! Lookups and replication know of this folder only through `seam`.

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
use crate::dns::Key;
use crate::ring::Peer;
use crate::time::Timers;
use crate::wire::{NearMessage, Update};

/// Objects for which a node may have a tree, and as many for which it may have a source.
const MAX_OBJECTS: usize = 32_768;
/// A tie is refreshed after this many rounds,
const REFRESH_ROUNDS: u32 = 4;
/// and lapses after this many.
const LEASE_ROUNDS: u32 = 14;
/// Without a query for this many rounds, a leaf or a source is given up.
const IDLE_ROUNDS: u32 = 60;

pub struct Near {
    trees: BTreeMap<Key, Tree>,
    sources: BTreeMap<Key, SourceTie>,
    /// When each tree or source is next looked at.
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
    /// Of the lookups that peers could send, the part that this node asks for.
    pub part: f64,
}

/// What one node has to do with one object's tree.
#[derive(Clone, Debug)]
pub struct Ties {
    pub key: Key,
    /// It holds a copy that no level calls for,
    pub is_copy: bool,
    /// under this node, unless it is an orphan.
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

    /// Returns the updates that the message calls for.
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

    /// Once a round.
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

    /// Those of up to `limit` objects, copies first.
    pub fn some_ties(&self, limit: usize) -> Vec<Ties> {
        let trees = |root| {
            self.trees.iter().filter(move |(_, tree)| tree.is_root == root).map(|(key, _)| key)
        };
        let keys = trees(false).chain(self.sources.keys()).chain(trees(true));
        keys.take(limit).filter_map(|key| self.ties(key)).collect()
    }
}
