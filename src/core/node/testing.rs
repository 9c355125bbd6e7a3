//! Fixtures that let unit tests run one part of a node without a whole node.

use std::time::Duration;

use super::cache::Cache;
use super::context::Context;
use super::near_seam::NearSeam;
use super::{Action, Settings};
use crate::core::replication::{Level, Stamp, Version};
use crate::core::ring::{Id, Output, Peer, RingMessage};
use crate::core::wire::{Lease, Message, Replica};
use crate::core::zones::SharedPurges;
use crate::dns::testing::{answer, key};
use crate::dns::{Fetched, Key, Type};
use crate::util::time::Time;

pub struct NoNear;

impl NearSeam for NoNear {}

pub fn host() -> Key {
    key("host.example", Type::A)
}

/// Peer 0 is the home of [`host`], and those with higher numbers are ever further from it.
pub fn peer(number: u8) -> Peer {
    let id = Id(Id::of(&host()).0.wrapping_add(u128::from(number) << 100));
    Peer { id, addr: ([192, 0, 2, number], 5_301).into(), run: 1 }
}

/// Builds the context of peer `me` in a ring with `others`, which answer only their first ping.
pub fn context(me: u8, others: &[u8]) -> Context {
    let mut cx = Context::new(peer(me), Settings::default(), 1, Time::ZERO, 1 << 50);
    for other in others.iter().copied().map(peer) {
        cx.ring.handle(cx.now, other, RingMessage::Peers(vec![other]));
        while let Some(output) = cx.ring.poll() {
            if let Output::Send(_, RingMessage::Ping { sent, .. }) = output {
                cx.ring.handle(cx.now, other, RingMessage::Pong { sent, leaves: None });
            }
        }
    }
    assert_eq!(cx.ring.contacts().count(), others.len());
    cx
}

pub fn cache(cx: &Context) -> Cache {
    Cache::new(&cx.settings, SharedPurges::default())
}

pub fn fetched(last_byte: u8, ttl: u32) -> Fetched {
    Fetched::new(answer(&host(), last_byte), ttl)
}

/// A copy of [`host`] that lives for a minute, and whose address ends in its version.
pub fn replica(version: u8) -> Replica {
    let stamp = Stamp { version: Version(version.into()), revision: Version(version.into()) };
    let expires = Time::ZERO + Duration::from_secs(60);
    let lease = Lease {
        stamp,
        purged: Version(0),
        level: Level::HOME,
        expires,
        lifetime: 60,
        score: 0.0,
        provenance: None,
        demand: 0.0,
        is_doubted: false,
    };
    Replica { answer: answer(&host(), version), lease }
}

pub fn actions(cx: &mut Context) -> Vec<Action> {
    std::iter::from_fn(|| cx.poll()).collect()
}

/// The messages among the actions, each with the number of the peer that it goes to.
pub fn sent(cx: &mut Context) -> Vec<(u8, Message)> {
    let message = |action| match action {
        Action::Send { to, envelope } => {
            Some(((0..=u8::MAX).find(|number| peer(*number).addr == to)?, envelope.message))
        }
        _ => None,
    };
    actions(cx).into_iter().filter_map(message).collect()
}
