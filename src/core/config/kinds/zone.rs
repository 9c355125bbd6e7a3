//! The files that have been loaded for a zone. `config/zones.rs` says which one is served.

use serde::{Deserialize, Serialize};

use crate::core::config::Kind;
use crate::core::zones::{EntryKey, ZoneVersion};
use crate::dns::Name;

/// Its content is the file's tree of chunks.
#[derive(Serialize, Deserialize)]
pub struct ZoneFile {
    pub version: ZoneVersion,
}

impl ZoneFile {
    pub fn key_for(origin: &Name) -> EntryKey {
        EntryKey::new(Self::NAME, origin.wire())
    }
}

impl Kind for ZoneFile {
    const NAME: &'static str = "zone";

    fn key(&self) -> EntryKey {
        Self::key_for(&self.version.origin)
    }

    fn describe(&self) -> String {
        let ZoneVersion { origin, rank, .. } = &self.version;
        format!("the file with serial {} for the zone {origin}", rank.serial)
    }
}
