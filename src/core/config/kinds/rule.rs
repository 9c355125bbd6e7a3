//! The rules that `block` and `allow` make.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::{Group, clients};
use crate::core::config::documents::by_position;
use crate::core::config::kind::View;
use crate::core::config::{ConfigError, Kind};
use crate::core::zones::EntryKey;
use crate::dns::Name;

/// It covers a name and all below it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Rule {
    pub name: Name,
    pub group: Option<String>,
    pub ruling: Ruling,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Ruling {
    Block,
    Allow,
}

/// Whether it has only letters, digits, hyphens and underscores, and is no address.
fn is_host_name(text: &str) -> bool {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'_');
    let is_label = |label: &str| !label.is_empty() && label.bytes().all(is_plain);
    text.split('.').all(is_label) && text.parse::<std::net::IpAddr>().is_err()
}

impl Rule {
    /// Since a rule covers the names below its own anyway, a leading `*.` is dropped. Anything else
    /// that no host name has is refused, so that a URL or a pattern does not become a rule that
    /// matches nothing.
    pub fn parse_name(text: &str) -> Result<Name, ConfigError> {
        let text = text.trim();
        if matches!(text, "." | "*") {
            return Ok(Name::root());
        }
        let bare = text.strip_prefix("*.").or(text.strip_prefix('.')).unwrap_or(text);
        let ascii = idna::domain_to_ascii(bare.strip_suffix('.').unwrap_or(bare)).ok();
        ascii.filter(|it| is_host_name(it)).and_then(|name| name.parse().ok()).ok_or_else(|| {
            let cause = format!(
                "`{text}` is not a host name such as ads.example; patterns belong in a list"
            );
            ConfigError::invalid("name", cause)
        })
    }
}

impl Kind for Rule {
    const NAME: &'static str = "rule";
    const LIMIT: usize = 20_000;
    const AT_LIMIT: &'static str = "put the names in a list";

    fn key(&self) -> EntryKey {
        EntryKey::new(Self::NAME, &by_position(&(&self.name, &self.group)))
    }

    fn check(&self, _: View, after: View) -> Result<(), ConfigError> {
        self.group.iter().try_for_each(|group| Group::require(after, group))
    }

    fn describe(&self) -> String {
        format!("the rule `{} {}` for {}", self.ruling, self.name, clients(self.group.as_deref()))
    }
}

impl fmt::Display for Ruling {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if *self == Self::Block { "block" } else { "allow" })
    }
}
