//! The timeouts for resolving a query, from shortest to longest. `docs/dns.md` describes them for
//! operators.
//!
//! A question is *troubled* if it has just failed, or if the upstreams are failing on all
//! questions. A recursion that reports progress puts off the end of its query, lookups and fetch.

use std::time::Duration;

/// For a troubled question, the home waits this long before it tells its callers that the fetch is
/// slow and asks a neighbour to fetch.
pub const HEDGE_IF_TROUBLED: Duration = Duration::from_millis(200);
/// For a name in a home domain, the client gets stale data or SERVFAIL after this long. A stub is
/// probably only trying its search list, and the name that it really wants is waiting behind this one.
pub const GIVE_UP_AT_HOME: Duration = Duration::from_millis(480);
/// An answer that comes later than that is cached for at least this long.
pub const HOLD_LATE_ANSWER: Duration = Duration::from_secs(10);
/// For a troubled question, stale data is served after this long.
pub const STALE_IF_TROUBLED: Duration = Duration::from_millis(500);
/// After this long, the home tells its callers that the fetch is slow, and they ask their own
/// upstreams. By then the home has had time to fail over to another upstream.
pub const FETCH_IS_SLOW: Duration = Duration::from_millis(1_100);
/// A live home would have replied within this time, so the lookup or its reply is assumed lost.
pub const RING_IS_SILENT: Duration = Duration::from_millis(1_300);
/// Stale data is served after this long. This is the client response timer of RFC 8767 §5.
pub const SERVE_STALE: Duration = Duration::from_millis(1_800);
/// After a report of progress, a client waits this long for the next, or for the fetch to be reported
/// as failed.
pub const AWAIT_PROGRESS: Duration = Duration::from_millis(3_300);
/// The client gets SERVFAIL after this long, which is under the 5 s after which most stubs give up.
pub const GIVE_UP: Duration = Duration::from_millis(3_800);
/// A forwarded lookup is forgotten after this long, since its client has been answered by then.
pub const FORGET_HOP: Duration = Duration::from_secs(4);
/// A fetch is abandoned after this long. The driver normally reports a result well before then, but
/// the limit holds even if it does not.
pub const FORGET_FETCH: Duration = Duration::from_secs(5);
/// A recursion that fails after this long has run out of time.
pub const LONGEST_WALK: Duration = Duration::from_secs(10);
/// No progress that a peer reports keeps a lookup open for longer than this. It allows for a
/// recursion that was begun late and took all its time.
pub const LONGEST_HOP: Duration = Duration::from_secs(12);

#[test]
fn each_wait_ends_before_the_one_that_relies_on_it() {
    let waits = [
        HEDGE_IF_TROUBLED,
        GIVE_UP_AT_HOME,
        STALE_IF_TROUBLED,
        FETCH_IS_SLOW,
        RING_IS_SILENT,
        SERVE_STALE,
        AWAIT_PROGRESS,
        GIVE_UP,
        FORGET_HOP,
        FORGET_FETCH,
        LONGEST_WALK,
        LONGEST_HOP,
    ];
    assert!(waits.is_sorted_by(|a, b| a < b));
}
