//! A simulated disk, whose saved contents survive crashes.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use crate::core::node::{SaveFault, SavedBatch};
use crate::core::zones::{Chunk, ChunkId, Item, ItemId, OwnRecords, Seen, Writes};
use crate::util::time::Time;

pub const SYNC_TIME: Duration = Duration::from_millis(5);

#[derive(Default)]
pub struct Disk {
    /// It is full, or read-only.
    pub full: bool,
    pub hangs: bool,
    /// The save that it hangs on, and the run that has asked for that.
    pub stuck: Option<(u32, Arc<Writes>)>,
    /// When it last lost items.
    pub damaged: Option<Time>,
    must_be_rewritten: bool,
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
    pub fn save(&mut self, writes: &Writes) -> Result<(), SaveFault> {
        if self.full {
            return Err(SaveFault {
                cause: "no space left on the device".into(),
                is_lost: false,
                lacks_room: false,
            });
        }
        if writes.is_whole {
            (self.items, self.chunks, self.must_be_rewritten) = Default::default();
        }
        apply(&mut self.items, &writes.items);
        apply(&mut self.chunks, &writes.chunks);
        if let Some(seen) = &writes.seen {
            self.seen.clone_from(seen);
        }
        Ok(())
    }

    pub fn has_same_items(&self, other: &Self) -> bool {
        self.items == other.items
    }

    /// Leaves what a salvage would: the items that it `keeps`, and no knowledge of the writes seen.
    pub fn damage(&mut self, now: Time, mut keeps: impl FnMut(&Item) -> bool) {
        self.items.retain(|_, item| keeps(item));
        (self.seen, self.damaged, self.must_be_rewritten) = (Seen::default(), Some(now), true);
    }

    pub fn load(&self) -> OwnRecords {
        let (mut items, chunks) = (self.items.values().cloned(), self.chunks.values().cloned());
        let (mut own_records, incomplete) =
            OwnRecords::restore(&mut items, chunks.collect(), self.seen.clone());
        assert!(incomplete.is_empty(), "every save leaves each zone whole");
        if self.must_be_rewritten {
            own_records.forget_saved();
        }
        own_records
    }
}
