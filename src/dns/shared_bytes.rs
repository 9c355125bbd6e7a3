//! Bytes that can be shared, behind a pointer of one word. The store has two pointers to each answer,
//! and those of `Arc<[u8]>` take two words each.

use std::ops::Deref;

use triomphe::ThinArc;

#[derive(Clone)]
pub(super) struct SharedBytes(ThinArc<(), u8>);

impl From<&[u8]> for SharedBytes {
    fn from(bytes: &[u8]) -> Self {
        Self(ThinArc::from_header_and_slice((), bytes))
    }
}

impl Deref for SharedBytes {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.0.slice
    }
}

impl PartialEq for SharedBytes {
    fn eq(&self, other: &Self) -> bool {
        **self == **other
    }
}

impl Eq for SharedBytes {}
