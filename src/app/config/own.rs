//! The settings that a node has been given by itself, and that therefore outrank the ring's.

use clap::ArgMatches;
use clap::parser::ValueSource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Options;
use super::options::ALL;
use super::setting::Applies;
use crate::core::config::RingSetting;
use crate::util::text::mark_strays;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Source {
    Flag,
    Variable,
    File,
}

/// It travels between nodes of different releases, so fields may be added but not changed.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct OwnSetting {
    pub name: String,
    pub source: Source,
    /// As in a [`RingSetting`].
    pub values: Vec<String>,
}

impl Source {
    pub fn label(self) -> &'static str {
        ["flag", "variable", "file"][self as usize]
    }
}

impl Options {
    /// Notes where the values in `matches` come from. Those from the file look like defaults there.
    pub fn note_own(&mut self, matches: &ArgMatches, in_file: &[String]) {
        for setting in ALL.iter().filter(|it| it.applies == Applies::Ring) {
            let name = setting.name();
            let source = match matches.value_source(setting.field) {
                Some(ValueSource::CommandLine) => Source::Flag,
                Some(ValueSource::EnvVariable) => Source::Variable,
                _ if in_file.contains(&name) => Source::File,
                _ => continue,
            };
            let values = matches.get_raw(setting.field).into_iter().flatten();
            let values = values.map(|value| value.to_string_lossy().trim().into()).collect();
            self.own.push(OwnSetting { name, source, values });
        }
    }

    /// Whether the ring's setting of this name does not apply here.
    pub fn overrides(&self, name: &str) -> bool {
        self.own.iter().any(|own| own.outranks(name))
    }

    /// The same as `own`, but with the text of each file in place of its path. Call it on loaded options.
    pub fn own_with_texts(&self) -> Vec<OwnSetting> {
        let with_texts = |own: &OwnSetting| {
            let Some(files) = self.files(&own.name) else { return own.clone() };
            let texts = files.iter().filter_map(|file| file.read(0).ok()).map(mark_strays);
            OwnSetting { values: texts.collect(), ..own.clone() }
        };
        self.own.iter().map(with_texts).collect()
    }
}

impl OwnSetting {
    /// A node's own `recurse = false` says nothing about which upstreams it is to use.
    pub fn outranks(&self, name: &str) -> bool {
        self.name == name
            || (RingSetting::slot_of(&self.name) == RingSetting::slot_of(name)
                && !self.values.iter().all(|value| super::ring::is_false(value)))
    }
}
