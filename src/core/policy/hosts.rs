//! Local names: the addresses from every node's hosts and lease files.
//!
//! Each node writes one document, and all are merged here. If a name is in a hosts file anywhere,
//! leases for it are ignored.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::Arc;

use foldhash::HashSet;
use serde::{Deserialize, Serialize};

use super::stored::{Head, decode, encode, hosts_name, split};
use super::{NodeName, is_private_suffix};
use crate::core::ring::Id;
use crate::core::zones::{ChunkId, Content, Part};
use crate::dns::{Name, NameMap, Record, Type, reverse_name};

pub const HOST_TTL: u32 = 30;
const MAX_ADDRESSES: usize = 64;
/// A document's hosts are spread over sections of about this many, and only a section that has
/// changed travels.
const SECTION_HOSTS: usize = 256;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Host {
    pub name: Name,
    pub addr: IpAddr,
    /// A DHCP client chose the name.
    pub is_lease: bool,
    /// It is the first name for its address, which the PTR record gives.
    pub is_first: bool,
    /// The name is directly under a private `--hosts-domain`, so no upstream has other records for it.
    pub is_local: bool,
    /// Its first label is answered by itself too. This is stored after the hosts of its section.
    #[serde(skip)]
    pub has_bare_form: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct HostsHead {
    pub node: NodeName,
    pub files: Vec<String>,
    /// The node's `--hosts-domain`, which is stored after the head.
    #[serde(skip)]
    pub domain: Option<Name>,
}

/// What one node's files say.
pub struct NodeHosts {
    pub head: HostsHead,
    /// Sorted.
    pub hosts: Vec<Host>,
    pub(super) root: ChunkId,
}

impl NodeHosts {
    pub fn document(head: HostsHead, hosts: &[Host], serial: u32) -> Content {
        let mut groups = vec![Vec::new(); (hosts.len() / SECTION_HOSTS).next_power_of_two()];
        for host in hosts {
            let place = Id::of_name(host.name.wire()).0 as usize % groups.len();
            groups[place].push(host);
        }
        let origin = hosts_name(head.node.id);
        let domain = head.domain.as_ref().map(encode).unwrap_or_default();
        let mut sections = vec![[encode(&Head::Hosts(head)), domain].concat()];
        sections.extend(groups.iter().map(|hosts| {
            let bare = Vec::from_iter(hosts.iter().map(|host| host.has_bare_form));
            if bare.contains(&true) { encode(&(hosts, bare)) } else { encode(hosts) }
        }));
        Content::document(origin, serial, &Vec::from_iter(sections.iter().map(|it| split(it))))
    }

    pub(super) fn read(
        head: HostsHead,
        root: ChunkId,
        sections: impl Iterator<Item = Vec<Part>>,
    ) -> Self {
        let groups = sections.filter_map(|section| decode::<Vec<Host>, Vec<bool>>(&section));
        let mut hosts = Vec::new();
        for (group, bare) in groups {
            let bare = bare.into_iter().flatten().chain(std::iter::repeat(false));
            let with_form = |(host, has_bare_form)| Host { has_bare_form, ..host };
            hosts.extend(group.into_iter().zip(bare).map(with_form));
        }
        hosts.sort();
        Self { head, hosts, root }
    }
}

/// The records of one name.
pub struct HostRecords {
    pub records: Vec<Record>,
    is_lease: bool,
    is_local: bool,
}

#[derive(Default)]
pub struct Hosts {
    pub nodes: Vec<Arc<NodeHosts>>,
    names: NameMap<HostRecords>,
    /// The names above those that have addresses.
    parents: HashSet<Name>,
    /// The full name that each bare name stands for.
    bare: NameMap<Name>,
    /// Each node's `--hosts-domain`, if that is private. They are sorted.
    pub home_domains: Vec<Name>,
}

impl Hosts {
    pub(super) fn reuse_or_build(previous: &Arc<Self>, nodes: Vec<Arc<NodeHosts>>) -> Arc<Self> {
        if previous.nodes.iter().map(|node| node.root).eq(nodes.iter().map(|node| node.root)) {
            return Arc::clone(previous);
        }
        let mut all: Vec<_> = nodes.iter().flat_map(|node| &node.hosts).collect();
        all.sort_by_key(|host| host.is_lease);
        let mut hosts = Self::default();
        all.into_iter().for_each(|host| hosts.add(host));
        let domains = nodes.iter().filter_map(|node| node.head.domain.clone());
        let home_domains = BTreeSet::from_iter(domains.filter(is_private_suffix));
        Arc::new(Self { home_domains: home_domains.into_iter().collect(), nodes, ..hosts })
    }

    fn add(&mut self, host: &Host) {
        let Host { name, addr, is_lease, is_local, .. } = host.clone();
        let record = Record::of_address(name.clone(), HOST_TTL, addr);
        for parent in name.lineage().skip(1) {
            if !self.parents.insert(parent) {
                break;
            }
        }
        if host.has_bare_form
            && let Some(bare) =
                name.lineage().nth(1).and_then(|it| name.rebased(&it, &Name::root()))
            && self.bare.get(bare.wire()).is_none()
        {
            self.bare.insert(bare, name.clone());
        }
        match self.names.get_mut(name.wire()) {
            Some(held) if held.is_lease != is_lease => return,
            Some(held) if held.records.contains(&record) || held.records.len() >= MAX_ADDRESSES => {
            }
            Some(held) => held.records.push(record),
            None => {
                _ = self
                    .names
                    .insert(name, HostRecords { records: vec![record], is_lease, is_local })
            }
        }
        if host.is_first
            && let Some(reverse) = reverse_name(addr)
            && self.names.get(reverse.wire()).is_none()
        {
            let records = vec![Record::new(reverse.clone(), Type::PTR, HOST_TTL, host.name.wire())];
            self.names.insert(reverse, HostRecords { records, is_lease, is_local: true });
        }
    }

    pub fn is_empty(&self) -> bool {
        self.names.is_empty()
    }

    #[inline]
    pub fn get(&self, wire: &[u8]) -> Option<&HostRecords> {
        self.names.get(wire)
    }

    /// The local name for which `wire` is the bare form.
    #[inline]
    pub fn full_name(&self, wire: &[u8]) -> Option<&Name> {
        self.bare.get(wire)
    }

    pub fn has_name_below(&self, wire: &[u8]) -> bool {
        self.parents.contains(wire)
    }

    pub fn records(&self) -> impl Iterator<Item = &Record> {
        self.names.values().flat_map(|name| &name.records)
    }

    pub fn of_node(&self, id: Id) -> Option<&NodeHosts> {
        self.nodes.iter().find(|node| node.head.node.id == id).map(|node| &**node)
    }
}

impl HostRecords {
    /// The records of this type, which may be none. `None` leaves the type to the upstreams, as for
    /// the MX records of a public name that only has its address overridden.
    pub fn of_type(&self, rtype: Type) -> Option<Vec<Record>> {
        let leads_to_host = matches!(
            rtype,
            Type::A | Type::AAAA | Type::CNAME | Type::HTTPS | Type::SVCB | Type::ANY
        );
        let records = self.records.iter().filter(|it| it.rtype == rtype || rtype == Type::ANY);
        (leads_to_host || self.is_local).then(|| records.cloned().collect())
    }
}
