//! Whether this node is ready for clients, and whether it can resolve.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::FutureExt;

use super::Driver;
use crate::app::admin::{NO_UPSTREAM, Resolving};
use crate::app::daemon::neighbours;
use crate::core::node::VitalSigns;
use crate::net::clock;
use crate::net::upstream::Watch;
use crate::util::time::Time;

/// After a health check has asked whether the node can resolve, its upstreams are watched for this long.
const WATCH_FOR: Duration = Duration::from_secs(120);
/// Name servers are not watched, so a node that recurses asks the root again after this long.
const CHECK_ROOT_EVERY: Duration = Duration::from_secs(10);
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
        (!can).then_some(NO_UPSTREAM)
    }

    pub(super) fn resolving(&mut self) -> Resolving {
        let now = clock::now();
        let is_recursing = self.sources.upstreams().recursion().is_some();
        let lasts = if is_recursing { CHECK_ROOT_EVERY } else { WATCH_FOR / 2 };
        let is_watched = self.asked_if_resolving.is_some_and(|at| now - at < lasts);
        if !is_watched {
            self.asked_if_resolving = Some(now);
        }
        match self.why_not_resolving() {
            Some(cause) => Resolving::No(cause),
            None if is_watched && self.did_respond.load(Relaxed) => Resolving::Yes,
            None => {
                let did_respond = Arc::clone(&self.did_respond);
                did_respond.store(false, Relaxed);
                let check = self.sources.check_upstreams();
                Resolving::Unknown(check.inspect(move |it| did_respond.store(*it, Relaxed)).boxed())
            }
        }
    }

    pub(super) fn upstream_watch(&self, now: Time) -> Watch {
        match self.asked_if_resolving {
            Some(at) if now - at < WATCH_FOR => Watch::Closely,
            _ if neighbours::has_leaf_without_upstream(&self.node) => Watch::Closely,
            _ => self.addresses.upstream_watch(&self.node),
        }
    }

    pub(super) fn show_vital_signs(&mut self, now: Time) {
        if self.addresses.are_in_use() {
            self.node.set_vital_signs(VitalSigns {
                is_ready: self.unfit(now).is_none()
                    && !self.vitals.was_unreachable_when_holding(now),
                reaches_upstream: self.sources.upstreams().can_resolve(),
                queries: self.shared.queries(),
            });
        }
    }
}
