//! Turning clients into groups of prefixes.
//!
//! Pi-hole and AdGuard Home go by a client's longest prefix alone, and a ring puts it in the groups of all its
//! prefixes. So a group's prefixes get holes cut in them for the clients inside that are not its members.

use std::collections::{BTreeMap, BTreeSet};

use ipnet::IpNet;

use crate::core::config::GroupMember;

/// The groups of each prefix.
pub struct Audiences<G>(BTreeMap<IpNet, BTreeSet<G>>);

/// The prefixes that cover `network` apart from the `holes`.
fn without(network: IpNet, holes: &[IpNet], out: &mut Vec<IpNet>) {
    let inside = Vec::from_iter(holes.iter().copied().filter(|hole| network.contains(hole)));
    if inside.is_empty() {
        out.push(network);
    } else if !inside.contains(&network) {
        let halves = network.subnets(network.prefix_len() + 1).into_iter().flatten();
        halves.for_each(|half| without(half, &inside, out));
    }
}

impl<G: Ord + Clone> Audiences<G> {
    /// Clients that are not named are in the group `default`.
    pub fn new(default: G) -> Self {
        let everyone = ["0.0.0.0/0", "::/0"].into_iter().filter_map(|it| it.parse().ok());
        Self(everyone.map(|network| (network, [default.clone()].into())).collect())
    }

    pub fn add(&mut self, network: IpNet, groups: BTreeSet<G>) {
        self.0.insert(network, groups);
    }

    pub fn has_everyone(&self, group: &G) -> bool {
        self.0.values().all(|groups| groups.contains(group))
    }

    pub fn members(&self, group: &G) -> Vec<GroupMember> {
        let (ours, others): (Vec<_>, Vec<_>) =
            self.0.iter().partition(|(_, groups)| groups.contains(group));
        let others = Vec::from_iter(others.into_iter().map(|(network, _)| *network));
        let mut members = Vec::new();
        ours.into_iter().for_each(|(network, _)| without(*network, &others, &mut members));
        members.into_iter().map(GroupMember::Network).collect()
    }
}

#[test]
fn a_client_is_in_just_the_groups_of_its_longest_prefix() {
    let mut audiences = Audiences::new("default");
    for (network, group) in
        [("10.0.0.0/24", "kids"), ("10.0.0.7/32", "free"), ("10.0.0.128/25", "default")]
    {
        audiences.add(network.parse().unwrap(), [group].into());
    }
    for (client, expected) in [
        ("10.0.0.6", "kids"),
        ("10.0.0.7", "free"),
        ("10.0.0.200", "default"),
        ("10.0.1.1", "default"),
        ("fd00::1", "default"),
    ] {
        let client: std::net::IpAddr = client.parse().unwrap();
        let has = |group: &&str| {
            audiences
                .members(group)
                .iter()
                .any(|it| matches!(it, GroupMember::Network(net) if net.contains(&client)))
        };
        assert_eq!(
            Vec::from_iter(["default", "kids", "free"].into_iter().filter(has)),
            [expected],
            "{client}"
        );
    }
    assert!(!audiences.has_everyone(&"default") && Audiences::new(0).has_everyone(&0));
}
