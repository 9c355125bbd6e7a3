//! The settings that are given for the whole ring. What they mean is up to the daemon.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::core::config::kind::View;
use crate::core::config::{ConfigError, Kind};
use crate::core::zones::{EntryKey, OwnRecords};
use crate::util::values::format_count;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RingSetting {
    /// The flag, without its dashes.
    pub name: String,
    /// As they would follow the flag. Where that names a file, each is the text of one.
    pub values: Vec<String>,
    /// Nodes take it up without trying it first.
    pub is_forced: bool,
}

/// By their [slots](RingSetting::slot_of).
pub type RingSettings = BTreeMap<String, RingSetting>;

impl RingSetting {
    /// `recurse` and `upstream` exclude each other. They share one entry, so that writes which cross
    /// cannot leave the ring with both.
    pub fn slot_of(name: &str) -> &str {
        if name == "recurse" { "upstream" } else { name }
    }

    pub fn key_for(name: &str) -> EntryKey {
        EntryKey::new(Self::NAME, Self::slot_of(name).as_bytes())
    }

    /// `recurse = false` is never stored, since it would take the place of the ring's upstreams.
    pub fn is_idle(&self) -> bool {
        self.name == "recurse" && self.values == ["false"]
    }

    pub fn in_slot(self) -> (String, Self) {
        (Self::slot_of(&self.name).into(), self)
    }

    /// Those that a node has stored, which it needs before it can compile its policy.
    pub fn stored(own: &OwnRecords) -> RingSettings {
        View::of(own.entries()).all().map(Self::in_slot).collect()
    }
}

/// A URL may have a token anywhere but in its host. The text of a file is only counted.
fn without_secret(value: &str) -> String {
    if value.contains('\n') {
        return format!("a file of {}", format_count(value.lines().count(), "line"));
    }
    let Some((start, rest)) = value.split_once("://") else { return value.into() };
    let (host, path) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
    let path = if matches!(path, "" | "/" | "/dns-query") { path } else { "/***" };
    format!("{start}://{}{path}", host.rsplit('@').next().unwrap_or_default())
}

impl Kind for RingSetting {
    const NAME: &'static str = "setting";
    const LIMIT: usize = 500;

    fn key(&self) -> EntryKey {
        Self::key_for(&self.name)
    }

    fn validate(&self) -> Result<(), ConfigError> {
        super::check_name(&self.name)
    }

    /// The values are left out, since the URL of an upstream may have a token in it.
    fn describe(&self) -> String {
        format!("the setting {}", self.name)
    }

    fn describe_fully(&self) -> String {
        format!(
            "{} = {}",
            self.describe(),
            Vec::from_iter(self.values.iter().map(|it| without_secret(it))).join(", ")
        )
    }
}
