//! Watches `resolv.conf`, which DHCP clients and VPNs rewrite while a node runs.

use std::path::PathBuf;

use futures_util::future::join_all;
use tokio::task::spawn_blocking;
use tracing::{info, warn};

use crate::app::config::Config;
use crate::net::upstream::{UpstreamAddr, UpstreamProbes, leads_back, system_upstreams};
use crate::util::values::format_list;

pub(super) struct ResolvConf {
    /// `None` with `--upstream` or `--recurse`.
    path: Option<PathBuf>,
    /// The servers that the file listed when it was last read, which may be none.
    listed: Vec<UpstreamAddr>,
    in_use: Vec<UpstreamAddr>,
    probes: UpstreamProbes,
}

impl ResolvConf {
    pub fn new(config: &Config, probes: UpstreamProbes) -> Self {
        let upstreams = config.rules.upstreams.clone();
        Self {
            path: config.resolv_conf.clone(),
            listed: upstreams.clone(),
            in_use: upstreams,
            probes,
        }
    }

    /// The node's default upstreams, wherever they come from.
    pub fn in_use(&self) -> &[UpstreamAddr] {
        &self.in_use
    }

    /// Keeps the servers in use from standing in for a file that names none.
    pub fn forget(&mut self) {
        self.in_use.clear();
        self.listed.clear();
    }

    /// The upstreams to use from now on, if the file has changed them.
    pub async fn poll(&mut self) -> Option<Vec<UpstreamAddr>> {
        let path = self.path.clone()?;
        match spawn_blocking(move || system_upstreams(&path)).await.ok()? {
            Ok(listed) => self.adopt(listed).await.then(|| self.in_use.clone()),
            // The file is often empty for a moment, and stays so while the network is down.
            Err(error) => {
                if !std::mem::take(&mut self.listed).is_empty() {
                    warn!("{error}; the upstreams stay {}", format_list(&self.in_use));
                }
                None
            }
        }
    }

    /// If reloaded settings take their upstreams from `resolv.conf`, applies the same forwarding
    /// loop check to them as [`Self::poll`] does.
    pub async fn vet(&mut self, config: &mut Config) {
        self.path.clone_from(&config.resolv_conf);
        if self.path.is_none() {
            self.listed.clear();
            self.in_use.clone_from(&config.rules.upstreams);
            return;
        }
        match config.resolv_fault.as_ref().filter(|_| !self.in_use.is_empty()) {
            Some(fault) => warn!("{fault}; the upstreams stay {}", format_list(&self.in_use)),
            None => _ = self.adopt(std::mem::take(&mut config.rules.upstreams)).await,
        }
        config.rules.upstreams.clone_from(&self.in_use);
    }

    /// Switches to the `listed` servers, except those that lead back to this node or its ring. Each
    /// new server is probed first, because the commonest change is to point the machine at this
    /// node. Returns whether the upstreams have changed.
    async fn adopt(&mut self, listed: Vec<UpstreamAddr>) -> bool {
        if listed == self.listed {
            return false;
        }
        self.listed = listed;
        let probe = async |server: &UpstreamAddr| {
            !self.in_use.contains(server) && leads_back(server.clone(), self.probes.clone()).await
        };
        let loops = join_all(self.listed.iter().map(probe)).await;
        let usable = self.listed.iter().zip(loops).filter(|(_, loops)| !loops);
        let usable: Vec<_> = usable.map(|(server, _)| server.clone()).collect();
        if usable.is_empty() {
            info!(
                "resolv.conf now leads to this node or its ring, so the upstreams stay {}",
                format_list(&self.in_use)
            );
            return false;
        }
        if usable == self.in_use {
            return false;
        }
        info!("resolv.conf has changed, and the upstreams are now {}", format_list(&usable));
        self.in_use = usable;
        true
    }
}
