//! The key of a cached answer: a lower-cased name, a type, its [`Scope`], and whether it was
//! fetched with CD.

use std::cmp::Ordering;
use std::fmt;
use std::hash::{Hash, Hasher};

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use super::name::{self, MAX_NAME};
use super::shared_bytes::SharedBytes;
use super::{Name, Scope, Type};

/// The number of bytes after the name: the type, the hash of the scope's rules, and one byte of the
/// flags below.
const TAIL: usize = 5;
const UNCHECKED: u8 = 1;
const UNSHARED: u8 = 2;

/// A key is laid out as the name's length, the name, and [`TAIL`] more bytes. An
/// [`Answer`](super::Answer) starts the same way, so its key can share its allocation. Any bytes
/// that follow are not part of the key.
#[derive(Clone)]
pub struct Key(pub(super) SharedBytes);

/// The bytes of the key that `bytes` starts with, if it is well formed and one that peers may send.
pub(super) fn checked_prefix(bytes: &[u8]) -> Option<&[u8]> {
    own_prefix(bytes).filter(|key| !scope(key).unshared)
}

/// The same for a key from this node's own disk, which may be of an unshared name.
pub(super) fn own_prefix(bytes: &[u8]) -> Option<&[u8]> {
    let len = usize::from(*bytes.first()?);
    let key = bytes.get(..1 + len + TAIL)?;
    let name = &key[1..=len];
    let canonical = name::plain_len(name) == Some(len) && !name.iter().any(u8::is_ascii_uppercase);
    (canonical && key[len + TAIL] <= UNCHECKED | UNSHARED).then_some(key)
}

/// The bytes of the key that `bytes` is known to start with.
pub(super) fn prefix(bytes: &[u8]) -> &[u8] {
    &bytes[..1 + usize::from(bytes[0]) + TAIL]
}

pub(super) fn rtype(key: &[u8]) -> Type {
    let at = 1 + usize::from(key[0]);
    Type(u16::from_be_bytes([key[at], key[at + 1]]))
}

pub(super) fn scope(key: &[u8]) -> Scope {
    let [high, low, flags] = key.last_chunk().copied().unwrap_or_default();
    Scope { rules: u16::from_be_bytes([high, low]), unshared: flags & UNSHARED != 0 }
}

impl Key {
    pub fn new(name: &Name, rtype: Type, unchecked: bool) -> Self {
        KeyBuf::new(name.wire(), rtype, unchecked).to_key()
    }

    pub fn scoped(name: &Name, rtype: Type, unchecked: bool, scope: Scope) -> Self {
        let mut key = KeyBuf::new(name.wire(), rtype, unchecked);
        key.set_scope(scope);
        key.to_key()
    }

    pub fn bytes(&self) -> &[u8] {
        prefix(&self.0)
    }

    pub fn name_wire(&self) -> &[u8] {
        &self.0[1..=usize::from(self.0[0])]
    }

    pub fn name(&self) -> Name {
        Name::from_wire(self.name_wire()).expect("a key is checked when it is made")
    }

    pub fn rtype(&self) -> Type {
        rtype(&self.0)
    }

    /// Whether the answer is fetched with CD set, and so only for clients that set it.
    pub fn is_unchecked(&self) -> bool {
        self.bytes().last().is_some_and(|flags| flags & UNCHECKED != 0)
    }

    pub fn scope(&self) -> Scope {
        scope(self.bytes())
    }

    /// Whether an answer with this key may be given for the question `asked`.
    pub fn serves(&self, asked: &Self) -> bool {
        asked.to_buf().is_served_by(self.bytes())
    }

    /// Copies the key into its own allocation, so that holding it does not keep a whole answer in
    /// memory.
    pub fn compact(&self) -> Self {
        Self(self.bytes().into())
    }

    pub fn to_buf(&self) -> KeyBuf {
        let mut key = [0; 1 + MAX_NAME + TAIL];
        key[..self.bytes().len()].copy_from_slice(self.bytes());
        KeyBuf(key)
    }
}

/// A key on the stack, for the hit path.
#[derive(Clone)]
pub struct KeyBuf([u8; 1 + MAX_NAME + TAIL]);

impl KeyBuf {
    /// `name` must be one valid, uncompressed name, in any letter case.
    pub(super) fn new(name: &[u8], rtype: Type, unchecked: bool) -> Self {
        let mut key = [0; 1 + MAX_NAME + TAIL];
        let [high, low] = rtype.0.to_be_bytes();
        key[0] = name.len() as u8;
        for (to, from) in key[1..].iter_mut().zip(name) {
            *to = from.to_ascii_lowercase();
        }
        key[1 + name.len()..][..TAIL].copy_from_slice(&[high, low, 0, 0, unchecked.into()]);
        Self(key)
    }

    pub fn bytes(&self) -> &[u8] {
        prefix(&self.0)
    }

    pub fn name_wire(&self) -> &[u8] {
        &self.0[1..=usize::from(self.0[0])]
    }

    pub fn rtype(&self) -> Type {
        rtype(&self.0)
    }

    pub fn set_scope(&mut self, scope: Scope) {
        let end = self.bytes().len();
        let [high, low] = scope.rules.to_be_bytes();
        let flags = self.0[end - 1] & UNCHECKED | if scope.unshared { UNSHARED } else { 0 };
        self.0[end - 3..end].copy_from_slice(&[high, low, flags]);
    }

    pub fn to_key(&self) -> Key {
        Key(self.bytes().into())
    }

    /// Whether an answer whose key has these bytes may be given for this question.
    pub fn is_served_by(&self, key: &[u8]) -> bool {
        self.bytes() == key || self.checked().is_some_and(|checked| checked.bytes() == key)
    }

    /// If this key has CD set, returns the same key without CD, whose answer can serve clients with
    /// or without that bit.
    pub fn checked(&self) -> Option<Self> {
        let last = self.bytes().len() - 1;
        (self.0[last] & UNCHECKED != 0).then(|| {
            let mut checked = self.clone();
            checked.0[last] &= !UNCHECKED;
            checked
        })
    }
}

impl PartialEq for Key {
    fn eq(&self, other: &Self) -> bool {
        self.bytes() == other.bytes()
    }
}

impl Eq for Key {}

impl PartialOrd for Key {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Ord for Key {
    fn cmp(&self, other: &Self) -> Ordering {
        self.bytes().cmp(other.bytes())
    }
}

impl Hash for Key {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.bytes().hash(state);
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let cd = if self.is_unchecked() { " +cd" } else { "" };
        write!(f, "{} {}{cd}", self.name(), self.rtype())
    }
}

impl Serialize for Key {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(self.bytes())
    }
}

impl<'de> Deserialize<'de> for Key {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let key = checked_prefix(<&[u8]>::deserialize(deserializer)?);
        key.map(|key| Self(key.into())).ok_or_else(|| de::Error::custom("malformed key"))
    }
}
