//! Pauses in blocking.

use serde::{Deserialize, Serialize};

use super::{Group, clients};
use crate::core::config::documents::by_position;
use crate::core::config::kind::View;
use crate::core::config::{ConfigError, Kind};
use crate::core::zones::EntryKey;
use crate::util::time::format_time;

const MAX_MICROS: u64 = 366 * 86_400 * 1_000_000;

/// Its times are the ring's, in microseconds since 1970.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Pause {
    pub group: Option<String>,
    pub from: u64,
    pub until: u64,
}

impl Pause {
    pub fn key_for(group: Option<&str>) -> EntryKey {
        EntryKey::new(Self::NAME, &by_position(&group))
    }

    pub fn clients(&self) -> String {
        clients(self.group.as_deref())
    }
}

impl Kind for Pause {
    const NAME: &'static str = "pause";

    fn key(&self) -> EntryKey {
        Self::key_for(self.group.as_deref())
    }

    fn validate(&self) -> Result<(), ConfigError> {
        if !(1..=MAX_MICROS).contains(&self.until.saturating_sub(self.from)) {
            let cause = "a pause lasts for more than no time, and for at most a year";
            return Err(ConfigError::invalid("seconds", cause));
        }
        Ok(())
    }

    fn check(&self, _: View, after: View) -> Result<(), ConfigError> {
        self.group.iter().try_for_each(|group| Group::require(after, group))
    }

    fn describe(&self) -> String {
        format!("the pause for {} until {}", self.clients(), format_time(self.until / 1_000_000))
    }
}
