//! A change goes down the routing table to every node, and an echo comes back up.
//!
//! A node echoes once it serves the items, its disk has answered, and each branch below it has
//! echoed or has proved to be out of reach. A repeated wave finds nothing new, and just echoes again.

use std::sync::Arc;
use std::time::Duration;

use super::ZoneSync;
use super::command::Requester;
use super::download::Via;
use crate::node::context::Context;
use crate::node::timer::{SyncTimer, Timer};
use crate::ring::{Id, Peer, Prefix};
use crate::time::Time;
use crate::wire::{Front, OwnMessage, Reach, Ticket, Trouble};
use crate::zones::{Item, Merged};

pub(super) const DEADLINE: Duration = Duration::from_secs(5);
/// For a wave that makes each node fetch a zone's content.
const ZONE_DEADLINE: Duration = Duration::from_secs(120);
/// Each level of the tree gives up this much sooner than the one above, so that it can say why.
const MARGIN: Duration = Duration::from_millis(400);
const POLL: Duration = Duration::from_millis(100);
const RESEND_AFTER: Duration = Duration::from_millis(500);
/// A suspect that stays silent for this long is out of reach, and not merely busy.
const UNREACHABLE_AFTER: Duration = Duration::from_secs(1);
const MAX_WAVES: usize = 4_096;

#[derive(Clone, Copy)]
enum Parent {
    /// The wave starts here, and this many things were changed.
    Root(Requester, u32),
    Peer(Peer, Ticket),
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    /// Waiting for a zone's chunks.
    Merging,
    /// Waiting for this save, and for the cache to be clear of the purges up to this one.
    Settling {
        save: u64,
        purges: u64,
    },
    Settled,
}

struct Child {
    branch: Prefix,
    to: Option<Peer>,
    sent: Time,
    /// When it was last seen not to be a suspect.
    well: Time,
}

pub(super) struct Wave {
    parent: Parent,
    row: u8,
    about: Id,
    items: Arc<[Item]>,
    deadline: Time,
    stage: Stage,
    children: Vec<Child>,
    reach: Reach,
}

impl ZoneSync {
    pub(super) fn start_wave(
        &mut self,
        cx: &mut Context,
        requester: Requester,
        about: Id,
        items: Vec<Item>,
        changed: u32,
    ) {
        let span =
            if items.iter().any(|item| item.root().is_some()) { ZONE_DEADLINE } else { DEADLINE };
        self.open_wave(cx, Parent::Root(requester, changed), 0, about, items.into(), span);
    }

    pub(super) fn on_wave(
        &mut self,
        cx: &mut Context,
        from: Peer,
        Front { ticket, row, about, millis, items }: Front,
    ) {
        let same = |wave: &Wave| matches!(wave.parent, Parent::Peer(peer, theirs) if peer.id == from.id && theirs == ticket);
        if self.waves.len() < MAX_WAVES && !self.waves.values().any(same) {
            self.open_wave(
                cx,
                Parent::Peer(from, ticket),
                row,
                about,
                items,
                ZONE_DEADLINE.min(Duration::from_millis(millis.into())),
            );
        }
    }

    fn open_wave(
        &mut self,
        cx: &mut Context,
        parent: Parent,
        row: u8,
        about: Id,
        items: Arc<[Item]>,
        span: Duration,
    ) {
        let (ticket, deadline) = (cx.ticket(), cx.now + span);
        let wave = Wave {
            parent,
            row,
            about,
            items,
            deadline,
            stage: Stage::Merging,
            children: Vec::new(),
            reach: Reach::default(),
        };
        self.waves.insert(ticket, wave);
        self.on_wave_timer(cx, ticket);
    }

    pub(super) fn on_echo(&mut self, cx: &mut Context, from: Peer, ticket: Ticket, reach: Reach) {
        cx.ring.heard(cx.now, from);
        let Some(wave) = self.waves.get_mut(&ticket) else { return };
        if let Some(place) =
            wave.children.iter().position(|child| child.branch.ids().contains(&from.id))
        {
            wave.children.swap_remove(place);
            wave.reach.add(reach, wave.about, 1 + cx.settings.backups);
            self.advance_wave(cx, ticket);
        }
    }

    pub(super) fn on_wave_timer(&mut self, cx: &mut Context, ticket: Ticket) {
        self.advance_wave(cx, ticket);
        if self.waves.contains_key(&ticket) {
            cx.timers.set(cx.now + POLL, Timer::ZoneSync(SyncTimer::Wave(ticket)));
        }
    }

    /// After a save, a sweep or a download has ended.
    pub fn advance_waves(&mut self, cx: &mut Context) {
        for ticket in self.waves.keys().copied().collect::<Vec<_>>() {
            self.advance_wave(cx, ticket);
        }
    }

    fn advance_wave(&mut self, cx: &mut Context, ticket: Ticket) {
        let Some(mut wave) = self.waves.remove(&ticket) else { return };
        if wave.stage == Stage::Merging {
            self.merge_wave(cx, &mut wave);
        }
        let me = cx.ring.me();
        if let Stage::Settling { save, purges } = wave.stage
            && purges <= self.purges_cleared
            && let Some(result) = self.disk.result_of(save)
        {
            wave.reach.add(
                Reach::served(me.id, result.is_ok()),
                wave.about,
                1 + cx.settings.backups,
            );
            result.unwrap_or_else(|cause| wave.reach.note(Trouble::Disk(cause), me));
            wave.stage = Stage::Settled;
        }
        let mut children = std::mem::take(&mut wave.children);
        children.retain_mut(|child| self.tend_child(cx, ticket, &mut wave, child));
        wave.children = children;

        if cx.now < wave.deadline && (wave.stage != Stage::Settled || !wave.children.is_empty()) {
            self.waves.insert(ticket, wave);
            return;
        }
        let late = wave
            .children
            .iter()
            .filter_map(|child| child.to)
            .chain((wave.stage != Stage::Settled).then_some(me));
        late.for_each(|peer| wave.reach.note(Trouble::Unconfirmed, peer));
        match wave.parent {
            Parent::Root(requester, changed) => self.finish_edit(
                cx,
                requester,
                Ok(wave.reach.into_receipt(changed, 1 + cx.settings.backups)),
            ),
            Parent::Peer(peer, ticket) => {
                cx.send(peer, OwnMessage::Echo { ticket, reach: Box::new(wave.reach) })
            }
        }
    }

    fn merge_wave(&mut self, cx: &mut Context, wave: &mut Wave) {
        if self.downloads.includes(&wave.items) {
            return;
        }
        let unserved = |item: &Item| {
            item.zone().is_some_and(|(origin, rank)| !self.ledger.has_edition(origin, rank))
        };
        if let Parent::Peer(source, _) = wave.parent
            && wave.items.iter().any(unserved)
        {
            // A change cannot be served without the file that it was made on.
            return self.catch_up_with(cx, source);
        }
        let merged = self.merge_items(cx, &wave.items);
        if let Parent::Peer(source, _) = wave.parent
            && merged.contains(&Merged::Incomplete)
        {
            return self.download(cx, source, Via::Wave, wave.items.to_vec());
        }
        if merged.iter().any(|merged| matches!(merged, Merged::Outranked | Merged::Incomplete)) {
            wave.reach.note(Trouble::Outranked, cx.ring.me());
            // Those below could not get an outranked edition's content from here.
            wave.items = wave.items.iter().filter(|item| item.root().is_none()).cloned().collect();
        }
        wave.stage = Stage::Settling {
            save: self.request_save(cx),
            purges: self.ledger.purges().read().arrivals(),
        };
        let child = |branch| Child { branch, to: None, sent: cx.now, well: cx.now };
        wave.children = cx.ring.branches(wave.row).map(child).collect();
    }

    /// Sends the wave to a branch, again or by another delegate if need be. Returns whether to
    /// go on waiting for it.
    fn tend_child(
        &mut self,
        cx: &mut Context,
        ticket: Ticket,
        wave: &mut Wave,
        child: &mut Child,
    ) -> bool {
        let (now, delegate) = (cx.now, cx.ring.delegate(child.branch));
        if delegate
            .and_then(|peer| cx.ring.contact(peer.id))
            .is_some_and(|contact| !contact.is_suspect())
            || cx.stall.end > child.well
        {
            child.well = now;
        }
        let Some(to) = delegate.filter(|_| now - child.well < UNREACHABLE_AFTER) else {
            child.to.into_iter().for_each(|peer| wave.reach.note(Trouble::Unreachable, peer));
            return false;
        };
        if child.to != Some(to) || now - child.sent >= RESEND_AFTER {
            (child.to, child.sent) = (Some(to), now);
            let millis = (wave.deadline - now).saturating_sub(MARGIN).as_millis() as u32;
            let front = Front {
                ticket,
                row: child.branch.digits(),
                about: wave.about,
                millis,
                items: Arc::clone(&wave.items),
            };
            cx.send(to, OwnMessage::Wave(front));
        } else if now - child.sent >= POLL {
            cx.ring.check(now, to.id);
        }
        true
    }
}
