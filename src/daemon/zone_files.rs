//! Giving the node the zones of its own files, at the start and on SIGHUP.

use std::path::PathBuf;

use tracing::{error, info, warn};

use crate::clock;
use crate::config::ZoneFile;
use crate::error::Result;
use crate::node::Node;
use crate::storage::DataDir;
use crate::zones::{Content, Imported};

/// A bad file stops a first start. If that file has been loaded before, its last good zone is in
/// the data directory, and a restart is no reason to stop serving that.
pub(super) fn vet(
    files: Vec<ZoneFile>,
    data: &DataDir,
    starting: bool,
) -> Result<Vec<(PathBuf, Content)>> {
    let (mut known, mut zones) = (data.zone_files(), Vec::new());
    let count = known.len();
    for ZoneFile { path, parsed } in files {
        let absolute = std::path::absolute(&path).unwrap_or(path.clone());
        match parsed {
            Ok(parsed) => {
                parsed.warnings.iter().for_each(|warning| warn!("{warning}"));
                known.insert(absolute);
                zones.push((path, parsed.content));
            }
            Err(error) if starting && !known.contains(&absolute) => return Err(error),
            Err(error) => error!("{error}; the zone stays as it was"),
        }
    }
    if known.len() != count
        && let Err(error) = data.save_zone_files(&known)
    {
        warn!("{error}");
    }
    Ok(zones)
}

pub(super) fn load(node: &mut Node, zones: &[(PathBuf, Content)]) {
    let verdicts = node.load_zones(clock::now(), zones.iter().map(|(_, content)| content));
    let mut loaded = Vec::new();
    for ((path, zone), verdict) in zones.iter().zip(verdicts) {
        match verdict {
            Imported::Replaced => loaded.push(zone),
            Imported::Unchanged => {}
            refusal => warn!(
                "{} has serial {} of the zone {}, and is not used: {refusal}",
                path.display(),
                zone.serial,
                zone.origin
            ),
        }
    }
    match loaded[..] {
        [] => {}
        [zone] => info!("loaded the zone {} with serial {}", zone.origin, zone.serial),
        _ => info!("loaded {} zones", loaded.len()),
    }
}
