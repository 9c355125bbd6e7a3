//! The task that changes a running node's settings, off the threads that answer queries. It rereads the node's
//! own on SIGHUP or `reload`, and follows `resolv.conf` and the ring's.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use tokio::signal::unix::Signal;
use tokio::sync::{mpsc, oneshot};
use tokio::task::spawn_blocking;
use tokio::time::sleep;
use tracing::error;

use super::resolv_conf::ResolvConf;
use super::ring_settings::{Change, RingFollower};
use super::zone_files;
use crate::app::admin::ReloadReply;
use crate::app::config::ring::Unusable;
use crate::app::config::{Config, read_zones};
use crate::core::config::RingSettings;
use crate::core::zones::Content;
use crate::net::clock;
use crate::net::data_dir::DataDir;
use crate::net::server::QueryLog;
use crate::net::upstream::{Rules, UpstreamAddr};
use crate::util::error::{Error, Result};
use crate::util::time::Time;

/// The number of zones passed to the node at a time, so that it can do other work between batches.
const ZONES_PER_STEP: usize = 256;
const POLL_EVERY: Duration = Duration::from_secs(1);
/// How often a node tries again those of the ring's settings that it could not use.
const RETRY_EVERY: Duration = Duration::from_secs(10);

/// Reads the flags, the environment and the configuration files in the same way as at start-up.
pub type Loader = fn() -> Result<Config>;

/// The settings that a node runs with, apart from those that need a restart.
#[derive(Clone)]
pub(super) struct InForce {
    pub config: Arc<Config>,
    pub unusable: Vec<Unusable>,
}

pub(super) enum Reloaded {
    Settings(InForce, Option<QueryLog>),
    /// The ring's settings have changed. The channel is to be closed once they are in force.
    RingSettings(InForce, Option<oneshot::Sender<()>>),
    /// The new upstreams after `resolv.conf` has changed.
    Upstreams(Vec<UpstreamAddr>),
    Zones(Vec<(PathBuf, Content)>),
    /// The reload has finished. Holds its error, if any, and the admin request to reply to, if any.
    Done(Option<String>, Option<ReloadReply>),
}

pub(super) struct Triggers {
    pub hangups: Signal,
    pub requests: mpsc::Receiver<ReloadReply>,
    pub changes: mpsc::Receiver<Change>,
}

pub(super) struct Reloader {
    load: Loader,
    in_force: InForce,
    ring: RingFollower,
    resolv_conf: ResolvConf,
    retry_at: Time,
    driver: mpsc::Sender<Reloaded>,
}

impl Reloader {
    pub fn new(
        load: Loader,
        config: Arc<Config>,
        ring: RingFollower,
        driver: mpsc::Sender<Reloaded>,
    ) -> Self {
        let resolv_conf = ResolvConf::new(&config, ring.trial.probes.clone());
        let in_force = InForce { config, unusable: Vec::new() };
        Self { load, in_force, ring, resolv_conf, retry_at: Time::ZERO, driver }
    }

    pub async fn run(mut self, Triggers { mut hangups, mut requests, mut changes }: Triggers) {
        self.ring.remember(&self.in_force.config.ring);
        loop {
            if self.in_force.config.ring != self.ring.wanted && clock::now() >= self.retry_at {
                self.follow_ring(None).await;
            }
            tokio::select! {
                Some(()) = hangups.recv() => self.reload(None).await,
                Some(reply) = requests.recv() => self.reload(Some(reply)).await,
                Some((wanted, done)) = changes.recv() => {
                    self.ring.wanted = wanted;
                    self.follow_ring(Some(done)).await;
                }
                () = sleep(POLL_EVERY) => {
                    if let Some(upstreams) = self.resolv_conf.poll().await {
                        _ = self.driver.send(Reloaded::Upstreams(upstreams)).await;
                    }
                }
            }
        }
    }

    fn rules(&self) -> Rules {
        Rules { upstreams: self.resolv_conf.in_use().into(), ..self.in_force.config.rules.clone() }
    }

    async fn take(&mut self, mut config: Config, unusable: Vec<Unusable>) -> InForce {
        let before = &self.in_force.config;
        if before.ring.contains_key("upstream") && !before.own.overrides("upstream") {
            self.resolv_conf.forget();
        }
        self.resolv_conf.vet(&mut config).await;
        self.ring.remember(&config.ring);
        self.in_force = InForce { config: Arc::new(config), unusable };
        self.in_force.clone()
    }

    async fn follow_ring(&mut self, done: Option<oneshot::Sender<()>>) {
        let config = &self.in_force.config;
        let chosen = self.ring.choose(config, (config, &self.rules())).await;
        self.retry_at = clock::now() + RETRY_EVERY;
        match chosen {
            Ok((config, unusable))
                if config.ring == self.in_force.config.ring
                    && unusable == self.in_force.unusable => {}
            Ok((config, unusable)) => {
                let in_force = self.take(config, unusable).await;
                _ = self.driver.send(Reloaded::RingSettings(in_force, done)).await;
            }
            Err(error) => error!("cannot take up the ring's settings: {error}"),
        }
    }

    async fn reload(&mut self, requester: Option<ReloadReply>) {
        let fault = self.read_again().await.unwrap_or_else(|error| {
            error!("{error}; nothing was reloaded");
            Some(error.to_string())
        });
        _ = self.driver.send(Reloaded::Done(fault, requester)).await;
    }

    /// If the settings are invalid, nothing is reloaded. If a zone file is invalid, that zone stays as it was,
    /// the rest is reloaded, and its fault is returned.
    async fn read_again(&mut self) -> Result<Option<String>> {
        let (load, data, ring) =
            (self.load, Arc::clone(&self.ring.data), self.in_force.config.ring.clone());
        let read = spawn_blocking(move || read(load, &ring, &data)).await;
        let Read { config, query_log, mut zones, fault } =
            read.map_err(|it| Error::Failed(it.to_string()))??;
        let (config, unusable) =
            self.ring.choose(&Arc::new(config), (&self.in_force.config, &self.rules())).await?;
        let in_force = self.take(config, unusable).await;
        _ = self.driver.send(Reloaded::Settings(in_force, query_log)).await;
        while !zones.is_empty() {
            let step = zones.split_off(zones.len().saturating_sub(ZONES_PER_STEP));
            _ = self.driver.send(Reloaded::Zones(step)).await;
        }
        Ok(fault)
    }
}

struct Read {
    config: Config,
    query_log: Option<QueryLog>,
    zones: Vec<(PathBuf, Content)>,
    /// What is wrong with the first bad zone file.
    fault: Option<String>,
}

fn read(load: Loader, ring: &RingSettings, data: &DataDir) -> Result<Read> {
    let (mut config, _) = load()?.with_usable(ring)?;
    config.require_upstream()?;
    for path in &config.zones {
        path.metadata().map_err(Error::file("read", path))?;
    }
    let query_log = config.open_query_log()?;
    let files = read_zones(&config.zones);
    let fault = files.iter().find_map(|file| file.parsed.as_ref().err()).map(ToString::to_string);
    Ok(Read { config, query_log, zones: zone_files::vet(files, data, false)?, fault })
}
