//! The queue of misses, and which of them a node takes on when more come than it can resolve.
//!
//! A miss that waits long is wasted work, since its client has given up. So the queue is kept as short
//! as the node's pace requires, and the rest is turned away by the listeners, where it costs least.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::sync::mpsc;

use super::{Miss, RateLimit};
use crate::net::clock;
use crate::util::time::Time;

const CAPACITY: usize = 8_192;
/// The most and the least misses that may be queued. Light clients may fill the queue to twice that.
const MAX_ROOM: usize = CAPACITY / 2;
const MIN_ROOM: usize = 256;
/// The room shrinks when a miss has waited longer than this.
const LONGEST_WAIT: Duration = Duration::from_millis(100);
/// A client is light if fewer of its misses than this find the queue full in a second.
const LIGHT_RATE: u32 = 100;
/// A client gets this many SERVFAILs a second for lack of room. More would take the CPU from the rest.
const REFUSAL_RATE: u32 = 1_000;
const CLIENT_CELLS: usize = 4_096;

pub(super) struct Admission {
    queue: mpsc::Sender<Miss>,
    room: Arc<AtomicUsize>,
    light: RateLimit,
    refusals: RateLimit,
}

/// The node's end of the queue.
pub struct Misses {
    queue: mpsc::Receiver<Miss>,
    room: Arc<AtomicUsize>,
}

pub(super) fn queue() -> (Admission, Misses) {
    let ((sender, queue), room) = (mpsc::channel(CAPACITY), Arc::new(AtomicUsize::new(MAX_ROOM)));
    let [light, refusals] = [LIGHT_RATE, REFUSAL_RATE].map(|it| RateLimit::sized(it, CLIENT_CELLS));
    (Admission { queue: sender, room: Arc::clone(&room), light, refusals }, Misses { queue, room })
}

impl Admission {
    pub fn reserve(&self, now: Time, client: IpAddr) -> Option<mpsc::Permit<'_, Miss>> {
        let (queued, room) = (CAPACITY - self.queue.capacity(), self.room.load(Relaxed));
        let fits = queued < room || (queued < 2 * room && self.light.allows(now, client, false));
        fits.then(|| self.queue.try_reserve().ok())?
    }

    /// Whether a datagram that has found no room is worth a reply.
    pub fn tells(&self, now: Time, client: IpAddr) -> bool {
        self.refusals.allows(now, client, false)
    }
}

impl Misses {
    /// Waits for misses, and appends up to `limit` of them.
    pub async fn receive(&mut self, misses: &mut Vec<Miss>, limit: usize) -> usize {
        let count = self.queue.recv_many(misses, limit).await;
        let waited = misses.last().map_or(Duration::ZERO, |miss| miss.client.waited(clock::now()));
        let room = self.room.load(Relaxed);
        let next = next_room(room, self.queue.len(), count, waited);
        if next != room {
            self.room.store(next, Relaxed);
        }
        count
    }
}

/// The room after `taken` misses have left the queue, the last of which had `waited`.
fn next_room(room: usize, queued: usize, taken: usize, waited: Duration) -> usize {
    let room = if waited > LONGEST_WAIT {
        // The queue has filled in that time. With less room, it empties in the time that is wanted.
        room.min((queued as f64 * LONGEST_WAIT.div_duration_f64(waited)) as usize)
    } else if queued == 0 {
        2 * room
    } else {
        room + taken / 4
    };
    room.clamp(MIN_ROOM, MAX_ROOM)
}

#[cfg(test)]
mod tests {
    use std::collections::VecDeque;

    use super::*;

    #[test]
    fn at_four_times_any_pace_the_node_stays_busy_and_misses_wait_briefly() {
        for per_second in [3_000, 10_000, 50_000] {
            let (mut queue, mut room, mut longest) = (VecDeque::new(), MAX_ROOM, Duration::ZERO);
            let step = Duration::from_secs(64) / per_second;
            for now in (0..).map(|turn| step * turn).take_while(|now| now.as_secs() < 30) {
                queue.extend(std::iter::repeat_n(now, room.saturating_sub(queue.len()).min(256)));
                let waited = now - queue.drain(..64).next_back().unwrap();
                room = next_room(room, queue.len(), 64, waited);
                longest = longest.max(waited * u32::from(now.as_secs() >= 5));
            }
            assert!(longest < 2 * LONGEST_WAIT, "{longest:?} at {per_second} a second");
            let idle = |room, _| next_room(room, 0, 1, Duration::ZERO);
            assert_eq!((0..5).fold(room, idle), MAX_ROOM);
        }
    }

    #[test]
    fn a_client_that_floods_leaves_room_for_one_that_does_not() {
        let ((admission, _misses), now) = (queue(), Time::ZERO);
        let [flooding, light] = [[192, 0, 2, 1], [192, 0, 2, 2]].map(IpAddr::from);
        let held = Vec::from_iter(std::iter::from_fn(|| admission.reserve(now, flooding)));
        assert_eq!(held.len(), MAX_ROOM + LIGHT_RATE as usize);
        // Two clients may share a cell, but hardly three.
        let clients = [light, [192, 0, 2, 3].into()];
        assert!(clients.iter().any(|client| admission.reserve(now, *client).is_some()));
        assert_eq!((0..5_000).filter(|_| admission.tells(now, flooding)).count(), 1_000);
    }
}
