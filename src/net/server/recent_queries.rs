//! The last queries that this node has answered, kept in memory for `beehive log` and the page.
//!
//! All threads write into one ring of slots that is allocated at the start. Each query gets the next
//! serial number, which picks its slot, so a reader can ask for all that has come since its last look.

use std::net::{IpAddr, Ipv6Addr};
use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};
use std::thread::Thread;
use std::time::Duration;

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;

use super::Origin;
use super::query_log::Line;
use crate::dns::{Rcode, Record, Transport, Type, leading_answers, question_of};
use crate::util::time::Time;

/// This much of a reply is kept. It has room for any question, and for most answers after a usual one.
const KEPT_BYTES: usize = 336;
/// How far back a read looks for slots that are still being filled.
const UNFINISHED: u64 = 4_096;
const WAKE_EVERY: u64 = 2_048;

// The fields that every query writes come first, so that a short reply touches few cache lines.
#[derive(Clone)]
#[repr(C)]
pub struct Asked {
    serial: u64,
    pub line: Line,
    len: u16,
    reply: [u8; KEPT_BYTES],
}

impl Asked {
    /// The name in wire form, with the client's letter case, and the type.
    pub fn question(&self) -> Option<(&[u8], Type)> {
        question_of(&self.reply[..self.len.into()])
    }

    /// Those records of the answer section that have been kept whole.
    pub fn answers(&self) -> Vec<Record> {
        leading_answers(&self.reply[..self.len.into()])
    }
}

pub struct RecentQueries {
    slots: Box<[Mutex<Asked>]>,
    first: u64,
    next: CachePadded<AtomicU64>,
    reader: OnceLock<Thread>,
}

impl RecentQueries {
    /// Serial numbers begin after `start`. Give the time of day in microseconds, so that they go on
    /// rising after a restart.
    pub fn new(size: usize, start: u64) -> Option<Arc<Self>> {
        Self::with_serials(size, start + 1..start + 1).map(Arc::new)
    }

    fn with_serials(size: usize, serials: Range<u64>) -> Option<Self> {
        let line = Line {
            client: IpAddr::V6(Ipv6Addr::UNSPECIFIED),
            hardware: None,
            transport: Transport::Datagram,
            origin: Origin::None,
            rcode: Rcode::NOERROR,
            ede: None,
            asked: Time::ZERO,
            took: Duration::ZERO,
            block: None,
        };
        let empty = Asked { serial: 0, line, len: 0, reply: [0; KEPT_BYTES] };
        let slots = (0..size).map(|_| Mutex::new(empty.clone())).collect();
        let next = AtomicU64::new(serials.end).into();
        (size > 0).then(|| Self { slots, first: serials.start, next, reader: OnceLock::new() })
    }

    /// A ring of this size, which has the latest of the queries in this one.
    pub fn resized(self: Arc<Self>, size: usize) -> Option<Arc<Self>> {
        if size == self.size() {
            return Some(self);
        }
        let Range { start, end } = self.serials(0);
        let serials = start.max(end.saturating_sub(size as u64))..end;
        let new = Self::with_serials(size, serials.clone())?;
        serials.for_each(|serial| new.slot(serial).lock().clone_from(&self.slot(serial).lock()));
        Some(Arc::new(new))
    }

    /// Has `reader` woken often enough for it to see every query.
    pub fn wake_as_it_fills(&self, reader: Thread) {
        _ = self.reader.set(reader);
    }

    pub fn size(&self) -> usize {
        self.slots.len()
    }

    fn slot(&self, serial: u64) -> &Mutex<Asked> {
        &self.slots[(serial % self.slots.len() as u64) as usize]
    }

    pub fn push(&self, reply: &[u8], line: Line) {
        let serial = self.next.fetch_add(1, Relaxed);
        let (mut slot, len) = (self.slot(serial).lock(), reply.len().min(KEPT_BYTES));
        if slot.serial < serial {
            slot.reply[..len].copy_from_slice(&reply[..len]);
            (slot.serial, slot.line, slot.len) = (serial, line, len as u16);
        }
        drop(slot);
        if serial.is_multiple_of(WAKE_EVERY) {
            self.reader.get().into_iter().for_each(Thread::unpark);
        }
    }

    /// The serial numbers of the queries that are here, from `from` on. The next read should start at their end.
    pub fn serials(&self, from: u64) -> Range<u64> {
        let next = self.next.load(Relaxed);
        let oldest = next.saturating_sub(self.slots.len() as u64).max(self.first);
        // A reader that is ahead last read from an earlier run, whose clock was ahead.
        let start = if from > next { oldest } else { from.max(oldest) };
        // A thread may have taken a number and not yet filled its slot.
        let mut latest = next.saturating_sub(UNFINISHED).max(start)..next;
        start..latest.find(|it| self.slot(*it).lock().serial < *it).unwrap_or(next)
    }

    /// Whether some of the queries from `from` on have been overwritten.
    pub fn has_lost_since(&self, from: u64) -> bool {
        (self.first..self.next.load(Relaxed).saturating_sub(self.slots.len() as u64))
            .contains(&from)
    }

    /// `None` if it has been overwritten.
    pub fn get(&self, serial: u64) -> Option<Asked> {
        Some(self.slot(serial).lock().clone()).filter(|it| it.serial == serial)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dns::{format_labels, testing};

    fn push(recent: &RecentQueries, name: &str) {
        let line = recent.slots[0].lock().line.clone();
        recent.push(&testing::query(name, Type::A, None).to_vec().unwrap(), line);
    }

    fn read(recent: &RecentQueries, from: u64) -> (Vec<String>, u64) {
        let serials = recent.serials(from);
        let name = |serial| format_labels(recent.get(serial).unwrap().question().unwrap().0);
        (serials.clone().map(name).collect(), serials.end)
    }

    #[test]
    fn the_last_queries_are_kept_and_a_follower_is_told_of_those_that_it_missed() {
        let recent = RecentQueries::new(3, 100).unwrap();
        let longest = format!("{0}.{0}.{0}.{1}.", "x".repeat(63), "y".repeat(61));
        ["a.", &longest].into_iter().for_each(|name| push(&recent, name));
        let (names, first) = read(&recent, 0);
        assert_eq!(names, ["a.", &longest]);

        push(&recent, "c.");
        let (names, second) = read(&recent, first);
        assert_eq!((names.join(""), recent.has_lost_since(first)), ("c.".into(), false));

        ["d.", "e.", "f.", "g."].into_iter().for_each(|name| push(&recent, name));
        let (names, third) = read(&recent, second);
        assert_eq!((names.join(""), recent.has_lost_since(second)), ("e.f.g.".into(), true));
        // The follower last read from an earlier run, whose clock was ahead.
        assert_eq!(read(&recent, u64::MAX).0.len(), 3);

        let larger = recent.resized(5).unwrap();
        push(&larger, "h.");
        assert_eq!(read(&larger, third).0, ["h."]);
        assert_eq!(read(&larger.resized(2).unwrap(), 0).0, ["g.", "h."]);
    }

    #[test]
    fn a_follower_gets_each_query_of_several_threads_exactly_once() {
        let history = RecentQueries::new(4_000, 0).unwrap();
        let mut seen = Vec::new();
        std::thread::scope(|scope| {
            for thread in 0..4 {
                let history = &history;
                scope.spawn(move || {
                    (0..1_000).for_each(|n| push(history, &format!("{n}.{thread}.")))
                });
            }
            let mut from = 0;
            while from <= 4_000 {
                let (names, next) = read(&history, from);
                seen.extend(names);
                from = next;
            }
        });
        assert_eq!(seen.len(), 4_000);
        assert_eq!(std::collections::BTreeSet::from_iter(seen).len(), 4_000);
    }
}
