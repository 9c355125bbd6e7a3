//! Stalls: the periods in which this node was not running.
//!
//! A timer that fires very late shows that the process was frozen or got no CPU. If the whole machine
//! was *paused*, its clock stood still too, so no timer is late. Only the peers' clocks show that, and
//! `clock_offset` finds it in their messages. Both kinds are recorded here.
//!
//! During a stall, input waits in sockets for an unknown time, and peers give up on this node. So
//! code that remembers when something began must consult [`Stalls`]:
//!
//! | Before it | It calls | As is done for |
//! |---|---|---|
//! | Stores or acts on something that may be out of date | [`any_since`] | Fetched answers, what an iteration has learnt, and edits |
//! | Carries out a peer's command, which cannot be undone | [`suspected_since`] | Edits that a peer has sent |
//! | Blames an upstream or a peer for a silence | [`wait_start`], [`any_since`] | Fetches, catching up, and broadcasts |
//! | Gives up on a client's query | [`client_wait_start`] | The deadline of a query |
//! | Trusts the arrival time of a message | [`just_ended`] | The first estimate of a peer's clock |
//! | Relies on not having been restored from a snapshot | [`last_end`] | Numbering edits as one writer |
//!
//! Expiry times are the exception. They need no correction if the clock ran on, and after a pause
//! `clocks` takes the missed time off the cache and off the updates that wait to be sent.
//!
//! Two other things react to late timers, and neither is a stall. The ring's `Strain` measures lasting
//! overload, in which the node does run but slowly, and it ignores a single long delay. The daemon's
//! `LATE_TIMER` only makes its loop read the sockets before it fires a timer, so nothing is distrusted
//! and a far shorter delay is enough.
//!
//! [`any_since`]: Stalls::any_since
//! [`suspected_since`]: Stalls::suspected_since
//! [`wait_start`]: Stalls::wait_start
//! [`client_wait_start`]: Stalls::client_wait_start
//! [`just_ended`]: Stalls::just_ended
//! [`last_end`]: Stalls::last_end

use std::ops::Range;
use std::time::Duration;

use crate::util::time::Time;

/// A timer this late means that the process was not running.
pub const MIN_STALL: Duration = Duration::from_millis(500);
/// How long it may take to read the messages that queued up during a stall.
pub const BACKLOG: Duration = Duration::from_millis(200);

pub struct Stalls {
    /// The latest stall of either kind. A pause counts as ending when it is found.
    last: Range<Time>,
    /// The end of the latest stall through which the clock ran on.
    last_late_timer: Time,
    /// When there was last a sign of a pause that had yet to be confirmed.
    suspected: Option<Time>,
}

impl Stalls {
    pub const NONE: Self =
        Self { last: Time::ZERO..Time::ZERO, last_late_timer: Time::ZERO, suspected: None };

    /// Records a stall if the node should have run at `due`, and that is long ago.
    pub fn note_wake(&mut self, due: Time, now: Time) {
        if now - due > MIN_STALL {
            self.last = due..now;
            self.last_late_timer = now;
        }
    }

    /// Records a pause, in which the clock has `missed` this much time.
    pub fn note_pause(&mut self, now: Time, missed: Duration) {
        self.last = now - missed..now;
    }

    /// Records that one peer's clock suggests a pause. It can take a second peer to confirm that.
    pub fn suspect_pause(&mut self, now: Time) {
        self.suspected = Some(now);
    }

    pub fn any_since(&self, time: Time) -> bool {
        time < self.last.end
    }

    /// Whether a pause has been suspected at or after `time`, even if it was never confirmed.
    pub fn suspected_since(&self, time: Time) -> bool {
        self.suspected.is_some_and(|suspected| time <= suspected)
    }

    /// The time from which to count a wait that `began` then. A stall starts the wait again.
    pub fn wait_start(&self, began: Time) -> Time {
        began.max(self.last.end)
    }

    /// The same for a client's query, except that a pause does not start the wait again. A pause uses
    /// up none of the timeout, and may be found long after it has ended, while new clients wait.
    pub fn client_wait_start(&self, began: Time) -> Time {
        began.max(self.last_late_timer)
    }

    /// The length of the latest stall, if a message that is read `now` may have waited through it.
    pub fn just_ended(&self, now: Time) -> Option<Duration> {
        (now - self.last.end < BACKLOG).then(|| self.last.end - self.last.start)
    }

    /// When the latest stall ended. The value changes with each stall.
    pub fn last_end(&self) -> Time {
        self.last.end
    }
}

#[test]
fn a_pause_is_a_stall_too_but_gives_a_clients_query_no_more_time() {
    let at = |seconds| Time::ZERO + Duration::from_secs(seconds);
    let starts = |stalls: &Stalls| (stalls.wait_start(at(1)), stalls.client_wait_start(at(1)));
    let mut stalls = Stalls::NONE;
    stalls.note_wake(at(2), at(2) + MIN_STALL);
    stalls.suspect_pause(at(3));
    assert!(!stalls.any_since(at(1)) && stalls.suspected_since(at(3)));
    stalls.note_wake(at(4), at(6));
    assert_eq!(starts(&stalls), (at(6), at(6)));
    stalls.note_pause(at(9), Duration::from_secs(1));
    assert_eq!(starts(&stalls), (at(9), at(6)));
    assert!(stalls.any_since(at(8)) && !stalls.any_since(at(9)));
}
