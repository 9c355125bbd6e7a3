//! Tracks which clients are waiting for each edit and batch.

use std::sync::Arc;

use slab::Slab;
use tokio::sync::oneshot;
use tracing::error;

use crate::core::node::{BatchResult, ClientId};
use crate::core::wire::EditResult;
use crate::core::zones::Edit;
use crate::dns::Rcode;
use crate::net::server::{Client, Shared, SignedUpdate};
use crate::util::recent::Recent;

/// The number of dynamic updates whose outcome is remembered, so that a retransmission or a replay
/// is not applied again.
const MAX_REMEMBERED: usize = 16_384;
const MAX_RETRANSMISSIONS: usize = 8;

enum Waiter {
    Admin(oneshot::Sender<EditResult>),
    /// The TSIG MAC of a dynamic update, and one client for each copy of it that has arrived.
    Update(Vec<u8>, Vec<Client>),
}

#[derive(Clone, Copy)]
enum Progress {
    Waiting(ClientId),
    Done(Rcode),
}

pub(super) struct Edits {
    waiters: Slab<Waiter>,
    batches: Slab<oneshot::Sender<BatchResult>>,
    updates: Recent<Vec<u8>, Progress>,
    shared: Arc<Shared>,
}

impl Edits {
    pub fn new(shared: Arc<Shared>) -> Self {
        Self {
            waiters: Slab::new(),
            batches: Slab::new(),
            updates: Recent::new(MAX_REMEMBERED),
            shared,
        }
    }

    pub fn for_admin(&mut self, reply: oneshot::Sender<EditResult>) -> ClientId {
        ClientId(self.waiters.insert(Waiter::Admin(reply)))
    }

    pub fn for_batch(&mut self, reply: oneshot::Sender<BatchResult>) -> ClientId {
        ClientId(self.batches.insert(reply))
    }

    pub fn finish_batch(&mut self, id: ClientId, result: BatchResult) {
        _ = self.batches.try_remove(id.0).map(|reply| reply.send(result));
    }

    /// Registers a dynamic update and returns the edit to apply. Returns `None` for a duplicate,
    /// which is answered here or together with the original.
    pub fn for_update(
        &mut self,
        SignedUpdate { update, mac, client, .. }: SignedUpdate,
    ) -> Option<(ClientId, Edit)> {
        match self.updates.get(&mac) {
            Some(Progress::Done(rcode)) => client.conclude(*rcode, "", &self.shared),
            Some(Progress::Waiting(id)) => match self.waiters.get_mut(id.0) {
                Some(Waiter::Update(_, clients)) if clients.len() < MAX_RETRANSMISSIONS => {
                    clients.push(client)
                }
                _ => client.conclude(Rcode::SERVFAIL, "this update is under way", &self.shared),
            },
            None => {
                let id = ClientId(self.waiters.insert(Waiter::Update(mac.clone(), vec![client])));
                self.updates.insert(mac, Progress::Waiting(id));
                return Some((id, Edit::Update(update)));
            }
        }
        None
    }

    pub fn finish(&mut self, id: ClientId, result: EditResult) {
        match self.waiters.try_remove(id.0) {
            Some(Waiter::Admin(reply)) => _ = reply.send(result),
            Some(Waiter::Update(mac, clients)) => {
                let (rcode, cause) = match result {
                    Ok(report) if report.is_confirmed() => (Rcode::NOERROR, String::new()),
                    Ok(report) => (Rcode::SERVFAIL, report.complaint()),
                    Err(rejection) => (rejection.rcode, rejection.cause),
                };
                if rcode == Rcode::SERVFAIL {
                    error!("an update failed: {cause}");
                }
                self.updates.insert(mac, Progress::Done(rcode));
                clients.into_iter().for_each(|client| client.conclude(rcode, &cause, &self.shared));
            }
            None => {}
        }
    }
}
