//! Loads the node's zone files into it, at start-up and on SIGHUP.

use std::path::PathBuf;
use std::time::Duration;

use tracing::{error, info, warn};

use crate::app::config::ZoneFile;
use crate::core::node::Node;
use crate::core::replication::Version;
use crate::core::zones::{Content, Imported, Span};
use crate::net::clock;
use crate::net::data_dir::DataDir;
use crate::util::error::Result;
use crate::util::time::Time;
use crate::util::values::format_count;

/// How long a loaded file stays in [`Offers`]: enough to join a ring and fetch its largest zone.
const OFFER_LIFETIME: Duration = Duration::from_secs(120);

/// Returns the zones of the valid files. An invalid file is fatal only at start-up, and only if it
/// has never loaded before. Otherwise the error is logged, and the last good version of the zone,
/// which is in the data directory, is still served.
pub(super) fn vet(
    files: Vec<ZoneFile>,
    data: &DataDir,
    starting: bool,
) -> Result<Vec<(PathBuf, Content)>> {
    let mut known = data.zone_files();
    let mut zones = Vec::new();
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

/// Recently loaded zone files, which were accepted by comparison with this node's records alone. A
/// new node learns only later which versions the ring has, and the files are then checked again.
#[derive(Default)]
pub(super) struct Offers {
    open: Vec<(PathBuf, Content, Version)>,
    digest: u64,
    until: Time,
}

impl Offers {
    /// Returns the warning that it has logged for each file that is not used.
    pub fn load(&mut self, node: &mut Node, zones: Vec<(PathBuf, Content)>) -> Vec<String> {
        let mut unused = Vec::new();
        let verdicts = node.load_zones(clock::now(), zones.iter().map(|(_, content)| content));
        let before = self.open.len();
        for ((path, zone), verdict) in zones.into_iter().zip(verdicts) {
            match (verdict, node.own_records().zone_version(&zone.origin)) {
                (Imported::Replaced, Some(taken)) => self.open.push((path, zone, taken.loaded)),
                (Imported::Unchanged, _) => {}
                (refusal, _) => unused.push(format!(
                    "{} has serial {} of the zone {}, and is not used: {refusal}",
                    path.display(),
                    zone.serial,
                    zone.origin
                )),
            }
        }
        unused.iter().for_each(|warning| warn!("{warning}"));
        match &self.open[before..] {
            [] => {}
            [(_, zone, _)] => info!("loaded the zone {} with serial {}", zone.origin, zone.serial),
            loaded => info!("loaded {}", format_count(loaded.len(), "zone")),
        }
        self.until = clock::now() + OFFER_LIFETIME;
        unused
    }

    /// Retries each file that has been displaced by a version loaded before it. A version loaded
    /// after the file is a deliberate replacement, and is left in place.
    pub fn review(&mut self, node: &mut Node) {
        if clock::now() > self.until {
            return self.open.clear();
        }
        let digest = node.own_records().digest(Span::ALL);
        if std::mem::replace(&mut self.digest, digest) == digest {
            return;
        }
        let mut outranked = Vec::new();
        for (path, zone, loaded) in std::mem::take(&mut self.open) {
            match node.own_records().zone_version(&zone.origin) {
                Some(held) if held.loaded == loaded => self.open.push((path, zone, loaded)),
                Some(held) if held.loaded < loaded => outranked.push((path, zone)),
                _ => {}
            }
        }
        if !outranked.is_empty() {
            self.load(node, outranked);
        }
    }
}
