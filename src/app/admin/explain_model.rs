//! The JSON output of `explain`. Programs rely on it, so fields may be added but not changed.

use std::net::SocketAddr;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::PoolRow;
use crate::core::node::{self, Explanation};
use crate::core::policy::Grounds;
use crate::core::ring::Id;
use crate::dns::{Key, Name};

/// How a name is answered. Asking fetches nothing, and is not counted as a query.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Explain {
    pub name: String,
    #[serde(rename = "type")]
    pub rtype: String,
    /// The object's place on the ring.
    pub id: String,
    /// Where a query to this node is answered: `special` (a name that is never looked up),
    /// `group`, `safe-search`, `own`, `pool`, `hosts`, `reverse` (of an own address), `blocked`, `local`, `peer`, or `legacy`
    /// if no node on the route has a live copy.
    pub source: String,
    /// The zone, if `source` is `own`. It is null for a record outside any zone.
    pub zone: Option<String>,
    /// The group whose records answer, if `source` is `group`.
    pub group: Option<String>,
    /// The name that stands in, if `source` is `safe-search`.
    pub target: Option<String>,
    /// The index in `route` of the node that answers, or that would fetch the answer.
    pub hops: usize,
    /// The last node of the route. Null if the trace was lost, or the name has no route.
    pub home: Option<Hop>,
    /// How many leading digits a node's id must share with `id` for it to hold a copy. 0 means every node. Null if only
    /// the home and its backups hold the object, or if no node does.
    pub level: Option<u8>,
    /// It rises when the data changes. It is a string of digits, being too large for some JSON parsers.
    pub version: Option<String>,
    /// The rate for this object across the whole ring.
    pub queries_per_second: f64,
    pub nearby: Option<Ties>,
    /// From this node to the home.
    pub route: Vec<Hop>,
    #[serde(default)]
    pub blocking: Decision,
    /// The members and their state, if the name is a pool or leads to one.
    pub pool: Option<PoolRow>,
    /// The names that its aliases lead to, and that this node answers itself.
    #[serde(default)]
    pub aliases: Vec<Alias>,
    /// The reply's code. Null if the answer would have to be fetched.
    pub rcode: Option<String>,
    /// The reply's first few values.
    #[serde(default)]
    pub answer: Vec<String>,
    /// All that matters to an operator, in sentences.
    #[serde(default)]
    pub summary: Vec<String>,
    /// The node has no peer.
    #[serde(default)]
    pub alone: bool,
}

/// Its fields mean the same as in `Explain`.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Alias {
    pub name: String,
    pub source: String,
    pub group: Option<String>,
    pub target: Option<String>,
}

/// How the policy treats the question for one client.
#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct Decision {
    /// The client's groups.
    pub groups: Vec<String>,
    /// Its MAC address, if groups go by those and it is known.
    pub hardware: Option<String>,
    pub paused: bool,
    pub blocked: bool,
    /// The rule that blocks or allows the name, if any.
    #[serde(flatten)]
    pub grounds: Grounds,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Hop {
    pub id: String,
    pub addr: SocketAddr,
    pub copy: Option<Copy>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Copy {
    pub rcode: String,
    pub version: String,
    /// Null once it has expired.
    pub ttl: Option<u32>,
    pub age_seconds: u32,
    /// The id of the node that fetched it. Null if it came through a node that does not record that.
    pub fetched_by: Option<String>,
    /// The upstream that gave it, or null likewise.
    pub upstream: Option<String>,
}

/// This node's role in the tree of near copies of one object.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Ties {
    /// `copy`, `asker`, or `root` for an ordinary holder with dependants.
    pub role: String,
    /// This node's parent if it holds a near copy, or the holder that it sends lookups to if it is
    /// an asker.
    pub from: Option<SocketAddr>,
    pub children: Vec<SocketAddr>,
    pub askers: usize,
}

impl From<&node::Ties> for Ties {
    fn from(ties: &node::Ties) -> Self {
        let (role, from) = match ties.source {
            _ if ties.is_copy => ("copy", ties.parent),
            Some(source) => ("asker", Some(source)),
            None => ("root", None),
        };
        let children = ties.children.iter().map(|child| child.addr).collect();
        Self { role: role.into(), from: from.map(|peer| peer.addr), children, askers: ties.askers }
    }
}

impl Explain {
    /// Explains an answer from own records. Every node holds them, so there is no route.
    pub fn own(key: &Key, zone: Option<&Name>) -> Self {
        Self { zone: zone.map(Name::to_string), level: Some(0), ..Self::unrouted(key, "own") }
    }

    pub fn unrouted(key: &Key, source: &str) -> Self {
        Self { source: source.into(), ..Self::new(key, false, Explanation::default()) }
    }

    pub fn new(
        key: &Key,
        special: bool,
        Explanation { route, complete, ties }: Explanation,
    ) -> Self {
        let live = route
            .iter()
            .position(|step| step.holding.as_ref().is_some_and(|copy| copy.ttl.is_some()));
        let (source, hops) = match live {
            _ if special => ("special", 0),
            Some(0) => ("local", 0),
            Some(hops) => ("peer", hops),
            None => ("legacy", route.len().saturating_sub(1)),
        };
        // Report the copy closest to the home, which has the most up-to-date state.
        let best = route.iter().rev().find_map(|step| step.holding.as_ref());
        let hop = |step: &crate::core::wire::Step| Hop {
            id: step.peer.id.to_string(),
            addr: step.peer.addr,
            copy: step.holding.as_ref().map(|copy| Copy {
                rcode: copy.rcode.to_string(),
                version: copy.version.0.to_string(),
                ttl: copy.ttl,
                age_seconds: copy.age,
                fetched_by: copy.provenance.as_ref().map(|from| from.node.to_string()),
                upstream: copy.provenance.as_ref().map(|from| from.upstream.to_string()),
            }),
        };
        Self {
            name: key.name().to_string(),
            rtype: key.rtype().to_string(),
            id: Id::of(key).to_string(),
            source: source.into(),
            zone: None,
            group: None,
            target: None,
            hops,
            home: if complete { route.last().map(hop) } else { None },
            level: best.and_then(|copy| copy.level.digits()),
            version: best.map(|copy| copy.version.0.to_string()),
            queries_per_second: best.map_or(0.0, |copy| (f64::from(copy.rate) * 1e4).round() / 1e4),
            nearby: ties.as_ref().map(Ties::from),
            route: route.iter().map(hop).collect(),
            blocking: Decision::default(),
            pool: None,
            aliases: Vec::new(),
            rcode: None,
            answer: Vec::new(),
            summary: Vec::new(),
            alone: false,
        }
    }
}
