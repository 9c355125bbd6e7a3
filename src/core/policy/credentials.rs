//! The ring's tokens, users and update keys, in the form in which requests look them up.

use std::collections::BTreeMap;

use crate::core::config::{Configuration, Digest, Kind, Session, Token, UpdateKey, User};
use crate::core::zones::fingerprint;
use crate::dns::{Name, TsigKey};
use crate::util::tagged;

#[derive(Default)]
pub struct Credentials {
    /// Each list is sorted by name.
    pub tokens: Vec<Token>,
    pub users: Vec<User>,
    pub keys: Vec<UpdateKey>,
    /// Those of users who still have the password with which they signed in.
    sessions: BTreeMap<Digest, Session>,
    tsig_keys: BTreeMap<Name, (TsigKey, usize)>,
}

impl Credentials {
    pub(super) fn new(stored: &Configuration) -> Self {
        let mut all = Self {
            tokens: stored.all().map(|(token, _)| token).collect(),
            users: stored.all().map(|(user, _)| user).collect(),
            keys: stored.all().map(|(key, _)| key).collect(),
            ..Self::default()
        };
        all.tokens.sort_by(|a, b| a.name.cmp(&b.name));
        all.users.sort_by(|a, b| a.name.cmp(&b.name));
        all.keys.sort_by_cached_key(|key| key.name.to_string());
        let usable = all
            .keys
            .iter()
            .enumerate()
            .filter_map(|(at, it)| Some((it.name.clone(), (it.tsig()?, at))));
        all.tsig_keys = usable.collect();
        // Two nodes may have given one slot to two sessions at the same time.
        let sessions = stored.with_outranked::<Session>().map(|(session, _)| session);
        let passwords = Vec::from_iter(all.users.iter().map(User::password_print));
        all.sessions = sessions
            .filter(|it| passwords.contains(&it.password))
            .map(|it| (it.digest, it))
            .collect();
        all
    }

    pub fn count(&self) -> usize {
        self.tokens.len() + self.users.len() + self.keys.len()
    }

    /// It is equal on nodes with the same tokens, users and keys.
    pub fn print(&self) -> u64 {
        fingerprint(&tagged::encode(&(&self.tokens, &self.users, &self.keys)))
    }

    pub fn token(&self, digest: Digest) -> Option<&Token> {
        self.tokens.iter().find(|it| it.digest == digest)
    }

    pub fn user(&self, name: &str) -> Option<&User> {
        let key = User::key_for(name);
        self.users.iter().find(|it| it.key() == key)
    }

    pub fn session(&self, digest: Digest, unix_seconds: u64) -> Option<(&Session, &User)> {
        let session = self.sessions.get(&digest).filter(|it| it.until > unix_seconds)?;
        Some((
            session,
            self.user(&session.user).filter(|it| it.password_print() == session.password)?,
        ))
    }

    pub fn sessions_of(&self, user: &User) -> impl Iterator<Item = &Session> + use<'_> {
        let password = user.password_print();
        self.sessions.values().filter(move |it| it.password == password)
    }

    pub fn key(&self, name: &Name) -> Option<(&TsigKey, &UpdateKey)> {
        self.tsig_keys.get(name).map(|(tsig, at)| (tsig, &self.keys[*at]))
    }
}
