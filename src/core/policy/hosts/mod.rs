//! Local names: the addresses from every node's hosts and lease files.
//!
//! Each node writes one document, and all are merged here. If a name is in a hosts file anywhere,
//! leases for it are ignored.

mod document;
mod index;

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use serde::{Deserialize, Serialize};

pub use self::document::NodeHosts;
use self::index::{Index, Role};
use super::is_private_suffix;
use crate::core::config::Kind;
use crate::core::ring::Id;
use crate::dns::{Name, Record, Type, reverse_name, suffixes};

pub const HOST_TTL: u32 = 30;
const MAX_ADDRESSES: usize = 64;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Host {
    pub name: Name,
    pub addr: IpAddr,
    /// A DHCP client chose the name.
    pub is_lease: bool,
    /// It is the first name for its address, which the PTR record gives.
    pub is_first: bool,
    /// The name is directly under a private `--hosts-domain`, so no upstream has other records for it.
    pub is_local: bool,
    /// Its first label is answered by itself too. This is stored apart from the other fields.
    #[serde(skip)]
    pub has_bare_form: bool,
}

/// The records of one name.
pub struct HostRecords {
    pub records: Vec<Record>,
    is_local: bool,
}

#[derive(Default)]
pub struct Hosts {
    pub nodes: Vec<Arc<NodeHosts>>,
    index: Index,
    /// For each name above those that have addresses, the number of hosts below it.
    parents: HashMap<Name, usize>,
    /// Each node's `--hosts-domain`, if that is private. They are sorted.
    pub home_domains: Vec<Name>,
}

/// The hosts in those sections of `nodes` that `others` do not share, each with a number for its node.
fn unshared<'a>(
    nodes: &'a [Arc<NodeHosts>],
    others: &[Arc<NodeHosts>],
) -> HashSet<(u64, &'a Arc<Host>)> {
    let shared = HashSet::from_iter(others.iter().flat_map(|node| &node.sections).map(Arc::as_ptr));
    let mut hosts = HashSet::default();
    for node in nodes {
        let number = node.head.key().hash;
        let sections =
            node.sections.iter().filter(|section| !shared.contains(&Arc::as_ptr(section)));
        hosts.extend(sections.flat_map(|section| &section.hosts).map(|host| (number, host)));
    }
    hosts
}

impl Hosts {
    pub(super) fn reuse_or_build(previous: &Arc<Self>, nodes: Vec<Arc<NodeHosts>>) -> Arc<Self> {
        if previous.nodes.iter().map(Arc::as_ptr).eq(nodes.iter().map(Arc::as_ptr)) {
            return Arc::clone(previous);
        }
        let (before, after) =
            (unshared(&previous.nodes, &nodes), unshared(&nodes, &previous.nodes));
        let [gone, new] = [(&before, &after), (&after, &before)]
            .map(|(a, b)| Vec::from_iter(a.difference(b).copied()));
        let (mut index, mut parents) = (previous.index.clone(), previous.parents.clone());
        index.change(&gone, &new);
        for (hosts, step) in [(&new, 1), (&gone, -1)] {
            for parent in hosts.iter().flat_map(|(_, host)| suffixes(host.name.wire()).skip(1)) {
                match parents.get_mut(parent) {
                    Some(count) => *count = count.saturating_add_signed(step),
                    None => parents.extend(Name::from_wire(parent).map(|name| (name, 1))),
                }
            }
        }
        parents.retain(|_, count| *count > 0);
        let domains = nodes.iter().filter_map(|node| node.head.domain.clone());
        let home_domains = BTreeSet::from_iter(domains.filter(is_private_suffix));
        Arc::new(Self { home_domains: home_domains.into_iter().collect(), nodes, index, parents })
    }

    pub fn is_empty(&self) -> bool {
        self.parents.is_empty()
    }

    /// The host that the PTR record at `wire` gives. A lease has none if a hosts file has its name.
    #[inline]
    fn pointed_to(&self, wire: &[u8]) -> Option<&Host> {
        let counts = |host: &&Host| {
            self.index
                .find(Role::Name, host.name.wire())
                .next()
                .is_some_and(|it| it.is_lease == host.is_lease)
        };
        self.index.find(Role::Reverse, wire).find(counts)
    }

    #[inline]
    pub fn has(&self, wire: &[u8]) -> bool {
        !self.is_empty()
            && (self.index.find(Role::Name, wire).next().is_some()
                || self.pointed_to(wire).is_some())
    }

    #[inline]
    pub fn get(&self, wire: &[u8]) -> Option<HostRecords> {
        self.has(wire).then(|| self.records_at(wire)).flatten()
    }

    fn records_at(&self, wire: &[u8]) -> Option<HostRecords> {
        let hosts = self.index.find(Role::Name, wire);
        let Some(first) = hosts.clone().next() else {
            let pointer = Record::new(
                Name::from_wire(wire)?,
                Type::PTR,
                HOST_TTL,
                self.pointed_to(wire)?.name.wire(),
            );
            return Some(HostRecords { records: vec![pointer], is_local: true });
        };
        let mut records = Vec::new();
        for host in hosts.take_while(|host| host.is_lease == first.is_lease) {
            let record = Record::of_address(host.name.clone(), HOST_TTL, host.addr);
            if !records.contains(&record) {
                records.push(record);
            }
            if records.len() == MAX_ADDRESSES {
                break;
            }
        }
        Some(HostRecords { records, is_local: first.is_local })
    }

    /// The local name for which `wire` is the bare form.
    #[inline]
    pub fn full_name(&self, wire: &[u8]) -> Option<&Name> {
        self.index.find(Role::Bare, wire).next().map(|host| &host.name)
    }

    pub fn has_name_below(&self, wire: &[u8]) -> bool {
        self.parents.contains_key(wire)
    }

    /// The records at and below `top`: the addresses in order of their names, and then the PTR records.
    pub fn records(&self, top: &Name) -> impl Iterator<Item = Record> {
        let hosts = self.nodes.iter().flat_map(|node| node.hosts());
        let names = hosts
            .flat_map(|host| [(false, Some(host.name.clone())), (true, reverse_name(host.addr))]);
        let names = BTreeSet::from_iter(names.filter_map(|(is_reverse, name)| {
            Some((is_reverse, name.filter(|it| it.is_within(top))?))
        }));
        names.into_iter().filter_map(|(_, name)| self.get(name.wire())).flat_map(|it| it.records)
    }

    pub fn of_node(&self, id: Id) -> Option<&NodeHosts> {
        self.nodes.iter().find(|node| node.head.node.id == id).map(|node| &**node)
    }
}

impl HostRecords {
    /// The records of this type, which may be none. `None` leaves the type to the upstreams, as for
    /// the MX records of a public name that only has its address overridden.
    pub fn of_type(&self, rtype: Type) -> Option<Vec<Record>> {
        let leads_to_host = rtype.leads_to_a_host() || rtype == Type::ANY;
        let records = self.records.iter().filter(|it| it.rtype == rtype || rtype == Type::ANY);
        (leads_to_host || self.is_local).then(|| records.cloned().collect())
    }
}
