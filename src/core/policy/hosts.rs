//! Local names: the addresses from every node's hosts and lease files.
//!
//! Each node writes one document, and all are merged here. If a name is in a hosts file anywhere,
//! leases for it are ignored.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::Arc;

use foldhash::HashSet;
use serde::{Deserialize, Serialize};

use super::is_private_suffix;
use crate::core::config::{
    Batch, ConfigError, Head, HostsHead, Kind, document_for, read_section, write_section,
};
use crate::core::ring::Id;
use crate::core::zones::{ChunkId, Document, split};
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
    /// Its first label is answered by itself too. This is stored in the [`Supplement`].
    #[serde(skip)]
    pub has_bare_form: bool,
}

/// It is tagged, and follows the hosts of a section.
#[derive(Default, Serialize, Deserialize)]
struct Supplement {
    has_bare_form: Vec<bool>,
}

/// What one node's files say.
pub struct NodeHosts {
    pub head: HostsHead,
    /// Sorted.
    pub hosts: Vec<Host>,
    pub(super) root: ChunkId,
}

impl NodeHosts {
    /// The batch that gives the ring this node's local names.
    pub fn batch(head: &HostsHead, hosts: &[Host]) -> Result<Batch, ConfigError> {
        let mut groups = vec![Vec::new(); (hosts.len() / SECTION_HOSTS).next_power_of_two()];
        for host in hosts {
            let place = Id::of_name(host.name.wire()).0 as usize % groups.len();
            groups[place].push(host);
        }
        let sections = Vec::from_iter(groups.iter().map(|hosts| {
            let more =
                Supplement { has_bare_form: hosts.iter().map(|it| it.has_bare_form).collect() };
            write_section(hosts, Some(&more).filter(|it| it.has_bare_form.contains(&true)))
        }));
        let first = Head::<()>::Hosts(head.node.clone(), head.files.clone());
        let document =
            document_for(&head.key(), &first, sections.iter().map(|it| split(it)).collect());
        Batch::automatic("--hosts").put_with(head, Some(document))
    }

    pub(super) fn read(head: HostsHead, document: &Document) -> Self {
        let mut hosts = Vec::new();
        for section in document.sections().iter().skip(1) {
            let (group, more): (Vec<Host>, Option<Supplement>) =
                read_section(section).unwrap_or_default();
            let bare =
                more.unwrap_or_default().has_bare_form.into_iter().chain(std::iter::repeat(false));
            let with_form = |(host, has_bare_form)| Host { has_bare_form, ..host };
            hosts.extend(group.into_iter().zip(bare).map(with_form));
        }
        hosts.sort();
        Self { head, hosts, root: document.root }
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
        if previous.nodes.iter().map(Arc::as_ptr).eq(nodes.iter().map(Arc::as_ptr)) {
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
