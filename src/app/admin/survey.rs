//! The JSON of a survey. Its lists become the rows of the planner's latency and demand files.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::core::node;
use crate::lab::plan::site_key;

/// The input for `beehive plan`, from the whole ring.
#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct Survey {
    pub latency: Vec<RoundTrip>,
    pub demand: Vec<Demand>,
    /// Nodes that other nodes know of, but that did not reply.
    pub silent: Vec<SocketAddr>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct RoundTrip {
    pub from: String,
    pub to: String,
    pub rtt_ms: f64,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Demand {
    pub site: String,
    pub queries: f64,
}

impl Survey {
    /// Builds the survey. Nodes with the same name are merged into one site.
    pub fn new(nodes: &node::Survey) -> Self {
        let mut survey = Self::default();
        let mut demand = BTreeMap::new();
        for (peer, site) in nodes.values() {
            let Some(site) = site else {
                survey.silent.push(peer.addr);
                continue;
            };
            demand
                .entry(site_key(&site.name))
                .or_insert(Demand { site: site.name.clone(), queries: 0.0 })
                .queries += site.queries_per_second;
            let named = site.contacts.iter().filter_map(|(peer, rtt)| {
                Some((&nodes.get(&peer.id)?.1.as_ref()?.name, rtt.as_secs_f64() * 1e3))
            });
            // A site with no round trip to another site is paired with itself, so that it still
            // appears in the latency file.
            let mut others: Vec<_> =
                named.filter(|(name, _)| site_key(name) != site_key(&site.name)).collect();
            others.extend(others.is_empty().then_some((&site.name, 0.0)));
            survey.latency.extend(others.into_iter().map(|(to, rtt_ms)| RoundTrip {
                from: site.name.clone(),
                to: to.clone(),
                rtt_ms,
            }));
        }
        survey.latency.sort_by(|a, b| (&a.from, &a.to).cmp(&(&b.from, &b.to)));
        Self { demand: demand.into_values().collect(), ..survey }
    }
}
