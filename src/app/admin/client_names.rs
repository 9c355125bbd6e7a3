//! The names of clients, and the clients that a name stands for.
//!
//! A name is one that an operator has given, or else from own records and hosts files, or else from the server that a
//! `--forward` rule names for the reverse zone. No other upstream is asked.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use parking_lot::Mutex;
use tokio::time::timeout;

use super::refusal::{Refusal, invalid};
use super::reports::{HardwareReport, Question, gather};
use super::server::Api;
use crate::core::config::{Device, GroupMember};
use crate::dns::{Name, Record, Type, reverse_name};
use crate::net::clock;
use crate::net::history::{Client, ClientFilter};
use crate::net::server::{Shared, Stages};
use crate::util::mac::Mac;
use crate::util::time::Time;

/// A request waits this long for a forwarded zone. A later answer serves the next request.
const PATIENCE: Duration = Duration::from_millis(400);
const ASK_AGAIN: Duration = Duration::from_secs(60);
const LOOKUPS_AT_ONCE: usize = 64;
/// A name with more addresses than this is not that of one client.
const MAX_ADDRESSES: usize = 8;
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

/// Each address of an own name, or of a name that a client has been shown with.
pub(super) fn addresses_of(api: &Api, name: &Name) -> Vec<IpAddr> {
    let (catalog, settings) = (api.shared.catalog.read(), api.shared.settings.load());
    let known = api.forwarded_names.0.lock();
    let shown = known.iter().filter(|(_, (it, _))| it.as_ref() == Some(name)).map(|(it, _)| *it);
    Stages::new(&catalog, &settings).addresses(name).into_iter().chain(shown).collect()
}

/// What an operator's word for a client stands for: prefixes and MAC addresses, and at least one. The flag says that
/// they are those of a name.
fn members_called(api: &Api, text: &str) -> Result<(Vec<GroupMember>, bool), Refusal> {
    let (policy, lower) = (api.shared.policy(), text.trim().to_lowercase());
    if let Some((device, _)) = policy.labels.iter().find(|(_, label)| label.to_lowercase() == lower)
    {
        return Ok((vec![device.member()], true));
    }
    let addresses = match text.parse() {
        Ok(GroupMember::Name(name)) => addresses_of(api, &name),
        Ok(member) => return Ok((vec![member], false)),
        Err(_) => Vec::new(),
    };
    if addresses.is_empty() {
        let cause =
            format!("`{text}` is not an address, a prefix, a MAC address, or the name of a client");
        return Err(invalid("client")(cause));
    }
    Ok((addresses.into_iter().map(|addr| Device::Address(addr).member()).collect(), true))
}

/// A name or a MAC address stands for the device, at whichever address it was known to be.
pub(super) fn client_filter(api: &Api, text: &str) -> Result<ClientFilter, Refusal> {
    let ((members, is_named), sightings) = (members_called(api, text)?, &api.shared.sightings);
    let mut filter = ClientFilter::default();
    for member in members {
        let (network, hardware) = match member {
            GroupMember::Network(net) => {
                (Some(net), sightings.last_known(net.addr()).filter(|_| is_named))
            }
            GroupMember::Hardware(mac) => (sightings.address_of(mac).map(Into::into), Some(mac)),
            GroupMember::Name(_) => (None, None),
        };
        filter.clients.extend(network.map(|net| (net.addr(), net.prefix_len())));
        filter.hardware.extend(hardware);
    }
    Ok(filter)
}

/// Asks the ring, so it solicits the address if that is on some node's subnet.
pub(super) async fn hardware_at(api: &Api, addr: IpAddr) -> Result<Option<Mac>, Refusal> {
    let (reports, _) = gather::<HardwareReport>(api, Question::Hardware(vec![addr])).await?;
    let seen = reports.iter().find_map(|(_, it)| it.neighbours.first()?.1);
    let leased = reports.iter().find_map(|(_, it)| Some(it.leases.first()?.1));
    Ok(seen.or(leased).or_else(|| api.shared.sightings.last_known(addr)))
}

/// At least one. A name stands for the hardware at each of its addresses, if that is known, since the address may change.
pub(super) async fn devices_called(api: &Api, text: &str) -> Result<Vec<Device>, Refusal> {
    let ((members, is_named), mut devices) = (members_called(api, text)?, Vec::new());
    if members.len() > MAX_ADDRESSES {
        return Err(invalid("client")(format!(
            "`{text}` has {} addresses; give one of them",
            members.len()
        )));
    }
    for member in members {
        let device = match Device::of_member(&member) {
            Some(Device::Address(addr)) if is_named => {
                hardware_at(api, addr).await?.map_or(Device::Address(addr), Device::Hardware)
            }
            device => {
                device.ok_or_else(|| invalid("client")("expected one client, and not a prefix"))?
            }
        };
        devices.extend((!devices.contains(&device)).then_some(device));
    }
    Ok(devices)
}

/// The address and MAC address that a query from the client would come with, as far as this node knows.
pub(super) fn one_client(api: &Api, text: &str) -> Result<(Option<IpAddr>, Option<Mac>), Refusal> {
    match members_called(api, text)?.0.first().and_then(Device::of_member) {
        Some(Device::Address(addr)) => Ok((Some(addr), None)),
        Some(Device::Hardware(mac)) => Ok((api.shared.sightings.address_of(mac), Some(mac))),
        None => Err(invalid("client")("expected one client, and not a prefix")),
    }
}

pub(super) async fn names_of(api: &Api, clients: BTreeSet<Client>) -> BTreeMap<Client, String> {
    let (policy, sightings) = (api.shared.policy(), &api.shared.sightings);
    // The name in the DNS goes with the address that the device has now, and its former one may be another's.
    let addresses = |Client(addr, mac): Client| {
        let is_still_there =
            mac.is_none() || sightings.last_known(addr).is_none_or(|now| Some(now) == mac);
        is_still_there
            .then_some(addr)
            .into_iter()
            .chain(mac.and_then(|mac| sightings.address_of(mac)))
    };
    let clients = Vec::from_iter(clients.into_iter().map(|it| (it, Vec::from_iter(addresses(it)))));
    let names =
        dns_names_of(api, clients.iter().flat_map(|(_, addresses)| addresses).copied().collect())
            .await;
    let name = |(client, addresses): (Client, Vec<IpAddr>)| {
        let mut ids = client
            .1
            .map(Device::Hardware)
            .into_iter()
            .chain(addresses.iter().copied().map(Device::Address));
        let label = ids.find_map(|it| policy.labels.get(&it));
        Some((client, label.or_else(|| addresses.iter().find_map(|it| names.get(it)))?.clone()))
    };
    clients.into_iter().filter_map(name).collect()
}

pub(super) async fn dns_names_of(api: &Api, clients: BTreeSet<IpAddr>) -> BTreeMap<IpAddr, String> {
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
    names.into_iter().map(|(client, name)| (client, name.bare())).collect()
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
