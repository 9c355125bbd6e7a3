//! A simulated disk, whose saved contents survive crashes.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::core::node::SavedBatch;
use crate::core::zones::{Chunk, ChunkId, Item, ItemId, OwnRecords, Seen, Writes};
use crate::util::time::Time;

pub const SYNC_TIME: Duration = Duration::from_millis(5);

#[derive(Default)]
pub struct Disk {
    pub full: bool,
    /// The saved cache, and the world's time at which it was saved.
    pub cache: Option<(Time, Vec<SavedBatch>)>,
    items: BTreeMap<ItemId, Item>,
    chunks: BTreeMap<ChunkId, Chunk>,
    seen: Seen,
}

fn apply<K: Ord + Copy, V: Clone>(table: &mut BTreeMap<K, V>, writes: &[(K, Option<V>)]) {
    for (key, value) in writes {
        match value {
            Some(value) => table.insert(*key, value.clone()),
            None => table.remove(key),
        };
    }
}

impl Disk {
    pub fn save(&mut self, writes: &Writes) -> Result<(), String> {
        if self.full {
            return Err("no space left on the device".into());
        }
        apply(&mut self.items, &writes.items);
        apply(&mut self.chunks, &writes.chunks);
        if let Some(seen) = &writes.seen {
            self.seen.clone_from(seen);
        }
        Ok(())
    }

    pub fn load(&self) -> OwnRecords {
        OwnRecords::restore(
            &mut self.items.values().cloned(),
            self.chunks.values().cloned().collect(),
            self.seen.clone(),
        )
        .expect("every save leaves each zone whole")
    }
}
