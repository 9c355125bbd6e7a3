//! Routing an edit, as a *command*, to the home of its zone or name. The home serialises concurrent
//! writes. The node whose client made the edit is the command's *origin*.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use super::{ZoneSync, broadcast};
use crate::dns::{Name, Rcode};
use crate::node::clock_offset::ClockOffset;
use crate::node::context::Context;
use crate::node::timer::{SyncTimer, Timer};
use crate::node::{Action, ClientId};
use crate::recent::Recent;
use crate::ring::{Id, MAX_HOPS, Peer};
use crate::time::Time;
use crate::wire::{Command, EditResult, OwnMessage, Ticket};
use crate::zones::{Edit, Item, ItemId, Rank, Rejection, Span, Writer};

/// How long a command may spend in queues on its way to the home, in addition to the links' own
/// delay.
const LIFETIME: Duration = Duration::from_millis(300);
/// After this many attempts to reach the home, the origin executes the edit itself.
const MAX_TRIES: u8 = 3;
/// How long a home that is catching up may delay a command.
const MAX_HOLD: Duration = Duration::from_millis(500);
const MAX_OPEN: usize = 1_024;

#[derive(Clone, Copy)]
pub(super) enum Requester {
    Client(ClientId),
    Peer(Peer, Ticket),
}

/// An edit from one of this node's clients that has been sent to another node.
struct Sent {
    client: ClientId,
    edit: Edit,
    tries: u8,
    home: Option<Peer>,
}

struct Held {
    requester: Requester,
    edit: Edit,
    zone: Option<(Name, Rank)>,
    since: Time,
}

pub(super) struct Commands {
    sent: BTreeMap<Ticket, Sent>,
    held: VecDeque<Held>,
    seen: Recent<(Id, Ticket), ()>,
    /// The outcome of each recent update, by fingerprint. A client may retry an update through
    /// another node, which also routes it here.
    updates: Recent<u64, Result<Vec<ItemId>, Rejection>>,
}

impl Default for Commands {
    fn default() -> Self {
        Self {
            sent: BTreeMap::new(),
            held: VecDeque::new(),
            seen: Recent::new(4 * MAX_OPEN),
            updates: Recent::new(4 * MAX_OPEN),
        }
    }
}

impl Commands {
    pub fn is_idle(&self) -> bool {
        self.sent.is_empty() && self.held.is_empty()
    }
}

fn failed(cause: impl Into<String>) -> EditResult {
    Err(Rejection::new(Rcode::SERVFAIL, cause))
}

fn home_of(edit: &Edit, zone: Option<&(Name, Rank)>) -> Id {
    Id::of_name(zone.map_or(edit.name(), |(origin, _)| origin).wire())
}

impl ZoneSync {
    /// Submits a client's edit. Exactly one [`Action::Edited`] follows.
    pub fn edit(&mut self, cx: &mut Context, client: ClientId, edit: Edit) {
        if self.commands.sent.len() >= MAX_OPEN {
            return self.finish_edit(
                cx,
                Requester::Client(client),
                failed("too many changes are under way; try again"),
            );
        }
        let ticket = cx.ticket();
        self.send_command(cx, ticket, Sent { client, edit, tries: 0, home: None });
    }

    fn send_command(&mut self, cx: &mut Context, ticket: Ticket, mut sent: Sent) {
        let zone = self.own_records.zone_of(sent.edit.name());
        let home = home_of(&sent.edit, zone.as_ref());
        let next = if sent.tries < MAX_TRIES { cx.ring.next_hop(home) } else { None };
        let Some(next) = next else {
            return self.hold(cx, Requester::Client(sent.client), sent.edit, None);
        };
        let expires = cx.now + LIFETIME;
        let edit = sent.edit.clone();
        cx.send(
            next,
            OwnMessage::Command(Box::new(Command {
                origin: None,
                ticket,
                expires,
                hops: 1,
                zone,
                digest: self.own_records.digest(Span::ALL),
                edit,
            })),
        );
        cx.ring.check(cx.now, next.id);
        cx.timers.set(
            expires + cx.ring.timeout(next.id) * u32::from(cx.ring.depth().max(1)),
            Timer::ZoneSync(SyncTimer::Command(ticket)),
        );
        sent.tries += 1;
        self.commands.sent.insert(ticket, sent);
    }

    pub(super) fn on_command(
        &mut self,
        cx: &mut Context,
        from: Peer,
        mut command: Command,
        offset: ClockOffset,
    ) {
        let origin = *command.origin.get_or_insert(from);
        command.expires = offset.time(command.expires);
        if command.expires < cx.now || command.hops >= MAX_HOPS || cx.leaving {
            return;
        }
        if let Some(next) = cx.ring.next_hop(home_of(&command.edit, command.zone.as_ref())) {
            command.hops += 1;
            cx.ring.check(cx.now, next.id);
            return cx.send(next, OwnMessage::Command(Box::new(command)));
        }
        let Command { ticket, zone, digest, edit, .. } = command;
        if !self.has_compared {
            self.on_digest(cx, origin, digest);
        }
        cx.send(origin, OwnMessage::Started { ticket });
        if self.commands.seen.get(&(origin.id, ticket)).is_none() {
            self.commands.seen.insert((origin.id, ticket), ());
            self.hold(cx, Requester::Peer(origin, ticket), edit, zone);
        }
    }

    pub(super) fn on_started(&mut self, from: Peer, ticket: Ticket) {
        if let Some(sent) = self.commands.sent.get_mut(&ticket).filter(|sent| sent.home.is_none()) {
            sent.home = Some(from);
            sent.tries = 0;
        }
    }

    pub(super) fn on_done(
        &mut self,
        cx: &mut Context,
        ticket: Ticket,
        result: Option<Box<EditResult>>,
    ) {
        let Some(sent) = self.commands.sent.remove(&ticket) else { return };
        match result {
            Some(result) => self.finish_edit(cx, Requester::Client(sent.client), *result),
            None => self.hold(cx, Requester::Client(sent.client), sent.edit, None),
        }
    }

    pub(super) fn on_command_timer(&mut self, cx: &mut Context, ticket: Ticket) {
        let Some(mut sent) = self.commands.sent.remove(&ticket) else { return };
        match sent.home {
            None => self.send_command(cx, ticket, sent),
            Some(_) if sent.tries == 0 => {
                sent.tries = 1;
                self.commands.sent.insert(ticket, sent);
                cx.timers.set(
                    cx.now + broadcast::DEADLINE + 2 * MAX_HOLD,
                    Timer::ZoneSync(SyncTimer::Command(ticket)),
                );
            }
            Some(home) => {
                let cause = format!(
                    "unconfirmed: its home, {:.8} at {}, took the change and has not reported back; it may or may not be in effect",
                    home.id, home.addr
                );
                self.finish_edit(cx, Requester::Client(sent.client), failed(cause));
            }
        }
    }

    fn hold(
        &mut self,
        cx: &mut Context,
        requester: Requester,
        edit: Edit,
        zone: Option<(Name, Rank)>,
    ) {
        if self.commands.held.len() + self.broadcasts.len() >= MAX_OPEN {
            return self.finish_edit(
                cx,
                requester,
                failed("too many changes are under way; try again"),
            );
        }
        self.commands.held.push_back(Held { requester, edit, zone, since: cx.now });
        self.run_held_commands(cx);
    }

    /// Executes the queued commands. They wait for up to `MAX_HOLD` while this node is catching up
    /// with a peer, since it may be about to receive records that an edit depends on.
    pub(super) fn run_held_commands(&mut self, cx: &mut Context) {
        while let Some(held) = self.commands.held.pop_front() {
            if let Some(peer) = self.peer_to_consult(cx, &held.edit) {
                self.catch_up_with(cx, peer);
            }
            let behind =
                self.session.is_some() || !self.downloads.is_idle() || cx.now < cx.joined_by();
            if behind && cx.now < held.since + MAX_HOLD {
                let retry =
                    if cx.now < cx.joined_by() { cx.joined_by() } else { held.since + MAX_HOLD };
                cx.timers.set(retry, Timer::ZoneSync(SyncTimer::Held));
                return self.commands.held.push_front(held);
            }
            match held.requester {
                // This node stalled while the command was queued. The origin has given up by now,
                // and the command could overwrite later writes.
                _ if held.since < cx.stall.end => self.finish_edit(
                    cx,
                    held.requester,
                    failed("its home stalled; nothing was changed"),
                ),
                Requester::Peer(origin, ticket)
                    if !self.has_compared
                        || held.zone.as_ref().is_some_and(|(zone, rank)| {
                            !self.own_records.has_zone_version(zone, *rank)
                        }) =>
                {
                    cx.send(origin, OwnMessage::Done { ticket, result: None });
                }
                requester => self.execute(cx, requester, &held.edit),
            }
        }
    }

    /// Returns a peer to catch up with first, if `edit` depends on existing records and this node
    /// has never compared its own with a peer's. Otherwise a new node that missed its first digest
    /// would find nothing to delete, and report success.
    fn peer_to_consult(&self, cx: &Context, edit: &Edit) -> Option<Peer> {
        let blind = matches!(edit, Edit::Set { .. } | Edit::Purge { .. });
        let contact = cx.ring.contacts().find(|contact| !contact.is_suspect())?;
        (!blind && !self.has_compared).then_some(contact.peer)
    }

    fn execute(&mut self, cx: &mut Context, requester: Requester, edit: &Edit) {
        let me = cx.ring.me();
        let writer =
            Writer { id: (me.id.0 as u64) << 32 | u64::from(me.run), version: cx.next_version() };
        match self.plan_once(edit, writer) {
            Ok(items) if items.is_empty() && self.peer_to_consult(cx, edit).is_some() => {
                self.finish_edit(cx, requester, failed("this node has yet to catch up; try again"))
            }
            Ok(items) => {
                let written = |item: &&Item| item.version() == writer.version;
                let about = home_of(edit, self.own_records.zone_of(edit.name()).as_ref());
                let changed = items.iter().filter(written).count();
                self.start_broadcast(cx, requester, about, items, changed as u32);
            }
            Err(rejection) => self.finish_edit(cx, requester, Err(rejection)),
        }
    }

    /// Turns an edit into items. A repeated update is not applied twice: the record sets that it
    /// wrote are returned in their current state, to be broadcast again.
    fn plan_once(&mut self, edit: &Edit, writer: Writer) -> Result<Vec<Item>, Rejection> {
        let own_records = &self.own_records;
        let updates = &mut self.commands.updates;
        let Edit::Update(update) = edit else { return own_records.plan(edit, writer) };
        if let Some(earlier) = updates.get(&update.fingerprint) {
            return Ok(earlier
                .clone()?
                .iter()
                .filter_map(|id| own_records.item(*id))
                .cloned()
                .collect());
        }
        let planned = own_records.plan(edit, writer);
        let ids = planned.as_ref().map(|items| items.iter().map(Item::id).collect());
        updates.insert(update.fingerprint, ids.map_err(Rejection::clone));
        planned
    }

    pub(super) fn finish_edit(
        &mut self,
        cx: &mut Context,
        requester: Requester,
        result: EditResult,
    ) {
        match requester {
            Requester::Client(client) => cx.emit(Action::Edited { client, result }),
            Requester::Peer(origin, ticket) => {
                cx.send(origin, OwnMessage::Done { ticket, result: Some(Box::new(result)) })
            }
        }
    }
}
