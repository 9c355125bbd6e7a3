//! Taking an edit to the home of its zone or name, which puts concurrent writes in one order.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use super::{OwnTimer, wave};
use crate::dns::{Name, Rcode};
use crate::node::transit::Shift;
use crate::node::{Action, ClientId, Node};
use crate::recent::Recent;
use crate::ring::{Id, MAX_HOPS, Peer};
use crate::time::Time;
use crate::wire::{Command, EditResult, OwnMessage, Ticket};
use crate::zones::{Edit, Item, ItemId, Rank, Rejection, Span, Writer};

/// How long a command may wait on its way, beyond the links' own delay.
const LIFETIME: Duration = Duration::from_millis(300);
/// Tries to reach a home, after which the origin acts as one.
const MAX_TRIES: u8 = 3;
/// How long a home that is catching up may put a command off.
const MAX_HOLD: Duration = Duration::from_millis(500);
const MAX_OPEN: usize = 1_024;

#[derive(Clone, Copy)]
pub(super) enum Requester {
    Client(ClientId),
    Peer(Peer, Ticket),
}

/// An edit of this node's client, sent to another node.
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
    /// What each update wrote. A client may repeat one to another node, which sends it here too.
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

impl Node {
    /// Ends in one [`Action::Edited`].
    pub fn edit(&mut self, now: Time, client: ClientId, edit: Edit) {
        self.set_time(now);
        if self.own.commands.sent.len() >= MAX_OPEN {
            return self.finish_edit(
                Requester::Client(client),
                failed("too many changes are under way; try again"),
            );
        }
        let ticket = self.ticket();
        self.send_command(ticket, Sent { client, edit, tries: 0, home: None });
        self.follow_ring();
    }

    fn send_command(&mut self, ticket: Ticket, mut sent: Sent) {
        let zone = self.own.ledger.zone_of(sent.edit.name());
        let Some(next) = self
            .ring
            .next_hop(home_of(&sent.edit, zone.as_ref()))
            .filter(|_| sent.tries < MAX_TRIES)
        else {
            return self.hold(Requester::Client(sent.client), sent.edit, None);
        };
        let (expires, edit) = (self.now + LIFETIME, sent.edit.clone());
        self.send_own(
            next,
            OwnMessage::Command(Box::new(Command {
                origin: None,
                ticket,
                expires,
                hops: 1,
                zone,
                digest: self.own.ledger.digest(Span::ALL),
                edit,
            })),
        );
        self.ring.check(self.now, next.id);
        self.set_own_timer(
            expires + self.ring.timeout(next.id) * u32::from(self.ring.depth().max(1)),
            OwnTimer::Command(ticket),
        );
        sent.tries += 1;
        self.own.commands.sent.insert(ticket, sent);
    }

    pub(super) fn on_command(&mut self, from: Peer, mut command: Command, shift: Shift) {
        let origin = *command.origin.get_or_insert(from);
        command.expires = shift.time(command.expires);
        if command.expires < self.now || command.hops >= MAX_HOPS || self.handoff.is_leaving() {
            return;
        }
        if let Some(next) = self.ring.next_hop(home_of(&command.edit, command.zone.as_ref())) {
            command.hops += 1;
            self.ring.check(self.now, next.id);
            return self.send_own(next, OwnMessage::Command(Box::new(command)));
        }
        let Command { ticket, zone, digest, edit, .. } = command;
        if !self.own.has_compared {
            self.on_digest(origin, digest);
        }
        self.send_own(origin, OwnMessage::Started { ticket });
        if self.own.commands.seen.get(&(origin.id, ticket)).is_none() {
            self.own.commands.seen.insert((origin.id, ticket), ());
            self.hold(Requester::Peer(origin, ticket), edit, zone);
        }
    }

    pub(super) fn on_started(&mut self, from: Peer, ticket: Ticket) {
        if let Some(sent) =
            self.own.commands.sent.get_mut(&ticket).filter(|sent| sent.home.is_none())
        {
            (sent.home, sent.tries) = (Some(from), 0);
        }
    }

    pub(super) fn on_done(&mut self, ticket: Ticket, result: Option<Box<EditResult>>) {
        let Some(sent) = self.own.commands.sent.remove(&ticket) else { return };
        match result {
            Some(result) => self.finish_edit(Requester::Client(sent.client), *result),
            None => self.hold(Requester::Client(sent.client), sent.edit, None),
        }
    }

    pub(super) fn on_command_timer(&mut self, ticket: Ticket) {
        let Some(mut sent) = self.own.commands.sent.remove(&ticket) else { return };
        match sent.home {
            None => self.send_command(ticket, sent),
            Some(_) if sent.tries == 0 => {
                sent.tries = 1;
                self.own.commands.sent.insert(ticket, sent);
                self.set_own_timer(
                    self.now + wave::DEADLINE + 2 * MAX_HOLD,
                    OwnTimer::Command(ticket),
                );
            }
            Some(home) => {
                let cause = format!(
                    "unconfirmed: its home, {:.8} at {}, took the change and has not reported back; it may or may not be in effect",
                    home.id, home.addr
                );
                self.finish_edit(Requester::Client(sent.client), failed(cause));
            }
        }
    }

    fn hold(&mut self, requester: Requester, edit: Edit, zone: Option<(Name, Rank)>) {
        if self.own.commands.held.len() + self.own.waves.len() >= MAX_OPEN {
            return self
                .finish_edit(requester, failed("too many changes are under way; try again"));
        }
        self.own.commands.held.push_back(Held { requester, edit, zone, since: self.now });
        self.run_held_commands();
    }

    /// A node that is comparing itself with a peer may be about to learn what an edit depends on.
    pub(super) fn run_held_commands(&mut self) {
        while let Some(held) = self.own.commands.held.pop_front() {
            if let Some(peer) = self.peer_to_consult(&held.edit) {
                self.catch_up_with(peer);
            }
            let behind = self.own.session.is_some()
                || !self.own.downloads.is_idle()
                || self.now < self.joined_by();
            if behind && self.now < held.since + MAX_HOLD {
                let retry = if self.now < self.joined_by() {
                    self.joined_by()
                } else {
                    held.since + MAX_HOLD
                };
                self.set_own_timer(retry, OwnTimer::Held);
                return self.own.commands.held.push_front(held);
            }
            match held.requester {
                // The origin has given up by now, and others may have written since.
                _ if held.since < self.stall.end => self
                    .finish_edit(held.requester, failed("its home stalled; nothing was changed")),
                Requester::Peer(origin, ticket)
                    if !self.own.has_compared
                        || held.zone.as_ref().is_some_and(|(zone, rank)| {
                            !self.own.ledger.has_edition(zone, *rank)
                        }) =>
                {
                    self.send_own(origin, OwnMessage::Done { ticket, result: None });
                }
                requester => self.execute(requester, &held.edit),
            }
        }
    }

    /// A newcomer that has missed its first digest would find nothing to delete, and report success.
    fn peer_to_consult(&self, edit: &Edit) -> Option<Peer> {
        let blind = matches!(edit, Edit::Set { .. } | Edit::Purge { .. });
        let contact = self.ring.contacts().find(|contact| !contact.is_suspect())?;
        (!blind && !self.own.has_compared).then_some(contact.peer)
    }

    fn execute(&mut self, requester: Requester, edit: &Edit) {
        let me = self.ring.me();
        let writer =
            Writer { id: (me.id.0 as u64) << 32 | u64::from(me.run), version: self.next_version() };
        match self.plan_once(edit, writer) {
            Ok(items) if items.is_empty() && self.peer_to_consult(edit).is_some() => {
                self.finish_edit(requester, failed("this node has yet to catch up; try again"))
            }
            Ok(items) => {
                let written = |item: &&Item| item.version() == writer.version;
                let (about, changed) = (
                    home_of(edit, self.own.ledger.zone_of(edit.name()).as_ref()),
                    items.iter().filter(written).count(),
                );
                self.start_wave(requester, about, items, changed as u32);
            }
            Err(rejection) => self.finish_edit(requester, Err(rejection)),
        }
    }

    /// For a repeated update, the sets that it wrote go out again as they are now.
    fn plan_once(&mut self, edit: &Edit, writer: Writer) -> Result<Vec<Item>, Rejection> {
        let (ledger, updates) = (&self.own.ledger, &mut self.own.commands.updates);
        let Edit::Update(update) = edit else { return ledger.plan(edit, writer) };
        if let Some(earlier) = updates.get(&update.fingerprint) {
            return Ok(earlier
                .clone()?
                .iter()
                .filter_map(|id| ledger.item(*id))
                .cloned()
                .collect());
        }
        let planned = ledger.plan(edit, writer);
        let ids = planned.as_ref().map(|items| items.iter().map(Item::id).collect());
        updates.insert(update.fingerprint, ids.map_err(Rejection::clone));
        planned
    }

    pub(super) fn finish_edit(&mut self, requester: Requester, result: EditResult) {
        match requester {
            Requester::Client(client) => self.actions.push_back(Action::Edited { client, result }),
            Requester::Peer(origin, ticket) => {
                self.send_own(origin, OwnMessage::Done { ticket, result: Some(Box::new(result)) })
            }
        }
    }
}
