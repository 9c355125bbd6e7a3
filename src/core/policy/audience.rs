//! Finds the part of the policy that applies to a client, from the groups that it is in.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::{Arc, OnceLock};

use foldhash::HashMap;
use ipnet::IpNet;

use super::record_index::{GroupAnswer, RecordIndex};
use super::rule_index::RuleIndex;
use super::{ListContent, Policy};
use crate::core::config::{GroupRecords, Rule, Ruling};
use crate::dns::Type;
use crate::util::mac::Mac;

/// The place of a group in the policy.
pub type GroupId = u16;

/// What is in force for one group, or for all clients.
#[derive(Default)]
struct Scope {
    rules: Arc<RuleIndex>,
    /// The rules that bear on own names. It is empty unless some rule of the policy hides any.
    own_name_rules: Arc<RuleIndex>,
    records: Arc<RecordIndex>,
}

/// The clients that are in the same groups.
#[derive(Default)]
pub struct Audience {
    /// The most specific comes first, here and in the next three.
    pub groups: Vec<String>,
    pub(super) rules: Vec<Arc<RuleIndex>>,
    /// Empty unless one of them blocks.
    pub(super) own_name_rules: Vec<Arc<RuleIndex>>,
    records: Vec<Arc<RecordIndex>>,
    pub is_paused: bool,
    pub has_safe_search: bool,
    /// Whether some blocklist or `block` rule is in force for them.
    pub blocks: bool,
    /// The places of the lists in the policy, in order.
    pub(super) lists: Vec<usize>,
    /// Those of them that the policy's shared filter does not cover, and those that cancel any rule.
    pub(super) unshared_lists: Vec<usize>,
    pub(super) cancelling_lists: Vec<usize>,
    /// For each group, the audience that has it before these. A device can be in any network, and there are too
    /// many such pairs to make them all, so each is made when its first query comes.
    narrower: OnceLock<Box<[OnceLock<Box<Audience>>]>>,
    /// The audience of a device in these groups that has a pause of its own.
    paused: OnceLock<Box<Audience>>,
}

#[derive(Default)]
pub struct Audiences {
    pub ungrouped: Audience,
    /// By the name of the group.
    scopes: BTreeMap<Option<String>, Scope>,
    by_network: HashMap<IpNet, Arc<Audience>>,
    /// The lengths of the IPv4 prefixes and of the IPv6 prefixes, longest first.
    lengths: [Vec<u8>; 2],
    by_hardware: HashMap<Mac, Vec<GroupId>>,
}

fn scopes(
    policy: &Policy,
    rules: &[&Arc<Rule>],
    previous: &Audiences,
) -> BTreeMap<Option<String>, Scope> {
    let mut by_group = BTreeMap::<Option<&String>, (Vec<_>, RecordIndex)>::new();
    rules.iter().for_each(|rule| by_group.entry(rule.group.as_ref()).or_default().0.push(*rule));
    policy
        .group_records
        .iter()
        .for_each(|set| by_group.entry(Some(&set.group)).or_default().1.add(set));
    let hides_any = rules.iter().any(|rule| rule.covers_own_names);
    let bears_on_own =
        |rule: &&Arc<Rule>| hides_any && (rule.covers_own_names || rule.ruling == Ruling::Allow);
    let scope = |(group, (rules, records)): (Option<&String>, (Vec<&Arc<Rule>>, RecordIndex))| {
        let before = previous.scopes.get(&group.cloned());
        let own = RuleIndex::new(
            rules.iter().copied().filter(bears_on_own),
            before.map(|it| &*it.own_name_rules),
        );
        let rules = RuleIndex::new(rules.into_iter(), before.map(|it| &*it.rules));
        (
            group.cloned(),
            Scope { rules: rules.into(), own_name_rules: own.into(), records: records.into() },
        )
    };
    by_group.into_iter().map(scope).collect()
}

impl Audiences {
    /// `rules` are those that are in force now.
    pub fn new(policy: &Policy, rules: &[&Arc<Rule>], previous: &Self) -> Self {
        let mut all = Self { scopes: scopes(policy, rules, previous), ..Self::default() };
        let mut members = HashMap::<IpNet, Vec<&str>>::default();
        for (group, id) in policy.groups.iter().zip(0..=GroupId::MAX) {
            group
                .networks()
                .for_each(|net| members.entry(net.trunc()).or_default().push(&group.name));
            group.hardware.iter().for_each(|mac| all.by_hardware.entry(*mac).or_default().push(id));
        }
        all.ungrouped = all.audience(policy, &[], false);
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
                .or_insert_with_key(|groups| Arc::new(all.audience(policy, groups, false)));
            all.by_network.insert(*network, Arc::clone(audience));
            all.lengths[usize::from(network.addr().is_ipv6())].push(network.prefix_len());
        }
        for lengths in &mut all.lengths {
            lengths.sort_by(|a, b| b.cmp(a));
            lengths.dedup();
        }
        all
    }

    /// Only the first `known` bits of the address count.
    #[inline]
    pub fn of(&self, client: IpAddr, known: u8) -> &Audience {
        // On a dual-stack socket an IPv4 client appears as ::ffff:a.b.c.d.
        let client = client.to_canonical();
        let find = |len: &u8| self.by_network.get(&IpNet::new(client, *len).ok()?.trunc());
        let found = self.lengths[usize::from(client.is_ipv6())]
            .iter()
            .filter(|len| **len <= known)
            .find_map(find);
        found.map_or(&self.ungrouped, |audience| audience)
    }

    fn audience(&self, policy: &Policy, groups: &[&str], is_paused: bool) -> Audience {
        let names = Vec::from_iter(groups.iter().map(|it| Some(it.to_string())).chain([None]));
        let scopes = Vec::from_iter(names.iter().filter_map(|name| self.scopes.get(name)));
        let is_paused = is_paused || policy.pauses.iter().any(|pause| names.contains(&pause.group));
        let in_force = |of: fn(&Scope) -> &Arc<RuleIndex>| {
            let all =
                Vec::from_iter(scopes.iter().map(|it| of(it)).filter(|it| !it.is_empty()).cloned());
            let has_block = !is_paused && all.iter().any(|it| it.has_block);
            (all, has_block)
        };
        let (rules, has_block) = in_force(|it| &it.rules);
        let (own_name_rules, hides) = in_force(|it| &it.own_name_rules);

        let has_any = |named: &[String]| named.iter().any(|group| groups.contains(&group.as_str()));
        let applies = |place: &usize| {
            let list = &policy.lists[*place];
            list.content.is_some()
                && list.is_in_force
                && (list.groups.is_empty() || has_any(&list.groups))
                && !has_any(&list.terms.except_groups)
        };
        let lists: Vec<_> = (0..policy.lists.len()).filter(applies).collect();
        let those = |is_meant: &dyn Fn(&ListContent) -> bool| {
            let is_meant =
                |place: &usize| policy.lists[*place].content.as_deref().is_some_and(is_meant);
            Vec::from_iter(lists.iter().copied().filter(is_meant))
        };
        let has_blocklist = lists.iter().any(|place| !policy.lists[*place].is_allowlist);
        Audience {
            groups: groups.iter().map(ToString::to_string).collect(),
            rules,
            own_name_rules: if hides { own_name_rules } else { Vec::new() },
            records: scopes
                .iter()
                .map(|it| &it.records)
                .filter(|it| !it.is_empty())
                .cloned()
                .collect(),
            is_paused,
            has_safe_search: groups
                .iter()
                .any(|it| policy.group(it).is_some_and(|it| it.has_safe_search)),
            blocks: has_block || (has_blocklist && !is_paused),
            unshared_lists: those(&|content| !policy.shared_filter.covers(content)),
            cancelling_lists: those(&ListContent::cancels_any),
            lists,
            narrower: OnceLock::new(),
            paused: OnceLock::new(),
        }
    }
}

impl Policy {
    /// Whether any group has a MAC address or a name as a member, or any device has a pause.
    pub fn has_devices(&self) -> bool {
        !self.device_pauses.is_empty() || self.groups.iter().any(|it| it.devices().next().is_some())
    }

    /// That of a client who is in this group and no other.
    pub fn audience_of_group(&self, name: &str) -> Option<&Audience> {
        let id = self.groups.iter().position(|group| group.name == name)?.try_into().ok()?;
        Some(self.narrowed(&self.audiences.ungrouped, &[id]))
    }

    pub fn groups_of_hardware(&self, mac: Mac) -> &[GroupId] {
        self.audiences.by_hardware.get(&mac).map_or(&[], Vec::as_slice)
    }

    /// The same audience with its blocking paused. It allocates only the first time.
    pub fn paused<'a>(&'a self, audience: &'a Audience) -> &'a Audience {
        audience.paused.get_or_init(|| {
            self.audiences
                .audience(self, &Vec::from_iter(audience.groups.iter().map(String::as_str)), true)
                .into()
        })
    }

    /// The audience that has `groups` before those of `wider`. It allocates only the first time.
    #[inline]
    pub fn narrowed<'a>(&'a self, wider: &'a Audience, groups: &[GroupId]) -> &'a Audience {
        groups.iter().rev().fold(wider, |wider, id| {
            let slots = wider
                .narrower
                .get_or_init(|| self.groups.iter().map(|_| OnceLock::new()).collect());
            let Some((slot, group)) = slots.iter().zip(&self.groups).nth(usize::from(*id)) else {
                return wider;
            };
            slot.get_or_init(|| {
                let others = wider.groups.iter().filter(|it| **it != group.name);
                let groups =
                    Vec::from_iter([&group.name].into_iter().chain(others).map(String::as_str));
                self.audiences.audience(self, &groups, false).into()
            })
        })
    }
}

impl Audience {
    /// Whether they get other answers than everyone else for anything but blocked public names.
    #[inline]
    pub fn has_view(&self) -> bool {
        self.has_safe_search || !self.records.is_empty() || self.hides_any()
    }

    /// Whether some rule with `--own-names` is in force for them.
    #[inline]
    pub fn hides_any(&self) -> bool {
        !self.own_name_rules.is_empty()
    }

    /// The answer of the most specific group that has one.
    pub fn records(&self, wire: &[u8], rtype: Type) -> Option<GroupAnswer<'_>> {
        let mut address = None::<&GroupRecords>;
        self.records.iter().find_map(|records| match records.find(wire, rtype) {
            // A name that has an address is no alias.
            Some(GroupAnswer::Set(set)) if set.rtype == Type::CNAME && address.is_some() => {
                address.map(GroupAnswer::NoData)
            }
            None => {
                address = address.or_else(|| records.address(wire));
                None
            }
            answer => answer,
        })
    }

    /// An address that one of the groups has for the name.
    pub fn address(&self, wire: &[u8]) -> Option<&GroupRecords> {
        self.records.iter().find_map(|records| records.address(wire))
    }

    /// Whether the groups have records for the name or below it.
    pub fn has_records_within(&self, wire: &[u8]) -> bool {
        self.records.iter().any(|records| records.has_within(wire))
    }
}
