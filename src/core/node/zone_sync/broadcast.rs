//! A change goes down the routing table to every node. Acknowledgements come back up, and report
//! which nodes have applied it and which have saved it.
//!
//! A node acknowledges once it serves the items, its save has ended or has proved slow, and each branch
//! below it has acknowledged or has proved unreachable. A repeated broadcast is just acknowledged
//! again. So if too few nodes have saved a change and some are still at it, the root repeats it.

use std::sync::Arc;
use std::time::Duration;

use super::ZoneSync;
use super::command::Requester;
use super::disk::SLOW_AFTER;
use crate::core::node::context::Context;
use crate::core::node::timer::{SyncTimer, Timer};
use crate::core::ring::{Id, Peer, Prefix};
use crate::core::wire::{Broadcast, OwnMessage, Reach, Ticket, Trailer, Trouble};
use crate::core::zones::{Item, MAX_EDIT_BYTES, Merged, Seen, Written};
use crate::util::time::Time;

pub(super) const DEADLINE: Duration = Duration::from_secs(5);
/// The deadline for a broadcast that makes each node download a zone or a document.
const ZONE_DEADLINE: Duration = Duration::from_secs(120);
/// Each level of the tree times out this much sooner than its parent, so that it has time to report
/// the cause.
const MARGIN: Duration = Duration::from_millis(400);
const POLL: Duration = Duration::from_millis(100);
const REST: Duration = Duration::from_millis(300);
const RESEND_AFTER: Duration = Duration::from_millis(500);
/// A suspect that stays silent for this long is treated as unreachable rather than busy.
pub(super) const UNREACHABLE_AFTER: Duration = Duration::from_secs(1);
/// The same for a batch that is too large for a message. A node answers no ping while it merges that, and may
/// even be dropped from the ring for a moment.
const BUSY_FOR: Duration = Duration::from_secs(10);
/// The longest that a broadcast waits for a comparison with its sender.
const COMPARE_FOR: Duration = Duration::from_secs(1);
/// A broadcast that cannot be merged yet is dropped if its sender has not repeated it for this long.
/// The sender has then gone or given up, and pulling from it would only keep other pulls waiting.
const ORPHANED_AFTER: Duration = Duration::from_secs(3);
const MAX_BROADCASTS: usize = 4_096;

#[derive(Clone, Copy)]
enum Parent {
    /// The broadcast started on this node. The number counts the items that the edit changed.
    Root(Requester, u32),
    Peer(Peer, Ticket),
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    /// Waiting for a pull from the sender.
    Merging,
    /// Since this time, waiting to learn from the sender whether records that the change does not
    /// mention were deleted before it.
    Comparing(Time),
    /// Waiting for save number `save` to end, for the first `purges` purge markers to be applied to
    /// the cache, and for revision `policy` to be in force.
    Settling {
        save: u64,
        purges: u64,
        policy: u64,
    },
    Settled,
    /// The root repeats the broadcast at this time.
    Resting(Time),
}

struct Child {
    branch: Prefix,
    to: Option<Peer>,
    sent: Time,
    /// The last time at which the branch had a delegate that was not a suspect.
    well: Time,
}

pub(super) struct OpenBroadcast {
    parent: Parent,
    row: u8,
    about: Id,
    items: Arc<[Item]>,
    /// The items are not the whole of their batch, so each node pulls from its sender first.
    must_pull: bool,
    began: Time,
    /// When the sender last sent it.
    heard: Time,
    deadline: Time,
    stage: Stage,
    children: Vec<Child>,
    reach: Reach,
    /// Some node has acknowledged it before its save had ended.
    is_saving: bool,
}

impl OpenBroadcast {
    fn new(
        cx: &Context,
        parent: Parent,
        about: Id,
        items: Arc<[Item]>,
        must_pull: bool,
        span: Duration,
    ) -> Self {
        Self {
            parent,
            row: 0,
            about,
            items,
            must_pull,
            began: cx.now,
            heard: cx.now,
            deadline: cx.now + span,
            stage: Stage::Merging,
            children: Vec::new(),
            reach: Reach::default(),
            is_saving: false,
        }
    }
}

impl ZoneSync {
    pub(super) fn start_broadcast(
        &mut self,
        cx: &mut Context,
        requester: Requester,
        about: Id,
        Written { mut items, changed, .. }: Written,
        mut must_pull: bool,
    ) {
        let mut span = DEADLINE;
        if items.iter().any(|item| !item.roots().is_empty()) {
            span = ZONE_DEADLINE;
        }
        if items.iter().map(Item::size).sum::<usize>() > MAX_EDIT_BYTES {
            (items, must_pull, span) = (Vec::new(), true, ZONE_DEADLINE);
        }
        let parent = Parent::Root(requester, changed);
        let broadcast = OpenBroadcast::new(cx, parent, about, items.into(), must_pull, span);
        self.open_broadcast(cx, broadcast);
    }

    pub(super) fn on_broadcast(
        &mut self,
        cx: &mut Context,
        from: Peer,
        Broadcast { ticket, row, about, millis, items }: Broadcast,
        must_pull: bool,
    ) {
        let same = |broadcast: &&mut OpenBroadcast| match broadcast.parent {
            Parent::Peer(peer, theirs) => peer.id == from.id && theirs == ticket,
            Parent::Root(..) => false,
        };
        if let Some(broadcast) = self.broadcasts.values_mut().find(same) {
            broadcast.heard = cx.now;
        } else if self.broadcasts.len() < MAX_BROADCASTS {
            let span = ZONE_DEADLINE.min(Duration::from_millis(millis.into()));
            let broadcast =
                OpenBroadcast::new(cx, Parent::Peer(from, ticket), about, items, must_pull, span);
            self.open_broadcast(cx, OpenBroadcast { row, ..broadcast });
        }
    }

    fn open_broadcast(&mut self, cx: &mut Context, broadcast: OpenBroadcast) {
        let ticket = cx.ticket();
        self.broadcasts.insert(ticket, broadcast);
        self.on_broadcast_timer(cx, ticket);
    }

    pub(super) fn on_broadcast_ack(
        &mut self,
        cx: &mut Context,
        from: Peer,
        ticket: Ticket,
        reach: Reach,
        is_saving: bool,
    ) {
        cx.ring.heard(cx.now, from);
        let Some(broadcast) = self.broadcasts.get_mut(&ticket) else { return };
        if let Some(place) =
            broadcast.children.iter().position(|child| child.branch.ids().contains(&from.id))
        {
            broadcast.children.swap_remove(place);
            broadcast.is_saving |= is_saving;
            broadcast.reach.add(reach, broadcast.about, 1 + cx.settings.backups);
            self.advance_broadcast(cx, ticket);
        }
    }

    pub(super) fn on_broadcast_timer(&mut self, cx: &mut Context, ticket: Ticket) {
        self.advance_broadcast(cx, ticket);
        if self.broadcasts.contains_key(&ticket) {
            cx.timers.set(cx.now + POLL, Timer::ZoneSync(SyncTimer::Broadcast(ticket)));
        }
    }

    /// Advances every open broadcast. Call this when a save, a purge sweep or a pull has ended.
    pub fn advance_broadcasts(&mut self, cx: &mut Context) {
        for ticket in self.broadcasts.keys().copied().collect::<Vec<_>>() {
            self.advance_broadcast(cx, ticket);
        }
    }

    fn advance_broadcast(&mut self, cx: &mut Context, ticket: Ticket) {
        let Some(mut broadcast) = self.broadcasts.remove(&ticket) else { return };
        if broadcast.stage == Stage::Merging {
            if cx.now >= cx.stalls.wait_start(broadcast.heard) + ORPHANED_AFTER {
                return;
            }
            self.merge_broadcast(cx, &mut broadcast);
        }
        if let (Stage::Comparing(since), Parent::Peer(source, _)) =
            (broadcast.stage, broadcast.parent)
        {
            if self.has_pulled(source, since) {
                self.pass_on(cx, &mut broadcast);
            } else if cx.now >= since + COMPARE_FOR {
                // This node may still serve what the change deletes, so the writer must be told.
                broadcast.reach.note(Trouble::Unreachable, cx.ring.me());
                self.pass_on(cx, &mut broadcast);
            } else {
                self.pull_from(cx, source);
            }
        }
        if matches!(broadcast.stage, Stage::Resting(until) if cx.now >= until) {
            broadcast.reach.restart();
            broadcast.is_saving = false;
            self.pass_on(cx, &mut broadcast);
        }
        let me = cx.ring.me();
        if let Stage::Settling { save, purges, policy } = broadcast.stage
            && policy <= self.policy_in_force
            && purges <= self.purges_cleared
            && let result = self.disk.result_of(save)
            && (result.is_some() || self.disk.waited(cx) >= SLOW_AFTER)
        {
            broadcast.is_saving |= result.is_none();
            let result =
                result.unwrap_or_else(|| Err("its disk is slow, and is still writing".into()));
            broadcast.reach.add(
                Reach::served(me.id, result.is_ok()),
                broadcast.about,
                1 + cx.settings.backups,
            );
            result.unwrap_or_else(|cause| broadcast.reach.note(Trouble::Disk(cause), me));
            broadcast.stage = Stage::Settled;
        }
        let mut children = std::mem::take(&mut broadcast.children);
        children.retain_mut(|child| self.tend_child(cx, ticket, &mut broadcast, child));
        broadcast.children = children;

        if cx.now < broadcast.deadline
            && (broadcast.stage != Stage::Settled || !broadcast.children.is_empty())
        {
            self.broadcasts.insert(ticket, broadcast);
            return;
        }
        let late = broadcast
            .children
            .iter()
            .filter_map(|child| child.to)
            .chain((broadcast.stage != Stage::Settled).then_some(me));
        late.for_each(|peer| broadcast.reach.note(Trouble::Unconfirmed, peer));
        self.end_broadcast(cx, ticket, broadcast);
    }

    fn end_broadcast(&mut self, cx: &mut Context, ticket: Ticket, broadcast: OpenBroadcast) {
        let (requester, changed) = match broadcast.parent {
            Parent::Root(requester, changed) => (requester, changed),
            Parent::Peer(peer, ticket) => {
                let ack = OwnMessage::BroadcastAck { ticket, reach: Box::new(broadcast.reach) };
                return cx.send_with(
                    peer,
                    ack,
                    Trailer { is_saving: broadcast.is_saving, ..Trailer::default() },
                );
            }
        };
        let report = broadcast.reach.clone().into_report(changed, 1 + cx.settings.backups);
        let has_time = cx.now + REST + 2 * MARGIN < broadcast.deadline;
        if !report.durable && broadcast.is_saving && has_time && requester.awaits_disks() {
            let stage = Stage::Resting(cx.now + REST);
            self.broadcasts.insert(ticket, OpenBroadcast { stage, ..broadcast });
        } else {
            self.finish_edit(cx, requester, Ok(report));
        }
    }

    fn merge_broadcast(&mut self, cx: &mut Context, broadcast: &mut OpenBroadcast) {
        let Parent::Peer(source, _) = broadcast.parent else { return self.pass_on(cx, broadcast) };
        let (own, items) = (&self.own_records, Arc::clone(&broadcast.items));
        // A change cannot be served without the zone version that it applies to. Nor can it be merged
        // without the rest of its batch, or be made void by a deletion that may have to give way.
        let needs_more = |item| own.has_unseen_batch(item) || own.is_for_deleted_zone(item);
        let must_pull = broadcast.must_pull || items.iter().any(needs_more);
        if items.iter().any(|item| own.lacks_zone_of(item))
            || (must_pull && !self.has_pulled(source, broadcast.began))
        {
            return self.pull_from(cx, source);
        }
        // A purge is applied whatever its age seems to be, since either clock may be wrong.
        match self.merge_items(cx, &items, Seen::NOTHING, 0) {
            Merged::Incomplete => return self.pull_from(cx, source),
            Merged::Taken | Merged::Known
                if !items.iter().any(|item| self.own_records.is_hidden_by_zone(item)) => {}
            _ => broadcast.reach.note(Trouble::Outranked, cx.ring.me()),
        }
        if let [Item::Purge(purge)] = &*items {
            let raised = self.own_records.purges().read().raised(purge).map(Item::Purge);
            self.merge_items(cx, raised.as_slice(), Seen::NOTHING, 0);
        }
        if items.iter().any(|item| self.own_records.keeps_unmentioned(item)) {
            broadcast.stage = Stage::Comparing(cx.now);
        } else {
            self.pass_on(cx, broadcast);
        }
    }

    fn pass_on(&mut self, cx: &mut Context, broadcast: &mut OpenBroadcast) {
        let is_policy = |item: &Item| {
            (matches!(item, Item::Entry(_)) && !item.is_record_of_change()) || item.is_mirror()
        };
        let has_policy = broadcast.must_pull || broadcast.items.iter().any(is_policy);
        broadcast.stage = Stage::Settling {
            save: self.request_save(cx),
            policy: if has_policy { self.config.revision() } else { 0 },
            purges: self.own_records.purges().read().arrivals(),
        };
        let child = |branch| Child { branch, to: None, sent: cx.now, well: cx.now };
        broadcast.children = cx.ring.branches(broadcast.row).map(child).collect();
    }

    /// Sends the broadcast to a branch, resending it or switching to another delegate if need be.
    /// Returns whether to keep waiting for that branch.
    fn tend_child(
        &mut self,
        cx: &mut Context,
        ticket: Ticket,
        broadcast: &mut OpenBroadcast,
        child: &mut Child,
    ) -> bool {
        let now = cx.now;
        let delegate = cx.ring.delegate(child.branch);
        if delegate
            .and_then(|peer| cx.ring.contact(peer.id))
            .is_some_and(|contact| !contact.is_suspect())
            || cx.stalls.any_since(child.well)
        {
            child.well = now;
        }
        let is_large = broadcast.must_pull && broadcast.items.is_empty();
        let patience = if is_large { BUSY_FOR } else { UNREACHABLE_AFTER };
        let Some(to) = delegate.filter(|_| now - child.well < patience) else {
            if is_large && child.to.is_some() && now - child.well < patience {
                return true;
            }
            child.to.into_iter().for_each(|peer| broadcast.reach.note(Trouble::Unreachable, peer));
            return false;
        };
        if child.to != Some(to) || now - child.sent >= RESEND_AFTER {
            child.to = Some(to);
            child.sent = now;
            let millis = (broadcast.deadline - now).saturating_sub(MARGIN).as_millis() as u32;
            let message = Broadcast {
                ticket,
                row: child.branch.digits(),
                about: broadcast.about,
                millis,
                items: cx.older_peers.readable(to.id, &broadcast.items),
            };
            let must_pull = broadcast.must_pull;
            if is_large && cx.older_peers.has(to.id) {
                broadcast.reach.note(Trouble::Unreachable, to);
            }
            cx.send_with(
                to,
                OwnMessage::Broadcast(message),
                Trailer { must_pull, ..Trailer::default() },
            );
        } else if now - child.sent >= POLL {
            cx.ring.check(now, to.id);
        }
        true
    }
}
