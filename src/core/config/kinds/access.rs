//! Who may use the admin API: tokens, users and their sessions. Only hashes of their secrets are stored.

use std::fmt;
use std::str::FromStr;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::check_name;
use crate::core::config::batch::{Put, Step};
use crate::core::config::documents::by_position;
use crate::core::config::kind::View;
use crate::core::config::{ConfigError, Kind};
use crate::core::zones::{EntryKey, fingerprint};
use crate::util::tagged;

/// Each may do all that those before it may.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema,
)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    /// Sees everything but secrets.
    Read,
    /// Also allows, blocks and pauses.
    Blocking,
    Admin,
}

/// The SHA-256 of a secret that is too random to be guessed.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Digest(pub [u8; 32]);

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Token {
    pub name: String,
    pub role: Role,
    pub digest: Digest,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct User {
    pub name: String,
    pub role: Role,
    /// An Argon2 hash, as a PHC string.
    pub password: String,
}

/// A user has signed in.
#[derive(Clone, Serialize, Deserialize)]
pub struct Session {
    pub user: String,
    /// A new session takes the place of the earliest, so that signing in leaves nothing to forget.
    pub slot: u8,
    pub digest: Digest,
    /// The [`User::password_print`] with which it began. It ends with that password.
    pub password: u64,
    /// In seconds since 1970.
    pub until: u64,
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(["read", "blocking", "admin"][*self as usize])
    }
}

impl FromStr for Role {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let mut all = [Self::Read, Self::Blocking, Self::Admin].into_iter();
        all.find(|it| text.trim().eq_ignore_ascii_case(&it.to_string()))
            .ok_or("expected read, blocking or admin")
    }
}

impl Digest {
    pub fn of(secret: &str) -> Self {
        let digest = ring::digest::digest(&ring::digest::SHA256, secret.as_bytes());
        Self(std::array::from_fn(|at| digest.as_ref()[at]))
    }
}

/// Refuses to replace a credential, which would cut off whoever has it.
pub(super) fn check_unused<K: Kind>(
    value: &K,
    name: &str,
    before: View,
) -> Result<(), ConfigError> {
    let cause = format!(
        "there is a {} called {name} already; delete it first, or choose another name",
        K::NAME
    );
    before
        .get::<K>(&value.key())
        .map_or(Ok(()), |_| Err(ConfigError::conflict(cause).of_field("name")))
}

impl Token {
    pub fn key_for(name: &str) -> EntryKey {
        EntryKey::new(Self::NAME, name.to_lowercase().as_bytes())
    }
}

impl Kind for Token {
    const NAME: &'static str = "token";
    const LIMIT: usize = 500;
    const IS_SECRET: bool = true;

    fn key(&self) -> EntryKey {
        Self::key_for(&self.name)
    }

    fn validate(&self) -> Result<(), ConfigError> {
        check_name(&self.name)
    }

    fn check(&self, before: View, _: View) -> Result<(), ConfigError> {
        check_unused(self, &self.name, before)
    }

    fn describe(&self) -> String {
        format!("the token {} with the role {}", self.name, self.role)
    }
}

impl User {
    /// Case does not count, since a phone capitalises what is typed into it.
    pub fn key_for(name: &str) -> EntryKey {
        EntryKey::new(Self::NAME, name.to_lowercase().as_bytes())
    }

    pub fn password_print(&self) -> u64 {
        fingerprint(self.password.as_bytes())
    }
}

impl Kind for User {
    const NAME: &'static str = "user";
    const LIMIT: usize = 100;
    const IS_SECRET: bool = true;

    fn key(&self) -> EntryKey {
        Self::key_for(&self.name)
    }

    fn validate(&self) -> Result<(), ConfigError> {
        // A mail address will do.
        check_name(&self.name.replacen('@', ".", 1))
    }

    fn describe(&self) -> String {
        format!("the user {} with the role {}", self.name, self.role)
    }
}

impl Session {
    pub const SLOTS: u8 = 16;

    pub fn key_for(user: &str, slot: u8) -> EntryKey {
        EntryKey::new(Self::NAME, &by_position(&(user.to_lowercase(), slot)))
    }
}

/// The steps that end a user's sessions, if `step` deletes the user or changes the password. Otherwise a backup that
/// brings the password back would bring them back too.
pub(in crate::core::config) fn ended_sessions(before: View, step: &Step) -> Vec<Step> {
    let (key, after) = match step {
        Step::Put(Put { key, body, .. }) if *key.kind == *User::NAME => {
            (key, tagged::decode::<User>(body))
        }
        Step::Delete(key) if *key.kind == *User::NAME => (key, None),
        _ => return Vec::new(),
    };
    let user =
        before.get::<User>(key).filter(|held| after.is_none_or(|it| it.password != held.password));
    let sessions = |user: User| {
        (0..Session::SLOTS).map(move |slot| Step::Delete(Session::key_for(&user.name, slot)))
    };
    user.into_iter().flat_map(sessions).collect()
}

impl Kind for Session {
    const NAME: &'static str = "session";
    const IS_SECRET: bool = true;
    const IS_AUTOMATIC: bool = true;

    fn key(&self) -> EntryKey {
        Self::key_for(&self.user, self.slot)
    }

    fn describe(&self) -> String {
        format!("a session of {}", self.user)
    }
}
