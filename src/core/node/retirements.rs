//! Makes this node stop missing the peers that an operator has retired.

use std::collections::BTreeSet;

use super::Action;
use super::context::Context;
use crate::core::config::Retirement;
use crate::core::ring::Id;

/// A retirement waits this many seconds for the ring to drop its node. After that, the node has returned.
const GRACE_SECONDS: u64 = 15;
/// After this many seconds, its address may well be that of another node.
const LIFETIME_SECONDS: u64 = 86_400;

/// The retirements that have been dealt with. Each applies once, so a node that returns is missed again.
#[derive(Default)]
pub struct Retirements(BTreeSet<(Id, u64)>);

impl Retirements {
    pub fn tend(&mut self, cx: &mut Context, all: &[Retirement]) {
        self.0.retain(|done| all.iter().any(|it| (it.node.id, it.at) == *done));
        for Retirement { node, addr, at } in all {
            let age = (cx.unix_micros() / 1_000_000).saturating_sub(*at);
            let is_gone = cx.ring.contact(node.id).is_none();
            let is_due = (is_gone || age > GRACE_SECONDS) && self.0.insert((node.id, *at));
            if is_due && is_gone && age < LIFETIME_SECONDS {
                addr.inspect(|addr| cx.ring.forget_lost(*addr));
                cx.emit(Action::Retired(node.clone()));
            }
        }
    }
}
