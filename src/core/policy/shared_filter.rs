//! One Bloom filter for the names of many lists, which spares a query the filter of each.

use std::cmp::Reverse;
use std::sync::Arc;

use super::filter::{Filter, HashedName};
use super::{Blocklist, ListContent};
use crate::core::zones::ChunkId;

/// This many of the largest lists are left out. Their own filters are quick enough, and the shared one is
/// built anew whenever one of its lists changes.
const LEFT_OUT: usize = 3;

pub(super) struct SharedFilter {
    filter: Filter,
    /// The documents of its lists, sorted.
    roots: Vec<ChunkId>,
}

impl Default for SharedFilter {
    fn default() -> Self {
        Self { filter: Filter::new(0), roots: Vec::new() }
    }
}

impl SharedFilter {
    pub fn reuse_or_build(previous: &Arc<Self>, lists: &[Blocklist]) -> Arc<Self> {
        let mut contents = Vec::from_iter(lists.iter().filter_map(|list| list.content.as_deref()));
        contents.sort_by_key(|content| Reverse(content.capacity()));
        let contents = contents.get(LEFT_OUT..).unwrap_or_default();
        let mut roots = Vec::from_iter(contents.iter().map(|content| content.document.root));
        roots.sort();
        if roots == previous.roots {
            return Arc::clone(previous);
        }
        let mut filter = Filter::new(contents.iter().map(|content| content.capacity()).sum());
        contents.iter().for_each(|content| content.add_names_to(&mut filter));
        Arc::new(Self { filter, roots })
    }

    pub fn covers(&self, content: &ListContent) -> bool {
        self.roots.binary_search(&content.document.root).is_ok()
    }

    pub fn may_have(&self, hashed: HashedName) -> bool {
        self.filter.may_have(hashed)
    }
}
