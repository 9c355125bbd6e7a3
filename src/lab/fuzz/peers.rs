//! Peer messages, decoded and then given to a node that is at work.

use std::net::SocketAddr;
use std::time::Duration;

use super::files::{ZONE, read_zone};
use super::wire::serve;
use crate::core::config::{Batch, Location, recent_notices};
use crate::core::node::{Action, ClientId, Node, Outcome, Probed, Settings};
use crate::core::policy::{Freshness, NewList, Received, parse_list};
use crate::core::pools::{Check, DEFAULT_WATERMARKS, Member, PoolDefinition};
use crate::core::replication::watermarks::Watermarks;
use crate::core::ring::{Id, Peer};
use crate::core::wire::Envelope;
use crate::core::zones::Edit;
use crate::dns::{Answer, Content, Fetched, Key, Name, Rcode, Record, Type};
use crate::util::time::Time;

const STEP: Duration = Duration::from_millis(20);
const STEPS: usize = 120;
/// After the last message, for the timers that it has set.
const AFTERMATH: [Duration; 4] =
    [STEP, Duration::from_secs(1), Duration::from_secs(1), Duration::from_secs(5)];

fn peer(number: u8) -> Peer {
    Peer { id: Id(u128::from(number) << 126), addr: ([10, 0, 0, number], 1).into(), run: 1 }
}

fn pool(name: Name) -> PoolDefinition {
    let members = vec![Member { addr: peer(9).addr.ip(), is_backup: false }];
    let nearest = Some(DEFAULT_WATERMARKS);
    PoolDefinition {
        name,
        members,
        check: Check::Tcp(1),
        interval: Duration::from_secs(1),
        ttl: 1,
        nearest,
    }
}

/// Each node adds another list under the same name.
fn list(node: &Node) -> Batch {
    let read_by = node.ring().me().id;
    let parsed = parse_list(format!("n{read_by}.example\n||a*.example^\n").into()).unwrap();
    let received = Received {
        parsed,
        freshness: Freshness::default(),
        may_be_cut: false,
        read_by,
        read_at: 0,
    };
    let new = NewList::new(Location::File(format!("/{read_by}/hosts")));
    node.policy().add_list(Batch::by(""), &new, &received).unwrap().0
}

/// A node with clients and an operator, who do the same in every run.
struct Busy {
    node: Node,
    now: Time,
    step: usize,
}

impl Busy {
    fn new(number: u8) -> Self {
        let now = Time::ZERO + Duration::from_secs(1 << 20);
        let settings = Settings {
            backups: 1,
            target_hops: 9.0,
            latency_bound: Some(Duration::ZERO),
            watermarks: Some(Watermarks { low: 1.0, high: 2.0 }),
            ..Settings::default()
        };
        let mut node = Node::new(peer(number), settings, 1, now, 1 << 50);
        node.set_seeds(now, &[peer(1).addr, peer(3).addr]);
        Self { node, now, step: number.into() }
    }

    fn work(&mut self) {
        self.step += 1;
        let name: Name = format!("n{}.example", self.step % 7).parse().unwrap();
        let node = &mut self.node;
        let now = self.now;
        let client = ClientId(self.step);
        match self.step {
            20 => node.apply(
                now,
                None,
                Batch::by("").import(read_zone(ZONE.as_bytes()).unwrap(), true),
            ),
            30 => node.edit(now, client, "sim", Edit::Purge { name, subtree: true }),
            40 => node.explain(now, client, Key::new(&name, Type::A, false)),
            45 => node.survey(now),
            25 => node.apply(now, None, Batch::by("").put(&pool(name)).unwrap()),
            35 => node.apply(now, None, list(node)),
            55 => node.gather(now, client, "", std::time::Duration::from_secs(2)),
            50 | 60 => {
                let name = "a.z".parse().unwrap();
                let data = vec![[client.0 as u8; 4].into()];
                node.edit(now, client, "sim", Edit::Set { name, rtype: Type::A, ttl: 5, data });
            }
            _ => node.query(now, client, Key::new(&name, Type::A, false)),
        }
    }

    /// Returns what it has sent, and where.
    fn wait(&mut self, span: Duration) -> Vec<(SocketAddr, Envelope)> {
        self.now = self.now + span;
        self.node.tick(self.now);
        self.node.compile_now(self.now);
        let mut sent = Vec::new();
        while let Some(action) = self.node.poll() {
            match action {
                Action::Send { to, envelope } => sent.push((to, envelope)),
                Action::Fetch(key) => {
                    let content = Content::new(
                        Rcode::NOERROR,
                        vec![Record::new(key.name(), Type::A, 0, [1; 4])],
                    );
                    let fetched = Fetched::new(Answer::new(&key, &content).unwrap(), 2);
                    self.node.fetched(self.now, &key, Ok(fetched));
                }
                Action::Probe { ticket, .. } => {
                    let result = Probed::Up { round_trip: STEP, load: Some(0.8) };
                    self.node.probed(self.now, ticket, &result);
                }
                Action::WantReport { from, ticket, .. } => {
                    self.node.report(self.now, from, ticket, "".into())
                }
                Action::Save(_) => self.node.saved(self.now, Ok(())),
                Action::Answer {
                    outcome: Outcome::Fresh { answer, .. } | Outcome::Stale(answer),
                    ..
                } => drop(serve(&answer)),
                _ => {}
            }
        }
        sent
    }

    /// Each message comes with the number of its sender.
    fn step(&mut self, inbox: Vec<(u8, Envelope)>) -> Vec<(SocketAddr, Envelope)> {
        inbox
            .into_iter()
            .for_each(|(from, envelope)| self.node.receive(self.now, peer(from % 4), envelope));
        self.work();
        self.wait(STEP)
    }
}

/// The input is what its peers send: a list of messages for each step.
pub fn receive(mut bytes: &[u8]) -> bool {
    let mut busy = Busy::new(1);
    for _ in 0..STEPS {
        let Ok((frames, rest)) = postcard::take_from_bytes::<Vec<(u8, &[u8])>>(bytes) else {
            break;
        };
        bytes = rest;
        let decode = |(from, frame)| Some((from, Envelope::decode(frame).ok()?));
        busy.step(frames.into_iter().filter_map(decode).collect());
    }
    AFTERMATH.into_iter().for_each(|span| drop(busy.wait(span)));
    for name in ["z", "a.z", "ns.z", "x.w.z"] {
        busy.node.catalog().read().lookup(name.parse::<Name>().unwrap().wire(), Type::A, true);
    }
    _ = (
        busy.node.status(),
        busy.node.popularity(),
        recent_notices(busy.node.own_records(), 1 << 50),
    );
    bytes.is_empty()
}

/// What two real peers say, cut off at several points.
pub fn conversations() -> Vec<Vec<u8>> {
    let mut nodes = [1, 2, 3].map(Busy::new);
    let mut inboxes = <[Vec<_>; 3]>::default();
    let mut said = Vec::new();
    let mut seeds = Vec::new();
    for step in 1..=STEPS {
        let encode = |(from, envelope): &(u8, Envelope)| {
            let mut frame = Vec::new();
            envelope.encode(&mut frame).unwrap();
            (*from, frame)
        };
        said.extend(postcard::to_stdvec(&Vec::from_iter(inboxes[0].iter().map(encode))).unwrap());
        for ((from, node), inbox) in (1..).zip(&mut nodes).zip(std::mem::take(&mut inboxes)) {
            for (to, envelope) in node.step(inbox) {
                inboxes[(1..).position(|number| peer(number).addr == to).unwrap()]
                    .push((from, envelope));
            }
        }
        seeds.extend(step.is_multiple_of(8).then(|| said.clone()));
    }
    assert_eq!(nodes[0].node.status().ring_size, 3);
    seeds
}
