//! Makes the health checks that the node asks for, and logs what comes of them.

use std::sync::Arc;

use tokio::runtime::Handle;
use tokio::task::JoinSet;
use tracing::{info, warn};

use crate::app::admin::MemberRow;
use crate::core::node::{MemberChange, MemberProbe, Probed};
use crate::core::wire::Ticket;
use crate::net::health_check::Prober;

pub(super) struct MemberProbes {
    prober: Arc<Prober>,
    /// The checks run there, so that TLS never holds up the node's thread.
    runtime: Handle,
    open: JoinSet<(Ticket, Probed)>,
}

impl MemberProbes {
    pub fn new(runtime: Handle) -> Self {
        Self { prober: Arc::new(Prober::new()), runtime, open: JoinSet::new() }
    }

    pub fn start(&mut self, ticket: Ticket, probe: MemberProbe) {
        let prober = Arc::clone(&self.prober);
        self.open.spawn_on(async move { (ticket, prober.probe(probe).await) }, &self.runtime);
    }

    /// Returns `None` at once if no check is open.
    pub async fn next(&mut self) -> Option<(Ticket, Probed)> {
        self.open.join_next().await?.ok()
    }
}

pub(super) fn log_change(MemberChange { pool, member, standing }: &MemberChange) {
    let row = MemberRow::new(*member, standing);
    match &row.down_since {
        Some(time) => {
            warn!("{member} in the pool {pool} is down since {time}: {}", row.describe_votes())
        }
        None => info!("{member} in the pool {pool} is up: {}", row.describe_votes()),
    }
}
