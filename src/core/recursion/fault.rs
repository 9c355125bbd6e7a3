//! Why a question could not be resolved, and where.

use std::fmt;
use std::net::IpAddr;

use super::aliases::MAX_RESTARTS;
use super::job::{MAX_QUERIES, TIME_LIMIT};
use crate::core::wire::Failure;
use crate::dns::{Ede, Name, Rcode};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Fault {
    /// The zone whose servers failed, or else the name at which the trouble was found.
    pub(super) place: Name,
    /// The last server that was at fault.
    pub(super) server: Option<IpAddr>,
    pub(super) cause: Cause,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Cause {
    Silent,
    Unreachable,
    Error(Rcode),
    Lame,
    Malformed,
    NoAddress,
    /// So many of the servers' names do not exist that the others have not been looked up.
    DeletedNames,
    /// Its only addresses are such as 127.0.0.1 and 0.0.0.0.
    LocalAddress,
    /// The servers of a forward rule have failed.
    Forwarder,
    Busy,
    OutOfQueries,
    OutOfTime,
    /// No server is at fault, but whoever asked can wait no longer.
    Slow,
    Aliases,
    Bogus(Ede),
}

impl Fault {
    pub(super) fn new(place: &Name, cause: Cause) -> Self {
        Self { place: place.clone(), server: None, cause }
    }

    pub fn bogus(zone: &Name, ede: Ede) -> Self {
        Self::new(zone, Cause::Bogus(ede))
    }

    /// Whether no more queries may be sent.
    pub(super) fn is_final(&self) -> bool {
        matches!(self.cause, Cause::OutOfQueries | Cause::OutOfTime | Cause::Slow)
    }

    pub(super) fn failure(&self) -> Failure {
        Failure::Upstream(Some(match self.cause {
            Cause::Busy => return Failure::Overload,
            Cause::DeletedNames => return Failure::Unfinished,
            Cause::Bogus(ede) => return Failure::Bogus(ede),
            Cause::Unreachable => Ede::NETWORK_ERROR,
            Cause::OutOfQueries | Cause::Aliases => Ede::OTHER,
            _ => Ede::NO_REACHABLE_AUTHORITY,
        }))
    }
}

impl fmt::Display for Cause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Silent => write!(f, "did not answer"),
            Self::Unreachable => write!(f, "could not be reached"),
            Self::Error(rcode) => write!(f, "answered {rcode}"),
            Self::Lame => write!(f, "did not serve the zone"),
            Self::Malformed => write!(f, "sent a malformed response"),
            Self::NoAddress => write!(f, "no address was found for any server"),
            Self::DeletedNames => write!(f, "many of the servers' names do not exist; try again"),
            Self::LocalAddress => {
                write!(f, "the servers have only loopback or other special addresses")
            }
            Self::Forwarder => write!(f, "the servers of the forward rule gave no answer"),
            Self::Busy => write!(f, "too many questions are waiting for the servers"),
            Self::OutOfQueries => write!(f, "gave up after {MAX_QUERIES} queries"),
            Self::OutOfTime => write!(f, "gave up after {} s", TIME_LIMIT.as_secs()),
            Self::Slow => write!(f, "the servers on the way are slow; try again"),
            Self::Aliases => write!(f, "the aliases loop, or are more than {MAX_RESTARTS}"),
            Self::Bogus(_) => write!(f, "DNSSEC validation failed"),
        }
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { place, server, cause } = self;
        if place.is_root() { write!(f, "at the root: ") } else { write!(f, "at {place}: ") }?;
        match (server, cause) {
            (Some(server), _) => write!(f, "server {server} {cause}"),
            (None, Cause::Silent) => write!(f, "the servers have stopped answering"),
            (None, _) => write!(f, "{cause}"),
        }
    }
}
