//! Which of an upstream's connections takes the next question. This does no I/O.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::util::time::Time;

const MAX_CONNECTIONS: usize = 8;
/// The higher limit that applies while each connection carries fewer than [`FEW`] questions.
const MAX_NARROW_CONNECTIONS: usize = 64;
const FEW: usize = 16;
/// Once this many narrow connections are in use, the rest are reserved for new questions rather
/// than resent ones.
const CROWDED: usize = 16;
/// Some servers answer one question at a time. A connection is therefore avoided if it has been
/// silent for this long since it was asked, or if it is busy and its last answer took this long.
const STUCK_AFTER: Duration = Duration::from_millis(200);
/// A connection that has been silent for this long since it was asked is never used again.
const DEAD_AFTER: Duration = Duration::from_secs(3);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct ConnectionId(u64);

struct Connection<T> {
    handle: T,
    /// When it last answered or, before that, when it was opened.
    heard: Time,
    /// When the first question after `heard` was assigned to it.
    asked: Option<Time>,
    last_answer_took: Duration,
    in_flight: usize,
    sent: usize,
    answered: usize,
    /// The most questions that this connection may be given over its lifetime.
    quota: usize,
}

impl<T> Connection<T> {
    fn silence(&self, now: Time) -> Duration {
        self.asked.map_or(Duration::ZERO, |asked| now - asked)
    }

    fn is_stuck(&self, now: Time) -> bool {
        self.silence(now) >= STUCK_AFTER
    }

    fn is_backed_up(&self) -> bool {
        self.in_flight > 0 && self.last_answer_took >= STUCK_AFTER
    }
}

/// A question's slot on a connection, which must be returned with [`Roster::release`].
pub(super) struct Seat<T> {
    pub id: ConnectionId,
    pub handle: T,
    /// The number of questions already in flight on the connection when this slot was taken.
    pub ahead: usize,
}

pub(super) struct Roster<T> {
    connections: BTreeMap<ConnectionId, Connection<T>>,
    opened: u64,
    /// How many questions a connection can carry at a time, as the last handshake showed.
    pub width: usize,
    /// The quota for new connections. Some servers disconnect after one answer, or after a
    /// thousand, so this falls to the number that a lost connection had answered. It doubles
    /// whenever a connection answers its whole quota.
    quota: usize,
    answers: u64,
    /// A moving average of the time to an answer.
    answer_time: Duration,
}

impl<T: Clone> Roster<T> {
    pub fn new(width: usize) -> Self {
        Self {
            connections: BTreeMap::new(),
            opened: 0,
            width,
            quota: usize::MAX,
            answers: 0,
            answer_time: Duration::ZERO,
        }
    }

    /// The total number of answers on all connections so far.
    pub fn answers(&self) -> u64 {
        self.answers
    }

    pub fn answer_time(&self) -> Duration {
        self.answer_time
    }

    /// Whether resending a question might take a connection that a new question needs.
    pub fn is_crowded(&self) -> bool {
        let in_use = self.connections.values().filter(|connection| connection.in_flight > 0);
        self.is_narrow() && in_use.count() >= CROWDED
    }

    fn is_narrow(&self) -> bool {
        self.width.min(self.quota) < FEW
    }

    pub fn heard(&self, id: ConnectionId) -> Option<Time> {
        self.connections.get(&id).map(|connection| connection.heard)
    }

    pub fn remove_if(&mut self, closed: impl Fn(&T) -> bool) {
        self.connections
            .retain(|_, connection| connection.in_flight > 0 || !closed(&connection.handle));
    }

    /// Assigns a slot on a responsive connection that has opened or answered `since` that time, or
    /// else on a new one. Older connections are avoided because, after a route change, they are
    /// dead but look idle. At the connection limit the least loaded is used. Returns `None` if all
    /// are full.
    pub fn seat(&mut self, now: Time, since: Time, open: impl FnOnce() -> T) -> Option<Seat<T>> {
        self.connections.retain(|_, connection| connection.silence(now) < DEAD_AFTER);
        let lively = self
            .with_room()
            .filter(|(_, connection)| connection.heard >= since)
            .filter(|(_, connection)| !connection.is_stuck(now) && !connection.is_backed_up())
            .max_by_key(|(_, connection)| connection.heard);
        let id = match lively.map(|(id, _)| *id) {
            Some(id) => id,
            None if self.make_room() => self.add(now, open()),
            None => {
                let load = |it: &Connection<T>| (it.is_stuck(now), it.in_flight, it.silence(now));
                *self.with_room().min_by_key(|(_, connection)| load(connection))?.0
            }
        };
        let connection = self.connections.get_mut(&id)?;
        let ahead = connection.in_flight;
        connection.in_flight += 1;
        connection.sent += 1;
        connection.asked.get_or_insert(now);
        Some(Seat { id, handle: connection.handle.clone(), ahead })
    }

    fn with_room(&self) -> impl Iterator<Item = (&ConnectionId, &Connection<T>)> {
        self.connections.iter().filter(|(_, connection)| {
            connection.in_flight < self.width && connection.sent < connection.quota
        })
    }

    /// Returns whether another connection may be opened, dropping an idle one to make room if
    /// necessary.
    fn make_room(&mut self) -> bool {
        let limit = if self.is_narrow() { MAX_NARROW_CONNECTIONS } else { MAX_CONNECTIONS };
        if self.connections.len() < limit {
            return true;
        }
        let idle = self.connections.iter().find(|(_, connection)| connection.in_flight == 0);
        idle.map(|(id, _)| *id).is_some_and(|id| self.connections.remove(&id).is_some())
    }

    fn add(&mut self, now: Time, handle: T) -> ConnectionId {
        self.opened += 1;
        let connection = Connection {
            handle,
            heard: now,
            asked: None,
            last_answer_took: Duration::ZERO,
            in_flight: 0,
            sent: 0,
            answered: 0,
            quota: self.quota,
        };
        self.connections.insert(ConnectionId(self.opened), connection);
        ConnectionId(self.opened)
    }

    pub fn answered(&mut self, now: Time, id: ConnectionId, took: Duration) {
        self.answer_time = if self.answers == 0 { took } else { (3 * self.answer_time + took) / 4 };
        self.answers += 1;
        if let Some(connection) = self.connections.get_mut(&id) {
            connection.last_answer_took = took;
            connection.answered += 1;
            connection.heard = now;
            connection.asked = None;
        }
    }

    /// Records that a question has waited too long on the connection, which has answered no other
    /// meanwhile.
    pub fn fell_silent(&mut self, id: ConnectionId) {
        if let Some(connection) = self.connections.get_mut(&id) {
            connection.asked.get_or_insert(connection.heard);
        }
    }

    /// Records that the connection closed while a question was in flight.
    pub fn lost(&mut self, id: ConnectionId) {
        // Lower the quota only if several questions were unanswered. With just one, the server may
        // merely have closed an idle connection.
        if let Some(connection) = self.connections.remove(&id)
            && connection.sent - connection.answered > 1
        {
            self.quota = connection.answered.max(1);
        }
    }

    /// Records that a question with a slot on the connection was not sent after all.
    pub fn withdraw(&mut self, id: ConnectionId) {
        if let Some(connection) = self.connections.get_mut(&id) {
            connection.sent -= 1;
        }
    }

    pub fn never_opened(&mut self, id: ConnectionId) {
        self.connections.remove(&id);
    }

    pub fn release(&mut self, id: ConnectionId) {
        let Some(connection) = self.connections.get_mut(&id) else { return };
        connection.in_flight -= 1;
        if connection.in_flight == 0 && connection.sent >= connection.quota {
            if connection.answered >= connection.quota {
                self.quota = self.quota.max(connection.quota.saturating_mul(2));
            }
            self.connections.remove(&id);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(millis: u64) -> Time {
        Time::from_micros(millis * 1_000)
    }

    fn seat(roster: &mut Roster<()>, now: u64, since: u64) -> Option<ConnectionId> {
        roster.seat(at(now), at(since), || ()).map(|seat| seat.id)
    }

    fn answer(roster: &mut Roster<()>, now: u64, id: ConnectionId) {
        roster.answered(at(now), id, Duration::ZERO);
        roster.release(id);
    }

    #[test]
    fn a_second_try_passes_over_every_connection_that_is_older_than_the_first() {
        let mut roster = Roster::new(100);
        let old: Vec<_> = (0..8).map(|turn| seat(&mut roster, 250 * turn, 0).unwrap()).collect();
        assert!(old.is_sorted_by(|a, b| a < b), "each was stuck, so the next was opened");
        old.iter().for_each(|id| answer(&mut roster, 2_000, *id));

        assert!(old.contains(&seat(&mut roster, 5_000, 0).unwrap()));
        let new = seat(&mut roster, 5_500, 5_000).unwrap();
        assert!(!old.contains(&new));
        answer(&mut roster, 5_510, new);
        assert_eq!(seat(&mut roster, 5_600, 0), Some(new), "later questions follow it");
    }

    #[test]
    fn a_server_that_hangs_up_early_gets_a_connection_for_each_question_until_it_stops() {
        let mut roster = Roster::new(100);
        let first: Vec<_> = (0..5).filter_map(|_| seat(&mut roster, 0, 0)).collect();
        assert_eq!(first, [first[0]; 5]);
        answer(&mut roster, 1, first[0]);
        roster.lost(first[0]);

        let spread: Vec<_> = (0..100).map_while(|_| seat(&mut roster, 2, 0)).collect();
        assert!(spread.len() == MAX_NARROW_CONNECTIONS && spread.is_sorted_by(|a, b| a < b));
        spread.iter().for_each(|id| answer(&mut roster, 3, *id));
        assert_eq!(seat(&mut roster, 4, 0), seat(&mut roster, 4, 0), "two share one again");
    }

    #[test]
    fn a_connection_whose_answers_come_late_gets_no_more_until_it_has_caught_up() {
        let mut roster = Roster::new(100);
        let [first, _] = [0, 0].map(|now| seat(&mut roster, now, 0).unwrap());
        roster.answered(at(300), first, Duration::from_millis(300));
        roster.release(first);
        assert_ne!(seat(&mut roster, 300, 0), Some(first));
        answer(&mut roster, 310, first);
        assert_eq!(seat(&mut roster, 310, 0), Some(first));
    }

    #[test]
    fn only_connections_that_take_few_questions_get_crowded() {
        for (width, crowded) in [(1, true), (100, false)] {
            let mut roster = Roster::new(width);
            (1..CROWDED).for_each(|_| _ = seat(&mut roster, 0, 0));
            assert!(!roster.is_crowded());
            seat(&mut roster, 0, 0);
            assert_eq!(roster.is_crowded(), crowded);
        }
    }

    #[test]
    fn a_connection_for_one_question_at_a_time_is_used_again_once_it_is_free() {
        let mut roster = Roster::new(1);
        let [first, second] = [0, 0].map(|now| seat(&mut roster, now, 0).unwrap());
        assert_ne!(first, second);
        answer(&mut roster, 1, first);
        assert_eq!(seat(&mut roster, 2, 0), Some(first));
    }
}
