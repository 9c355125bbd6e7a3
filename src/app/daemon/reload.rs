//! Rereads the settings and the zone files on SIGHUP or `reload`, off the threads that answer
//! queries.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use tokio::signal::unix::Signal;
use tokio::sync::mpsc;
use tokio::task::spawn_blocking;
use tokio::time::sleep;
use tracing::error;

use super::resolv_conf::ResolvConf;
use super::zone_files;
use crate::app::admin::ReloadReply;
use crate::app::config::{Config, read_zones};
use crate::core::zones::Content;
use crate::net::data_dir::DataDir;
use crate::net::server::ServerSettings;
use crate::net::upstream::UpstreamAddr;
use crate::util::error::{Error, Result};

/// The number of zones passed to the node at a time, so that it can do other work between batches.
const ZONES_PER_STEP: usize = 256;
const POLL_EVERY: Duration = Duration::from_secs(1);

/// Reads the flags, the environment and the configuration files in the same way as at start-up.
pub type Loader = fn() -> Result<Config>;

pub(super) enum Reloaded {
    Settings(Box<Config>, Box<ServerSettings>),
    /// The new upstreams after `resolv.conf` has changed.
    Upstreams(Vec<UpstreamAddr>),
    Zones(Vec<(PathBuf, Content)>),
    /// The reload has finished. Holds its error, if any, and the admin request to reply to, if any.
    Done(Option<String>, Option<ReloadReply>),
}

/// Handles reload requests and polls `resolv.conf`. If the settings are invalid, nothing is
/// reloaded. If a zone file is invalid, that zone stays as it was and the rest is reloaded.
pub(super) async fn serve(
    mut hangups: Signal,
    mut requests: mpsc::Receiver<ReloadReply>,
    load: Loader,
    data: Arc<DataDir>,
    mut resolv_conf: ResolvConf,
    driver: mpsc::Sender<Reloaded>,
) {
    loop {
        let requester = tokio::select! {
            Some(()) = hangups.recv() => None,
            Some(reply) = requests.recv() => Some(reply),
            () = sleep(POLL_EVERY) => {
                if let Some(upstreams) = resolv_conf.poll().await {
                    _ = driver.send(Reloaded::Upstreams(upstreams)).await;
                }
                continue;
            }
        };
        let data = Arc::clone(&data);
        let Ok(read) = spawn_blocking(move || read(load, &data)).await else { continue };
        let fault = match read {
            Ok(Read { mut config, settings, mut zones, fault }) => {
                resolv_conf.vet(&mut config).await;
                _ = driver.send(Reloaded::Settings(Box::new(config), Box::new(settings))).await;
                while !zones.is_empty() {
                    let step = zones.split_off(zones.len().saturating_sub(ZONES_PER_STEP));
                    _ = driver.send(Reloaded::Zones(step)).await;
                }
                fault
            }
            Err(error) => {
                error!("{error}; nothing was reloaded");
                Some(error.to_string())
            }
        };
        _ = driver.send(Reloaded::Done(fault, requester)).await;
    }
}

struct Read {
    config: Config,
    settings: ServerSettings,
    zones: Vec<(PathBuf, Content)>,
    /// What is wrong with the first bad zone file.
    fault: Option<String>,
}

fn read(load: Loader, data: &DataDir) -> Result<Read> {
    let config = load()?;
    for path in &config.zones {
        path.metadata().map_err(Error::file("read", path))?;
    }
    let settings = config.server_settings()?;
    let files = read_zones(&config.zones);
    let fault = files.iter().find_map(|file| file.parsed.as_ref().err()).map(ToString::to_string);
    Ok(Read { config, settings, zones: zone_files::vet(files, data, false)?, fault })
}
