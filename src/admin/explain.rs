//! The JSON of `explain`. Programs rely on it: fields may be added, and none changed.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use crate::dns::{Key, Name};
use crate::node::{self, Explanation};
use crate::ring::Id;

#[derive(Debug, Serialize, Deserialize)]
pub struct Explain {
    pub name: String,
    #[serde(rename = "type")]
    pub rtype: String,
    pub id: String,
    /// Where a query to this node is answered: `special` (a name that is never looked up),
    /// `own`, `local`, `peer`, or `legacy` if no node on the route has a live copy.
    pub source: String,
    /// For `own`, the zone; `None` for a record outside any.
    pub zone: Option<String>,
    /// The place in `route` of the node that answers, or would fetch.
    pub hops: usize,
    /// `None` if the trace was lost before it got there.
    pub home: Option<Hop>,
    /// `None` for an object that only its home and backups hold, or nobody.
    pub level: Option<u8>,
    /// A string, since it does not fit the numbers of every JSON reader.
    pub version: Option<String>,
    pub queries_per_second: f64,
    pub nearby: Option<Ties>,
    pub route: Vec<Hop>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Hop {
    pub id: String,
    pub addr: SocketAddr,
    pub copy: Option<Copy>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Copy {
    pub rcode: String,
    pub version: String,
    /// `None` once it has expired.
    pub ttl: Option<u32>,
    pub age_seconds: u32,
}

/// What this node has to do with one object's tree.
#[derive(Debug, Serialize, Deserialize)]
pub struct Ties {
    /// `copy`, `asker`, or `root` for an ordinary holder with dependants.
    pub role: String,
    /// The parent of a copy, or the source of an asker.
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
    /// Every node holds own records, so there is no route.
    pub fn own(key: &Key, zone: Option<&Name>) -> Self {
        let unrouted = Self::new(key, false, Explanation::default());
        Self { source: "own".into(), zone: zone.map(Name::to_string), level: Some(0), ..unrouted }
    }

    pub fn new(
        key: &Key,
        special: bool,
        Explanation { route, complete, ties }: Explanation,
    ) -> Self {
        let live =
            route.iter().position(|step| step.holding.is_some_and(|copy| copy.ttl.is_some()));
        let (source, hops) = match live {
            _ if special => ("special", 0),
            Some(0) => ("local", 0),
            Some(hops) => ("peer", hops),
            None => ("legacy", route.len().saturating_sub(1)),
        };
        // The nearer to the home, the better informed.
        let best = route.iter().rev().find_map(|step| step.holding);
        let hop = |step: &crate::wire::Step| Hop {
            id: step.peer.id.to_string(),
            addr: step.peer.addr,
            copy: step.holding.map(|copy| Copy {
                rcode: copy.rcode.to_string(),
                version: copy.version.0.to_string(),
                ttl: copy.ttl,
                age_seconds: copy.age,
            }),
        };
        Self {
            name: key.name().to_string(),
            rtype: key.rtype().to_string(),
            id: Id::of(key).to_string(),
            source: source.into(),
            zone: None,
            hops,
            home: if complete { route.last().map(hop) } else { None },
            level: best.and_then(|copy| copy.level.digits()),
            version: best.map(|copy| copy.version.0.to_string()),
            queries_per_second: best.map_or(0.0, |copy| (f64::from(copy.rate) * 1e4).round() / 1e4),
            nearby: ties.as_ref().map(Ties::from),
            route: route.iter().map(hop).collect(),
        }
    }
}
