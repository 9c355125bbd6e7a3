//! What decided a verdict, in a form that a log can keep after the policy has changed.

use std::sync::Arc;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::patterns::Pattern;
use super::rule::{Extent, Priority};
use crate::core::config::Rule;
use crate::dns::{Name, format_labels, without_dot};

/// It shares its parts with the policy, so making one allocates nothing and keeps no list alive.
#[derive(Clone)]
pub enum Cause {
    Rule(Arc<Rule>),
    /// The rule is for the suffix of the name that has this length in wire form.
    Listed {
        list: Arc<str>,
        priority: Priority,
        extent: Extent,
        suffix_len: usize,
    },
    Pattern(Arc<str>, Arc<Pattern>),
    BuiltIn(&'static str),
}

/// Why one query was blocked.
#[derive(Clone)]
pub struct Block {
    pub cause: Cause,
    /// The target of an alias, if it was that and not the asked name which the rule matched.
    pub alias: Option<Name>,
}

/// The rule that decides on a name, and where it comes from.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Grounds {
    pub rule: Option<String>,
    /// The list that has the rule.
    pub list: Option<String>,
    /// The group that the rule is for.
    pub group: Option<String>,
    /// The alias that the rule matches, if it is not the name itself.
    pub alias: Option<String>,
}

impl Cause {
    pub const PRIVATE_ANSWER: Self = Self::BuiltIn("--refuse-private-answers");
}

fn bare(wire: &[u8]) -> String {
    without_dot(&format_labels(&wire.to_ascii_lowercase())).to_owned()
}

impl Block {
    /// `asked` is the name in the query, in wire form.
    pub fn grounds(&self, asked: &[u8]) -> Grounds {
        let matched = self.alias.as_ref().map_or(asked, Name::wire);
        let (rule, list, group) = match &self.cause {
            Cause::Rule(it) => (
                it.to_string().replacen(&it.name.to_string(), &bare(it.name.wire()), 1),
                None,
                it.group.clone(),
            ),
            Cause::Listed { list, priority, extent, suffix_len } => {
                let name = bare(&matched[matched.len().saturating_sub(*suffix_len)..]);
                (priority.spell(&extent.spell(&name), Vec::new()), Some(list), None)
            }
            Cause::Pattern(list, pattern) => (pattern.spell(), Some(list), None),
            Cause::BuiltIn(description) => (description.to_string(), None, None),
        };
        let (list, alias) = (list.map(Arc::to_string), self.alias.as_ref().map(Name::to_string));
        Grounds { rule: Some(rule), list, group, alias }
    }
}
