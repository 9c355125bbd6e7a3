//! Follows the ring's settings: works out which of them this node can use, and keeps what worked for the rest.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{mpsc, oneshot};
use tokio::task::spawn_blocking;
use tokio::time::timeout;
use tracing::warn;

use crate::app::admin::TrialReport;
use crate::app::config::Config;
use crate::app::config::ring::{Unusable, changed_slots, copy_slot};
use crate::core::config::{RingSetting, RingSettings};
use crate::net::clock;
use crate::net::data_dir::DataDir;
use crate::net::server::Shared;
use crate::net::upstream::{Rules, Trial};
use crate::util::error::{Error, Result};

/// The settings on which it depends whether any public name resolves.
const VITAL: [&str; 8] = [
    "upstream",
    "bootstrap",
    "upstream-ca",
    "root-hints",
    "name-server-port",
    "allow-loopback-servers",
    "dnssec",
    "trust-anchor",
];
/// The rest of the policy waits this long at most for its settings. That is longer than a writer waits, so
/// no change is confirmed too early.
const TAKE_UP_WITHIN: Duration = Duration::from_secs(10);

/// New settings, and a channel that is closed once they are in force.
pub(super) type Change = (RingSettings, oneshot::Sender<()>);

pub(super) async fn put_into_force(changes: mpsc::Sender<Change>, settings: RingSettings) {
    let (done, ended) = oneshot::channel();
    if changes.send((settings, done)).await.is_ok() {
        _ = timeout(TAKE_UP_WITHIN, ended).await;
    }
}

/// The configuration to start with. A node that was keeping former settings goes on with those until it has
/// tried the `stored` ones again.
pub(super) fn at_start(own: &Config, stored: &RingSettings, data: &DataDir) -> Result<Config> {
    let (mut config, _) = own.with_usable(data.kept_settings().as_ref().unwrap_or(stored))?;
    config.require_upstream()?;
    Ok(config)
}

pub(super) struct RingFollower {
    /// What the ring has.
    pub wanted: RingSettings,
    pub trial: Trial,
    pub data: Arc<DataDir>,
}

async fn with_usable(base: &Arc<Config>, ring: RingSettings) -> Result<(Config, Vec<Unusable>)> {
    let base = Arc::clone(base);
    let built = spawn_blocking(move || base.with_usable(&ring)).await;
    built.map_err(|cause| Error::Failed(cause.to_string()))?
}

impl RingFollower {
    /// The configuration to go on with. `base` has the node's own settings, and those of the ring that it
    /// uses now. `rules` are the ones in force.
    pub async fn choose(
        &self,
        base: &Arc<Config>,
        rules: Rules,
    ) -> Result<(Config, Vec<Unusable>)> {
        let (next, mut unusable) = with_usable(base, self.wanted.clone()).await?;
        let is_untried = |it: &&RingSetting| !it.is_forced && !base.own.overrides(&it.name);
        let changed = changed_slots(&base.ring, &next.ring);
        let vital = changed.iter().filter(|slot| VITAL.contains(&slot.as_str()));
        let untried =
            Vec::from_iter(vital.filter_map(|slot| next.ring.get(slot)).filter(is_untried));
        if untried.is_empty() {
            return Ok((next, unusable));
        }
        let Some(cause) = self.harm_of(&next.rules, rules).await else {
            return Ok((next, unusable));
        };
        let mut ring = next.ring.clone();
        for RingSetting { name, .. } in untried {
            copy_slot(&mut ring, &base.ring, RingSetting::slot_of(name));
            unusable.push(Unusable { name: name.clone(), cause: cause.clone() });
        }
        Ok((with_usable(base, ring).await?.0, unusable))
    }

    /// Why names would stop resolving under the `new` rules, unless they do not resolve now either.
    async fn harm_of(&self, new: &Rules, now: Rules) -> Option<String> {
        let without_forwards = |rules: Rules| Rules { forwards: Default::default(), ..rules };
        let (new, now) = (without_forwards(new.clone()), without_forwards(now));
        let cause = self.trial.run(new, Some(now.clone())).await.resolves?.err()?;
        self.trial.run(now, None).await.resolves?.ok().map(|()| cause)
    }

    /// Notes on disk whether the node is keeping former settings, so that it still does after a restart.
    pub fn remember(&self, in_force: &RingSettings) {
        let (data, kept) =
            (Arc::clone(&self.data), (*in_force != self.wanted).then(|| in_force.clone()));
        spawn_blocking(move || {
            data.save_kept_settings(kept.as_ref()).inspect_err(|error| warn!("{error}"))
        });
    }
}

/// What would come of a change here, without making it. Settings that this node overrides are tried all the
/// same, since every node may override them for now. `rules` are the ones in force.
pub(super) async fn rehearse(
    (config, rules): (Arc<Config>, Rules),
    (stored, wanted): (RingSettings, RingSettings),
    trial: Trial,
    shared: Arc<Shared>,
) -> TrialReport {
    let slots = changed_slots(&stored, &wanted);
    let names =
        slots.iter().filter_map(|slot| wanted.get(slot).or(stored.get(slot))).map(|it| &it.name);
    let own = config.own.own.iter().filter(|own| names.clone().any(|name| own.outranks(name)));
    let mut report = TrialReport {
        name: shared.name.to_string(),
        overrides: own.map(|own| (own.name.clone(), own.source)).collect(),
        ..TrialReport::default()
    };
    let mut ring = config.ring.clone();
    slots.iter().for_each(|slot| copy_slot(&mut ring, &wanted, slot));
    let base = Arc::clone(&config);
    let build = move || {
        let (next, unusable) = base.with_usable(&ring)?;
        Ok::<_, Error>((base.with_ring_winning(&next.ring, &slots).unwrap_or(next), unusable))
    };
    let Ok(Ok((next, unusable))) = spawn_blocking(build).await else { return report };

    report.unusable = unusable;
    report.warnings =
        next.warnings.iter().filter(|it| !config.warnings.contains(it)).cloned().collect();
    if next.access != config.access {
        let clients = shared.recent_clients.list(clock::now()).into_iter();
        (report.admitted, report.shut_out) =
            clients.filter(|it| config.access.allows(*it)).partition(|it| next.access.allows(*it));
    }
    let mut new = next.rules;
    if next.resolv_conf.is_some() && config.resolv_conf.is_some() {
        new.upstreams.clone_from(&rules.upstreams);
    }
    report.findings = trial.run(new, Some(rules)).await;
    // It is usual for resolv.conf to name a server that is of no use, such as this node.
    report.findings.servers.retain(|it| it.suffix.is_some() || next.resolv_conf.is_none());
    report
}
