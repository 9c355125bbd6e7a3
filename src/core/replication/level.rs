//! How widely an object is held.

use serde::{Deserialize, Serialize};

use crate::core::ring::Id;

/// An object at level i is held by every node that shares i leading digits with it. Whatever its
/// level, it is also held by its home and the backups. A lower level means more copies.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Level(u8);

impl Level {
    pub const EVERYWHERE: Self = Self(0);
    /// Held by the home and its backups alone.
    pub const HOME: Self = Self(u8::MAX);

    pub const fn new(digits: u8) -> Self {
        Self(digits)
    }

    /// The number of leading digits that a holder shares with the object, or `None` for
    /// [`Self::HOME`].
    pub fn digits(self) -> Option<u8> {
        (self != Self::HOME).then_some(self.0)
    }

    pub fn reaches(self, node: Id, object: Id) -> bool {
        node.shared_digits(object) >= self.0
    }
}
