//! Legacy DNS: the upstream resolvers, ranked by health, and the race between them for one answer.
//!
//! This folder opens sockets and reads the clock. It caches nothing: the node sees to it that each
//! question is fetched once, and bounds how many are under way.

mod address;
mod datagram;
mod dial;
mod health;
mod https;
mod probe;
mod rules;
mod stream;
mod upstream;

use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::time::{Instant, sleep_until, timeout};

pub use self::address::{UpstreamAddr, system_upstreams};
pub use self::health::UpstreamStatus;
pub use self::probe::Probes;
pub use self::rules::{Forward, Legacy, Rules, parse_suffix};
use self::upstream::{Fault, Upstream};
use crate::dns::{Fetched, Key};
use crate::node::Failure;

/// Leaves the node time to tell its clients before they give up.
const DEADLINE: Duration = Duration::from_millis(3_500);
/// How long an upstream has to itself before the next is asked too,
const HEAD_START: Duration = Duration::from_millis(400);
/// less if need be for all of them to be asked within this time.
const ALL_ASKED_WITHIN: Duration = Duration::from_millis(800);

/// Upstreams that can stand in for each other.
struct Pool(Vec<Arc<Upstream>>);

impl Pool {
    /// With each `turn`, the next in rank goes first.
    async fn resolve(&self, key: &Key, turn: usize) -> Result<Fetched, Failure> {
        let mut ranked = self.ranked();
        let first = turn.checked_rem(ranked.len()).unwrap_or(0);
        ranked.rotate_left(first);
        let (winner, faults) = match ranked[..] {
            // There is no race to run, and most fetches go this way.
            [only] => match timeout(DEADLINE, only.ask(key)).await {
                Ok(Ok(fetched)) => return Ok(fetched),
                failed => (None, vec![failed.ok().and_then(Result::err)]),
            },
            _ => race(&ranked, key).await,
        };
        let faults = faults.into_iter().map(|fault| fault.unwrap_or(Fault::Silence));
        let losers = winner.as_ref().map_or(usize::MAX, |(place, _)| *place);
        let mut failure = Failure::Loop;
        for (upstream, fault) in ranked.iter().zip(faults).take(losers) {
            upstream.blame(&fault, winner.is_some());
            if !matches!(failure, Failure::Upstream(Some(_))) {
                failure = fault.failure();
            }
        }
        winner.map(|(_, fetched)| fetched).ok_or(failure)
    }

    /// Healthy before failing and quick before slow, else as the operator listed them.
    fn ranked(&self) -> Vec<&Arc<Upstream>> {
        let ranks = self.0.iter().filter_map(|upstream| Some((upstream.rank()?, upstream)));
        let mut ranks: Vec<_> = ranks.collect();
        ranks.sort_by_key(|(rank, _)| *rank);
        ranks.into_iter().map(|(_, upstream)| upstream).collect()
    }
}

/// Asks the best upstream, then the next whenever one fails or takes too long. A slow one is still
/// listened to. Returns the winner with its place, and what each of those asked has done wrong.
async fn race(
    ranked: &[&Arc<Upstream>],
    key: &Key,
) -> (Option<(usize, Fetched)>, Vec<Option<Fault>>) {
    let head_start = HEAD_START.min(ALL_ASKED_WITHIN / ranked.len().max(1) as u32);
    let deadline = Instant::now() + DEADLINE;
    let (mut faults, mut attempts) = (Vec::with_capacity(ranked.len()), FuturesUnordered::new());
    loop {
        if let Some(upstream) = ranked.get(faults.len()) {
            let place = faults.len();
            attempts.push(async move { (place, upstream.ask(key).await) });
            faults.push(None);
        }
        let next_at =
            if faults.len() < ranked.len() { Instant::now() + head_start } else { deadline };
        tokio::select! {
            biased;
            attempt = attempts.next() => match attempt {
                Some((place, Ok(fetched))) => return (Some((place, fetched)), faults),
                Some((place, Err(fault))) => faults[place] = Some(fault),
                None => return (None, faults),
            },
            () = sleep_until(next_at) => if next_at >= deadline {
                return (None, faults);
            },
        }
    }
}
