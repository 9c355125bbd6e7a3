//! One pull from a peer: comparing ranges of item ids, fetching the items that differ, and then
//! downloading the chunks that those name. There is one request at a time, so it cannot flood either node.
//!
//! A batch must take effect whole, so whatever may be part of one is set aside until the end. If the
//! peer has merged such an item meanwhile, its replies may have only a part of that batch. The node then
//! makes another *pass*, which skips the spans that have not changed. So it does if the peer has replaced
//! a zone or a document during its download.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::download::Download;
use crate::core::wire::{OwnMessage, Ticket};
use crate::core::zones::{Chunk, Comparison, Item, ItemId, OwnRecords, Seen, Selection, Span};

pub(super) const SPANS_PER_REQUEST: usize = 16;
const ITEMS_PER_REQUEST: usize = 512;
const MAX_PASSES: u8 = 8;
const MAX_BYTES_ASIDE: usize = 512 << 20;
/// Changes wait for their zone's file, and are merged with it. More than this would hold up queries.
const MAX_BYTES_WITH_ZONES: usize = 8 << 20;

#[derive(Default)]
pub(super) struct Session {
    /// What the peer had seen at the start of the latest pass. A set's history may leave out what its
    /// writer had seen, so an earlier one could keep a record that a batch has deleted.
    pub seen: Arc<Seen>,
    /// The items that are merged together at the end.
    pub aside: BTreeMap<ItemId, Item>,
    /// Our items that the peer lacks.
    pub absent: BTreeSet<ItemId>,
    /// The spans that differ and are still to be compared.
    spans: Vec<Span>,
    /// The items that differ and are still to be fetched.
    wanted: Vec<ItemId>,
    /// The peer's digest of each span that has been compared.
    compared: BTreeMap<Span, u64>,
    /// The peer's batch revision in the first and in the latest reply of this pass.
    revisions: Option<(u64, u64)>,
    passes: u8,
    bytes_aside: usize,
    download: Option<Download>,
    /// It has left out changes that wait for their zone, so another session has to follow.
    pub is_partial: bool,
    /// It follows such a session, and so leaves out nothing.
    is_sequel: bool,
}

pub(super) enum Step {
    Ask(OwnMessage),
    /// Everything has arrived, and can be merged.
    Finish,
    GiveUp,
}

impl Session {
    pub fn new(is_sequel: bool) -> Self {
        let mut session = Self { is_sequel, ..Self::default() };
        session.start_pass();
        session
    }

    fn start_pass(&mut self) {
        (self.spans, self.revisions, self.download) = (vec![Span::ALL], None, None);
        self.passes += 1;
    }

    /// Whether it has begun to download, or may have done so in an earlier pass.
    pub fn needs_stage(&self) -> bool {
        self.download.is_some() || self.passes > 1
    }

    pub fn awaits_zone(&self, origin: &[u8]) -> bool {
        self.download.as_ref().is_some_and(|download| download.awaits(origin))
    }

    /// Call this at the start, and after each reply.
    pub fn next_step(&mut self, own: &OwnRecords, ticket: Ticket) -> Step {
        if self.wanted.is_empty() && self.spans.is_empty() && self.may_have_part_of_batch() {
            self.start_pass();
        }
        if self.passes > MAX_PASSES || self.bytes_aside > MAX_BYTES_ASIDE {
            return Step::GiveUp;
        }
        if !self.wanted.is_empty() {
            let ids = self.wanted.split_off(self.wanted.len().saturating_sub(ITEMS_PER_REQUEST));
            return Step::Ask(OwnMessage::WantItems { ticket, ids });
        }
        if !self.spans.is_empty() {
            let spans = self.spans.split_off(self.spans.len().saturating_sub(SPANS_PER_REQUEST));
            return Step::Ask(OwnMessage::Compare { ticket, spans, check: None });
        }
        let download = self.download.get_or_insert_with(|| Download::new(own, self.aside.values()));
        match download.next_request(own) {
            _ if download.is_too_large() => Step::GiveUp,
            ids if ids.is_empty() => Step::Finish,
            ids => Step::Ask(OwnMessage::WantChunks { ticket, ids }),
        }
    }

    pub fn note_revision(&mut self, batch_revision: u64) {
        self.revisions.get_or_insert((batch_revision, 0)).1 = batch_revision;
    }

    fn may_have_part_of_batch(&self) -> bool {
        self.revisions.is_some_and(|(first, last)| first != last) && !self.aside.is_empty()
    }

    /// Takes the reply to a request about `spans`. It has the peer's `seen` if it starts a pass.
    pub fn receive_comparisons(
        &mut self,
        own: &OwnRecords,
        selection: Selection,
        spans: Vec<Span>,
        comparisons: Vec<Comparison>,
        seen: Option<Arc<Seen>>,
    ) {
        if spans == [Span::ALL] {
            self.seen = seen.unwrap_or_default();
        }
        for (span, comparison) in spans.into_iter().zip(comparisons) {
            self.compare(own, selection, span, comparison);
        }
    }

    fn compare(&mut self, own: &OwnRecords, selection: Selection, span: Span, theirs: Comparison) {
        match theirs {
            Comparison::Parts(digests) => {
                for (part, theirs) in span.parts().into_iter().zip(*digests) {
                    if theirs == own.digest_of(part, selection) {
                        self.forget(part);
                    } else if part == span || self.compared.insert(part, theirs) == Some(theirs) {
                        continue;
                    } else if theirs == 0 {
                        self.forget(part);
                        self.absent.extend(own.ids_in(part));
                    } else {
                        self.spans.push(part);
                    }
                }
            }
            Comparison::Items(mut items) => {
                items.truncate(ITEMS_PER_REQUEST);
                let is_listed = |id: &ItemId| items.iter().any(|(theirs, _)| theirs == id);
                let earlier = self.forget(span);
                self.absent.extend(own.ids_in(span).filter(|id| !is_listed(id)));
                for (id, print) in items.into_iter().filter(|(id, print)| !own.has(*id, *print)) {
                    match earlier.get(&id).filter(|item| item.fingerprint() == print) {
                        Some(item) => _ = self.aside.insert(id, item.clone()),
                        None => self.wanted.push(id),
                    }
                }
            }
        }
    }

    /// Drops what an earlier pass has found in `span`, and returns the items among that. The peer may have
    /// been given records since, and beside its later [`Seen`] they would look deleted.
    fn forget(&mut self, span: Span) -> BTreeMap<ItemId, Item> {
        self.absent.extract_if(span.ids(), |_| true).for_each(drop);
        self.aside.extract_if(span.ids(), |_, _| true).collect()
    }

    /// Takes the reply to a request for the items `asked`, and returns those that can be merged at once.
    pub fn receive_items(
        &mut self,
        own: &OwnRecords,
        asked: Vec<ItemId>,
        items: Vec<Item>,
    ) -> Vec<Item> {
        // Items come in the order in which they were asked for, until the reply is full. One that
        // was passed over has gone from the peer since the comparison.
        let mut asked = asked.into_iter();
        for id in items.iter().map(Item::id) {
            self.absent.extend(asked.by_ref().take_while(|earlier| *earlier != id));
        }
        if items.is_empty() {
            self.absent.extend(asked)
        } else {
            self.wanted.extend(asked)
        }

        // A set's history is kept short, and may no longer name the batch that has removed its records.
        let may_hide_batch = own.lacks_batch_in(&self.seen)
            || self.revisions.is_some_and(|(first, last)| first != last);
        let replaces = |item: &Item| {
            may_hide_batch && matches!(item, Item::Change(_)) && own.item(item.id()).is_some()
        };
        let mut plain = Vec::new();
        for item in items {
            let has_room = self.bytes_aside < MAX_BYTES_WITH_ZONES;
            match (own.must_wait_for_others(&item) || replaces(&item), own.lacks_zone_of(&item)) {
                (false, true) if !has_room && !self.is_sequel => self.is_partial = true,
                (false, lacks_zone) if !lacks_zone || !has_room => plain.push(item),
                _ => {
                    self.bytes_aside += item.size();
                    self.aside.insert(item.id(), item);
                }
            }
        }
        plain
    }

    pub fn receive_chunks(&mut self, own: &mut OwnRecords, chunks: Vec<Chunk>) {
        // A peer that has none of the chunks has moved on to a later version.
        if self.download.as_mut().is_some_and(|download| !download.receive(own, chunks)) {
            self.start_pass();
        }
    }
}
