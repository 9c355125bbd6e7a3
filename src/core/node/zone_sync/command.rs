//! Routing an edit, as a *command*, to the home of its zone or name. The home serialises concurrent
//! writes. The node whose client made the edit is the command's *origin*.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use super::{ZoneSync, broadcast, catch_up};
use crate::core::node::clock_offset::ClockOffset;
use crate::core::node::context::Context;
use crate::core::node::timer::{SyncTimer, Timer};
use crate::core::node::{Action, ClientId};
use crate::core::replication::Version;
use crate::core::ring::{Id, MAX_HOPS, Peer};
use crate::core::wire::{Command, EditResult, OwnMessage, Ticket};
use crate::core::zones::{
    Edit, Item, ItemId, Rank, Rejection, Span, WriteId, Writer, Written, is_reserved,
};
use crate::dns::{Name, Rcode};
use crate::util::recent::Recent;
use crate::util::time::Time;

/// How long a command may spend in queues on its way to the home, in addition to the links' own
/// delay.
const LIFETIME: Duration = Duration::from_millis(300);
/// After this many attempts to reach the home, the origin executes the edit itself.
const MAX_TRIES: u8 = 3;
/// How long a command may wait for its node to catch up.
const MAX_HOLD: Duration = catch_up::TIMEOUT;
/// How often waiting commands are looked at, apart from when a message arrives.
const POLL: Duration = Duration::from_millis(50);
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
    /// Edits that came before this node had found its ring, and so their homes.
    early: Vec<(ClientId, Edit)>,
    /// The id of this node's last edit, and the circumstances in which its writer began.
    last_write: Option<(WriteId, (Time, bool))>,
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
            early: Vec::new(),
            last_write: None,
            seen: Recent::new(4 * MAX_OPEN),
            updates: Recent::new(4 * MAX_OPEN),
        }
    }
}

impl Commands {
    pub fn is_idle(&self) -> bool {
        self.sent.is_empty() && self.held.is_empty() && self.early.is_empty()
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
        if self.commands.sent.len() + self.commands.early.len() >= MAX_OPEN {
            return self.finish_edit(
                cx,
                Requester::Client(client),
                failed("too many changes are under way; try again"),
            );
        }
        self.commands.early.push((client, edit));
        self.run_held_commands(cx);
    }

    fn send_command(&mut self, cx: &mut Context, ticket: Ticket, mut sent: Sent) {
        let zone = self.own_records.zone_of(sent.edit.name());
        let home = home_of(&sent.edit, zone.as_ref());
        // The home may be of the first release, which would not keep reserved names out of zones.
        let is_routed = sent.tries < MAX_TRIES && !is_reserved(sent.edit.name().wire());
        let next = if is_routed { cx.ring.next_hop(home) } else { None };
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
        let Command { ticket, zone, edit, .. } = command;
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
                    cx.now + broadcast::DEADLINE + MAX_HOLD,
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
    }

    /// Carries out the commands for which this node has caught up, or has waited long enough. It is
    /// called after every event.
    pub(super) fn run_held_commands(&mut self, cx: &mut Context) {
        if !catch_up::is_joining(cx) {
            for (client, edit) in std::mem::take(&mut self.commands.early) {
                let ticket = cx.ticket();
                self.send_command(cx, ticket, Sent { client, edit, tries: 0, home: None });
            }
        }
        while let Some(held) = self.commands.held.pop_front() {
            if !self.catch_up.is_caught_up(held.since) {
                self.catch_up(cx);
            }
            if !self.catch_up.is_caught_up(held.since) && cx.now < held.since + MAX_HOLD {
                self.commands.held.push_front(held);
                break;
            }
            self.execute(cx, held);
        }
        if !self.commands.held.is_empty() || !self.commands.early.is_empty() {
            cx.timers.set((cx.now + POLL).floor(POLL), Timer::ZoneSync(SyncTimer::Held));
        }
    }

    fn execute(&mut self, cx: &mut Context, Held { requester, edit, zone, since }: Held) {
        let is_from_peer = matches!(requester, Requester::Peer(..));
        if cx.stalls.any_since(since) || (is_from_peer && cx.stalls.suspected_since(since)) {
            // The origin has given up by now, and the command could overwrite later writes.
            return self.finish_edit(
                cx,
                requester,
                failed("its home stalled; nothing was changed"),
            );
        }
        if let Requester::Peer(origin, ticket) = requester
            && zone.is_some_and(|(zone, rank)| !self.own_records.has_zone_version(&zone, rank))
        {
            return cx.send(origin, OwnMessage::Done { ticket, result: None });
        }
        let behind =
            || failed("the node could not catch up with its peers in time; nothing was changed");
        let is_behind = !self.catch_up.is_caught_up(since);
        if is_behind && edit.has_prerequisites() {
            return self.finish_edit(cx, requester, behind());
        }
        let writer = self.next_writer(cx, since);
        match self.write_once(&edit, writer) {
            // What it was to delete may not have arrived yet.
            Ok(written) if is_behind && written.changed == 0 => {
                self.finish_edit(cx, requester, behind())
            }
            Ok(Written { items, changed }) => {
                let about = home_of(&edit, self.own_records.zone_of(edit.name()).as_ref());
                self.start_broadcast(cx, requester, about, items, changed);
            }
            Err(rejection) => self.finish_edit(cx, requester, Err(rejection)),
        }
    }

    /// A machine that is restored from a snapshot of its memory must not go on as the same writer,
    /// or it would claim to have seen writes that it has lost. It cannot tell that this has
    /// happened, but it does see a stall, or its peers vanish. So either starts a new writer.
    fn next_writer(&mut self, cx: &mut Context, since: Time) -> Writer {
        let me = cx.ring.me();
        let circumstances = (cx.stalls.last_end(), self.catch_up.had_peers());
        let mut id = match self.commands.last_write {
            Some((id, before)) if before == circumstances => id,
            _ => {
                let unique = postcard::to_stdvec(&(me, cx.now, cx.ticket())).unwrap_or_default();
                WriteId::of_new_writer(cx.unix_micros(), &unique)
            }
        };
        id.sequence += 1;
        self.commands.last_write = Some((id, circumstances));
        let is_apart = cx.ring.misses_peers() || !self.catch_up.is_caught_up(since);
        Writer { id, time: Version::at(cx.unix_micros(), me.id), is_apart }
    }

    /// A repeated update is not applied twice: the record sets that it wrote are returned in their
    /// current state, to be broadcast again.
    fn write_once(&mut self, edit: &Edit, writer: Writer) -> Result<Written, Rejection> {
        let own_records = &mut self.own_records;
        let updates = &mut self.commands.updates;
        let Edit::Update(update) = edit else { return own_records.write(edit, writer) };
        if let Some(earlier) = updates.get(&update.fingerprint) {
            let items = earlier.clone()?.iter().filter_map(|id| own_records.item(*id)).collect();
            return Ok(Written { items, changed: 0 });
        }
        let written = own_records.write(edit, writer);
        let ids = written.as_ref().map(|written| written.items.iter().map(Item::id).collect());
        updates.insert(update.fingerprint, ids.map_err(Rejection::clone));
        written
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
