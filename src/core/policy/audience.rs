//! Finds the part of the policy that applies to a client, from the groups that its address is in.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

use foldhash::HashMap;
use ipnet::IpNet;

use super::{ListContent, Policy};
use crate::core::config::Ruling;
use crate::dns::NameMap;

/// The clients that are in the same groups.
#[derive(Default)]
pub struct Audience {
    /// The group with the longest matching prefix comes first.
    pub groups: Vec<String>,
    pub is_paused: bool,
    /// Whether some blocklist or `block` rule is in force for them.
    pub(super) blocks: bool,
    /// The places of the rules in the policy: those of each group, and then those for all clients.
    pub(super) rules: Vec<Arc<NameMap<usize>>>,
    /// The places of the lists in the policy, in order.
    pub(super) lists: Vec<usize>,
    /// Those of them that the policy's shared filter does not cover, and those that cancel any rule.
    pub(super) unshared_lists: Vec<usize>,
    pub(super) cancelling_lists: Vec<usize>,
}

#[derive(Default)]
pub struct Audiences {
    pub ungrouped: Audience,
    by_network: HashMap<IpNet, Arc<Audience>>,
    /// The lengths of the IPv4 prefixes and of the IPv6 prefixes, longest first.
    lengths: [Vec<u8>; 2],
}

impl Audiences {
    pub fn new(policy: &Policy) -> Self {
        let mut rules = BTreeMap::<Option<&str>, NameMap<usize>>::new();
        for (place, rule) in policy.rules.iter().enumerate() {
            rules.entry(rule.group.as_deref()).or_default().insert(rule.name.clone(), place);
        }
        let rules: BTreeMap<_, _> =
            rules.into_iter().map(|(group, rules)| (group, Arc::new(rules))).collect();
        let mut members = HashMap::<IpNet, Vec<&str>>::default();
        for group in &policy.groups {
            group
                .networks()
                .for_each(|net| members.entry(net.trunc()).or_default().push(&group.name));
        }

        let ungrouped = Audience::new(policy, &rules, &[]);
        let mut all = Self { ungrouped, ..Self::default() };
        let mut by_groups = BTreeMap::new();
        for network in members.keys() {
            let wider = std::iter::successors(Some(*network), IpNet::supernet);
            let mut groups = Vec::new();
            for group in wider.filter_map(|wider| members.get(&wider)).flatten() {
                if !groups.contains(group) {
                    groups.push(*group);
                }
            }
            let audience = by_groups
                .entry(groups)
                .or_insert_with_key(|groups| Arc::new(Audience::new(policy, &rules, groups)));
            all.by_network.insert(*network, Arc::clone(audience));
            all.lengths[usize::from(network.addr().is_ipv6())].push(network.prefix_len());
        }
        for lengths in &mut all.lengths {
            lengths.sort_by(|a, b| b.cmp(a));
            lengths.dedup();
        }
        all
    }

    pub fn of(&self, client: IpAddr) -> &Audience {
        // On a dual-stack socket an IPv4 client appears as ::ffff:a.b.c.d.
        let client = client.to_canonical();
        let find = |len: &u8| self.by_network.get(&IpNet::new(client, *len).ok()?.trunc());
        let found = self.lengths[usize::from(client.is_ipv6())].iter().find_map(find);
        found.map_or(&self.ungrouped, |audience| audience)
    }
}

impl Audience {
    fn new(
        policy: &Policy,
        rules: &BTreeMap<Option<&str>, Arc<NameMap<usize>>>,
        groups: &[&str],
    ) -> Self {
        let scopes: Vec<_> = groups.iter().copied().map(Some).chain([None]).collect();
        let rules: Vec<_> = scopes.iter().filter_map(|scope| rules.get(scope)).cloned().collect();
        let applies = |place: &usize| {
            let list = &policy.lists[*place];
            let is_for_them = list.groups.iter().any(|group| groups.contains(&group.as_str()));
            list.content.is_some() && (list.groups.is_empty() || is_for_them)
        };
        let lists: Vec<_> = (0..policy.lists.len()).filter(applies).collect();
        let those = |is_meant: &dyn Fn(&ListContent) -> bool| {
            let is_meant =
                |place: &usize| policy.lists[*place].content.as_deref().is_some_and(is_meant);
            Vec::from_iter(lists.iter().copied().filter(is_meant))
        };
        let unshared_lists = those(&|content| !policy.shared_filter.covers(content));
        let cancelling_lists = those(&ListContent::cancels_any);
        let is_paused = policy.pauses.iter().any(|pause| scopes.contains(&pause.group.as_deref()));
        let mut places = rules.iter().flat_map(|rules| rules.values());
        let has_block = places.any(|place| policy.rules[*place].ruling == Ruling::Block);
        let has_blocklist = lists.iter().any(|place| !policy.lists[*place].is_allowlist);
        let blocks = !is_paused && (has_block || has_blocklist);
        let groups = groups.iter().map(ToString::to_string).collect();
        Self { groups, is_paused, blocks, rules, lists, unshared_lists, cancelling_lists }
    }
}
