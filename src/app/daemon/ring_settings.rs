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
use crate::dns::Name;
use crate::net::clock;
use crate::net::data_dir::DataDir;
use crate::net::server::Shared;
use crate::net::upstream::{Findings, Rules, ServerFinding, Trial};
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

/// The rules that `next` would give. A node that stays with `resolv.conf` stays with the servers that it has
/// picked from there.
fn rules_after(next: &Config, (now, rules): (&Config, &Rules)) -> Rules {
    let stays = next.resolv_conf.is_some() && now.resolv_conf.is_some();
    let upstreams = if stays { &rules.upstreams } else { &next.rules.upstreams };
    Rules { upstreams: upstreams.clone(), ..next.rules.clone() }
}

impl RingFollower {
    /// The configuration to go on with. `base` has the node's own settings, and those of the ring that it
    /// uses now. It differs from the one in force `now` after a reload, which fails if it would give up an own
    /// setting for one of the ring's that does not work here.
    pub async fn choose(
        &self,
        base: &Arc<Config>,
        now: (&Config, &Rules),
    ) -> Result<(Config, Vec<Unusable>)> {
        let (next, mut unusable) = with_usable(base, self.wanted.clone()).await?;
        let (new, changed) = (rules_after(&next, now), changed_slots(&base.ring, &next.ring));
        let mut ring = next.ring.clone();
        for (slots, are_forwards) in [(&VITAL[..], false), (&["forward"], true)] {
            let name = |slot: &&str| {
                let setting = next.ring.get(*slot).or(base.ring.get(*slot))?;
                let is_forced = next.ring.get(*slot).is_some_and(|it| it.is_forced);
                (!is_forced && !base.own.overrides(&setting.name)).then_some(&setting.name)
            };
            let is_changed =
                |name: &&String| changed.iter().any(|it| it == RingSetting::slot_of(name));
            let untried = Vec::from_iter(slots.iter().filter_map(name).filter(is_changed));
            let given_up = slots.iter().filter_map(name).find(|it| now.0.own.overrides(it));
            let harm = match are_forwards {
                _ if untried.is_empty() && given_up.is_none() => None,
                true => self.harm_to_forwarded(&new, now.1).await,
                false => self.harm_to_others(&new, now.1).await,
            };
            let Some(cause) = harm else { continue };
            if let Some(name) = given_up {
                return Err(Error::Failed(format!(
                    "this node needs its own {name}, since it cannot use the ring's: {cause}"
                )));
            }
            for name in untried {
                copy_slot(&mut ring, &base.ring, RingSetting::slot_of(name));
                unusable.push(Unusable { name: name.clone(), cause: cause.clone() });
            }
        }
        Ok((if ring == next.ring { next } else { with_usable(base, ring).await?.0 }, unusable))
    }

    /// Why the names outside forward rules would stop resolving, unless they do not resolve now either.
    async fn harm_to_others(&self, new: &Rules, now: &Rules) -> Option<String> {
        let [new, now] = [new, now].map(|it| Rules { forwards: Default::default(), ..it.clone() });
        let cause = self.trial.run(new, Some(now.clone())).await.resolves?.err()?;
        self.trial.run(now, None).await.resolves?.ok().map(|()| cause)
    }

    /// The same for a suffix whose servers would all be replaced.
    async fn harm_to_forwarded(&self, new: &Rules, now: &Rules) -> Option<String> {
        let is_replaced = |suffix: &Name| {
            let both = new.forwards.get(suffix).zip(now.forwards.get(suffix));
            both.is_some_and(|(new, old)| new.iter().all(|it| !old.contains(it)))
        };
        let try_replaced = async |rules: &Rules| {
            let mut rules =
                Rules { upstreams: Vec::new(), recursion: None, anchors: None, ..rules.clone() };
            rules.forwards.retain(|suffix, _| is_replaced(suffix));
            self.trial.run(rules, None).await.servers
        };
        let answers = |servers: &[ServerFinding], suffix: &Option<String>| {
            servers.iter().any(|it| it.suffix == *suffix && it.fault.is_none())
        };
        let tried = try_replaced(new).await;
        let dead = Vec::from_iter(tried.iter().filter(|it| !answers(&tried, &it.suffix)));
        let former = if dead.is_empty() { return None } else { try_replaced(now).await };
        let ServerFinding { server, fault, .. } =
            dead.into_iter().find(|it| answers(&former, &it.suffix))?;
        Some(format!("{server} does not answer: {}", fault.as_ref()?))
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
    let built = spawn_blocking(build).await.map_err(|it| it.to_string());
    let (next, unusable) = match built.and_then(|it| it.map_err(|error| error.to_string())) {
        Ok(built) => built,
        Err(cause) => return TrialReport { findings: Findings::not_tried(cause), ..report },
    };

    report.unusable = unusable;
    report.warnings =
        next.warnings.iter().filter(|it| !config.warnings.contains(it)).cloned().collect();
    if next.access != config.access {
        let clients = shared.recent_clients.list(clock::now()).into_iter();
        (report.admitted, report.shut_out) =
            clients.filter(|it| config.access.allows(*it)).partition(|it| next.access.allows(*it));
        report.lacks_clients = !shared.recent_clients.is_complete(clock::now());
    }
    report.findings = trial.run(rules_after(&next, (&config, &rules)), Some(rules)).await;
    // It is usual for resolv.conf to name a server that is of no use, such as this node.
    report.findings.servers.retain(|it| it.suffix.is_some() || next.resolv_conf.is_none());
    report
}
