//! Periodic work that depends on own records, run a few times a second: checking readiness, sending
//! NOTIFY, and warning about conflicts with forward rules.

use std::sync::Arc;
use std::time::Duration;

use tokio::task::spawn_blocking;
use tracing::{info, warn};

use super::clocks::ClockWatch;
use super::membership::Seeds;
use super::neighbours;
use super::readiness::Readiness;
use crate::app::config::Config;
use crate::core::node::Node;
use crate::core::wire::Profile;
use crate::core::zones::OwnRecords;
use crate::net::data_dir::DataDir;
use crate::net::notify::{Notifier, Target};
use crate::net::upstream::Upstreams;
use crate::util::time::Time;

const EVERY: Duration = Duration::from_millis(250);

pub(super) struct DaemonUpkeep {
    pub readiness: Readiness,
    pub seeds: Seeds,
    pub notifier: Notifier,
    clocks: ClockWatch,
    settings: Profile,
    can_resolve: bool,
    /// The ring has a key that may transfer zones.
    has_transfer_key: bool,
    /// The conflicts between own zones and forward rules that have already been logged.
    conflicts: Vec<String>,
    data: Arc<DataDir>,
    last: Time,
}

impl DaemonUpkeep {
    pub fn new(
        now: Time,
        config: &Config,
        own_records: &OwnRecords,
        has_lost_records: bool,
        data: Arc<DataDir>,
    ) -> Self {
        let joins = config.cluster.as_ref().is_some_and(|cluster| cluster.has_other_seeds());
        // The first node of a ring has no `--join`, and knows its peers only from an earlier run.
        let has_ring = joins || (config.cluster.is_some() && !data.peers().is_empty());
        let must_catch_up = match data.has_caught_up() {
            Some(true) => has_ring && has_lost_records,
            Some(false) => has_ring,
            None => joins || (has_ring && has_lost_records),
        };
        let sources = config.listen.iter().map(|addr| addr.ip()).collect();
        Self {
            readiness: Readiness::new(now, must_catch_up),
            notifier: Notifier::new(
                own_records.catalog().clone(),
                config.notified(false).into(),
                sources,
            ),
            seeds: Seeds::default(),
            clocks: ClockWatch::new(&data),
            settings: config.profile(),
            can_resolve: true,
            has_transfer_key: false,
            conflicts: Vec::new(),
            data,
            last: Time::ZERO,
        }
    }

    pub fn reconfigure(&mut self, config: &Config, node: &mut Node) {
        self.notifier.targets = config.notified(self.has_transfer_key).into();
        self.settings = config.profile();
        self.settings.insert("notify".into(), config.spell_notified(self.has_transfer_key));
        self.show_profile(node);
    }

    /// Call it for each new policy.
    pub fn follow_keys(&mut self, config: &Config, node: &mut Node) {
        let has_key = node.policy().credentials.keys.iter().any(|key| key.scope.may_transfer);
        if std::mem::replace(&mut self.has_transfer_key, has_key) != has_key {
            self.reconfigure(config, node);
        }
    }

    /// A warning if `notify` names secondaries that are not told.
    pub fn idle_notify(&self, config: &Config) -> Option<String> {
        let is_named = config.notify.iter().any(|it| *it != Target::NameServers);
        let cause = "no NOTIFY is sent, since no key may transfer zones; `beehive key create NAME --read-only` makes one";
        (is_named && self.notifier.targets.is_empty()).then(|| cause.into())
    }

    pub fn show_profile(&self, node: &mut Node) {
        node.set_profile(neighbours::profile(
            self.settings.clone(),
            self.readiness.is_waiting(),
            self.can_resolve,
        ));
    }

    /// Matching another new node proves nothing, since it may lack the records too. So unless a
    /// leaf is established, a match counts only once all seeds have joined or the wait has timed
    /// out.
    fn has_caught_up(&mut self, now: Time, node: &mut Node) -> bool {
        let credible = neighbours::has_established_leaf(node)
            || self.seeds.have_all_joined(node.ring())
            || self.readiness.is_ready(now);
        node.check_caught_up(now)
            && node.is_policy_current()
            && credible
            && self.readiness.matched(now)
    }

    pub fn tend(&mut self, now: Time, node: &mut Node, upstreams: &Arc<Upstreams>) {
        if now - self.last < EVERY {
            return;
        }
        self.last = now;
        self.clocks.log_changes(node);
        self.clocks.save_changes(node, &self.data);
        if self.readiness.is_waiting() && self.has_caught_up(now, node) {
            self.show_profile(node);
            info!("caught up with the ring's own records");
            let data = Arc::clone(&self.data);
            spawn_blocking(move || data.note_caught_up().inspect_err(|error| warn!("{error}")));
        }
        if std::mem::replace(&mut self.can_resolve, upstreams.can_resolve()) != self.can_resolve {
            self.show_profile(node);
        }
        self.notifier.tend(upstreams);

        let conflicts = node.catalog().read().conflicts(upstreams.scopes());
        let new = conflicts.iter().filter(|conflict| !self.conflicts.contains(conflict));
        new.for_each(|conflict| warn!("{conflict}"));
        self.conflicts = conflicts;
    }
}
