//! The names of clients: from own records and hosts files, or else from the server that a `--forward`
//! rule names for their reverse zone. No other upstream is asked.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use parking_lot::Mutex;
use tokio::time::timeout;

use super::server::Api;
use crate::dns::{Name, Record, Type, reverse_name};
use crate::net::clock;
use crate::net::server::{Shared, Stages};
use crate::util::time::Time;

/// A request waits this long for a forwarded zone. A later answer serves the next request.
const PATIENCE: Duration = Duration::from_millis(400);
const ASK_AGAIN: Duration = Duration::from_secs(60);
const LOOKUPS_AT_ONCE: usize = 64;
const MAX_KNOWN: usize = 4_096;
/// An address without a PTR record is looked for among this many own records.
const MAX_SEARCHED: usize = 5_000;

fn own_records(shared: &Shared, name: &Name, rtype: Type) -> Vec<Record> {
    let (catalog, settings) = (shared.catalog.read(), shared.settings.load());
    let found = Stages::new(&catalog, &settings).own_records(name, rtype);
    found.map(|(records, _)| records).unwrap_or_default()
}

/// What forwarded zones have said of each address, and when to ask them again.
type Known = BTreeMap<IpAddr, (Option<Name>, Time)>;

#[derive(Clone, Default)]
pub(super) struct ForwardedNames(Arc<Mutex<Known>>);

impl ForwardedNames {
    /// Those of `clients` that are to be looked up now. The others have been, or are being.
    fn claim(&self, clients: impl Iterator<Item = IpAddr>) -> Vec<IpAddr> {
        let (mut known, now) = (self.0.lock(), clock::now());
        if known.len() >= MAX_KNOWN {
            known.retain(|_, (_, due)| *due > now);
        }
        let room = MAX_KNOWN.saturating_sub(known.len()).min(LOOKUPS_AT_ONCE);
        let is_due = |client: &IpAddr| known.get(client).is_none_or(|(_, due)| *due <= now);
        let claimed = Vec::from_iter(clients.filter(is_due).take(room));
        claimed.iter().for_each(|it| known.entry(*it).or_insert((None, now)).1 = now + ASK_AGAIN);
        claimed
    }

    async fn look_up(&self, api: &Api, clients: &BTreeSet<IpAddr>) {
        let Ok(view) = api.ask(super::Request::View).await else { return };
        let claimed = self.claim(clients.iter().copied());
        let lookups = claimed.into_iter().map(|client| {
            let (known, upstreams) = (self.clone(), Arc::clone(&view.upstreams));
            tokio::spawn(async move {
                let records = upstreams.answer(&reverse_name(client)?, Type::PTR).await?;
                known.0.lock().get_mut(&client)?.0 = pointer(records);
                Some(())
            })
        });
        _ = timeout(PATIENCE, join_all(lookups)).await;
    }
}

fn pointer(records: Vec<Record>) -> Option<Name> {
    let record = records.into_iter().find(|record| record.rtype == Type::PTR)?;
    Name::from_wire(&record.data)
}

/// Each address of an own name, or of a name that a client has been shown with, as a prefix.
pub(super) fn addresses_of(api: &Api, name: &Name) -> Vec<(IpAddr, u8)> {
    let records = [Type::A, Type::AAAA].map(|rtype| own_records(&api.shared, name, rtype)).concat();
    let known = api.forwarded_names.0.lock();
    let shown = known.iter().filter(|(_, (it, _))| it.as_ref() == Some(name)).map(|(it, _)| *it);
    let addresses = records.iter().filter_map(Record::address).chain(shown);
    addresses.map(|addr| (addr, if addr.is_ipv4() { 32 } else { 128 })).collect()
}

pub(super) async fn names_of(api: &Api, clients: BTreeSet<IpAddr>) -> BTreeMap<IpAddr, String> {
    let mut names = own_names(&api.shared, clients.clone());
    let mut forwarded = clients;
    forwarded.retain(|client| {
        let scopes = &api.shared.settings.load().scopes;
        let is_forwarded = |name: Name| scopes.forwarded_by(name.wire()).is_some();
        !names.contains_key(client) && reverse_name(*client).is_some_and(is_forwarded)
    });
    if !forwarded.is_empty() {
        api.forwarded_names.look_up(api, &forwarded).await;
        let known = api.forwarded_names.0.lock();
        names.extend(forwarded.into_iter().filter_map(|it| Some((it, known.get(&it)?.0.clone()?))));
    }
    let spell = |name: Name| name.to_string().trim_end_matches('.').to_owned();
    names.into_iter().map(|(client, name)| (client, spell(name))).collect()
}

fn own_names(shared: &Shared, mut unnamed: BTreeSet<IpAddr>) -> BTreeMap<IpAddr, Name> {
    let mut names = BTreeMap::new();
    unnamed.retain(|client| {
        let name =
            reverse_name(*client).and_then(|it| pointer(own_records(shared, &it, Type::PTR)));
        name.map(|name| names.insert(*client, name)).is_none()
    });
    if !unnamed.is_empty() {
        for listed in shared.catalog.read().list(&Name::root(), MAX_SEARCHED) {
            let Record { name, .. } = &listed.record;
            if let Some(addr) =
                listed.record.address().filter(|_| !name.wire().starts_with(b"\x01*"))
                && unnamed.remove(&addr)
            {
                names.insert(addr, name.clone());
            }
        }
    }
    names
}
