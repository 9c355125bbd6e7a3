//! Sending one request to every node of the ring. No node knows all the others, so each reply names
//! its sender's contacts, which are asked in turn.

use std::collections::BTreeMap;

use crate::core::node::context::Context;
use crate::core::ring::{Id, Peer};
use crate::core::wire::Message;

const MAX_NODES: usize = 2_000;

/// Every node that was asked, this one included, with its reply if it sent one.
pub type Replies<T> = BTreeMap<Id, (Peer, Option<T>)>;

pub(super) struct Walk<T> {
    request: Message,
    pub replies: Replies<T>,
}

impl<T> Walk<T> {
    /// Asks this node's contacts. The caller supplies this node's own reply, and sets a timeout.
    pub fn start(cx: &mut Context, request: Message) -> Self {
        let me = cx.ring.me();
        let mut walk = Self { request, replies: [(me.id, (me, None))].into() };
        walk.ask(cx, contacts(cx));
        walk
    }

    /// Returns whether every node has now replied. A `reply` of `None` is one that could not be kept.
    pub fn on_reply(
        &mut self,
        cx: &mut Context,
        from: Peer,
        reply: Option<T>,
        contacts: Vec<Peer>,
    ) -> bool {
        if reply.is_some() {
            self.replies.entry(from.id).and_modify(|(_, kept)| *kept = reply);
        }
        self.ask(cx, contacts);
        self.replies.values().all(|(_, reply)| reply.is_some())
    }

    fn ask(&mut self, cx: &mut Context, peers: Vec<Peer>) {
        for peer in peers {
            if !self.replies.contains_key(&peer.id) && self.replies.len() < MAX_NODES {
                self.replies.insert(peer.id, (peer, None));
                cx.send(peer, self.request.clone());
            }
        }
    }
}

pub(super) fn contacts(cx: &Context) -> Vec<Peer> {
    cx.ring.contacts().map(|contact| contact.peer).collect()
}
