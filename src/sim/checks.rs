//! What must be true of a ring, judged with a knowledge that no node has.

use super::world::World;
use crate::ring::{Peer, SIDE};

impl World {
    /// Whether every serving node has as its leaves exactly the serving nodes nearest to it.
    pub fn is_one_ring(&self) -> bool {
        let mut peers: Vec<Peer> = self.serving().map(|host| self.hosts[host].peer).collect();
        peers.sort();
        self.nodes().all(|node| {
            let (ring, count) = (node.ring(), peers.len());
            let at = peers.partition_point(|peer| *peer < ring.me());
            let steps = (1..count.min(SIDE + 1)).flat_map(|step| [step, count - step]);
            let mut expected: Vec<_> = steps.map(|step| peers[(at + step) % count]).collect();
            let mut leaves: Vec<_> = ring.leaves().others().map(|member| member.peer).collect();
            expected.sort();
            expected.dedup();
            leaves.sort();
            leaves == expected
        })
    }
}
