//! Answering the requests of a peer that pulls from this node.

use std::sync::Arc;

use super::ZoneSync;
use super::session::SPANS_PER_REQUEST;
use crate::core::node::context::Context;
use crate::core::ring::Peer;
use crate::core::wire::{OwnMessage, Ticket, Trailer};
use crate::core::zones::{ChunkId, Item, ItemId, Span};

/// A reply of items or chunks stops growing at this size.
const REPLY_BYTES: usize = 256 << 10;

/// Returns as many elements of `found` as fit in one reply.
fn fill_reply<T>(found: impl Iterator<Item = T>, size: impl Fn(&T) -> usize) -> Vec<T> {
    let mut bytes = 0;
    let room = |one: &T| {
        let fits = bytes < REPLY_BYTES;
        bytes += size(one);
        fits
    };
    found.take_while(room).collect()
}

impl ZoneSync {
    fn reply(&self, cx: &mut Context, to: Peer, message: OwnMessage) {
        let batch_revision = self.own_records.batch_revision();
        cx.send_with(to, message, Trailer { batch_revision, ..Trailer::default() });
    }

    pub(super) fn on_compare(&self, cx: &mut Context, from: Peer, ticket: Ticket, spans: &[Span]) {
        let selection = cx.older_peers.selection(from.id);
        let asked = spans.iter().take(SPANS_PER_REQUEST);
        let comparisons = asked.map(|span| self.own_records.describe(*span, selection)).collect();
        let seen = (spans == [Span::ALL]).then(|| Arc::new(self.own_records.seen().clone()));
        self.reply(cx, from, OwnMessage::Compared { ticket, comparisons, seen });
    }

    pub(super) fn on_want_items(
        &self,
        cx: &mut Context,
        from: Peer,
        ticket: Ticket,
        ids: &[ItemId],
    ) {
        let items = fill_reply(ids.iter().filter_map(|id| self.own_records.item(*id)), Item::size);
        self.reply(cx, from, OwnMessage::Items { ticket, items });
    }

    pub(super) fn on_want_chunks(
        &self,
        cx: &mut Context,
        from: Peer,
        ticket: Ticket,
        ids: &[ChunkId],
    ) {
        let held = ids.iter().filter_map(|id| self.own_records.chunk_for_peer(*id).cloned());
        let chunks = fill_reply(held, |chunk| chunk.bytes().len());
        cx.send(from, OwnMessage::Chunks { ticket, chunks });
    }
}
