//! Name servers, a store and a clock, around one recursor.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::task::{Poll, Waker};

use super::*;
use crate::core::replication::{Stamp, Version};
use crate::core::store::{Object, Store};
use crate::core::zones::{OwnRecords, text};
use crate::dns::{Fetched, Name, Query, Record, Response, Scopes, upstream_query};

/// What a server does with its response, apart from changing it.
pub enum Quirk {
    None,
    Silent,
    Closed,
    Truncated,
    Delay(Duration),
    /// These bytes arrive first.
    Forged(Vec<u8>),
    /// These bytes arrive instead.
    Raw(Vec<u8>),
}

#[derive(Clone, Debug)]
pub struct Asked {
    pub server: String,
    pub key: Key,
    pub id: u16,
    pub tcp: bool,
    pub recurse: bool,
    pub edns: bool,
    pub cookie: Option<Vec<u8>>,
}

type Script = Box<dyn FnMut(&Asked, &mut Parts) -> Quirk>;

pub struct Net {
    pub now: Time,
    pub settings: Settings,
    pub scopes: Scopes,
    pub own: OwnRecords,
    pub asked: Vec<Asked>,
    pub validates: bool,
    /// The times at which iterations have reported progress.
    pub progress: Vec<Time>,
    /// What iterations have shared with the ring.
    pub shared: Vec<Key>,
    pub recursor: Option<Arc<Recursor>>,
    zones: Vec<(IpAddr, Name, Vec<Record>)>,
    scripts: BTreeMap<IpAddr, Script>,
    store: Store,
    seed: u8,
}

/// Reads `NAME [TTL] TYPE DATA`, with a semicolon between records.
pub fn records(list: &str) -> Vec<Record> {
    let record = |line: &str| {
        let mut words = line.split_whitespace().peekable();
        let name = words.next()?.parse().unwrap();
        let ttl =
            words.next_if(|it| it.parse::<u32>().is_ok()).map_or(300, |it| it.parse().unwrap());
        let rtype = words.next().unwrap().parse().unwrap();
        let data = text::parse_arguments(rtype, &[Vec::from_iter(words).join(" ")]).unwrap();
        Some(Record::new(name, rtype, ttl, data[0].clone()))
    };
    list.split(';').filter_map(record).collect()
}

/// What a correct server of the zone `apex` says.
fn look_up(apex: &Name, zone: &[Record], key: &Key) -> Parts {
    let name = key.name();
    let at = |owner: &Name, rtype| {
        Vec::from_iter(zone.iter().filter(|it| it.name == *owner && it.rtype == rtype).cloned())
    };
    let glue = |servers: &[Record]| {
        let hosts = servers.iter().filter_map(Record::target);
        Vec::from_iter(hosts.flat_map(|host| [at(&host, Type::A), at(&host, Type::AAAA)]).flatten())
    };
    let mut parts = Parts { authoritative: true, ..Parts::default() };
    let way: Vec<_> = name.lineage().take_while(|it| it != apex).collect();
    for step in way.iter().rev() {
        let authorities = at(step, Type::NS);
        if !authorities.is_empty() && (*step != name || key.rtype() != Type::DS) {
            return Parts { additionals: glue(&authorities), authorities, ..Parts::default() };
        }
        if *step != name && !at(step, Type::DNAME).is_empty() {
            return Parts { answers: at(step, Type::DNAME), ..parts };
        }
    }
    parts.answers = at(&name, key.rtype());
    if parts.answers.is_empty() {
        parts.answers = at(&name, Type::CNAME);
    }
    parts.additionals = glue(&parts.answers);
    if parts.answers.is_empty() {
        parts.authorities = records(&format!("{apex} SOA . . 1 1 1 1 60"));
        if !zone.iter().any(|record| record.name.is_within(&name)) && name != *apex {
            parts.rcode = Rcode::NXDOMAIN;
        }
    }
    parts
}

impl Net {
    pub fn new(hints: &str) -> Self {
        let hints = Hints::parse(hints.replace("; ", "\n").as_bytes()).unwrap();
        Self {
            now: Time::ZERO + secs(1_000),
            settings: Settings {
                hints,
                minimise: true,
                allow_loopback: false,
                port: 53,
                max_fetches: 256,
            },
            scopes: Scopes::default(),
            own: OwnRecords::default(),
            asked: Vec::new(),
            validates: false,
            progress: Vec::new(),
            shared: Vec::new(),
            recursor: None,
            zones: Vec::new(),
            scripts: BTreeMap::new(),
            store: Store::new(1 << 24, 1),
            seed: 0,
        }
    }

    /// Gives `server` a zone, in place of any earlier version.
    pub fn serve(&mut self, server: &str, apex: &str, list: &str) {
        let (server, apex) = (server.parse().unwrap(), apex.parse().unwrap());
        self.zones.retain(|zone| (zone.0, &zone.1) != (server, &apex));
        self.zones.push((server, apex, records(list)));
    }

    pub fn script(
        &mut self,
        server: &str,
        script: impl FnMut(&Asked, &mut Parts) -> Quirk + 'static,
    ) {
        self.scripts.insert(server.parse().unwrap(), Box::new(script));
    }

    /// The queries since the last call, each as `SERVER NAME TYPE` with the last byte of the address.
    pub fn take_log(&mut self) -> Vec<String> {
        let line = |it: Asked| {
            format!(
                "{} {} {}",
                it.server.rsplit('.').next().unwrap(),
                it.key.name(),
                it.key.rtype()
            )
        };
        self.asked.drain(..).map(line).collect()
    }

    pub fn count(&self, server: &str) -> usize {
        self.asked.iter().filter(|asked| asked.server == server).count()
    }

    /// Like [`Self::ask`], and also returns how long it took.
    pub fn time(&mut self, question: &str) -> (String, Duration) {
        self.ask_together(&[(Duration::ZERO, question.into())]).remove(0)
    }

    pub fn status(&self) -> RecursionStatus {
        self.recursor.as_ref().unwrap().status()
    }

    /// The data of the answer to `NAME [TYPE]`, or its rcode, or the fault.
    pub fn ask(&mut self, question: &str) -> String {
        self.time(question).0
    }

    /// Starts each question after its delay. Returns each outcome and how long it took.
    pub fn ask_together(&mut self, questions: &[(Duration, String)]) -> Vec<(String, Duration)> {
        let job = |(delay, question): &(Duration, String)| {
            let (name, rtype) = question.split_once(' ').unwrap_or((question, "A"));
            Job::new(
                self.now + *delay,
                Key::new(&name.parse().unwrap(), rtype.parse().unwrap(), false),
            )
        };
        let jobs: Vec<_> = questions.iter().map(job).collect();
        let describe = |(result, took): (Result<Fetched, Fault>, Duration)| {
            let sections = result.map(|fetched| fetched.answer.sections(false, 0));
            let text = sections.map(|sections| {
                let data = sections.answers.iter().map(|it| text::format_data(it.rtype, &it.data));
                let is_plain = sections.rcode == Rcode::NOERROR && !sections.answers.is_empty();
                Vec::from_iter(data.chain((!is_plain).then(|| sections.rcode.to_string())))
                    .join(" ")
            });
            (text.unwrap_or_else(|fault| fault.to_string()), took)
        };
        self.run(&jobs).into_iter().map(describe).collect()
    }

    fn start(&mut self, job: &Job) -> Iteration {
        let knowledge = Knowledge {
            store: self.store.reader(0),
            catalog: self.own.catalog().clone(),
            purges: self.own.purges().clone(),
            scopes: self.scopes.clone(),
            validates: self.validates,
        };
        let recursor =
            Recursor::new(self.settings.clone(), knowledge, [7; 16], self.recursor.as_deref());
        let recursor = Arc::clone(self.recursor.insert(Arc::new(recursor)));
        self.seed = self.seed.wrapping_add(1);
        Iteration::new(recursor, job.clone(), job.key().clone(), Purpose::Question, [self.seed; 32])
    }

    pub fn run(&mut self, jobs: &[Job]) -> Vec<(Result<Fetched, Fault>, Duration)> {
        let mut running: BTreeMap<_, _> =
            jobs.iter().map(|job| self.start(job)).enumerate().collect();
        let mut results = BTreeMap::new();
        let mut events = Vec::<(Time, usize, Event)>::new();
        while !running.is_empty() {
            let mut next = Time::NEVER;
            running.retain(|&index, iteration| {
                if self.now < jobs[index].began() {
                    next = next.min(jobs[index].began());
                    return true;
                }
                let due = events.iter().position(|event| event.0 <= self.now && event.1 == index);
                let event = due.map(|place| events.remove(place).2);
                let result = iteration.advance(self.now, event, Waker::noop());
                while let Some(request) = iteration.poll() {
                    let later = self.carry_out(request);
                    events
                        .extend(later.into_iter().map(|(delay, it)| (self.now + delay, index, it)));
                    // Another iteration may have been waiting for this one.
                    next = self.now;
                }
                next = next.min(iteration.next_wake());
                let Poll::Ready(result) = result else { return true };
                results.insert(index, (result, self.now - jobs[index].began()));
                next = self.now;
                false
            });
            events.retain(|event| running.contains_key(&event.1));
            self.now = self.now.max(events.iter().map(|event| event.0).fold(next, Time::min));
        }
        results.into_values().collect()
    }

    fn carry_out(&mut self, request: Request) -> Vec<(Duration, Event)> {
        match request {
            Request::Send { ticket, server, tcp, message } => {
                return self.respond(ticket, server.ip(), tcp, &message);
            }
            Request::Find { ticket, .. } => {
                return vec![(Duration::ZERO, Event::Found(ticket, None))];
            }
            Request::Forward { ticket, key } => {
                let query = upstream_query(0, &key, true);
                let events = self.respond(ticket, FORWARDER.parse().unwrap(), false, &query);
                let Some((delay, Event::Response(_, message))) = events.last() else {
                    return Vec::new();
                };
                let response = Response::to(&key, message).unwrap();
                let recursor = self.recursor.as_ref().unwrap();
                let referral = recursor.read_referral(self.now, &key, &response);
                return vec![(*delay, Event::Found(ticket, referral.or(response.clean().ok())))];
            }
            Request::Share(Fetched { answer, ttl, .. }) => {
                self.shared.push(answer.key());
                let stamp = Stamp { version: Version(0), revision: Version(0) };
                self.store.put(Object::new(answer, self.now + secs(ttl.into()), ttl, stamp));
            }
            Request::Progress => self.progress.push(self.now),
            Request::Cancel(_) => {}
        }
        Vec::new()
    }

    fn respond(
        &mut self,
        ticket: u32,
        server: IpAddr,
        tcp: bool,
        message: &[u8],
    ) -> Vec<(Duration, Event)> {
        let query = Query::read(message).unwrap();
        let asked = Asked {
            server: server.to_string(),
            key: query.question().unwrap().key.to_key(),
            id: u16::from_be_bytes([message[0], message[1]]),
            tcp,
            recurse: query.wants_recursion(),
            edns: query.wants_dnssec(),
            cookie: query.cookie().map(Vec::from),
        };
        self.asked.push(asked.clone());
        let name = asked.key.name();
        let zones = self.zones.iter().filter(|zone| zone.0 == server && name.is_within(&zone.1));
        let mut parts = match zones.max_by_key(|zone| zone.1.wire().len()) {
            Some((_, apex, zone)) => look_up(apex, zone, &asked.key),
            None => Parts { rcode: Rcode::REFUSED, ..Parts::default() },
        };
        parts.has_edns = asked.edns;
        let quirk = match self.scripts.get_mut(&server) {
            Some(script) => script(&asked, &mut parts),
            None if self.zones.iter().any(|zone| zone.0 == server) => Quirk::None,
            None => Quirk::Silent,
        };
        let mut response = parts.write(asked.id, &asked.key).unwrap();
        let mut delay = Duration::from_millis(10);
        let mut events = Vec::new();
        match quirk {
            Quirk::None => {}
            Quirk::Silent => return events,
            Quirk::Closed => return vec![(Duration::ZERO, Event::Unreachable(ticket))],
            Quirk::Truncated => response[2] |= 2,
            Quirk::Raw(bytes) => response = bytes,
            Quirk::Delay(longer) => delay = longer,
            Quirk::Forged(bytes) => events.push((delay / 2, Event::Response(ticket, bytes))),
        }
        events.push((delay, Event::Response(ticket, response)));
        events
    }
}
