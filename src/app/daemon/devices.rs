//! Finds the hardware addresses of clients, and keeps the groups of named devices in step with their names.
//!
//! A client on one of this machine's subnets is solicited. For any other, the ring is asked, and each node answers
//! from its own subnets and its lease files. So nothing about devices is stored, or sent unless it is wanted.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{BoxFuture, FutureExt, join_all};
use futures_util::stream::{FuturesUnordered, StreamExt};
use tokio::sync::mpsc;
use tokio::task::spawn_blocking;
use tokio::time::sleep;

use crate::app::admin::{
    Absence, Asked, Concern, HardwareReport, NodeHandle, Question, Request, Status,
};
use crate::core::node::Node;
use crate::core::zones::Span;
use crate::net::clock;
use crate::net::neighbours::Subnets;
use crate::net::server::{Miss, Outbox, Shared, Stranger};
use crate::util::mac::Mac;
use crate::util::time::Time;

/// Beyond these, a query is answered by what is known of its client.
const MAX_WAITING: usize = 4_096;
const MAX_SOUGHT: usize = 1_024;
/// The most addresses in one question to the ring.
const PER_QUESTION: usize = 512;
/// Addresses for which no query waits are collected for this long.
const COLLECT_FOR: Duration = Duration::from_secs(1);
/// How long an outcome serves a client that has been silent: one that has a hardware address, one on some node's
/// subnet that did not answer or that may get a lease, and one that no node can know.
const FOUND_FOR: Duration = Duration::from_secs(60);
const SILENT_FOR: Duration = Duration::from_secs(15);
const UNKNOWN_FOR: Duration = Duration::from_secs(3_600);
/// How often a named device whose hardware address is not known is looked for.
const SEEK_NAMED_EVERY: Duration = Duration::from_secs(60);

/// The two kinds of question to the ring, as places in the arrays of a [`Finder`].
const FOR_QUERIES: usize = 0;
const IN_BACKGROUND: usize = 1;

/// For each address, its hardware address, and how long that holds.
type Found = Vec<(IpAddr, Option<Mac>, Duration)>;

/// What this node can find out about the addresses that another has asked for.
pub(super) async fn report(shared: Arc<Shared>, addrs: Vec<IpAddr>) -> HardwareReport {
    let (asked, sightings) =
        (Vec::from_iter(addrs.iter().take(PER_QUESTION).copied()), &shared.sightings);
    // This runs on the node's thread, and the kernel is asked for the route to each address.
    let near = spawn_blocking(move || {
        let subnets = Subnets::read();
        // A link-local address may belong to another machine on each link.
        let is_link_local =
            |addr: &IpAddr| matches!(addr, IpAddr::V6(ip) if ip.is_unicast_link_local());
        let near = Vec::from_iter(
            asked
                .into_iter()
                .filter(|it| subnets.has(*it) && !subnets.is_own(*it) && !is_link_local(it)),
        );
        (subnets, near)
    });
    let mut neighbours = Vec::new();
    if let Ok((subnets, near)) = near.await {
        neighbours = join_all(
            near.into_iter()
                .map(async |addr| (addr, sightings.neighbours.find(addr, &subnets).await)),
        )
        .await;
    }
    let leases = addrs.iter().filter_map(|addr| Some((*addr, sightings.lease_holder(*addr)?)));
    HardwareReport { neighbours, leases: leases.collect(), has_leases: sightings.has_leases() }
}

/// A neighbour table outranks a lease. What was known stays if a node that might know better is missing.
///
/// A neighbour that has not answered is taken to have no hardware address for `silent_for`.
fn judge(
    addrs: &[IpAddr],
    replies: &[Asked],
    silent_for: Duration,
    former: impl Fn(IpAddr) -> Option<Mac>,
) -> Found {
    let reports = replies
        .iter()
        .filter_map(|it| serde_json::from_str::<HardwareReport>(it.report.as_ref().ok()?).ok());
    let (mut seen, mut leased, mut near) = (BTreeMap::new(), BTreeMap::new(), BTreeSet::new());
    let mut may_be_leased = false;
    for HardwareReport { neighbours, leases, has_leases } in reports {
        may_be_leased |= has_leases;
        near.extend(neighbours.iter().map(|(addr, _)| *addr));
        seen.extend(neighbours.into_iter().filter_map(|(addr, mac)| Some((addr, mac?))));
        leased.extend(leases);
    }
    let is_missing = |it: &Asked| it.report.as_ref().is_err_and(|it| *it != Absence::OlderRelease);
    let lacks_some = replies.is_empty() || replies.iter().any(is_missing);
    let outcome = |addr: &IpAddr| {
        let is_open = lacks_some && !near.contains(addr);
        match seen
            .get(addr)
            .or(leased.get(addr))
            .copied()
            .or_else(|| former(*addr).filter(|_| is_open))
        {
            Some(mac) => (*addr, Some(mac), FOUND_FOR),
            None if near.contains(addr) => (*addr, None, silent_for),
            None if is_open || may_be_leased => (*addr, None, SILENT_FOR),
            None => (*addr, None, UNKNOWN_FOR),
        }
    };
    addrs.iter().map(outcome).collect()
}

/// A new IPv6 address may be that of a named device whose hardware address is not known yet. So the addresses of
/// such names are solicited, until one turns out to be at the same hardware.
async fn recognise(shared: &Shared, subnets: &Subnets, addr: IpAddr, mac: Mac) {
    let devices = shared.settings.load().devices.clone();
    let Some(devices) = devices.filter(|it| it.may_be_unrecognised(addr)) else { return };
    let neighbours = &shared.sightings.neighbours;
    if !neighbours.address_of(mac).is_some_and(|it| it.is_ipv4()) {
        let mut finds = FuturesUnordered::new();
        for (named, _) in devices
            .named()
            .filter(|(named, is_known)| !is_known && subnets.has(*named))
            .take(PER_QUESTION)
        {
            finds.push(neighbours.find(named, subnets));
        }
        while finds.next().await.is_some_and(|found| found != Some(mac)) {}
    }
    shared.review_devices();
}

async fn ask_ring(
    shared: &Shared,
    node: &NodeHandle,
    addrs: Vec<IpAddr>,
    silent_for: Duration,
) -> Found {
    let question = Question::Hardware(addrs.clone());
    let replies = node.ask(|reply| Request::Gather(question, reply)).await.unwrap_or_default();
    judge(&addrs, &replies, silent_for, |addr| shared.sightings.last_known(addr))
}

/// The same as [`recognise`], for the addresses on other subnets that the ring has `found` for the first time.
async fn recognise_through_ring(shared: &Shared, node: &NodeHandle, found: &Found) {
    let (devices, sightings) = (shared.settings.load().devices.clone(), &shared.sightings);
    let Some(devices) = devices else { return };
    let is_new = |(addr, mac, _): &(IpAddr, Option<Mac>, _)| {
        devices.may_be_unrecognised(*addr)
            && mac
                .is_some_and(|mac| sightings.last_known(*addr) != Some(mac) && !devices.knows(mac))
    };
    if found.iter().any(is_new) {
        let unknown = devices
            .named()
            .filter(|(_, is_known)| !is_known)
            .map(|(addr, _)| addr)
            .take(PER_QUESTION);
        for (addr, mac, usable_for) in
            ask_ring(shared, node, unknown.collect(), Duration::ZERO).await
        {
            sightings.note(clock::now(), addr, mac, usable_for);
        }
        shared.review_devices();
    }
}

/// The task that looks for hardware addresses, and lets the queries that wait for them go on.
pub(super) struct Finder {
    shared: Arc<Shared>,
    node: NodeHandle,
    /// The addresses that are being looked for, with the queries that wait for each.
    sought: BTreeMap<IpAddr, Vec<Miss>>,
    waiting: usize,
    /// The addresses that the ring has yet to be asked about: for queries, and in the background.
    unasked: [Vec<IpAddr>; 2],
    /// Whether a question of each of those kinds is open. A device that sleeps delays only the second.
    is_asking: [bool; 2],
    searches: FuturesUnordered<BoxFuture<'static, (Option<usize>, Found)>>,
    outbox: Outbox,
}

impl Finder {
    pub async fn run(
        shared: Arc<Shared>,
        node: NodeHandle,
        mut strangers: mpsc::Receiver<Stranger>,
    ) {
        let (sought, waiting, unasked, is_asking, searches, outbox) = Default::default();
        let mut this = Self { shared, node, sought, waiting, unasked, is_asking, searches, outbox };
        let mut arrived = Vec::new();
        loop {
            tokio::select! {
                count = strangers.recv_many(&mut arrived, PER_QUESTION) => {
                    if count == 0 {
                        return;
                    }
                    let subnets = Arc::new(Subnets::read());
                    arrived.drain(..).for_each(|(addr, miss)| this.seek(addr, miss, &subnets));
                }
                Some((kind, found)) = this.searches.next() => {
                    kind.into_iter().for_each(|kind| this.is_asking[kind] = false);
                    found.into_iter().for_each(|(addr, mac, usable_for)| this.finish(addr, mac, usable_for));
                }
            }
            [FOR_QUERIES, IN_BACKGROUND].into_iter().for_each(|kind| this.ask(kind));
            this.outbox.flush();
        }
    }

    fn seek(&mut self, addr: IpAddr, miss: Option<Miss>, subnets: &Arc<Subnets>) {
        if self.waiting >= MAX_WAITING || self.sought.len() >= MAX_SOUGHT {
            let known = self.shared.sightings.last_known(addr);
            return miss
                .into_iter()
                .for_each(|it| it.identified(known, &self.shared, &mut self.outbox));
        }
        let (is_new, is_urgent) = (!self.sought.contains_key(&addr), miss.is_some());
        let kind = if is_urgent { FOR_QUERIES } else { IN_BACKGROUND };
        let waiting = self.sought.entry(addr).or_default();
        let is_first_query = is_urgent && waiting.is_empty();
        waiting.extend(miss);
        self.waiting += usize::from(is_urgent);
        if subnets.is_own(addr) {
            self.finish(addr, None, UNKNOWN_FOR);
        } else if (is_new || is_first_query) && subnets.has(addr) {
            let (shared, subnets) = (Arc::clone(&self.shared), Arc::clone(subnets));
            // From now on the neighbour table speaks for a device that has answered.
            self.searches.push(Box::pin(async move {
                let found = shared.sightings.neighbours.find(addr, &subnets).await;
                if let Some(mac) = found.filter(|_| is_urgent) {
                    recognise(&shared, &subnets, addr, mac).await;
                }
                let usable_for =
                    if found.is_none() && is_urgent { SILENT_FOR } else { Duration::ZERO };
                (
                    None,
                    vec![(addr, found.or_else(|| shared.sightings.lease_holder(addr)), usable_for)],
                )
            }));
        } else if (is_new || is_first_query) && self.unasked[kind].len() < 2 * MAX_SOUGHT {
            self.unasked[kind].push(addr);
        } else if is_new {
            self.finish(addr, self.shared.sightings.last_known(addr), Duration::ZERO);
        }
    }

    fn ask(&mut self, kind: usize) {
        let unasked = &mut self.unasked[kind];
        if unasked.is_empty() || std::mem::replace(&mut self.is_asking[kind], true) {
            return;
        }
        let addrs = unasked.drain(..unasked.len().min(PER_QUESTION)).collect();
        let (shared, node) = (Arc::clone(&self.shared), self.node.clone());
        let search = async move {
            if kind == FOR_QUERIES {
                let found = ask_ring(&shared, &node, addrs, SILENT_FOR).await;
                recognise_through_ring(&shared, &node, &found).await;
                return (Some(kind), found);
            }
            sleep(COLLECT_FOR).await;
            // A neighbour that was asleep must be asked again when it sends a query.
            (Some(kind), ask_ring(&shared, &node, addrs, Duration::ZERO).await)
        };
        self.searches.push(search.boxed());
    }

    fn finish(&mut self, addr: IpAddr, mac: Option<Mac>, usable_for: Duration) {
        let Some(waiting) = self.sought.remove(&addr) else { return };
        self.shared.sightings.note(clock::now(), addr, mac, usable_for);
        self.waiting -= waiting.len();
        waiting.into_iter().for_each(|miss| miss.identified(mac, &self.shared, &mut self.outbox));
    }
}

/// Works out the addresses of named devices again whenever own records or hardware addresses have changed.
#[derive(Default)]
pub(super) struct NamedDevices {
    /// The digest of the own records, the policy's revision, and that of the sightings.
    followed: (u64, u64, u64),
    /// The addresses that have been looked for since `sought_at`.
    sought: BTreeSet<IpAddr>,
    sought_at: Time,
}

impl NamedDevices {
    pub fn follow(&mut self, node: &Node, shared: &Shared) {
        if !node.policy().has_named_devices {
            return;
        }
        let state = (
            node.own_records().digest(Span::ALL),
            node.policy().revision,
            shared.sightings.revision(),
        );
        let is_due = clock::now() - self.sought_at >= SEEK_NAMED_EVERY;
        if std::mem::replace(&mut self.followed, state) != state {
            shared.review_devices();
        } else if !is_due {
            return;
        }
        if is_due {
            (self.sought_at, self.sought) = (clock::now(), BTreeSet::new());
        }
        let settings = shared.settings.load();
        let unknown =
            settings.devices.iter().flat_map(|it| it.named()).filter(|(_, is_known)| !is_known);
        unknown
            .filter(|(addr, _)| self.sought.insert(*addr))
            .for_each(|(addr, _)| shared.sightings.look_for(addr));
    }

    pub fn add_to_status(shared: &Shared, status: &mut Status) {
        let settings = shared.settings.load();
        let has_hardware = settings.policy.groups.iter().any(|it| !it.hardware.is_empty());
        let fault = has_hardware.then(|| shared.sightings.neighbours.start()).flatten();
        status.warn(Concern::Neighbours, fault.map(|cause| {
            format!("{} cannot read its neighbour table, and knows MAC addresses only from leases: {cause}", shared.name)
        }));
    }
}

#[test]
fn a_neighbour_outranks_a_lease_and_a_missing_node_leaves_what_was_known() {
    let [near, leased, silent, far] = [1, 2, 3, 4].map(|it| IpAddr::from([10, 0, 0, it]));
    let [seen, holder, former] = [1, 2, 3].map(|it| Mac([2, 0, 0, 0, 0, it]));
    let report = HardwareReport {
        neighbours: vec![(near, Some(seen)), (silent, None)],
        leases: vec![(near, holder), (leased, holder)],
        has_leases: true,
    };
    let peer =
        crate::core::ring::Peer { id: crate::core::ring::Id(1), addr: (near, 1).into(), run: 1 };
    let mut replies = vec![Asked {
        peer,
        name: None,
        report: Ok(serde_json::to_string(&report).unwrap().into()),
    }];
    let found = |replies: &[Asked]| {
        Vec::from_iter(
            judge(&[near, leased, silent, far], replies, SILENT_FOR, |_| Some(former))
                .into_iter()
                .map(|it| it.1),
        )
    };
    assert_eq!(found(&replies), [Some(seen), Some(holder), None, None]);
    // A client that no node can see must not have to wait after each check in the background.
    let usable_for =
        judge(&[silent, far], &replies, Duration::ZERO, |_| None).into_iter().map(|it| it.2);
    assert_eq!(Vec::from_iter(usable_for), [Duration::ZERO, SILENT_FOR]);
    replies.push(Asked { peer, name: None, report: Err(Absence::Down) });
    assert_eq!(found(&replies), [Some(seen), Some(holder), None, Some(former)]);
}
