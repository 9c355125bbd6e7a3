//! Why a query has no answer. Upstreams report it to the node, and nodes to each other.

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::dns::Ede;

// `remote` makes the derived code inherent functions, which the implementations below call.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(remote = "Self")]
pub enum Failure {
    Silence,
    Network,
    /// An upstream answered with an error, or with something unusable.
    Upstream(Option<Ede>),
    Loop,
    /// A peer has no answer, for one of the last four reasons below. The protocol has this one code
    /// for them all, and a released node would drop a message with any other.
    Declined,
    /// The same question failed a moment ago (RFC 9520), with this extended error.
    Cached(Option<Ede>),
    /// The name is in own records, which had not reached this node when it was asked.
    Own,
    /// The node that was to fetch the name has different forwarding or validation rules for it from
    /// the node that received the query.
    OtherRules,
    /// The answer failed DNSSEC validation, with this extended error.
    Bogus(Ede),
    /// This node has reached a limit on its queries, lookups, fetches or memory.
    #[serde(skip)]
    Overload,
    /// A lookup found no valid copy, and nobody is going to fetch for it.
    #[serde(skip)]
    NoCopy,
    /// This node has given up on a fetch that brought no result, or a lookup that took too many hops.
    #[serde(skip)]
    Abandoned,
    /// A recursion has stopped with names of servers left to try, and the next will go on with those.
    #[serde(skip)]
    Unfinished,
}

impl Serialize for Failure {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let is_local =
            matches!(self, Self::Overload | Self::NoCopy | Self::Abandoned | Self::Unfinished);
        Self::serialize(if is_local { &Self::Declined } else { self }, serializer)
    }
}

impl<'de> Deserialize<'de> for Failure {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::deserialize(deserializer)
    }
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
            Self::Declined | Self::NoCopy => {
                (Ede::OTHER, "neither the ring nor an upstream gave an answer in time")
            }
            Self::Abandoned => (Ede::OTHER, "the fetch took too long and was abandoned"),
            Self::Unfinished => {
                (Ede::NO_REACHABLE_AUTHORITY, "many of the zone's servers do not exist; try again")
            }
            Self::Cached(ede) => {
                (ede.unwrap_or(Ede::CACHED_ERROR), "this query failed a moment ago")
            }
        }
    }
}

#[test]
fn a_failure_without_a_code_of_its_own_reaches_a_peer_as_declined() {
    for failure in [Failure::Overload, Failure::NoCopy, Failure::Abandoned, Failure::Unfinished] {
        let bytes = postcard::to_stdvec(&failure).unwrap();
        assert_eq!((&bytes[..], postcard::from_bytes(&bytes)), (&[4][..], Ok(Failure::Declined)));
    }
}
