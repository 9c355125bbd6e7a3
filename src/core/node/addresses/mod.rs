//! Decides which node holds each floating address.
//!
//! Two holders do no harm, and none does. So there is no quorum, and a node in doubt takes the address.
//!
//! A holder sends a beat to the other candidates every 50 ms. The beat names its heirs, which take the
//! address in turn if it falls silent, stops answering on the subnet, or offers them the address.
//! Whoever gives one up keeps it on its interface for a little longer, so that no query is lost.
//!
//! `rivals` keeps what the other candidates have said, `beats` decides when to send, and `succession` who
//! is next. `standby` and `holder` are what a node does in each role, and `inquiry` gathers the evidence
//! that decides between two holders.

mod beats;
mod holder;
mod inquiry;
mod rivals;
mod standby;
mod status;
mod succession;

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use self::beats::Beats;
use self::holder::Holder;
use self::inquiry::Inquiry;
use self::rivals::Rivals;
use self::standby::Standby;
pub use self::status::AddressStatus;
use super::context::Context;
use super::stall::MIN_STALL;
use super::timer::Timer;
use super::{Action, duty};
use crate::core::policy::Policy;
use crate::core::ring::{Id, Peer};
use crate::core::wire::{Beat, Evidence, Standing};
use crate::util::time::Time;

/// An address that is not renewed for this long leaves its interface.
pub const ADDRESS_LIFETIME: Duration = Duration::from_secs(3);
const RENEW_EVERY: Duration = Duration::from_secs(1);
/// A holder that has been silent for this long is replaced.
const SILENCE: Duration = Duration::from_millis(200);
/// How long a node keeps an address that it has given up, and how long at least if it is stopping.
const LINGER: Duration = Duration::from_secs(2);
const LINGER_TO_STOP: Duration = Duration::from_millis(500);
/// News waits this long, so that of beats that have queued up only the last counts.
const SETTLE: Duration = Duration::from_millis(3);
/// A timer this late means that beats may be waiting to be read.
const LATE: Duration = Duration::from_millis(30);
/// How long a node that has started, or has stalled, listens for its ring.
const REJOIN: Duration = Duration::from_millis(1_500);
/// A holder without upstreams gives the others this long to find that they have none either.
const OUTAGE_NOTICED_WITHIN: Duration = Duration::from_secs(10);

#[derive(Debug)]
pub enum AddressAction {
    /// Have exactly these addresses on their interfaces, for [`ADDRESS_LIFETIME`] from now.
    Hold(Vec<IpAddr>),
    /// Tell the subnet that the address is here.
    Announce(IpAddr),
    /// Ask the subnet whether any machine has the address, and call `address_heard` if one answers.
    Probe(IpAddr),
    /// Ask an upstream anything, and call `upstream_reached` if it responds.
    CheckUpstream,
    /// A sentence for the log.
    Moved(String),
}

/// What the driver knows of this node's ability to serve.
#[derive(Clone, Copy, Debug, Default)]
pub struct VitalSigns {
    pub is_ready: bool,
    pub reaches_upstream: bool,
    /// The queries that it has answered since it started.
    pub queries: u64,
}

enum Role {
    Standby(Standby),
    Holder(Holder),
}

struct Address {
    role: Role,
    /// The highest term of any claim so far.
    term: u64,
    /// When this node last gave the address up.
    given_up: Option<Time>,
    takeovers: u64,
    /// The holder and the term that were last logged.
    logged: Option<(Id, u64)>,
}

/// Whether this node can get answers, from an upstream or through another candidate.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Reach {
    Sure,
    /// It hears no candidate, and has only just asked its upstream.
    Unknown,
    /// That answer is overdue.
    Doubtful,
    /// It hears no candidate, and knows that its upstreams fail.
    CutOff,
}

/// What both roles know of this node and the others.
struct Scene<'a> {
    rivals: &'a Rivals,
    standing: Standing,
    evidence: Evidence,
    reach: Reach,
    /// Until then, a silence may be this node's own fault.
    deaf_until: Time,
}

#[derive(Default)]
pub struct Addresses {
    all: BTreeMap<IpAddr, Address>,
    /// Those that this machine can hold, each with the time since when.
    able: BTreeMap<IpAddr, Time>,
    signs: VitalSigns,
    /// When it last had an upstream.
    resolved: Time,
    is_drained: bool,
    is_stopping: bool,
    rivals: Rivals,
    inquiry: Inquiry,
    beats: Beats,
    /// The addresses on this machine's interfaces, and when they were last renewed.
    held: (Vec<IpAddr>, Time),
    deaf_until: Time,
    wake: Option<Time>,
}

impl Address {
    fn new() -> Self {
        let role = Role::Standby(Standby::default());
        Self { role, term: 0, given_up: None, takeovers: 0, logged: None }
    }

    fn holder(&self) -> Option<&Holder> {
        if let Role::Holder(holder) = &self.role { Some(holder) } else { None }
    }

    fn lingers(&self, now: Time, span: Duration) -> bool {
        self.given_up.is_some_and(|at| now - at < span)
    }
}

/// This node and the candidates for `addr` that it hears, in the order of their turns.
fn in_turn(cx: &Context, rivals: &Rivals, addr: IpAddr) -> Vec<Id> {
    let job = Id::of_name(addr.to_string().as_bytes());
    let is_able = |peer: Peer| rivals.live(cx.now).any(|it| it.peer == peer && it.is_able(addr));
    duty::in_turn(cx, job, is_able).collect()
}

impl Addresses {
    /// Called when the policy has changed.
    pub fn review(&mut self, cx: &mut Context, policy: &Policy) {
        if self.all.is_empty() && policy.addresses.is_empty() {
            return;
        }
        self.all.retain(|addr, _| policy.addresses.iter().any(|it| it.addr == *addr));
        for address in &policy.addresses {
            self.all.entry(address.addr).or_insert_with(Address::new);
        }
        self.is_drained = policy.is_drained(cx.ring.me().id);
        self.note_news(cx);
    }

    pub fn set_able(&mut self, cx: &mut Context, addrs: &[IpAddr]) {
        let since = |addr: &IpAddr| (*addr, self.able.get(addr).copied().unwrap_or(cx.now));
        self.able = addrs.iter().map(since).collect();
        self.note_news(cx);
    }

    pub fn set_signs(&mut self, signs: VitalSigns) {
        self.signs = signs;
    }

    pub fn start_stopping(&mut self, cx: &mut Context) {
        self.is_stopping = true;
        self.note_news(cx);
    }

    /// Whether a node that is stopping has handed over all that it can, and clients have followed.
    pub fn is_handed_over(&self, now: Time) -> bool {
        let is_waiting = |address: &Address| match address.holder() {
            Some(holder) => !holder.claim.heirs.is_empty(),
            None => address.lingers(now, LINGER_TO_STOP),
        };
        !self.all.values().any(is_waiting)
    }

    pub fn on_beat(&mut self, cx: &mut Context, from: Peer, sent: Time, beat: Arc<Beat>) {
        if self.all.is_empty() {
            return;
        }
        self.note_lateness(cx.now);
        if self.rivals.on_beat(cx.now, from, sent, beat) {
            self.beats.answer(from);
            self.note_news(cx);
        }
    }

    pub fn on_peer_joined(&mut self, cx: &mut Context, peer: Peer) {
        if !self.all.is_empty() {
            self.beats.answer(peer);
            self.note_news(cx);
        }
    }

    /// Another machine has announced `addr`, or has otherwise shown that it has it.
    pub fn on_heard(&mut self, cx: &mut Context, addr: IpAddr, is_announcement: bool) {
        match self.all.get_mut(&addr).map(|address| &mut address.role) {
            Some(Role::Holder(holder)) => holder.on_heard(cx.now, is_announcement),
            Some(Role::Standby(standby)) => return standby.on_answer(),
            None => return,
        }
        self.note_news(cx);
    }

    pub fn on_upstream_reached(&mut self, cx: &mut Context) {
        self.inquiry.on_upstream_reached(cx.now);
        self.note_news(cx);
    }

    fn note_news(&mut self, cx: &mut Context) {
        if !self.all.is_empty() || !self.held.0.is_empty() {
            self.wake_by(cx, cx.now + SETTLE);
        }
    }

    fn wake_by(&mut self, cx: &mut Context, at: Time) {
        if self.wake.is_none_or(|wake| at < wake) {
            if let Some(later) = self.wake.replace(at) {
                cx.timers.cancel(later, Timer::Addresses);
            }
            cx.timers.set(at, Timer::Addresses);
        }
    }

    /// A node that runs late gives the others time to be heard. If that goes on, it does so only once a
    /// second, or it would never replace a dead holder.
    fn note_lateness(&mut self, now: Time) {
        let late = self.wake.map_or(Duration::ZERO, |wake| now - wake);
        if late > MIN_STALL {
            self.deaf_until = now + REJOIN;
        } else if late > LATE && now - self.deaf_until > RENEW_EVERY {
            self.deaf_until = now + late.min(SILENCE);
        }
        if late > SILENCE {
            self.inquiry.note_stall();
            self.rivals.take_missed(Time::NEVER, &self.held.0);
        }
    }

    fn standing(&self) -> Standing {
        match self.signs {
            _ if self.is_stopping => Standing::STOPPING,
            VitalSigns { is_ready: false, .. } => Standing::UNREADY,
            _ if self.is_drained => Standing::DRAINED,
            VitalSigns { reaches_upstream: false, .. } => Standing::NO_UPSTREAM,
            _ => Standing::FIT,
        }
    }

    fn reach(&self, now: Time) -> Reach {
        let heard = self.rivals.live(now).map(|it| now - it.heard).min();
        match heard {
            None if !self.signs.reaches_upstream => Reach::CutOff,
            Some(ago) if ago < SILENCE => Reach::Sure,
            _ if self.inquiry.is_overdue(now) => Reach::Doubtful,
            _ if self.inquiry.is_open() => Reach::Unknown,
            _ => Reach::Sure,
        }
    }

    pub fn on_timer(&mut self, cx: &mut Context) {
        self.note_lateness(cx.now);
        self.wake = None;
        let roles_due = self.play_roles(cx);
        if self.signs.reaches_upstream {
            self.resolved = cx.now;
        }
        let standing = match self.standing() {
            Standing::NO_UPSTREAM if cx.now - self.resolved < OUTAGE_NOTICED_WITHIN => {
                Standing::FIT
            }
            standing => standing,
        };
        succession::name_heirs(cx, &self.rivals, standing, &mut self.all);
        let beat = self.beat(cx);
        let beats_due = self.beats.send_due(cx, &self.rivals, beat);
        self.log_moves(cx);
        if self.all.is_empty() {
            self.rivals = Rivals::default();
        } else {
            self.wake_by(cx, roles_due.min(beats_due).min(cx.now + RENEW_EVERY));
        }
    }

    /// Takes, keeps or gives up each address. Returns when that is next due.
    fn play_roles(&mut self, cx: &mut Context) -> Time {
        let (now, queries) = (cx.now, self.signs.queries);
        let held = Vec::from_iter(self.all.values().filter_map(|it| Some(it.holder()?.claim.addr)));
        if self.rivals.take_missed(now, &held) {
            self.inquiry.begin(now, queries);
        }
        self.inquiry.count(now, queries);
        let scene = Scene {
            rivals: &self.rivals,
            standing: self.standing(),
            evidence: self.inquiry.evidence,
            reach: self.reach(now),
            deaf_until: self.deaf_until,
        };
        let places = succession::places_for_vacancies(cx, &scene, &self.all, &self.able);
        let (mut due, mut announced, mut taken) = (Time::NEVER, Vec::new(), Vec::new());
        for (&addr, address) in &mut self.all {
            let terms = self.rivals.claims(addr).map(|(_, claim)| claim.term);
            address.term = terms.fold(address.term, u64::max);
            let Some(able_since) = self.able.get(&addr) else {
                (address.role, address.given_up) = (Role::Standby(Standby::default()), None);
                continue;
            };
            if let Role::Standby(standby) = &mut address.role {
                // A node that comes back after it was displaced must not get a second chance at evidence.
                let was_displaced = standby.is_displaced();
                match standby.take_turn(cx, &scene, addr, address.term, *able_since, places[&addr])
                {
                    Ok(holder) => {
                        (address.term, address.given_up) = (holder.claim.term, None);
                        address.role = Role::Holder(holder);
                        address.takeovers += 1;
                        taken.extend((!was_displaced).then_some(addr));
                    }
                    Err(next) => due = due.min(next),
                }
            }
            if let Role::Holder(holder) = &mut address.role {
                // A new holder has no evidence yet.
                let is_new = taken.contains(&addr);
                if let Some(standby) = (!is_new).then(|| holder.give_way(cx, &scene)).flatten() {
                    (address.role, address.given_up) = (Role::Standby(standby), Some(now));
                    due = due.min(now + SILENCE);
                } else {
                    announced.extend(holder.take_announcement(now, scene.reach).then_some(addr));
                    due = due.min(holder.probe(cx));
                }
            }
            let ends = address.given_up.iter().flat_map(|at| [*at + LINGER_TO_STOP, *at + LINGER]);
            due = ends.filter(|end| *end > now).fold(due, Time::min);
        }
        if !taken.is_empty() {
            self.rivals.take_missed(now, &taken);
            self.inquiry.begin(now, queries);
        }
        let is_idle = |it: &Address| matches!(&it.role, Role::Standby(it) if !it.is_displaced());
        if self.all.values().all(is_idle) {
            self.inquiry.close();
        } else {
            due = due.min(self.inquiry.pursue(cx));
        }
        let due = due.min(self.renew(cx));
        announced
            .into_iter()
            .for_each(|addr| cx.emit(Action::Address(AddressAction::Announce(addr))));
        due
    }

    /// Only a node that runs renews its addresses, so one that is killed or frozen leaves none behind.
    fn renew(&mut self, cx: &mut Context) -> Time {
        let kept =
            self.all.iter().filter(|(_, it)| it.holder().is_some() || it.lingers(cx.now, LINGER));
        let (held, (before, renewed)) = (Vec::from_iter(kept.map(|(addr, _)| *addr)), &self.held);
        if held != *before || (!held.is_empty() && cx.now - *renewed >= RENEW_EVERY) {
            self.held = (held.clone(), cx.now);
            cx.emit(Action::Address(AddressAction::Hold(held)));
        }
        if self.held.0.is_empty() { Time::NEVER } else { self.held.1 + RENEW_EVERY }
    }

    fn beat(&self, cx: &Context) -> Beat {
        Beat {
            name: Arc::clone(&cx.name),
            standing: self.standing(),
            evidence: self.inquiry.evidence,
            able: self.able.keys().copied().filter(|addr| self.all.contains_key(addr)).collect(),
            claims: self.all.values().filter_map(|it| Some(it.holder()?.claim.clone())).collect(),
        }
    }
}
