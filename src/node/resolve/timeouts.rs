//! Every wait on the way to an answer, the shortest first. `docs/dns.md` shows them to operators.
//!
//! A question is *troubled* if it has just failed, or if the upstreams are failing on all questions.

use std::time::Duration;

/// For a troubled question: the home tells its callers that it is slow, and asks a neighbour.
pub const HEDGE_IF_TROUBLED: Duration = Duration::from_millis(200);
/// For a troubled question: stale data is served.
pub const STALE_IF_TROUBLED: Duration = Duration::from_millis(500);
/// The home tells its callers that it is slow, and they ask their own upstreams. By then it has
/// had time to fail over to another upstream.
pub const FETCH_IS_SLOW: Duration = Duration::from_millis(1_100);
/// A home that is alive has said something by now, so the lookup or its reply has been lost.
pub const RING_IS_SILENT: Duration = Duration::from_millis(1_300);
/// Stale data is served. This is the client response timer of RFC 8767 §5.
pub const SERVE_STALE: Duration = Duration::from_millis(1_800);
/// The client gets SERVFAIL, before the 5 s after which most stubs give up.
pub const GIVE_UP: Duration = Duration::from_millis(3_800);
/// A lookup that was passed on is forgotten, since its client has been answered.
pub const FORGET_HOP: Duration = Duration::from_secs(4);
/// A fetch is forgotten. The driver reports well before this, but the limit holds even if it does not.
pub const FORGET_FETCH: Duration = Duration::from_secs(5);

#[test]
fn each_wait_ends_before_the_one_that_relies_on_it() {
    let waits = [
        HEDGE_IF_TROUBLED,
        STALE_IF_TROUBLED,
        FETCH_IS_SLOW,
        RING_IS_SILENT,
        SERVE_STALE,
        GIVE_UP,
        FORGET_HOP,
        FORGET_FETCH,
    ];
    assert!(waits.is_sorted_by(|a, b| a < b));
}
