//! The record of changes: who has changed what, when and where, and how to take it back.
//!
//! The node that carries out a batch or an edit works out its [`Effects`], and stores a [`Change`] among
//! the items of that same write (`store`). So it reaches every node with the write, and on disk with it.
//! `undo` turns the effects into a new batch.

mod effects;
mod lines;
mod log;
mod record;
mod store;
mod undo;
mod upkeep;

pub(super) use self::effects::Before;
pub use self::effects::Effects;
pub use self::lines::Line;
pub use self::log::ChangeLog;
pub(super) use self::record::Kept;
pub use self::record::{Change, ChangeId, Signature};
pub(super) use self::store::record;
pub(super) use self::undo::plan_undo;
pub use self::upkeep::forget_kept;
pub(super) use self::upkeep::{Expiry, Follower};
