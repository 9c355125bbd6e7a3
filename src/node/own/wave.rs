//! A change goes down the routing table to every node, and an echo comes back up.
//!
//! A node echoes once it serves the items, its disk has answered, and each branch below it has
//! echoed or has proved to be out of reach. A repeated wave finds nothing new, and just echoes again.

use std::sync::Arc;
use std::time::Duration;

use super::OwnTimer;
use super::command::Requester;
use super::download::Via;
use crate::node::Node;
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

impl Node {
    pub(super) fn start_wave(
        &mut self,
        requester: Requester,
        about: Id,
        items: Vec<Item>,
        changed: u32,
    ) {
        let span =
            if items.iter().any(|item| item.root().is_some()) { ZONE_DEADLINE } else { DEADLINE };
        self.open_wave(Parent::Root(requester, changed), 0, about, items.into(), span);
    }

    pub(super) fn on_wave(
        &mut self,
        from: Peer,
        Front { ticket, row, about, millis, items }: Front,
    ) {
        let same = |wave: &Wave| matches!(wave.parent, Parent::Peer(peer, theirs) if peer.id == from.id && theirs == ticket);
        if self.own.waves.len() < MAX_WAVES && !self.own.waves.values().any(same) {
            self.open_wave(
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
        parent: Parent,
        row: u8,
        about: Id,
        items: Arc<[Item]>,
        span: Duration,
    ) {
        let (ticket, deadline) = (self.ticket(), self.now + span);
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
        self.own.waves.insert(ticket, wave);
        self.on_wave_timer(ticket);
    }

    pub(super) fn on_echo(&mut self, from: Peer, ticket: Ticket, reach: Reach) {
        self.ring.heard(self.now, from);
        let Some(wave) = self.own.waves.get_mut(&ticket) else { return };
        if let Some(place) =
            wave.children.iter().position(|child| child.branch.ids().contains(&from.id))
        {
            wave.children.swap_remove(place);
            wave.reach.add(reach, wave.about, 1 + self.settings.backups);
            self.advance_wave(ticket);
        }
    }

    pub(super) fn on_wave_timer(&mut self, ticket: Ticket) {
        self.advance_wave(ticket);
        if self.own.waves.contains_key(&ticket) {
            self.set_own_timer(self.now + POLL, OwnTimer::Wave(ticket));
        }
    }

    /// After a save, a sweep or a download has ended.
    pub(super) fn advance_waves(&mut self) {
        for ticket in self.own.waves.keys().copied().collect::<Vec<_>>() {
            self.advance_wave(ticket);
        }
    }

    fn advance_wave(&mut self, ticket: Ticket) {
        let Some(mut wave) = self.own.waves.remove(&ticket) else { return };
        if wave.stage == Stage::Merging {
            self.merge_wave(&mut wave);
        }
        let me = self.ring.me();
        if let Stage::Settling { save, purges } = wave.stage
            && self.own.sweep.has_cleared(purges)
            && let Some(result) = self.own.disk.result_of(save)
        {
            wave.reach.add(
                Reach::served(me.id, result.is_ok()),
                wave.about,
                1 + self.settings.backups,
            );
            result.unwrap_or_else(|cause| wave.reach.note(Trouble::Disk(cause), me));
            wave.stage = Stage::Settled;
        }
        let mut children = std::mem::take(&mut wave.children);
        children.retain_mut(|child| self.tend_child(ticket, &mut wave, child));
        wave.children = children;

        if self.now < wave.deadline && (wave.stage != Stage::Settled || !wave.children.is_empty()) {
            self.own.waves.insert(ticket, wave);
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
                requester,
                Ok(wave.reach.into_receipt(changed, 1 + self.settings.backups)),
            ),
            Parent::Peer(peer, ticket) => {
                self.send_own(peer, OwnMessage::Echo { ticket, reach: Box::new(wave.reach) })
            }
        }
    }

    fn merge_wave(&mut self, wave: &mut Wave) {
        if self.own.downloads.includes(&wave.items) {
            return;
        }
        let unserved = |item: &Item| {
            item.zone().is_some_and(|(origin, rank)| !self.own.ledger.has_edition(origin, rank))
        };
        if let (true, Parent::Peer(source, _)) = (wave.items.iter().any(unserved), wave.parent) {
            // A change cannot be served without the file that it was made on.
            return self.catch_up_with(source);
        }
        let merged = self.merge_items(&wave.items);
        if let (true, Parent::Peer(source, _)) = (merged.contains(&Merged::Incomplete), wave.parent)
        {
            return self.download(source, Via::Wave, wave.items.to_vec());
        }
        if merged.iter().any(|merged| matches!(merged, Merged::Outranked | Merged::Incomplete)) {
            wave.reach.note(Trouble::Outranked, self.ring.me());
            // Those below could not get an outranked edition's content from here.
            wave.items = wave.items.iter().filter(|item| item.root().is_none()).cloned().collect();
        }
        wave.stage = Stage::Settling {
            save: self.request_save(),
            purges: self.own.ledger.purges().arrivals(),
        };
        let child = |branch| Child { branch, to: None, sent: self.now, well: self.now };
        wave.children = self.ring.branches(wave.row).map(child).collect();
    }

    /// Sends the wave to a branch, again or by another delegate if need be. Returns whether to
    /// go on waiting for it.
    fn tend_child(&mut self, ticket: Ticket, wave: &mut Wave, child: &mut Child) -> bool {
        let (now, delegate) = (self.now, self.ring.delegate(child.branch));
        if delegate
            .and_then(|peer| self.ring.contact(peer.id))
            .is_some_and(|contact| !contact.is_suspect())
            || self.stall.end > child.well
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
            self.send_own(to, OwnMessage::Wave(front));
        } else if now - child.sent >= POLL {
            self.ring.check(now, to.id);
        }
        true
    }
}
