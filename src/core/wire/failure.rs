//! Why a query has no answer. Upstreams report it to the node, and nodes to each other.

use serde::{Deserialize, Serialize};

use crate::dns::Ede;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Failure {
    Silence,
    Network,
    /// An upstream answered with an error, or with something unusable.
    Upstream(Option<Ede>),
    Loop,
    Overload,
    /// The same question failed a moment ago (RFC 9520), with this extended error.
    Cached(Option<Ede>),
    /// The name is in own records, which had not reached this node when it was asked.
    Own,
    /// The node that was to fetch the name has different forwarding or validation rules for it from
    /// the node that received the query.
    OtherRules,
    /// The answer failed DNSSEC validation, with this extended error.
    Bogus(Ede),
}

impl Failure {
    /// Whether this node or its upstream has found the answer bogus (RFC 8914 §4.7 to §4.13).
    pub fn is_bogus(self) -> bool {
        matches!(
            self,
            Self::Bogus(_) | Self::Upstream(Some(Ede(6..=12))) | Self::Cached(Some(Ede(6..=12)))
        )
    }

    pub fn explain(self) -> (Ede, &'static str) {
        match self {
            Self::Silence => (Ede::NO_REACHABLE_AUTHORITY, "no upstream answered in time"),
            Self::Network => (Ede::NETWORK_ERROR, "no upstream could be reached"),
            Self::Upstream(ede) => {
                (ede.unwrap_or(Ede::NO_REACHABLE_AUTHORITY), "the upstream failed")
            }
            Self::Loop => (Ede::OTHER, "forwarding loop: the upstream sends queries back here"),
            Self::Own => (Ede::NOT_READY, "this name's zone is on its way to this node"),
            Self::OtherRules => (Ede::OTHER, "the rules for this name have just changed"),
            Self::Bogus(ede) => (ede, "DNSSEC validation failed"),
            Self::Overload => (Ede::OTHER, "too many queries are waiting for an upstream"),
            Self::Cached(ede) => {
                (ede.unwrap_or(Ede::CACHED_ERROR), "this query failed a moment ago")
            }
        }
    }
}
