//! The document in which a node gives the ring its local names.

use std::hash::BuildHasher;
use std::sync::Arc;

use foldhash::quality::FixedState;
use serde::{Deserialize, Serialize};

use super::Host;
use crate::core::config::{
    Batch, ConfigError, Head, HostsHead, Kind, document_for, read_section, write_section,
};
use crate::core::zones::{ChunkId, Document, Part, fingerprint, joined, split};

/// A document's hosts are spread over sections of about this many. Only a section that has changed
/// travels, and is read again.
const SECTION_HOSTS: usize = 256;

/// It is tagged, and follows the hosts of a section.
#[derive(Default, Serialize, Deserialize)]
struct Supplement {
    has_bare_form: Vec<bool>,
}

pub(super) struct Section {
    parts: Vec<Part>,
    /// The sum of its hosts' [`print`]s.
    print: u64,
    pub hosts: Vec<Arc<Host>>,
}

/// What one node's files say.
pub struct NodeHosts {
    pub head: HostsHead,
    pub root: ChunkId,
    pub(super) sections: Vec<Arc<Section>>,
}

fn print(host: &Host) -> u64 {
    FixedState::default().hash_one(host)
}

impl Section {
    fn read(parts: &[Part]) -> Self {
        let (hosts, more): (Vec<Host>, Option<Supplement>) =
            read_section(parts).unwrap_or_default();
        let bare =
            more.unwrap_or_default().has_bare_form.into_iter().chain(std::iter::repeat(false));
        let with_form = |(host, has_bare_form)| Arc::new(Host { has_bare_form, ..host });
        let hosts = Vec::from_iter(hosts.into_iter().zip(bare).map(with_form));
        let print = hosts.iter().map(|host| print(host)).fold(0, u64::wrapping_add);
        Self { parts: parts.into(), print, hosts }
    }
}

impl NodeHosts {
    /// The document for these hosts, which may come in any order. It keeps the number of sections that the
    /// ring has `held`, unless that is far off, since another number moves every host.
    pub fn document(head: &HostsHead, hosts: &[&Host], held: Option<&Self>) -> Document {
        let wanted = (hosts.len() / SECTION_HOSTS).next_power_of_two();
        let held = held.map(|held| &held.sections);
        let held = held.filter(|held| (wanted..=2 * wanted).contains(&held.len()));
        let mut groups = vec![(0u64, Vec::new()); held.map_or(wanted, Vec::len)];
        for host in hosts {
            let place = fingerprint(host.name.wire()) as usize % groups.len();
            let (sum, group) = &mut groups[place];
            *sum = sum.wrapping_add(print(host));
            group.push(*host);
        }
        let sections =
            Vec::from_iter(groups.into_iter().enumerate().map(|(place, (sum, mut hosts))| {
                if let Some(same) = held.map(|held| &held[place]).filter(|held| held.print == sum) {
                    return joined(&same.parts);
                }
                hosts.sort_unstable();
                hosts.dedup();
                let more =
                    Supplement { has_bare_form: hosts.iter().map(|it| it.has_bare_form).collect() };
                write_section(&hosts, Some(&more).filter(|it| it.has_bare_form.contains(&true)))
            }));
        let first = Head::<()>::Hosts(head.node.clone(), head.files.clone());
        document_for(&head.key(), &first, sections.iter().map(|it| split(it)).collect())
    }

    /// The batch that gives the ring this node's local names.
    pub fn batch(head: &HostsHead, document: Document) -> Result<Batch, ConfigError> {
        Batch::automatic("--hosts").put_with(head, Some(document))
    }

    /// Shares the sections that have not changed with the node's `previous` document.
    pub fn read(head: HostsHead, document: &Document, previous: Option<&Self>) -> Self {
        let read = |(place, parts): (usize, &Vec<Part>)| {
            let held = previous.and_then(|previous| previous.sections.get(place));
            let same =
                held.filter(|held| held.parts.iter().map(Part::id).eq(parts.iter().map(Part::id)));
            same.cloned().unwrap_or_else(|| Arc::new(Section::read(parts)))
        };
        let sections = document.sections().iter().skip(1).enumerate().map(read).collect();
        Self { head, root: document.root, sections }
    }

    pub fn count(&self) -> usize {
        self.sections.iter().map(|section| section.hosts.len()).sum()
    }

    pub fn hosts(&self) -> impl Iterator<Item = &Host> {
        self.sections.iter().flat_map(|section| &section.hosts).map(|host| &**host)
    }
}
