//! Every message that nodes send each other, apart from the ring's own in `ring`.
//!
//! These are plain data, below both `node`, which acts on them, and `transport`, which carries
//! them.
//!
//! Messages are encoded by position, and nodes of consecutive releases share a ring. So a release
//! may add variants at the end of an enum, or add a field to the tagged [`Trailer`], and may
//! change nothing else. An older node cannot read a variant that it does not know, and drops the
//! whole message that contains it. A new kind of [`Update`] therefore needs a message of its own, or
//! the other updates in its batch would be lost too. The tests in `transport/pinned.rs` check every
//! kind against the bytes that released nodes send.

mod beat;
mod edit_report;
mod extension;
mod failure;
mod health;
mod inspect;
mod lookup;
mod message;
mod near;
mod own;
mod replica;

pub use self::beat::{AddressClaim, Beat, Evidence, Standing};
pub use self::edit_report::{EditReport, EditResult, Reach, Trouble};
pub use self::failure::Failure;
pub use self::health::{Finding, Health};
pub use self::inspect::{Holding, Profile, Site, Step};
pub use self::lookup::{Lookup, OnMiss, Patience, Reply};
pub use self::message::{Envelope, Lane, Message, Purpose, Ticket, Trailer};
pub use self::near::{NearMessage, Place, Role, Terms};
pub use self::own::{Broadcast, Check, Command, OwnMessage};
pub use self::replica::{Claim, Count, Lease, Replica, Update};
