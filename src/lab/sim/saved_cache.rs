//! Saving a node's cache to its simulated disk, and loading it after a restart.

use super::world::World;
use crate::core::node::{Downtime, Save};
use crate::util::time::Time;

impl World {
    pub fn save_cache(&mut self, index: usize) {
        let host = &mut self.hosts[index];
        let now = host.clock(self.now);
        let Some(process) = &host.process else { return };
        if host.disk.full || process.must_load || process.backlog.is_some() {
            return;
        }
        let save = Save { began: now, upstreams_since: Time::ZERO };
        let mut batches = Vec::new();
        let mut cursor = Some(0);
        while let Some((batch, next)) = cursor.map(|at| process.node.save_cache(now, save, at)) {
            batches.push(batch);
            cursor = next;
        }
        host.disk.cache = Some((self.now, batches));
    }

    pub(super) fn load_cache_if_due(&mut self, index: usize) {
        let host = &mut self.hosts[index];
        let now = host.clock(self.now);
        let Some((process, (saved, batches))) = host.process.as_mut().zip(host.disk.cache.as_ref())
        else {
            return;
        };
        if process.must_load
            && process.backlog.is_none()
            && process.node.has_caught_up_since_start(now)
        {
            process.must_load = false;
            let downtime = Downtime {
                now,
                at_least: self.now - *saved,
                is_certain: host.skew == 0,
                has_crashed: true,
            };
            for batch in batches {
                process.node.load_cache(now, batch.clone(), downtime);
            }
        }
    }
}
