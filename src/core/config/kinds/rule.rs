//! The rules that `block` and `allow` make.

use std::fmt;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Group, Schedule, clients};
use crate::core::config::documents::by_position;
use crate::core::config::kind::View;
use crate::core::config::{ConfigError, Kind};
use crate::core::zones::EntryKey;
use crate::dns::Name;
use crate::util::name_regex;

pub const MAX_COMMENT: usize = 500;
/// Patterns cost each query more than names do.
pub const MAX_PATTERNS: usize = 1_000;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Rule {
    /// It is the root for a pattern.
    pub name: Name,
    pub group: Option<String>,
    pub ruling: Ruling,
    #[serde(default)]
    pub reach: Reach,
    /// `None` if it is always in force.
    #[serde(default)]
    pub during: Option<Schedule>,
    /// It blocks own and local names too.
    #[serde(default)]
    pub covers_own_names: bool,
    #[serde(default)]
    pub comment: String,
}

/// The names that a rule is for.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Reach {
    /// Its name and all below it.
    #[default]
    Subtree,
    Exact,
    /// Those in which this regular expression finds a match. They have no final dot.
    Pattern(String),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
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
    /// It is for the name and all below it, at all times.
    pub fn new(name: Name, group: Option<String>, ruling: Ruling) -> Self {
        let (reach, during, covers_own_names, comment) = Default::default();
        Self { name, group, ruling, reach, during, covers_own_names, comment }
    }

    /// Whether it means more than [`Self::new`] can say.
    pub fn is_qualified(&self) -> bool {
        self.reach != Reach::Subtree || self.during.is_some() || self.covers_own_names
    }

    /// Its names and its times, as a command gives them. With its group, they tell it from other rules.
    pub fn subject(&self) -> String {
        let name = &self.name;
        let during = self.during.as_ref().map(|it| format!(" --during '{it}'")).unwrap_or_default();
        match &self.reach {
            Reach::Subtree => format!("{name}{during}"),
            Reach::Exact => format!("{name} --exact{during}"),
            Reach::Pattern(regex) => format!("--regex '{regex}'{during}"),
        }
    }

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
                "`{text}` is not a host name such as ads.example; give a pattern with --regex"
            );
            ConfigError::invalid("name", cause)
        })
    }

    /// The name and the reach of a rule for `text`, which is a name or a pattern.
    pub fn parse_subject(
        text: &str,
        is_exact: bool,
        is_pattern: bool,
    ) -> Result<(Name, Reach), ConfigError> {
        if is_pattern {
            return Ok((Name::root(), Reach::Pattern(text.trim().into())));
        } else if is_exact && text.trim().starts_with('*') {
            return Err(ConfigError::invalid(
                "exact",
                "an exact rule is for one name, and has no `*`",
            ));
        }
        Ok((Self::parse_name(text)?, if is_exact { Reach::Exact } else { Reach::Subtree }))
    }
}

impl Kind for Rule {
    const NAME: &'static str = "rule";
    const LIMIT: usize = 20_000;
    const AT_LIMIT: &'static str = "put the names in a list";

    fn key(&self) -> EntryKey {
        let mut bytes = by_position(&(&self.name, &self.group));
        if self.reach != Reach::Subtree || self.during.is_some() {
            bytes.extend(by_position(&(&self.reach, &self.during)));
        }
        EntryKey::new(Self::NAME, &bytes)
    }

    fn validate(&self) -> Result<(), ConfigError> {
        if let Reach::Pattern(regex) = &self.reach {
            check_pattern(regex).map_err(|cause| {
                ConfigError::invalid("regex", format!("`{regex}` cannot be used: {cause}"))
            })?;
        }
        if self.covers_own_names && self.ruling == Ruling::Allow {
            return Err(ConfigError::invalid("own_names", "`allow` covers own names in any case"));
        } else if self.reach == Reach::Exact && self.name.is_root() {
            return Err(ConfigError::invalid("exact", "an exact rule needs a name"));
        } else if self.comment.len() > MAX_COMMENT || self.comment.contains(char::is_control) {
            return Err(ConfigError::invalid(
                "comment",
                format!("a comment is one line of at most {MAX_COMMENT} bytes"),
            ));
        }
        Ok(())
    }

    fn check(&self, before: View, after: View) -> Result<(), ConfigError> {
        let is_pattern = |rule: &Self| matches!(rule.reach, Reach::Pattern(_));
        let is_new = || before.get::<Self>(&self.key()).is_none();
        if is_pattern(self) && is_new() && after.all().filter(is_pattern).count() > MAX_PATTERNS {
            return Err(ConfigError::conflict(format!(
                "the ring can have {MAX_PATTERNS} patterns as rules; put them in a list"
            )));
        }
        self.group.iter().try_for_each(|group| Group::require(after, group))
    }

    fn describe(&self) -> String {
        format!("the rule `{self}` for {}", clients(self.group.as_deref()))
    }

    fn describe_fully(&self) -> String {
        let comment = (!self.comment.is_empty()).then(|| format!(" ({})", self.comment));
        self.describe() + &comment.unwrap_or_default()
    }
}

fn check_pattern(regex: &str) -> Result<(), String> {
    name_regex::states(regex)?;
    if regex.len() > 1 && regex.starts_with('/') && regex.ends_with('/') {
        Err("leave out the slashes around it".into())
    } else if !regex.is_ascii() || regex.contains(|c: char| c.is_control() || c == ' ') {
        Err("names have no spaces, and are matched in their ASCII form".into())
    } else if regex.ends_with(r"\.$") || regex.contains(";querytype") {
        Err("it would match nothing, since a name is matched alone and without its final dot"
            .into())
    } else if name_regex::matches_everything(regex) {
        Err("it matches every name; if that is meant, give `.` as the name".into())
    } else {
        Ok(())
    }
}

/// As a command gives it, without its group and its comment.
impl fmt::Display for Rule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{} {}{}",
            self.ruling,
            self.subject(),
            if self.covers_own_names { " --own-names" } else { "" }
        )
    }
}

impl fmt::Display for Ruling {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if *self == Self::Block { "block" } else { "allow" })
    }
}
