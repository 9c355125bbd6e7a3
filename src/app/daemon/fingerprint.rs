//! Telling whether a node's answers come from the same upstreams as before.

use serde::{Deserialize, Serialize};

use crate::core::ring::Id;
use crate::net::upstream::Rules;
use crate::util::values::format_list;

/// It holds hashes, since an upstream's URL may be a secret.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Fingerprint {
    /// The upstreams, forward rules and root hints that the settings name.
    named: Id,
    /// The servers that `resolv.conf` gives.
    listed: Vec<Id>,
}

fn hash(text: &impl ToString) -> Id {
    Id::of_name(text.to_string().as_bytes())
}

impl Fingerprint {
    pub fn of(rules: &Rules, follows_resolv_conf: bool) -> Self {
        let (named, listed) =
            rules.upstreams.split_at(if follows_resolv_conf { 0 } else { rules.upstreams.len() });
        let roots = rules.recursion.iter().flat_map(|it| it.hints.addrs()).map(|it| it.to_string());
        let forwards = (rules.forwards.iter())
            .map(|(suffix, servers)| format!("{suffix}={}", format_list(servers)));
        let lines: Vec<_> = roots.chain(forwards).chain([format_list(named)]).collect();
        Self { named: hash(&lines.join("\n")), listed: listed.iter().map(hash).collect() }
    }

    /// One shared server of `resolv.conf` is enough. Its list changes on the same network too, as
    /// when a server turns out to lead back to the ring.
    pub fn is_like(&self, other: &Self) -> bool {
        self.named == other.named
            && (self.listed == other.listed
                || self.listed.iter().any(|server| other.listed.contains(server)))
    }
}

#[test]
fn a_change_of_any_source_shows_but_not_a_shorter_resolv_conf() {
    let of = |upstreams: &str, suffix: &str, follows_resolv_conf| {
        let servers = |list: &str| list.split(' ').map(|it| it.parse().unwrap()).collect();
        let forwards = [(suffix.parse().unwrap(), servers("10.0.0.9"))].into();
        let rules = Rules { upstreams: servers(upstreams), forwards, ..Rules::default() };
        Fingerprint::of(&rules, follows_resolv_conf)
    };
    for follows in [false, true] {
        let first = of("10.0.0.1 10.0.0.2", "lan", follows);
        assert!(first.is_like(&first));
        assert!(!first.is_like(&of("10.0.0.3", "lan", follows)));
        assert!(!first.is_like(&of("10.0.0.1 10.0.0.2", "corp", follows)));
        assert_eq!(first.is_like(&of("10.0.0.2", "lan", follows)), follows);
    }
}
