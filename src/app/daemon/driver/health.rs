//! Whether this node is ready for clients, and whether it can resolve.

use std::time::Duration;

use super::Driver;
use crate::app::daemon::neighbours;
use crate::core::node::VitalSigns;
use crate::net::clock;
use crate::net::upstream::Watch;
use crate::util::time::Time;

/// After a health check has asked whether the node can resolve, its upstreams are watched for this long.
const WATCH_FOR: Duration = Duration::from_secs(120);
const UNREACHABLE: &str = "its DNS ports cannot be reached";

impl Driver {
    /// Returns the reason why the node is not ready for clients, or `None` if it is ready.
    pub(super) fn unready(&self) -> Option<&'static str> {
        match self.stopping {
            Some(_) => Some("the node is shutting down"),
            None if self.is_drained() => Some("the node is drained"),
            None => self.unfit(clock::now()),
        }
    }

    pub(super) fn is_drained(&self) -> bool {
        self.node.policy().is_drained(self.node.ring().me().id)
    }

    fn unfit(&self, now: Time) -> Option<&'static str> {
        if self.vitals.is_unreachable() {
            return Some(UNREACHABLE);
        }
        (!self.upkeep.readiness.is_ready(now))
            .then_some("the node has yet to catch up with its ring")
    }

    /// Returns the reason why a client could not get a name that no node has cached.
    pub(super) fn why_not_resolving(&self) -> Option<&'static str> {
        if self.vitals.is_unreachable() {
            return Some(UNREACHABLE);
        }
        let can =
            self.sources.upstreams().can_resolve() || neighbours::has_resolving_leaf(&self.node);
        (!can).then_some("neither this node nor any peer reaches an upstream")
    }

    pub(super) fn upstream_watch(&self, now: Time) -> Watch {
        match self.asked_if_resolving {
            Some(at) if now - at < WATCH_FOR => Watch::Closely,
            _ => self.addresses.upstream_watch(&self.node),
        }
    }

    pub(super) fn show_vital_signs(&mut self, now: Time) {
        if self.addresses.are_in_use() {
            self.node.set_vital_signs(VitalSigns {
                is_ready: self.unfit(now).is_none(),
                reaches_upstream: self.sources.upstreams().can_resolve(),
                queries: self.shared.queries(),
            });
        }
    }
}
