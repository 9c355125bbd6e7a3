//! Choosing between the ring and this node's own upstream, by what each has been measured to take.
//!
//! A miss may take a little longer than it would on a lone node, so that on a LAN each name is
//! fetched once. Where the ring would add more than that, the node fetches the answer itself and
//! offers it to the home.

use std::time::Duration;

use super::Resolver;
use crate::core::node::context::Context;
use crate::core::ring::Peer;
use crate::core::wire::Patience;
use crate::dns::Key;

/// The ring may add this share of the upstream's time to a miss, or else this much.
const SLACK_SHARE: f64 = 0.08;
const MIN_SLACK: Duration = Duration::from_millis(1);
/// What a node guesses for an upstream that it has not timed. The guess is low, so that a home soon
/// leaves a fetch to this node, which can then time its upstream.
const UNKNOWN_UPSTREAM: Duration = Duration::from_millis(50);
/// A home that leaves its fetches to others still makes one this often, to see if it has recovered.
const PROBE_EVERY: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Fetcher {
    Home,
    Asker,
    Both,
}

impl Resolver {
    /// What this node tells the ring with a lookup for its own clients that goes to `to` first.
    pub(super) fn patience(&self, cx: &Context, key: &Key, to: Peer) -> Patience {
        let expired = cx.settings.serve_expired;
        if cx.settings.fetch_at_home || self.failures.is_troubled(cx.now, key) {
            return Patience { expired, ..Patience::default() };
        }
        let own = cx.upstream_times.of(key);
        let slack = own.map_or(MIN_SLACK, |own| MIN_SLACK.max(own.at_least().mul_f64(SLACK_SHARE)));
        let left = slack.saturating_sub(cx.ring.distance(to.id).unwrap_or_default());
        let fetch = own.map_or(UNKNOWN_UPSTREAM, |own| own.at_most()) + left;
        Patience { fetch: Some(fetch), is_guess: own.is_none(), hop: Some(left), expired }
    }

    /// Decides at the home whose upstream is asked for a peer's lookup. `None` means that the lookup is
    /// refused, so that the node which started it fetches by itself.
    ///
    /// Leaving a fetch to a neighbour costs next to nothing, so a suspicion is enough for that. Whatever
    /// may fetch a name twice needs this node's upstream to be clearly the slower.
    pub(super) fn choose_fetcher(
        &self,
        cx: &mut Context,
        key: &Key,
        hops: u8,
        patience: Patience,
    ) -> Option<Fetcher> {
        let Some(limit) = patience.fetch else { return Some(Fetcher::Home) };
        let own = cx.upstream_times.of(key);
        let is_clear = self.failures.is_outage()
            || (!patience.is_guess && own.is_some_and(|own| own.at_least() > limit));
        let is_suspected = own.is_some_and(|own| own.mean() > limit);
        let can_hand_over = hops == 1 && !self.is_asking_upstream(key);
        if !(is_clear || (is_suspected && can_hand_over)) {
            return Some(Fetcher::Home);
        }
        let is_probe =
            !self.is_asking_upstream(key) && cx.upstream_times.take_probe(cx.now, key, PROBE_EVERY);
        match (is_probe, is_clear) {
            (true, true) if can_hand_over => Some(Fetcher::Both),
            (true, _) => Some(Fetcher::Home),
            (false, _) => can_hand_over.then_some(Fetcher::Asker),
        }
    }
}

/// Whether the first hop alone takes more than the ring may add.
pub(super) fn is_hopeless(patience: Patience) -> bool {
    patience.hop == Some(Duration::ZERO)
}

/// What is left of `patience` after a further hop to `to`. `None` if that hop is too long.
pub(super) fn after_hop(cx: &Context, patience: Patience, to: Peer) -> Option<Patience> {
    let Some((left, distance)) = patience.hop.zip(cx.ring.distance(to.id)) else {
        return Some(patience);
    };
    let fetch = patience.fetch.map(|fetch| fetch.saturating_sub(distance));
    Some(Patience { fetch, hop: Some(left.checked_sub(distance)?), ..patience })
}
