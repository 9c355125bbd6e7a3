//! SIGHUP and `reload`: reading the settings and the zone files again, away from the threads that answer.

use std::path::PathBuf;
use std::sync::Arc;

use tokio::signal::unix::Signal;
use tokio::sync::mpsc;
use tokio::task::spawn_blocking;
use tracing::error;

use super::zone_files;
use crate::admin::ReloadReply;
use crate::config::{Config, read_zones};
use crate::error::{Error, Result};
use crate::server::Policy;
use crate::storage::DataDir;
use crate::zones::Content;

/// Zones given to the node at a time, so that it goes on with its other work in between.
const ZONES_PER_STEP: usize = 256;

/// Reads the flags, the environment and the files as at the start.
pub type Loader = fn() -> Result<Config>;

pub(super) enum Reloaded {
    Settings(Box<Config>, Box<Policy>),
    Zones(Vec<(PathBuf, Content)>),
    /// With what was wrong, if anything.
    Done(Option<String>, Option<ReloadReply>),
}

/// Bad settings change nothing. A bad zone file keeps only its own zone as it was.
pub(super) async fn serve(
    mut hangups: Signal,
    mut requests: mpsc::Receiver<ReloadReply>,
    load: Loader,
    data: Arc<DataDir>,
    driver: mpsc::Sender<Reloaded>,
) {
    loop {
        let requester = tokio::select! {
            Some(()) = hangups.recv() => None,
            Some(reply) = requests.recv() => Some(reply),
            else => return,
        };
        let (data, steps) = (Arc::clone(&data), driver.clone());
        let reload = move || -> Result<Option<String>> {
            let config = load()?;
            for path in &config.zones {
                path.metadata().map_err(Error::file("read", path))?;
            }
            let (policy, files) = (config.policy()?, read_zones(&config.zones));
            let fault =
                files.iter().find_map(|file| file.parsed.as_ref().err()).map(ToString::to_string);
            let mut zones = zone_files::vet(files, &data, false)?;
            _ = steps.blocking_send(Reloaded::Settings(Box::new(config), Box::new(policy)));
            while !zones.is_empty() {
                _ = steps.blocking_send(Reloaded::Zones(
                    zones.split_off(zones.len().saturating_sub(ZONES_PER_STEP)),
                ));
            }
            Ok(fault)
        };
        let Ok(outcome) = spawn_blocking(reload).await else { continue };
        let fault = outcome.unwrap_or_else(|error| {
            error!("{error}; nothing was reloaded");
            Some(error.to_string())
        });
        _ = driver.send(Reloaded::Done(fault, requester)).await;
    }
}
