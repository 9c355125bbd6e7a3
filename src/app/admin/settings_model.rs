//! The JSON of the ring's settings. Programs rely on it, so fields may be added but not changed.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Confirmed;
use crate::app::config::ring::Unusable;
use crate::app::config::{OwnSetting, Source};

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct SetSetting {
    pub name: String,
    /// A setting that takes files gets their text.
    pub values: Vec<String>,
    /// Go on even if its trial fails, which otherwise gets 409 with the `field` `force`.
    #[serde(default)]
    pub force: bool,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct SettingList {
    pub settings: Vec<SettingRow>,
    /// A sentence on each node that has not reported, ignores the ring's settings, or cannot use one.
    pub notes: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct SettingRow {
    pub name: String,
    pub help: String,
    /// It may have several values.
    pub repeats: bool,
    /// Each value is the text of a file, and is shown only in summary.
    pub takes_files: bool,
    /// What a node without a value of its own has.
    pub values: Vec<String>,
    /// `ring` or `default`.
    pub source: String,
    pub overrides: Vec<Override>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Override {
    pub node: String,
    pub source: Source,
    /// It is that of the row, unless one of `upstream` and `recurse` overrides the other.
    pub name: String,
    pub values: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Adopted {
    /// The settings that every node has been given alike, and that the ring now has.
    pub settings: Vec<String>,
    #[serde(flatten)]
    pub confirmed: Confirmed,
}

/// What one node tells another of its settings.
#[derive(Debug, Serialize, Deserialize)]
pub struct NodeSettings {
    pub name: String,
    pub own: Vec<OwnSetting>,
    pub unusable: Vec<Unusable>,
    /// A hash of the ring's credentials, as they are in force there.
    #[serde(default)]
    pub credentials: u64,
}
