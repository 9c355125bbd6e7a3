//! The simulated world: the virtual clock, the hosts, and the delivery of events to them.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use slab::Slab;

use super::agenda::Agenda;
use super::authority::Authority;
use super::disk::{self, Disk};
use super::hierarchy::Hierarchy;
use super::host::{Event, Host, Process, Traffic, address, host_at};
use super::list_server;
use super::network::{Network, Topology};
use super::passive::{self, PassiveCaches};
use super::servers::Server;
use super::subnet::{ADDRESSES, Subnet};
use crate::core::config::Batch;
use crate::core::node::{Action, AnswerSource, ClientId, Node, Outcome, Settings, VitalSigns};
use crate::core::recursion::OVERDUE_AFTER;
use crate::core::ring::{Id, Peer};
use crate::core::wire::{EditResult, Envelope, Failure, Message, Profile, Reply, Update};
use crate::core::zones::{Content, Rejection};
use crate::dns::{Key, Rcode};
use crate::util::time::{Time, micros};

const LEAVE_TIMEOUT: Duration = Duration::from_secs(4);
/// The number of messages that a frozen host's socket can buffer.
const MAX_BACKLOG: usize = 4_096;
/// A message that would wait longer than this at a busy host is lost.
const MAX_QUEUEING: Duration = Duration::from_millis(500);
/// Longer than a save and most round trips, so that a confirmation that does not wait for it shows.
const COMPILE_TIME: Duration = Duration::from_millis(60);
const DAY: Duration = Duration::from_secs(86_400);

#[derive(Clone, Copy, Debug)]
pub struct Asked {
    pub host: usize,
    pub name: usize,
    pub at: Time,
}

#[derive(Debug)]
pub struct Answered {
    pub query: Asked,
    pub at: Time,
    pub outcome: Outcome,
}

/// When a batch arrived, at which host, and its updates.
pub type Arrival = (Time, usize, Arc<[Update]>);

pub struct World {
    pub now: Time,
    pub settings: Settings,
    pub network: Network,
    pub authority: Authority,
    /// If set, nodes get the authority's names by recursion.
    pub hierarchy: Option<Hierarchy>,
    pub hosts: Vec<Host>,
    pub servers: Vec<Server>,
    pub subnet: Subnet,
    pub rng: Xoshiro256PlusPlus,
    /// Finished queries, for the scenario to collect.
    pub answered: Vec<Answered>,
    /// Finished edits and batches, for the scenario to collect.
    pub edited: Vec<(ClientId, EditResult)>,
    /// The hosts that have sent a NOTIFY.
    pub notifiers: BTreeSet<usize>,
    pub downloads: u64,
    /// What each node that starts tells its leaves of its settings.
    pub profile: Profile,
    /// If set, gathers each batch's updates with the time and host of their arrival.
    pub batches: Option<Vec<Arrival>>,
    pub passive: Option<PassiveCaches>,
    /// All the time that the clocks of paused hosts have skipped.
    pub skipped: Duration,
    waiting: Slab<Asked>,
    agenda: Agenda<(usize, Event)>,
}

impl World {
    pub fn new(seed: u64, topology: Topology, settings: Settings, authority: Authority) -> Self {
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(seed);
        Self {
            now: Time::ZERO,
            settings,
            network: Network::new(topology, Xoshiro256PlusPlus::from_rng(&mut rng)),
            authority,
            hierarchy: None,
            hosts: Vec::new(),
            servers: Vec::new(),
            subnet: Subnet::default(),
            rng,
            answered: Vec::new(),
            edited: Vec::new(),
            notifiers: BTreeSet::new(),
            downloads: 0,
            profile: Profile::new(),
            batches: None,
            passive: None,
            skipped: Duration::ZERO,
            waiting: Slab::new(),
            agenda: Agenda::new(),
        }
    }

    /// Adds a host and starts a node on it that joins through `seeds`.
    pub fn add(&mut self, seeds: &[usize]) -> usize {
        let host = self.hosts.len();
        self.network.add_host();
        self.hosts.push(Host {
            peer: Peer { id: Id(self.rng.random()), addr: address(host), run: 0 },
            process: None,
            uptime: 2 * DAY + DAY.mul_f64(self.rng.random()),
            skew: 0,
            seeds: seeds.iter().copied().map(address).collect(),
            known_peers: Vec::new(),
            disk: Disk::default(),
            reaches_upstream: true,
            upstream_time: None,
            sent: Traffic::default(),
            service: Duration::ZERO,
            busy_until: Time::ZERO,
            lookups: 0,
            queries: 0,
        });
        self.start(host);
        host
    }

    /// Starts the host's node with the cache on its disk, if any. A node that is already running
    /// there is crashed first.
    pub fn start(&mut self, index: usize) {
        self.crash(index);
        let host = &mut self.hosts[index];
        host.peer.run = self.rng.random();
        let now = host.clock(self.now);
        let mut node =
            Node::new(host.peer, self.settings, self.rng.random(), now, host.wall_clock(self.now));
        node.set_profile(self.profile.clone());
        node.restore(host.disk.load());
        node.compile_now(now);
        node.recall(now, &host.known_peers);
        node.set_seeds(now, &host.seeds);
        node.set_addressable(now, &ADDRESSES);
        let reader = node.reader(0);
        host.process = Some(Box::new(Process {
            node,
            reader,
            iterations: None,
            wake: Time::NEVER,
            exit_by: Time::NEVER,
            backlog: None,
            paused: None,
            must_load: host.disk.cache.is_some(),
        }));
        self.act(index);
    }

    /// Kills the node at once. Its pending queries are dropped, as the clients' connections would
    /// be.
    pub fn crash(&mut self, index: usize) {
        let host = &mut self.hosts[index];
        if let Some(process) = host.process.take() {
            let peers = process.node.ring().known_peers(host.clock(self.now));
            if !peers.is_empty() {
                host.known_peers = peers;
            }
            self.waiting.retain(|_, query| query.host != index);
        }
    }

    /// Shuts the node down gracefully, as SIGTERM does.
    pub fn leave(&mut self, index: usize) {
        let now = self.hosts[index].clock(self.now);
        if self.hosts[index].is_serving()
            && let Some(process) = &mut self.hosts[index].process
        {
            process.exit_by = self.now + LEAVE_TIMEOUT;
            process.node.leave(now);
            self.act(index);
        }
    }

    pub fn freeze(&mut self, index: usize) {
        if let Some(process) = &mut self.hosts[index].process {
            process.backlog.get_or_insert_default();
        }
    }

    /// Freezes a host as a hypervisor does, so that its monotonic clock skips the time.
    pub fn pause(&mut self, index: usize) {
        self.freeze(index);
        if let Some(process) = &mut self.hosts[index].process {
            process.paused.get_or_insert(self.now);
        }
    }

    pub fn thaw(&mut self, index: usize) {
        let host = &mut self.hosts[index];
        if let Some(since) = host.process.as_mut().and_then(|process| process.paused.take()) {
            host.uptime -= self.now - since;
            self.skipped += self.now - since;
            self.set_skew(index, self.hosts[index].skew);
        }
        let Some(process) = &mut self.hosts[index].process else { return };
        process.wake = Time::NEVER;
        for event in process.backlog.take().into_iter().flatten() {
            self.deliver(index, event);
        }
        self.act(index);
    }

    pub fn set_disk_hangs(&mut self, index: usize, hangs: bool) {
        let disk = &mut self.hosts[index].disk;
        disk.hangs = hangs;
        if let Some((run, writes)) = disk.stuck.take_if(|_| !hangs) {
            self.schedule(self.now, index, Event::Save(run, writes));
        }
    }

    /// The nodes that have lost nothing from their disks since `time`.
    pub fn intact_since(&self, time: Time) -> impl Iterator<Item = &Node> {
        let hosts = self.serving().map(|host| &self.hosts[host]);
        hosts.filter(move |host| host.disk.damaged < Some(time)).filter_map(Host::node)
    }

    pub fn set_skew(&mut self, index: usize, skew: i64) {
        let host = &mut self.hosts[index];
        host.skew = skew;
        let now = host.clock(self.now);
        let wall = host.wall_clock(self.now);
        if let Some(process) = &mut host.process {
            process.node.set_wall_clock(now, wall);
        }
    }

    pub fn serving(&self) -> impl Iterator<Item = usize> {
        (0..self.hosts.len()).filter(|host| self.hosts[*host].is_serving())
    }

    pub fn nodes(&self) -> impl Iterator<Item = &Node> {
        self.serving().filter_map(|host| self.hosts[host].node())
    }

    /// Queries that have not ended.
    pub fn waiting(&self) -> impl Iterator<Item = &Asked> {
        self.waiting.iter().map(|(_, query)| query)
    }

    /// Simulates a client's query at host `index`. As in the daemon, it tries the store first, and
    /// goes to the node's state machine on a miss.
    pub fn ask(&mut self, index: usize, name: usize) {
        let key = self.authority.key(name);
        let query = Asked { host: index, name, at: self.now };
        self.hosts[index].queries += 1;
        let now = self.hosts[index].clock(self.now);
        let Some(process) =
            self.hosts[index].process.as_mut().filter(|process| process.backlog.is_none())
        else {
            return;
        };
        let hit = |answer: &_, ttl| Outcome::Fresh {
            answer: Clone::clone(answer),
            ttl,
            source: AnswerSource::Copy { hops: 0 },
        };
        let cached = self.passive.as_ref().and_then(|caches| caches.get(self.now, index, name));
        let cached = cached
            .map(|(replica, expires)| hit(&replica.answer, (*expires - self.now).as_secs() as u32));
        if let Some(outcome) = process.reader.hit(now, &key.to_buf(), hit).or(cached) {
            return self.answered.push(Answered { query, at: self.now, outcome });
        }
        process.node.query(now, ClientId(self.waiting.insert(query)), key);
        self.act(index);
    }

    /// Runs an operator's `action` on the node at host `index`, passing it that host's time.
    pub fn operate(&mut self, index: usize, action: impl FnOnce(&mut Node, Time)) {
        let now = self.hosts[index].clock(self.now);
        if let Some(process) =
            self.hosts[index].process.as_mut().filter(|process| process.backlog.is_none())
        {
            action(&mut process.node, now);
            self.act(index);
        }
    }

    pub fn apply(&mut self, index: usize, client: ClientId, batch: Batch) {
        self.operate(index, |node, now| node.apply(now, Some(client), batch));
    }

    pub fn import(&mut self, index: usize, zone: Content) {
        self.apply(index, ClientId(0), Batch::by("sim").import(zone, false));
    }

    pub fn run_for(&mut self, span: Duration) {
        self.run_until(self.now + span);
    }

    pub fn run_until(&mut self, end: Time) {
        while self.step_until(end).is_some() {}
    }

    /// Handles the next event and returns its host. If none is due by `end`, advances the clock to
    /// `end` and returns `None`.
    pub fn step_until(&mut self, end: Time) -> Option<usize> {
        let Some((at, (host, event))) = self.agenda.pop_until(end) else {
            self.now = self.now.max(end);
            return None;
        };
        self.now = at;
        match event {
            Event::Message(from, envelope) if self.intercept(from, host, &envelope.message) => {}
            Event::Message(from, envelope) => self.enqueue(host, from, envelope),
            other => self.deliver(host, other),
        }
        Some(host)
    }

    fn enqueue(&mut self, index: usize, from: Peer, envelope: Envelope) {
        let host = &mut self.hosts[index];
        let is_lookup = matches!(envelope.message, Message::Lookup(_));
        host.lookups += u64::from(is_lookup);
        let done = host.busy_until.max(self.now) + host.service * is_lookup.into();
        if done == self.now {
            self.deliver(index, Event::Served(from, envelope));
        } else if done - self.now <= MAX_QUEUEING {
            host.busy_until = done;
            self.schedule(done, index, Event::Served(from, envelope));
        }
    }

    /// Passes a message to the batch recorder and the passive caches, if they are enabled. Returns
    /// whether a passive cache answered it.
    fn intercept(&mut self, from: Peer, host: usize, message: &Message) -> bool {
        if let (Some(batches), Message::Batch { updates, .. }) = (&mut self.batches, message) {
            batches.push((self.now, host, Arc::clone(updates)));
        }
        let Some(caches) = &mut self.passive else { return false };
        if let Some((replica, sender)) = passive::found(message).zip(host_at(from.addr)) {
            caches.observe(
                self.now,
                sender,
                host,
                self.authority.number(&replica.answer.key()),
                replica,
            );
        }
        let Message::Lookup(lookup) = message else { return false };
        let Some((replica, _)) = caches.get(self.now, host, self.authority.number(&lookup.key))
        else {
            return false;
        };
        let reply = Reply::Found { replica: replica.clone(), hops: Some(lookup.hops) };
        let sent = self.hosts[host].clock(self.now);
        self.transmit(
            host,
            from.addr,
            Envelope::new(sent, Message::Reply { ticket: lookup.ticket, reply }),
        );
        true
    }

    pub(super) fn schedule(&mut self, at: Time, host: usize, event: Event) {
        self.agenda.push(at.max(self.now), (host, event));
    }

    fn deliver(&mut self, index: usize, event: Event) {
        let host = &mut self.hosts[index];
        let now = host.clock(self.now);
        let run = host.peer.run;
        let Some(process) = &mut host.process else { return };
        match (event, &mut process.backlog) {
            (Event::Fetch(by, _) | Event::Fetched(by, ..), _) if by != run => return,
            (Event::Iterate(by, ..) | Event::Save(by, _), _) if by != run => return,
            (Event::Compiled(by, _) | Event::Downloaded(by, _), _) if by != run => return,
            (Event::Fetch(_, name), _) => {
                let fetched = self.authority.fetch(self.now, name);
                return self.deliver(index, Event::Fetched(run, fetched.answer.key(), Ok(fetched)));
            }
            (Event::Wake, Some(_)) => return,
            (event, Some(backlog)) => {
                if backlog.len() < MAX_BACKLOG
                    || matches!(
                        event,
                        Event::Compiled(..)
                            | Event::Probed(..)
                            | Event::Downloaded(..)
                            | Event::Save(..)
                    )
                {
                    backlog.push(event);
                }
                return;
            }
            (Event::Wake, None) if process.wake != self.now => return,
            (Event::Wake, None) => {
                process.wake = Time::NEVER;
                let (reaches_upstream, queries) = (host.reaches_upstream, host.queries);
                process.node.set_vital_signs(VitalSigns {
                    is_ready: true,
                    reaches_upstream,
                    queries,
                });
                process.node.tick(now);
            }
            (Event::Iterate(_, id, event), None) => self.iterate(index, id, event),
            (Event::Save(_, writes), None) if host.disk.hangs => {
                host.disk.stuck = Some((run, writes))
            }
            (Event::Save(_, writes), None) => process.node.saved(now, host.disk.save(&writes)),
            (Event::Compiled(_, policy), None) => process.node.compiled(now, policy),
            (Event::Downloaded(_, list), None) => {
                self.downloads += 1;
                list_server::end_download(&mut process.node, now, &list, host.reaches_upstream)
            }
            (Event::UpstreamReached, None) => process.node.upstream_reached(now),
            (Event::Heard(addr, is_announcement), None) => {
                process.node.address_heard(now, addr, is_announcement)
            }
            (Event::Probed(ticket, result), None) => process.node.probed(now, ticket, &result),
            (Event::Message(from, envelope) | Event::Served(from, envelope), None) => {
                process.node.receive(now, from, envelope)
            }
            (Event::Fetched(_, key, result), None) => process.node.fetched(now, &key, result),
        }
        self.act(index);
    }

    fn act(&mut self, index: usize) {
        self.load_cache_if_due(index);
        while let Some(action) =
            self.hosts[index].process.as_mut().and_then(|process| process.node.poll())
        {
            match action {
                Action::Send { to, envelope } => self.transmit(index, to, envelope),
                Action::Answer { client, outcome } => {
                    let query = self.waiting.remove(client.0);
                    self.answered.push(Answered { query, at: self.now, outcome });
                }
                Action::Fetch(key) if self.hierarchy.is_some() => self.start_iteration(index, key),
                Action::Found { client, fetched } => self.on_found(index, client, fetched),
                Action::Fetch(key) => self.start_fetch(index, key),
                Action::Save(writes) => self.schedule(
                    self.now + disk::SYNC_TIME,
                    index,
                    Event::Save(self.hosts[index].peer.run, writes),
                ),
                Action::Edited { client, result } => self.edited.push((client, result)),
                Action::Applied { client, result } => {
                    let result = result.map_err(|it| Rejection::new(Rcode::REFUSED, it.cause));
                    self.edited.push((client, result));
                }
                Action::Download(list) => {
                    let at = self.now
                        + list_server::LONGEST_DOWNLOAD.mul_f64(self.rng.random::<f64>().powi(3));
                    self.schedule(at, index, Event::Downloaded(self.hosts[index].peer.run, list));
                }
                Action::Notify(_) => _ = self.notifiers.insert(index),
                Action::Probe { ticket, probe } => self.start_probe(index, ticket, &probe),
                Action::Address(action) => self.act_on_subnet(index, action),
                Action::Explained { .. }
                | Action::Retired(_)
                | Action::Surveyed(_)
                | Action::Peer(_)
                | Action::Member(_) => {}
                Action::WantReport { .. }
                | Action::Gathered { .. }
                | Action::GaveWay(_)
                | Action::Changed(_) => {}
            }
        }
        let host = &mut self.hosts[index];
        if let Some(job) = host.process.as_mut().and_then(|process| process.node.take_compile_job())
        {
            let compiled = Event::Compiled(host.peer.run, job.run());
            self.schedule(self.now + COMPILE_TIME, index, compiled);
        }
        let uptime = self.hosts[index].uptime;
        let Some(process) = &mut self.hosts[index].process else { return };
        if process.exit_by != Time::NEVER
            && (process.node.has_left() || self.now >= process.exit_by)
        {
            return self.crash(index);
        }
        let wake =
            Time::from_micros(process.node.next_wake().micros().saturating_sub(micros(uptime)));
        let wake = wake.min(process.exit_by).max(self.now);
        if wake < process.wake {
            process.wake = wake;
            self.schedule(wake, index, Event::Wake);
        }
    }

    fn start_fetch(&mut self, index: usize, key: Key) {
        let host = &self.hosts[index];
        let run = host.peer.run;
        let name = self.authority.find(&key);
        let delay = name.and_then(|name| host.fetch_time(name)).unwrap_or(self.authority.delay);
        let (delay, event) = match name {
            _ if !host.reaches_upstream || delay >= OVERDUE_AFTER => {
                (OVERDUE_AFTER, Event::Fetched(run, key, Err(Failure::Silence)))
            }
            Some(name) => (delay, Event::Fetch(run, name)),
            // No client ever asks for this companion.
            None => {
                self.authority.fetches += 1;
                (delay, Event::Fetched(run, key, Err(Failure::Upstream(None))))
            }
        };
        self.schedule(self.now + delay, index, event);
    }

    fn transmit(&mut self, from: usize, to: SocketAddr, envelope: Envelope) {
        #[cfg(test)]
        let envelope = self.network.tamper.into_iter().fold(envelope, |it, tamper| tamper(it));
        let host = &mut self.hosts[from];
        host.sent.count(&envelope);
        let peer = host.peer;
        let Some(to) = host_at(to).filter(|to| *to < self.hosts.len()) else { return };
        let [first, second] = self.network.carry(from, to);
        if let Some(delay) = second {
            self.schedule(self.now + delay, to, Event::Message(peer, envelope.clone()));
        }
        if let Some(delay) = first {
            self.schedule(self.now + delay, to, Event::Message(peer, envelope));
        }
    }
}
