//! Routing an edit, as a *command*, to the home of its zone or name. The home serialises concurrent
//! writes. The node whose client made the edit is the command's *origin*.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use super::batches::{BEHIND, finish_batch};
use super::{ZoneSync, broadcast, catch_up};
use crate::core::config::{Batch, ConfigError, ConfigStore, Signature};
use crate::core::node::clock_offset::ClockOffset;
use crate::core::node::context::Context;
use crate::core::node::timer::{SyncTimer, Timer};
use crate::core::node::{Action, ClientId};
use crate::core::ring::{Id, MAX_HOPS, Peer};
use crate::core::wire::{Command, EditResult, OwnMessage, Ticket, Trailer};
use crate::core::zones::{
    Edit, Item, ItemId, Rank, Rejection, SetEffect, WriteId, WriteKind, Writer, Written,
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
/// A batch that has waited through a stall catches up again, this many times.
const MAX_STALLS: u8 = 3;
/// Who has asked for a command that has come through a node of the release before.
const UNKNOWN: &str = "unknown";
const TOO_MANY: &str = "too many changes are under way; try again";

#[derive(Clone, Copy)]
pub(super) enum Requester {
    Client(ClientId),
    Peer(Peer, Ticket),
    Batch { client: Option<ClientId>, is_automatic: bool },
}

impl Requester {
    /// What a node publishes by itself is published again if it is lost, and the next version must not
    /// wait behind it.
    pub fn awaits_disks(self) -> bool {
        !matches!(self, Self::Batch { is_automatic: true, .. })
    }
}

/// An edit from one of this node's clients.
struct Sent {
    client: ClientId,
    edit: Edit,
    by: Arc<Signature>,
    /// What it would have done here. A home of the release before records nothing, so this node does.
    effects: Vec<SetEffect>,
    tries: u8,
    home: Option<Peer>,
}

/// What waits for this node to catch up.
pub(super) enum Work {
    Edit { requester: Requester, edit: Edit, by: Arc<Signature>, zone: Option<(Name, Rank)> },
    Batch { client: Option<ClientId>, batch: Batch, stalls: u8 },
}

impl Work {
    fn of_client(Sent { client, edit, by, .. }: Sent) -> Self {
        Self::Edit { requester: Requester::Client(client), edit, by, zone: None }
    }
}

pub(super) struct Commands {
    sent: BTreeMap<Ticket, Sent>,
    /// Each with the time at which it came.
    held: VecDeque<(Time, Work)>,
    /// Edits that came before this node had found its ring, and so their homes.
    early: Vec<Sent>,
    /// For each [`WriteKind`], the id of this node's last write, and the circumstances in which its writer began.
    last_writes: [Option<(WriteId, (Time, bool))>; 3],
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
            last_writes: [None; 3],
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

fn kind_of(edit: &Edit) -> WriteKind {
    if let Edit::Update(_) = edit { WriteKind::Update } else { WriteKind::Command }
}

fn home_of(edit: &Edit, zone: Option<&(Name, Rank)>) -> Id {
    Id::of_name(zone.map_or(edit.name(), |(origin, _)| origin).wire())
}

impl ZoneSync {
    /// Submits a client's edit. Exactly one [`Action::Edited`] follows.
    pub fn edit(&mut self, cx: &mut Context, client: ClientId, who: &str, edit: Edit) {
        if self.commands.sent.len() + self.commands.early.len() >= MAX_OPEN {
            return self.finish_edit(cx, Requester::Client(client), failed(TOO_MANY));
        }
        let by = Arc::new(Signature { who: who.into(), node: cx.name.to_string() });
        self.commands.early.push(Sent {
            client,
            edit,
            by,
            effects: Vec::new(),
            tries: 0,
            home: None,
        });
        self.run_held_commands(cx);
    }

    fn send_command(&mut self, cx: &mut Context, ticket: Ticket, mut sent: Sent) {
        let zone = self.own_records.zone_of(sent.edit.name());
        let home = home_of(&sent.edit, zone.as_ref());
        let next = if sent.tries < MAX_TRIES { cx.ring.next_hop(home) } else { None };
        let Some(next) = next else {
            return self.hold(cx, Work::of_client(sent));
        };
        let expires = cx.now + LIFETIME;
        let edit = sent.edit.clone();
        if cx.older_peers.has(next.id) {
            sent.effects = self.own_records.effects_of(&edit, cx.write_time());
        }
        cx.send_with(
            next,
            OwnMessage::Command(Box::new(Command {
                origin: None,
                ticket,
                expires,
                hops: 1,
                zone,
                digest: 0,
                edit,
            })),
            Trailer { by: Some(Arc::clone(&sent.by)), ..Trailer::default() },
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
        by: Option<Arc<Signature>>,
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
            let trailer = Trailer { by, ..Trailer::default() };
            return cx.send_with(next, OwnMessage::Command(Box::new(command)), trailer);
        }
        let Command { ticket, zone, edit, .. } = command;
        cx.send(origin, OwnMessage::Started { ticket });
        if self.commands.seen.get(&(origin.id, ticket)).is_none() {
            self.commands.seen.insert((origin.id, ticket), ());
            let unsigned = || Signature { who: UNKNOWN.into(), node: format!("{:.8}", origin.id) };
            let by = by.unwrap_or_else(|| Arc::new(unsigned()));
            self.hold(
                cx,
                Work::Edit { requester: Requester::Peer(origin, ticket), edit, by, zone },
            );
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
        from: Peer,
        ticket: Ticket,
        result: Option<Box<EditResult>>,
    ) {
        let Some(sent) = self.commands.sent.remove(&ticket) else { return };
        let Some(result) = result else { return self.hold(cx, Work::of_client(sent)) };
        if result.is_ok() && cx.older_peers.has(from.id) && !sent.effects.is_empty() {
            let writer = self.next_writer(cx, kind_of(&sent.edit), false);
            let by = Signature::clone(&sent.by);
            let items = ConfigStore::record_edit(&mut self.own_records, sent.effects, by, writer);
            let nobody = Requester::Batch { client: None, is_automatic: true };
            self.start_broadcast(
                cx,
                nobody,
                from.id,
                Written { items, ..Written::default() },
                false,
            );
        }
        self.finish_edit(cx, Requester::Client(sent.client), *result)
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

    pub(super) fn hold(&mut self, cx: &mut Context, work: Work) {
        if self.commands.held.len() + self.broadcasts.len() < MAX_OPEN {
            return self.commands.held.push_back((cx.now, work));
        }
        let requester = match work {
            Work::Edit { requester, .. } => requester,
            Work::Batch { client, .. } => Requester::Batch { client, is_automatic: false },
        };
        self.finish_edit(cx, requester, failed(TOO_MANY));
    }

    /// Carries out the commands for which this node has caught up, or has waited long enough. It is
    /// called after every event.
    pub(super) fn run_held_commands(&mut self, cx: &mut Context) {
        if !catch_up::is_joining(cx) {
            for sent in std::mem::take(&mut self.commands.early) {
                let ticket = cx.ticket();
                self.send_command(cx, ticket, sent);
            }
        }
        while let Some((since, work)) = self.commands.held.pop_front() {
            if !self.catch_up.is_caught_up(since) {
                self.catch_up(cx);
            }
            let is_behind = !self.catch_up.is_caught_up(since);
            if is_behind && cx.now < since + MAX_HOLD {
                self.commands.held.push_front((since, work));
                break;
            }
            match work {
                Work::Edit { requester, edit, by, zone } => {
                    self.execute(cx, requester, &edit, &by, zone, since)
                }
                Work::Batch { client, batch, .. } if !cx.stalls.any_since(since) => {
                    self.execute_batch(cx, client, &batch, is_behind)
                }
                Work::Batch { client, stalls: MAX_STALLS, .. } => finish_batch(
                    cx,
                    client,
                    Err(ConfigError::unavailable("the node stalled; nothing was changed")),
                ),
                Work::Batch { client, batch, stalls } => {
                    self.hold(cx, Work::Batch { client, batch, stalls: stalls + 1 })
                }
            }
        }
        if !self.commands.held.is_empty() || !self.commands.early.is_empty() {
            cx.timers.set((cx.now + POLL).floor(POLL), Timer::ZoneSync(SyncTimer::Held));
        }
    }

    fn execute(
        &mut self,
        cx: &mut Context,
        requester: Requester,
        edit: &Edit,
        by: &Signature,
        zone: Option<(Name, Rank)>,
        since: Time,
    ) {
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
        let is_behind = !self.catch_up.is_caught_up(since);
        if is_behind && edit.has_prerequisites() {
            return self.finish_edit(cx, requester, failed(BEHIND));
        }
        let writer = self.next_writer(cx, kind_of(edit), is_behind);
        match self.write_once(edit, writer) {
            // What it was to delete may not have arrived yet.
            Ok(written) if is_behind && written.changed == 0 => {
                self.finish_edit(cx, requester, failed(BEHIND))
            }
            Ok(mut written) => {
                let effects = std::mem::take(&mut written.effects);
                written.items.extend(ConfigStore::record_edit(
                    &mut self.own_records,
                    effects,
                    by.clone(),
                    writer,
                ));
                let about = home_of(edit, self.own_records.zone_of(edit.name()).as_ref());
                self.start_broadcast(cx, requester, about, written, false);
            }
            Err(rejection) => self.finish_edit(cx, requester, Err(rejection)),
        }
    }

    /// A machine that is restored from a snapshot of its memory must not go on as the same writer,
    /// or it would claim to have seen writes that it has lost. It cannot tell that this has
    /// happened, but it does see a stall, or its peers vanish. So either starts a new writer.
    pub(super) fn next_writer(
        &mut self,
        cx: &mut Context,
        kind: WriteKind,
        is_behind: bool,
    ) -> Writer {
        let me = cx.ring.me();
        let circumstances = (cx.stalls.last_end(), self.catch_up.had_peers());
        let last_write = &mut self.commands.last_writes[kind as usize];
        let mut id = match *last_write {
            Some((id, before)) if before == circumstances => id,
            _ => {
                let unique = postcard::to_stdvec(&(me, cx.now, cx.ticket())).unwrap_or_default();
                WriteId::of_new_writer(cx.unix_micros(), &unique).of_kind(kind)
            }
        };
        id.sequence += 1;
        *last_write = Some((id, circumstances));
        Writer { id, time: cx.write_time(), is_apart: cx.ring.misses_peers() || is_behind }
    }

    /// A repeated update is not applied twice: the record sets that it wrote are returned in their
    /// current state, to be broadcast again.
    fn write_once(&mut self, edit: &Edit, writer: Writer) -> Result<Written, Rejection> {
        let own_records = &mut self.own_records;
        let updates = &mut self.commands.updates;
        let Edit::Update(update) = edit else { return own_records.write(edit, writer) };
        if let Some(earlier) = updates.get(&update.fingerprint) {
            let items = earlier.clone()?.iter().filter_map(|id| own_records.item(*id)).collect();
            return Ok(Written { items, ..Written::default() });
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
            Requester::Batch { client, .. } => {
                finish_batch(cx, client, result.map_err(ConfigError::from))
            }
        }
    }
}
