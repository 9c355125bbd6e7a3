//! The routes that list the devices which use the ring, and that name and group one.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv6Addr};

use axum::Json;
use axum::extract::Query;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Confirmed;
use super::backup::catch_up;
use super::client_names::{addresses_of, devices_called, dns_names_of};
use super::node_report::{CountsReport, DeviceActivity, WantedCounts};
use super::own::Reply;
use super::policy::{Body, Parameters, apply};
use super::refusal::{Refusal, bad_request, invalid};
use super::reports::{AbsentNode, Question, gather};
use super::server::Api;
use crate::core::config::{Device, DeviceLabel, Group, GroupMember};
use crate::core::policy::Policy;
use crate::net::history::{Activity, Client, Span};
use crate::net::server::Asker;
use crate::util::mac::Mac;
use crate::util::time::format_time;

const MAX_LISTED: usize = 5_000;
/// A phone has a new IPv6 address every day, and only the latest are of interest.
const MAX_ADDRESSES: usize = 6;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Wanted {
    /// The time to count over. The default is a day.
    span: Option<Span>,
}

// Programs rely on this JSON, so fields may be added but not changed.
#[derive(Default, Serialize, Deserialize, JsonSchema)]
pub struct ClientList {
    /// The busiest first.
    pub clients: Vec<ClientRow>,
    /// Less busy clients have been left out.
    pub truncated: bool,
    /// The nodes that sent no report.
    pub silent: Vec<AbsentNode>,
    /// The names of the nodes that count no clients.
    pub without_history: Vec<String>,
    /// The number of nodes that count clients.
    pub nodes: usize,
    pub notes: Vec<String>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct ClientRow {
    /// Its MAC address if that is known, and else its address.
    pub id: String,
    /// The `label` that it has been given, or else its name in the DNS.
    pub name: Option<String>,
    /// The name that it has been given.
    pub label: Option<String>,
    /// Its latest six addresses.
    pub addresses: Vec<IpAddr>,
    /// Its MAC address.
    pub hardware: Option<String>,
    /// The groups of any of its addresses, the most specific first.
    pub groups: Vec<String>,
    /// Those of its groups that list this very device, and not a prefix.
    pub member_of: Vec<String>,
    /// The end of its own pause of blocking.
    pub paused_until: Option<String>,
    /// Its queries in the span.
    pub queries: u64,
    pub blocked: u64,
    pub last_time: Option<String>,
    /// The name in its last query.
    pub last_name: Option<String>,
}

/// A field that is left out stays as it is.
#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct SetClient {
    /// A MAC address, an address or a name.
    pub client: String,
    /// Its label. An empty one takes the label away.
    pub name: Option<String>,
    /// The groups that are to list this device.
    pub groups: Option<Vec<String>>,
}

/// All that is known of one device.
#[derive(Default)]
struct Known {
    /// Those that no other device has had since, with IPv4 and then the latest first.
    addresses: Vec<IpAddr>,
    activity: Activity,
    last_name: Option<(u64, String)>,
}

/// The devices in the nodes' reports and in the configuration.
struct Directory {
    devices: BTreeMap<Device, Known>,
    /// When each address was last in use, and by which hardware if that is known.
    holders: BTreeMap<IpAddr, (u64, Option<(u64, Mac)>)>,
}

impl Directory {
    /// A lease outranks whatever was seen, unless that is from the last minutes.
    fn new(
        seen: &[&DeviceActivity],
        leases: &[(IpAddr, Mac)],
        listed: &BTreeSet<Device>,
        now: u64,
    ) -> Self {
        let mut this = Self { devices: BTreeMap::new(), holders: BTreeMap::new() };
        let uses = seen.iter().map(|it| (it.client, it.activity.last));
        let leased = leases
            .iter()
            .map(|(addr, mac)| (Client(*addr, Some(*mac)), now.saturating_sub(300_000_000)));
        let configured = listed.iter().filter_map(|it| {
            if let Device::Address(addr) = it { Some((Client(*addr, None), 0)) } else { None }
        });
        for (Client(addr, mac), time) in uses.chain(leased).chain(configured) {
            let (last, holder) = this.holders.entry(addr).or_default();
            (*last, *holder) = (time.max(*last), mac.map(|mac| (time, mac)).max(*holder));
        }
        let mut addresses =
            Vec::from_iter(this.holders.iter().map(|(addr, (last, _))| (*addr, *last)));
        addresses.sort_by_key(|(addr, last)| (addr.is_ipv6(), std::cmp::Reverse(*last)));
        for (addr, _) in addresses {
            this.devices.entry(this.at(Device::Address(addr))).or_default().addresses.push(addr);
        }
        listed.iter().for_each(|it| _ = this.devices.entry(this.at(*it)).or_default());
        for DeviceActivity { client: Client(addr, mac), activity, last_name } in seen {
            let device = mac.map_or_else(|| this.at(Device::Address(*addr)), Device::Hardware);
            let known = this.devices.entry(device).or_default();
            known.activity.add(activity);
            known.last_name =
                known.last_name.take().max(last_name.clone().map(|name| (activity.last, name)));
        }
        this
    }

    /// The id under which a device is listed.
    fn at(&self, device: Device) -> Device {
        let Device::Address(addr) = device else { return device };
        self.holders
            .get(&addr)
            .and_then(|(_, holder)| *holder)
            .map_or(device, |(_, mac)| Device::Hardware(mac))
    }
}

/// The devices that a member of a group stands for. A prefix stands for none in particular.
fn devices_of(api: &Api, member: &GroupMember) -> Vec<Device> {
    match member {
        GroupMember::Name(name) => {
            addresses_of(api, name).into_iter().map(Device::Address).collect()
        }
        other => Vec::from_iter(Device::of_member(other)),
    }
}

async fn survey(api: &Api, span: Span) -> Result<(Directory, ClientList), Refusal> {
    let question = Question::Counts(WantedCounts { span, only: None, has_devices: true });
    let (reports, silent) = gather::<CountsReport>(api, question).await?;
    let reports = Vec::from_iter(reports.into_iter().map(|(_, report)| report));
    let policy = api.shared.policy();
    let members = policy.groups.iter().flat_map(Group::members).flat_map(|it| devices_of(api, &it));
    let paused = policy.device_pauses.iter().map(|it| it.device);
    let listed = BTreeSet::from_iter(members.chain(policy.labels.keys().copied()).chain(paused));
    let seen = Vec::from_iter(reports.iter().flat_map(|it| &it.devices));
    let leases = Vec::from_iter(reports.iter().flat_map(|it| it.leases.iter().copied()));
    let directory =
        Directory::new(&seen, &leases, &listed, api.ask(super::Request::View).await?.unix_micros);
    let mut without_history =
        Vec::from_iter(reports.iter().filter(|it| !it.has_history).map(|it| it.name.clone()));
    without_history.sort();
    let (nodes, notes) = (
        reports.len() - without_history.len(),
        reports.iter().filter_map(CountsReport::fault).collect(),
    );
    let truncated = reports.iter().any(|it| it.truncated);
    Ok((
        directory,
        ClientList { clients: Vec::new(), truncated, silent, without_history, nodes, notes },
    ))
}

pub(super) async fn list(api: Api, wanted: Parameters<Wanted>) -> Reply<ClientList> {
    let Query(Wanted { span }) = wanted.map_err(bad_request)?;
    let (directory, mut list) = survey(&api, span.unwrap_or(Span::Day)).await?;
    let mut devices = Vec::from_iter(&directory.devices);
    devices.sort_by_key(|(_, known)| std::cmp::Reverse(known.activity.queries()));
    list.truncated |= devices.drain(devices.len().min(MAX_LISTED)..).count() > 0;
    let shown =
        devices.iter().flat_map(|(_, known)| known.addresses.iter().take(MAX_ADDRESSES).copied());
    let names = dns_names_of(&api, shown.collect()).await;

    let settings = api.shared.settings.load();
    let policy = &settings.policy;
    let mut member_of = BTreeMap::<Device, BTreeSet<&String>>::new();
    for group in &policy.groups {
        let members = group.members().flat_map(|it| devices_of(&api, &it));
        members
            .for_each(|it| _ = member_of.entry(directory.at(it)).or_default().insert(&group.name));
    }
    let row = |(id, Known { addresses, activity, last_name }): (&Device, &Known)| {
        let hardware = if let Device::Hardware(mac) = id { Some(*mac) } else { None };
        let ids = || std::iter::once(*id).chain(addresses.iter().copied().map(Device::Address));
        let label = ids().find_map(|it| policy.labels.get(&it)).cloned();
        let mut groups = Vec::new();
        for addr in addresses
            .iter()
            .copied()
            .chain(addresses.is_empty().then_some(Ipv6Addr::UNSPECIFIED.into()))
            .take(MAX_ADDRESSES)
        {
            let more = settings.audience(Asker::known_as(addr, hardware)).groups.iter();
            groups.extend(Vec::from_iter(more.filter(|it| !groups.contains(*it)).cloned()));
        }
        let pauses = policy.device_pauses.iter().filter(|pause| directory.at(pause.device) == *id);
        ClientRow {
            id: id.to_string(),
            name: label.clone().or_else(|| addresses.iter().find_map(|it| names.get(it)).cloned()),
            label,
            addresses: addresses.iter().take(MAX_ADDRESSES).copied().collect(),
            hardware: hardware.map(|it| it.to_string()),
            groups,
            member_of: member_of.get(id).into_iter().flatten().map(|it| it.to_string()).collect(),
            paused_until: pauses.map(|it| it.until / 1_000_000).max().map(format_time),
            queries: activity.queries(),
            blocked: activity.blocked(),
            last_time: (activity.last > 0).then(|| format_time(activity.last / 1_000_000)),
            last_name: last_name.clone().map(|(_, name)| name),
        }
    };
    list.clients = devices.into_iter().map(row).collect();
    Ok(Json(list))
}

/// The ids by which the configuration may know the same devices: their MAC addresses and their addresses.
pub(super) async fn aliases_of(api: &Api, devices: &[Device]) -> Result<BTreeSet<Device>, Refusal> {
    let (directory, _) = survey(api, Span::Day).await?;
    let ids = Vec::from_iter(devices.iter().map(|it| directory.at(*it)));
    let addresses =
        ids.iter().filter_map(|id| directory.devices.get(id)).flat_map(|it| &it.addresses);
    Ok(addresses.copied().map(Device::Address).chain(ids.iter().chain(devices).copied()).collect())
}

/// What a device loses when it leaves the group.
fn describe_loss(policy: &Policy, group: &Group, member: &GroupMember) -> String {
    let lists = policy.lists.iter().filter(|it| it.groups.contains(&group.name)).count();
    let rules = policy.rules.iter().filter(|it| it.group.as_ref() == Some(&group.name)).count();
    let effect = format!(
        ", so its lists ({lists}) and rules ({rules}) no longer apply there; to keep them, give that group too"
    );
    format!(
        "the group {} no longer has {member}{}",
        group.name,
        if lists + rules > 0 { &effect } else { "" }
    )
}

pub(super) async fn set(api: Api, body: Body<SetClient>) -> Reply<Confirmed> {
    let Json(SetClient { client, name, groups }) = body.map_err(bad_request)?;
    if name.is_none() && groups.is_none() {
        return Err(bad_request("give the client a name, or its groups"));
    }
    catch_up(&api).await?;
    let devices = devices_called(&api, &client).await?;
    let (aliases, policy) = (aliases_of(&api, &devices).await?, api.shared.policy());
    let (mut batch, mut notes) = (api.batch(), Vec::new());
    if let Some(label) = name.as_deref().map(str::trim) {
        // A name goes with the hardware, so that it holds at each of the device's addresses.
        let device = aliases
            .iter()
            .copied()
            .find(|it| matches!(it, Device::Hardware(_)))
            .unwrap_or(devices[0]);
        let named = label.parse().map(|name| addresses_of(&api, &name)).unwrap_or_default();
        if let Some(other) = named
            .first()
            .filter(|_| named.iter().all(|it| !aliases.contains(&Device::Address(*it))))
        {
            return Err(invalid("name")(format!("that is the name of {other} in the DNS")));
        }
        let is_taken = |(other, held): &(&Device, &String)| {
            !aliases.contains(other) && held.to_lowercase() == label.to_lowercase()
        };
        if let Some((other, _)) = policy.labels.iter().find(is_taken) {
            return Err(invalid("name")(format!("the client {other} has that name already")));
        }
        for (other, held) in policy.labels.iter().filter(|(it, _)| aliases.contains(it)) {
            notes.extend((held != label).then(|| format!("it is no longer called {held}")));
            batch = if *other == device && !label.is_empty() {
                batch
            } else {
                batch.delete(DeviceLabel::key_for(*other))
            };
        }
        if !label.is_empty() {
            batch = batch.put(&DeviceLabel { device, label: label.into() })?;
        }
    }
    if let Some(wanted) = groups {
        if let Some(missing) = wanted.iter().find(|name| policy.group(name).is_none()) {
            return Err(Group::missing(missing).of_field("groups").into());
        }
        let is_device =
            |member: &GroupMember| devices_of(&api, member).iter().any(|it| aliases.contains(it));
        for group in &policy.groups {
            let (lost, mut members): (Vec<_>, Vec<_>) = group.members().partition(is_device);
            // A member that is an address does not follow the hardware to another.
            let is_listed = |device: &&Device| {
                lost.iter().any(|it| match (it, device) {
                    (GroupMember::Network(_), _) => *it == device.member(),
                    (GroupMember::Name(_), Device::Address(_)) => {
                        devices_of(&api, it).contains(device)
                    }
                    _ => true,
                })
            };
            let missing =
                Vec::from_iter(devices.iter().filter(|it| !is_listed(it)).map(|it| it.member()));
            match (wanted.contains(&group.name), lost.is_empty()) {
                (true, _) if !missing.is_empty() => members.extend(lost.into_iter().chain(missing)),
                (false, false) => {
                    notes.extend(lost.iter().map(|it| describe_loss(&policy, group, it)))
                }
                _ => continue,
            }
            batch = batch.put(&Group {
                has_safe_search: group.has_safe_search,
                ..Group::new(group.name.clone(), members)
            })?;
        }
    }
    let mut confirmed = apply(&api, batch).await?;
    confirmed.notes.extend(notes);
    Ok(confirmed)
}

#[test]
fn a_device_has_all_its_addresses_and_an_address_belongs_to_its_latest_holder() {
    let [moved, v6, kept, far]: [IpAddr; 4] =
        ["10.0.0.7", "fd00::7", "10.0.0.8", "10.9.0.1"].map(|it| it.parse().unwrap());
    let [phone, tv] = [1, 2].map(|it| Mac([2, 0, 0, 0, 0, it]));
    let seen = [
        (moved, Some(phone), 1),
        (v6, Some(phone), 5),
        (moved, Some(tv), 2),
        (moved, None, 3),
        (far, None, 4),
    ]
    .map(|(addr, mac, last)| DeviceActivity {
        client: Client(addr, mac),
        activity: Activity { outcomes: [1, 0, 0, 0, 0, 0, 0], last },
        last_name: Some(format!("n{last}")),
    });
    let directory = Directory::new(
        &Vec::from_iter(&seen),
        &[(kept, phone)],
        &[Device::Address(kept)].into(),
        0,
    );
    let show = |(id, it): (&Device, &Known)| {
        format!(
            "{id} {:?} {} {}",
            it.addresses,
            it.activity.queries(),
            it.last_name.clone().unwrap().1
        )
    };
    assert_eq!(
        Vec::from_iter(directory.devices.iter().map(show)),
        [
            "02:00:00:00:00:01 [10.0.0.8, fd00::7] 2 n5",
            "02:00:00:00:00:02 [10.0.0.7] 2 n3",
            "10.9.0.1 [10.9.0.1] 1 n4"
        ]
    );
}
