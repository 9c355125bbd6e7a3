//! What the store needs to know of each type of entry.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::ConfigError;
use crate::core::zones::{Entry, EntryKey, Value};
use crate::util::tagged;

/// A type of entry. It is stored in the [`tagged`] encoding, so a release may add fields to it.
pub trait Kind: Serialize + DeserializeOwned {
    /// It is stored, and so can never change.
    const NAME: &'static str;
    /// The most entries of this kind.
    const LIMIT: usize = 10_000;
    /// What to do at that limit.
    const AT_LIMIT: &'static str = "remove some first";
    /// It is a credential. No notice describes it, on a node of any release, and no undo restores it.
    const IS_SECRET: bool = false;
    /// Nodes write it by themselves, so nobody needs to hear that one write has won over another.
    const IS_AUTOMATIC: bool = false;

    /// A write replaces the entry that has the same key.
    fn key(&self) -> EntryKey;

    /// Checks the value by itself.
    fn validate(&self) -> Result<(), ConfigError> {
        Ok(())
    }

    /// Checks it against the other entries, as they are before and after its batch.
    fn check(&self, _before: View, _after: View) -> Result<(), ConfigError> {
        Ok(())
    }

    /// Says what it is, in a few words that start in lower case.
    fn describe(&self) -> String;

    /// The same with all that an operator has given, apart from secrets.
    fn describe_fully(&self) -> String {
        self.describe()
    }

    /// `None` if the value is from a release that has changed this kind beyond recognition.
    fn read(value: &Value) -> Option<Self> {
        tagged::decode(value.body())
    }
}

/// A [`Kind`] without its type.
#[derive(Clone, Copy)]
pub struct AnyKind {
    pub name: &'static str,
    pub limit: usize,
    pub at_limit: &'static str,
    pub is_secret: bool,
    pub is_automatic: bool,
    pub check: fn(&Value, View, View) -> Result<(), ConfigError>,
    pub is_readable: fn(&Value) -> bool,
    pub describe: fn(&Value) -> Option<String>,
    pub describe_fully: fn(&Value) -> Option<String>,
}

impl AnyKind {
    pub const fn of<K: Kind>() -> Self {
        Self {
            name: K::NAME,
            limit: K::LIMIT,
            at_limit: K::AT_LIMIT,
            is_secret: K::IS_SECRET,
            is_automatic: K::IS_AUTOMATIC,
            check: |value, before, after| {
                K::read(value).map_or(Ok(()), |it| it.check(before, after))
            },
            is_readable: |value| K::read(value).is_some(),
            describe: |value| Some(K::read(value)?.describe()),
            describe_fully: |value| Some(K::read(value)?.describe_fully()),
        }
    }
}

/// The entries that a node holds, perhaps with the changes of a batch on top.
#[derive(Clone, Copy)]
pub struct View<'a> {
    pub(super) held: &'a BTreeMap<EntryKey, Arc<Entry>>,
    pub(super) changed: Option<&'a BTreeMap<EntryKey, Entry>>,
}

impl<'a> View<'a> {
    pub(super) fn of(held: &'a BTreeMap<EntryKey, Arc<Entry>>) -> Self {
        Self { held, changed: None }
    }

    pub fn get<K: Kind>(self, key: &EntryKey) -> Option<K> {
        let changed = self.changed.and_then(|changed| changed.get(key));
        K::read(changed.or_else(|| Some(self.held.get(key)?))?.in_force()?)
    }

    pub fn all<K: Kind>(self) -> impl Iterator<Item = K> {
        self.entries(K::NAME).filter_map(|entry| K::read(entry.in_force()?))
    }

    /// The entries of one kind that have a value.
    pub(super) fn entries(self, kind: &str) -> impl Iterator<Item = &'a Entry> + use<'a> {
        let key = |hash| EntryKey { kind: kind.into(), hash };
        let keys = key(0)..=key(u64::MAX);
        let changed = self.changed.map(|changed| changed.range(keys.clone()));
        let is_kept = move |key: &EntryKey| self.changed.is_none_or(|it| !it.contains_key(key));
        let held = self.held.range(keys).filter(move |(key, _)| is_kept(key));
        let changed = changed.into_iter().flatten().map(|(_, entry)| entry);
        held.map(|(_, entry)| &**entry).chain(changed.filter(|entry| !entry.values().is_empty()))
    }
}
