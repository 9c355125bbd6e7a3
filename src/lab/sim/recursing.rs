//! Runs the iterations of simulated nodes that recurse, as the daemon does with real sockets.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::task::{Poll, Wake, Waker};
use std::time::Duration;

use parking_lot::Mutex;
use rand::RngExt;
use slab::Slab;

use super::hierarchy::Hierarchy;
use super::host::{Event, Process};
use super::world::World;
use crate::core::node::{ClientId, Node};
use crate::core::recursion::{self, Iteration, Job, Knowledge, Purpose, Recursor, Request};
use crate::dns::{Fetched, Key, Scopes};
use crate::util::time::Time;

const SERVER_DELAY: Duration = Duration::from_millis(15);

/// The iterations on one node.
pub(super) struct Iterations {
    recursor: Arc<Recursor>,
    running: BTreeMap<u64, Running>,
    started: u64,
    /// The iteration and the ticket of each lookup in the ring.
    finders: Slab<(u64, u32)>,
    woken: Arc<Mutex<Vec<u64>>>,
}

struct Running {
    iteration: Iteration,
    job: Job,
    /// Whether the node has been told that the fetch failed.
    is_overdue: bool,
    /// The world's time for which its timer is set.
    wake: Time,
}

struct Wakes(u64, Arc<Mutex<Vec<u64>>>);

impl Wake for Wakes {
    fn wake(self: Arc<Self>) {
        self.1.lock().push(self.0);
    }
}

impl Iterations {
    fn new(node: &Node, max_fetches: usize, secret: [u8; 16]) -> Self {
        let hints = Hierarchy::hints();
        let settings = recursion::Settings {
            hints,
            minimise: true,
            allow_loopback: false,
            port: 53,
            max_fetches,
        };
        let knowledge = Knowledge {
            store: node.reader(0),
            catalog: node.catalog().clone(),
            purges: node.own_records().purges().clone(),
            scopes: Scopes::default(),
            validates: false,
        };
        Self {
            recursor: Arc::new(Recursor::new(settings, knowledge, secret, None)),
            running: BTreeMap::new(),
            started: 0,
            finders: Slab::new(),
            woken: Arc::default(),
        }
    }
}

impl World {
    pub(super) fn start_iteration(&mut self, index: usize, key: Key) {
        let host = &mut self.hosts[index];
        let job = Job::new(host.clock(self.now), key.clone());
        let run = host.peer.run;
        let Some(process) = &mut host.process else { return };
        let new = || Iterations::new(&process.node, self.settings.max_fetches, self.rng.random());
        let all = process.iterations.get_or_insert_with(new);
        let recursor = Arc::clone(&all.recursor);
        let iteration =
            Iteration::new(recursor, job.clone(), key, Purpose::Question, self.rng.random());
        all.started += 1;
        let id = all.started;
        all.running.insert(id, Running { iteration, job, is_overdue: false, wake: Time::ZERO });
        self.schedule(self.now, index, Event::Iterate(run, id, None));
    }

    pub(super) fn on_found(&mut self, index: usize, client: ClientId, fetched: Option<Fetched>) {
        let host = &mut self.hosts[index];
        let run = host.peer.run;
        let Some(all) = host.process.as_mut().and_then(|it| it.iterations.as_mut()) else { return };
        let (id, ticket) = all.finders.remove(client.0);
        let found = recursion::Event::Found(ticket, fetched);
        self.schedule(self.now, index, Event::Iterate(run, id, Some(found)));
    }

    pub(super) fn iterate(&mut self, index: usize, id: u64, event: Option<recursion::Event>) {
        let host = &mut self.hosts[index];
        let now = host.clock(self.now);
        let run = host.peer.run;
        let Some(Process { node, iterations: Some(all), .. }) = host.process.as_deref_mut() else {
            return;
        };
        let Some(Running { iteration, job, is_overdue, wake }) = all.running.get_mut(&id) else {
            return;
        };
        let waker = Waker::from(Arc::new(Wakes(id, Arc::clone(&all.woken))));
        let result = iteration.advance(now, event, &waker);
        let mut later = Vec::new();
        while let Some(request) = iteration.poll() {
            match request {
                Request::Send { ticket, server, message, .. } if host.reaches_upstream => {
                    let Some(servers) = &mut self.hierarchy else { continue };
                    let response =
                        servers.respond(self.now, &mut self.authority, server.ip(), &message);
                    let response = response.map(|it| recursion::Event::Response(ticket, it));
                    let delay = SERVER_DELAY + servers.slowness;
                    later.extend(response.map(|event| (delay, id, Some(event))));
                }
                Request::Find { ticket, key, within } => {
                    node.find(now, ClientId(all.finders.insert((id, ticket))), key, within);
                }
                Request::Share(fetched) => node.learnt(now, job.began(), fetched),
                Request::Progress => {
                    node.fetch_progressed(now, job.key());
                    if let Some((servers, name)) =
                        self.hierarchy.as_mut().zip(self.authority.find(job.key()))
                    {
                        servers.progressed.insert(name, self.now);
                    }
                }
                Request::Send { .. } | Request::Forward { .. } | Request::Cancel(_) => {}
            }
        }
        let overdue_at = job.overdue_at();
        match result {
            Poll::Ready(Ok(fetched)) if *is_overdue => node.fetched_late(now, job.began(), fetched),
            Poll::Ready(Err(_)) if *is_overdue => {}
            Poll::Ready(ref result) => {
                let result = result.clone().map_err(|fault| all.recursor.failure(Some(&fault)));
                node.fetched(now, job.key(), result);
            }
            Poll::Pending => {
                if now >= overdue_at && !std::mem::replace(is_overdue, true) {
                    node.fetched(now, job.key(), Err(all.recursor.overdue(now, job.key())));
                }
                let due =
                    iteration.next_wake().min(if *is_overdue { Time::NEVER } else { overdue_at });
                let at = self.now + (due - now);
                if *wake <= self.now || at < *wake {
                    *wake = at;
                    later.push((due - now, id, None));
                }
                return self.continue_later(index, run, later);
            }
        }
        all.running.remove(&id);
        self.continue_later(index, run, later);
    }

    fn continue_later(
        &mut self,
        index: usize,
        run: u32,
        mut later: Vec<(Duration, u64, Option<recursion::Event>)>,
    ) {
        if let Some(all) = self.hosts[index].process.as_ref().and_then(|it| it.iterations.as_ref())
        {
            later.extend(all.woken.lock().drain(..).map(|id| (Duration::ZERO, id, None)));
        }
        for (delay, id, event) in later {
            self.schedule(self.now + delay, index, Event::Iterate(run, id, event));
        }
    }
}
