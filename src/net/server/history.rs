//! The last queries that this node has answered, kept in memory for `beehive log` and the page.
//!
//! All threads write into one ring of slots that is allocated at the start. Each query gets the next
//! serial number, which picks its slot, so a reader can ask for all that has come since its last look.

use std::net::{IpAddr, Ipv6Addr};
use std::ops::ControlFlow;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;

use super::Origin;
use super::query_log::Line;
use crate::dns::{MAX_NAME, Query, Rcode, Transport, Type};
use crate::util::time::Time;

/// A name, a type and a class.
const MAX_QUESTION: usize = MAX_NAME + 4;

// The fields that every query writes come first, so that a short name touches few cache lines.
#[derive(Clone)]
#[repr(C)]
pub struct Asked {
    serial: u64,
    pub line: Line,
    len: u16,
    question: [u8; MAX_QUESTION],
}

impl Asked {
    /// The name in wire form, with the client's letter case, and the type.
    pub fn question(&self) -> Option<(&[u8], Type)> {
        let (name, [a, b, ..]) = self.question[..self.len.into()].split_last_chunk::<4>()?;
        Some((name, Type(u16::from_be_bytes([*a, *b]))))
    }
}

pub struct History {
    slots: Box<[Mutex<Asked>]>,
    first: u64,
    next: CachePadded<AtomicU64>,
}

impl History {
    /// Serial numbers begin after `start`. Give the time of day in microseconds, so that they go on
    /// rising after a restart.
    pub fn new(size: usize, start: u64) -> Option<Self> {
        let line = Line {
            client: IpAddr::V6(Ipv6Addr::UNSPECIFIED),
            transport: Transport::Datagram,
            origin: Origin::None,
            rcode: Rcode::NOERROR,
            ede: None,
            asked: Time::ZERO,
            took: Duration::ZERO,
            block: None,
        };
        let empty = Asked { serial: 0, line, len: 0, question: [0; MAX_QUESTION] };
        let slots = (0..size).map(|_| Mutex::new(empty.clone())).collect();
        (size > 0).then(|| Self { slots, first: start + 1, next: AtomicU64::new(start + 1).into() })
    }

    pub fn size(&self) -> usize {
        self.slots.len()
    }

    fn slot(&self, serial: u64) -> &Mutex<Asked> {
        &self.slots[(serial % self.slots.len() as u64) as usize]
    }

    pub(super) fn push(&self, query: &Query, line: Line) {
        let question = query.question_wire();
        let serial = self.next.fetch_add(1, Relaxed);
        let mut slot = self.slot(serial).lock();
        if slot.serial < serial
            && let Some(room) = slot.question.get_mut(..question.len())
        {
            room.copy_from_slice(question);
            (slot.serial, slot.line, slot.len) = (serial, line, question.len() as u16);
        }
    }

    /// Visits the queries from the serial number `from` on, the latest first.
    pub fn read(&self, from: u64, mut visit: impl FnMut(&Asked) -> ControlFlow<()>) -> Read {
        let next = self.next.load(Relaxed);
        let oldest = next.saturating_sub(self.slots.len() as u64).max(self.first);
        let from = if from > next { 0 } else { from };
        let start = from.max(oldest);
        // A thread may have taken a number and not yet filled its slot. The next read starts there.
        let recent = next.saturating_sub(UNFINISHED).max(start)..next;
        let end = recent.into_iter().find(|it| self.slot(*it).lock().serial < *it).unwrap_or(next);
        let mut has_gap = (self.first..oldest).contains(&from);
        for serial in (start..end).rev() {
            let asked = self.slot(serial).lock().clone();
            has_gap |= asked.serial != serial && from != 0;
            if asked.serial == serial && visit(&asked).is_break() {
                break;
            }
        }
        Read { next: end, has_gap }
    }
}

/// How far back a read looks for slots that are still being filled.
const UNFINISHED: u64 = 4_096;

pub struct Read {
    /// Where the next read should start.
    pub next: u64,
    /// Some queries since `from` have been overwritten.
    pub has_gap: bool,
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dns::{format_labels, testing};

    fn push(history: &History, name: &str) {
        let message = testing::query(name, Type::A, None).to_vec().unwrap();
        let line = history.slots[0].lock().line.clone();
        history.push(&Query::read(&message).unwrap(), line);
    }

    fn read(history: &History, from: u64) -> (Vec<String>, Read) {
        let mut names = Vec::new();
        let read = history.read(from, |asked| {
            names.push(format_labels(asked.question().unwrap().0));
            ControlFlow::Continue(())
        });
        (names, read)
    }

    #[test]
    fn the_last_queries_are_kept_and_a_follower_is_told_of_those_that_it_missed() {
        let history = History::new(3, 100).unwrap();
        let longest = format!("{0}.{0}.{0}.{1}.", "x".repeat(63), "y".repeat(61));
        ["a.", &longest].into_iter().for_each(|name| push(&history, name));
        let (names, first) = read(&history, 0);
        assert_eq!(names, [&longest, "a."]);

        push(&history, "c.");
        let (names, second) = read(&history, first.next);
        assert_eq!((names, second.has_gap), (vec!["c.".to_owned()], false));

        ["d.", "e.", "f.", "g."].into_iter().for_each(|name| push(&history, name));
        let (names, third) = read(&history, second.next);
        assert_eq!((names.join(""), third.has_gap), ("g.f.e.".into(), true));
        // The follower last read from an earlier run, whose clock was ahead.
        assert_eq!(read(&history, u64::MAX).0.len(), 3);
    }

    #[test]
    fn a_follower_gets_each_query_of_several_threads_exactly_once() {
        let history = History::new(4_000, 0).unwrap();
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
                let (names, read) = read(&history, from);
                seen.extend(names);
                from = read.next;
            }
        });
        assert_eq!(seen.len(), 4_000);
        assert_eq!(std::collections::BTreeSet::from_iter(seen).len(), 4_000);
    }
}
