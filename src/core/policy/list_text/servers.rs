//! Lists that are written as settings of dnsmasq or Unbound.

use super::collect::Collector;
use super::{REDIRECT, Reason, TOO_WIDE, UNREADABLE, is_null_address};
use crate::core::policy::rule::{Extent, Priority, RuleSet};

/// Unbound's kinds of local zone that keep a name from being resolved.
const BLOCKING_ZONES: [&str; 9] = [
    "always_nxdomain",
    "always_null",
    "always_refuse",
    "always_deny",
    "always_nodata",
    "static",
    "refuse",
    "deny",
    "inform_deny",
];

/// Returns `None` if the line is in neither format.
pub fn read_line(line: &str, rules: &mut Collector) -> Option<Result<(), Reason>> {
    let (setting, value) = line.split_once(['=', ':'])?;
    match setting.trim_end() {
        "server" if value.is_empty() => Some(Ok(())),
        setting @ ("address" | "local" | "server") => Some(read_dnsmasq(setting, value, rules)),
        "local-zone" => Some(read_local_zone(value, rules)),
        "local-data" => Some(read_local_data(value, rules)),
        _ => None,
    }
}

fn read_dnsmasq(setting: &str, value: &str, rules: &mut Collector) -> Result<(), Reason> {
    let value = value.split_whitespace().next().and_then(|value| value.strip_prefix('/'));
    let (names, target) = value.and_then(|value| value.rsplit_once('/')).ok_or(UNREADABLE)?;
    let priority = match (setting, target) {
        (_, "") | ("address", "#") => Priority::Block,
        ("address", address) if is_null_address(address) => Priority::Block,
        // It sends the name to the usual upstreams.
        (_, "#") => Priority::Allow,
        _ => return Err(REDIRECT),
    };
    rules.closest_wins |= priority == Priority::Allow;
    let add = |name: &str| match name.strip_prefix("*.") {
        _ if name == "#" => Err(TOO_WIDE),
        Some(name) => rules.add_name(name, RuleSet::of(priority, Extent::Below)),
        None => {
            let name = name.strip_prefix('.').unwrap_or(name);
            rules.add_name(name, RuleSet::of(priority, Extent::Subtree))
        }
    };
    names.split('/').map(add).fold(Ok(()), Result::and)
}

fn words(value: &str) -> Vec<&str> {
    let value = value.split('#').next().unwrap_or_default();
    value.split_whitespace().map(|word| word.trim_matches(['"', '\''])).collect()
}

fn read_local_zone(value: &str, rules: &mut Collector) -> Result<(), Reason> {
    let [name, kind] = words(value)[..] else { return Err(UNREADABLE) };
    let priority = match kind {
        "always_transparent" | "transparent" => Priority::Allow,
        // The data that follows says whether it blocks.
        "redirect" => {
            rules.redirected = name.trim_end_matches('.').to_ascii_lowercase();
            return Ok(());
        }
        _ if BLOCKING_ZONES.contains(&kind) => Priority::Block,
        _ => return Err(REDIRECT),
    };
    rules.closest_wins |= priority == Priority::Allow;
    rules.add_name(name, RuleSet::of(priority, Extent::Subtree))
}

fn read_local_data(value: &str, rules: &mut Collector) -> Result<(), Reason> {
    match words(value)[..] {
        [name, .., "A" | "AAAA", address] if is_null_address(address) => {
            let is_zone = name.trim_end_matches('.').eq_ignore_ascii_case(&rules.redirected);
            let extent = if is_zone { Extent::Subtree } else { Extent::Name };
            rules.add_name(name, RuleSet::of(Priority::Block, extent))
        }
        _ => Err(REDIRECT),
    }
}
