//! Finds hosts by their names. A copy shares all that has not changed, so a change costs by its own size.

use std::hash::BuildHasher;
use std::sync::Arc;

use foldhash::fast::RandomState;

use super::Host;
use crate::dns::{reversed_address, suffixes};

const SHARDS: usize = 256;

/// The way in which a name leads to a host.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Role {
    Name,
    /// It is the host's first label alone.
    Bare,
    /// It is the reverse name of the host's address.
    Reverse,
}

/// Links sort so that the one which counts for a name comes first, whatever the order of their arrival.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Link {
    hash: u32,
    role: Role,
    is_lease: bool,
    /// Stands for the node that has given the host.
    node: u64,
    host: Arc<Host>,
}

#[derive(Clone, Default)]
pub(super) struct Index {
    /// There are none until a host is added. Each is sorted.
    shards: Vec<Arc<Vec<Link>>>,
    hasher: RandomState,
}

fn first_label(wire: &[u8]) -> &[u8] {
    &wire[..wire.len() - suffixes(wire).nth(1).map_or(0, <[u8]>::len)]
}

impl Index {
    fn links(&self, node: u64, host: &Arc<Host>) -> impl Iterator<Item = Link> + use<> {
        let wire = host.name.wire();
        let hashes = [
            Some((Role::Name, self.hasher.hash_one(wire))),
            host.has_bare_form.then(|| (Role::Bare, self.hasher.hash_one(first_label(wire)))),
            host.is_first.then(|| (Role::Reverse, self.hasher.hash_one(host.addr))),
        ];
        let (host, is_lease) = (Arc::clone(host), host.is_lease);
        let link = move |(role, hash): (Role, u64)| Link {
            hash: hash as u32,
            role,
            is_lease,
            node,
            host: Arc::clone(&host),
        };
        hashes.into_iter().flatten().map(link)
    }

    /// Takes out the hosts that have `gone`, and puts in the `new` ones. Each comes with its node.
    pub fn change(&mut self, gone: &[(u64, &Arc<Host>)], new: &[(u64, &Arc<Host>)]) {
        let by_shard = |hosts: &[(u64, &Arc<Host>)]| {
            let mut shards = vec![Vec::new(); SHARDS];
            for link in hosts.iter().flat_map(|(node, host)| self.links(*node, host)) {
                shards[link.hash as usize % SHARDS].push(link);
            }
            shards
        };
        let changes = by_shard(gone).into_iter().zip(by_shard(new));
        self.shards.resize(SHARDS, Arc::default());
        for (shard, (mut gone, mut links)) in self.shards.iter_mut().zip(changes) {
            if !gone.is_empty() || !links.is_empty() {
                gone.sort_unstable();
                links.reserve_exact(shard.len());
                links
                    .extend(shard.iter().filter(|link| gone.binary_search(link).is_err()).cloned());
                links.sort();
                links.shrink_to_fit();
                *shard = Arc::new(links);
            }
        }
    }

    /// The hosts that `wire` leads to in this way, with those from hosts files first.
    #[inline]
    pub fn find<'a>(&'a self, role: Role, wire: &[u8]) -> impl Iterator<Item = &'a Host> + Clone {
        let (label, addr) = (
            wire.split_last().map_or(wire, |it| it.1),
            (role == Role::Reverse).then(|| reversed_address(wire)).flatten(),
        );
        let hash = match role {
            _ if self.shards.is_empty() => None,
            Role::Name => Some(self.hasher.hash_one(wire) as u32),
            Role::Bare => (first_label(wire) == label).then(|| self.hasher.hash_one(label) as u32),
            Role::Reverse => addr.map(|addr| self.hasher.hash_one(addr) as u32),
        };
        let links = hash.map_or(&[][..], |hash| {
            let shard = &self.shards[hash as usize % SHARDS];
            &shard[shard.partition_point(|link| (link.hash, link.role) < (hash, role))..]
        });
        let links =
            links.iter().take_while(move |link| (Some(link.hash), link.role) == (hash, role));
        links.map(|link| &*link.host).filter(move |host| match role {
            Role::Name => host.name.wire() == wire,
            Role::Bare => first_label(host.name.wire()) == label,
            Role::Reverse => Some(host.addr) == addr,
        })
    }
}
