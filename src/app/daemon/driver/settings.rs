//! Putting changed settings into force, and reporting on them.

use std::sync::Arc;

use tracing::{info, warn};

use super::Driver;
use crate::app::admin::{Concern, NodeSettings, Status, TrialReport};
use crate::app::config::ring::changed_slots;
use crate::app::daemon::reload::{InForce, Reloaded};
use crate::app::daemon::ring_settings::rehearse;
use crate::app::daemon::saved_cache::SavedCache;
use crate::app::daemon::zone_files::Offers;
use crate::core::config::RingSettings;
use crate::net::server::{QueryLog, ServerSettings};
use crate::net::upstream::Rules;

impl Driver {
    pub(super) fn on_reload(
        &mut self,
        reloaded: Reloaded,
        offers: &mut Offers,
        cache: &mut SavedCache,
    ) {
        match reloaded {
            Reloaded::Settings(in_force, query_log) => {
                let config = &in_force.config;
                for setting in config.awaiting_restart(&self.config) {
                    let note = format!("a change of {setting} takes effect only at a restart");
                    warn!("{note}");
                    self.reload_notes.push(note);
                }
                config.warnings.iter().for_each(|warning| warn!("{warning}"));
                self.reload_notes
                    .extend(in_force.unusable.iter().map(|it| it.describe("this node")));
                if let Some((cluster, membership)) =
                    config.cluster.as_ref().zip(self.membership.as_ref())
                    && let Err(cause) = membership.transport.set_secrets(&cluster.secrets)
                {
                    warn!("cannot use the ring's new secrets: {cause}");
                }
                self.ring_name = config.ring_name().or(self.ring_name.take());
                self.policy.reconfigure(config.feeds.clone());
                self.enforce(in_force, query_log, cache);
                info!("reloaded the settings");
            }
            Reloaded::RingSettings(in_force, _done) => {
                let (before, config) = (&self.in_force.config, &in_force.config);
                let warnings = config.warnings.iter().filter(|it| !before.warnings.contains(it));
                warnings.for_each(|warning| warn!("{warning}"));
                let changed = changed_slots(&before.ring, &config.ring);
                if !changed.is_empty() {
                    info!("the ring's settings have changed: {}", changed.join(", "));
                }
                if config.feeds != before.feeds {
                    self.policy.reconfigure(config.feeds.clone());
                }
                let query_log = self.shared.settings.load().query_log.clone();
                self.enforce(in_force, query_log, cache);
            }
            Reloaded::Upstreams(upstreams) => {
                let rules = Rules { upstreams, ..self.sources.rules().clone() };
                cache.set_rules(&rules, true);
                let settings = ServerSettings::clone(&self.shared.settings.load());
                self.sources.apply(&mut self.node, &self.shared, rules, settings);
            }
            Reloaded::Done(fault, requester) => {
                self.reload_error.clone_from(&fault);
                let notes = std::mem::take(&mut self.reload_notes);
                _ = requester.map(|reply| reply.send(fault.map_or(Ok(notes), Err)));
            }
            Reloaded::Zones(zones) => self.reload_notes.extend(offers.load(&mut self.node, zones)),
        }
    }

    fn enforce(&mut self, in_force: InForce, query_log: Option<QueryLog>, cache: &mut SavedCache) {
        let InForce { config, unusable } = &in_force;
        let new = unusable.iter().filter(|it| !self.in_force.unusable.contains(it));
        new.for_each(|it| warn!("{}", it.describe("this node")));
        let recent = self.shared.settings.load().recent.clone();
        let mut settings = config.server_settings(query_log, recent);
        // TLS and HTTPS listeners stay open until a restart, so keep the old certificate if the new
        // settings have none.
        settings.identity =
            settings.identity.or_else(|| self.shared.settings.load().identity.clone());
        self.node.reconfigure(&config.node);
        self.node.set_time_zones(config.time_zones());
        self.sources.reconfigure(config);
        self.upkeep.reconfigure(config, &mut self.node);
        cache.set_rules(&config.rules, config.resolv_conf.is_some());
        self.sources.apply(&mut self.node, &self.shared, config.rules.clone(), settings);
        self.history.set_retention(config.retention);
        self.in_force = in_force;
    }

    pub(super) fn add_settings_to_status(&self, status: &mut Status) {
        let InForce { config, unusable } = &self.in_force;
        status.warn(Concern::RingSetting, unusable.iter().map(|it| it.describe(&self.shared.name)));
        status.warn(Concern::RingSetting, self.upkeep.idle_notify(config));
        let has_none = config.resolv_conf.is_some() && self.sources.rules().upstreams.is_empty();
        let none = || {
            format!(
                "{} has no upstream: neither the ring's settings nor resolv.conf name one",
                self.shared.name
            )
        };
        status.warn(Concern::Upstream, has_none.then(none));
    }

    pub(super) fn own_settings(&self) -> NodeSettings {
        NodeSettings {
            name: self.shared.name.to_string(),
            own: self.in_force.config.own.own_with_texts(),
            unusable: self.in_force.unusable.clone(),
            credentials: self.node.policy().credentials.print(),
        }
    }

    pub(super) fn try_settings(
        &self,
        wanted: RingSettings,
    ) -> impl Future<Output = TrialReport> + use<> {
        let now = (Arc::clone(&self.in_force.config), self.sources.rules().clone());
        let change = (self.node.policy().settings.clone(), wanted);
        rehearse(now, change, self.sources.trial(), Arc::clone(&self.shared))
    }
}
