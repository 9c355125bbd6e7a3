//! The tokens, users and update keys in `secrets.toml`.

use data_encoding::BASE64;

use super::fields::Fields;
use super::read::Reader;
use super::write::{Writer, array, quoted};
use crate::app::passwords::parse_hash;
use crate::core::config::{ConfigError, Digest, Role, Scope, Token, UpdateKey, User};
use crate::core::policy::Credentials;
use crate::dns::Name;

/// The file lists all credentials, so pruning deletes any other.
const COMPLETE: &str = "all-credentials";

#[derive(Clone, Default)]
pub struct Listed {
    pub tokens: Vec<Token>,
    pub users: Vec<User>,
    pub keys: Vec<UpdateKey>,
    pub is_complete: bool,
}

impl Listed {
    pub fn of(Credentials { tokens, users, keys, .. }: &Credentials) -> Self {
        Self { tokens: tokens.clone(), users: users.clone(), keys: keys.clone(), is_complete: true }
    }

    pub fn count(&self) -> usize {
        self.tokens.len() + self.users.len() + self.keys.len()
    }
}

impl Writer {
    pub(super) fn mark_credentials_complete(&mut self) {
        self.comment("`apply --prune` deletes the tokens, users and keys that are not below, unless this line is taken out.");
        self.switch(COMPLETE, true);
    }

    pub(super) fn credentials(&mut self, Listed { tokens, users, keys, .. }: &Listed) {
        for Token { name, role, digest } in tokens {
            self.start_table("token");
            self.field("name", quoted(name));
            self.field("role", quoted(role));
            self.field("sha256", quoted(hex::encode(digest.0)));
        }
        for User { name, role, password } in users {
            self.start_table("user");
            self.field("name", quoted(name));
            self.field("role", quoted(role));
            self.field("password-hash", quoted(password));
        }
        for UpdateKey { name, algorithm, secret, scope } in keys {
            self.start_table("key");
            self.field("name", quoted(name.bare()));
            self.field("algorithm", quoted(algorithm));
            self.field("secret", quoted(BASE64.encode(secret)));
            self.field("names", array(scope.names.iter().map(Name::bare)));
            self.field("types", array(&scope.types));
            self.switch("transfer", scope.may_transfer);
            self.switch("read-only", scope.is_read_only);
        }
    }
}

/// The value of a required key. No message quotes it, since it may be a secret.
fn required<'a, T>(
    fields: &mut Fields<'a>,
    key: &'a str,
    parse: impl FnOnce(&str) -> Result<T, &'static str>,
) -> Option<T> {
    let given = fields.required(key)?;
    fields.accept(given.line, parse(given.text.trim()).map_err(|cause| format!("`{key}`: {cause}")))
}

fn name_and_role(fields: &mut Fields) -> Option<(String, Role)> {
    let (name, role) = (fields.required("name"), required(fields, "role", str::parse));
    Some((name?.text, role?))
}

impl Reader<'_> {
    pub(super) fn credentials(&mut self, top: &mut Fields) {
        self.setup.credentials.is_complete = top.switch(COMPLETE);
        top.tables("token", |fields| _ = self.token(fields));
        top.tables("user", |fields| _ = self.user(fields));
        top.tables("key", |fields| _ = self.update_key(fields));
    }

    fn token(&mut self, fields: &mut Fields) -> Option<()> {
        let parse = |text: &str| {
            hex::FromHex::from_hex(text).map(Digest).or(Err("expected 64 hexadecimal digits"))
        };
        let ((name, role), digest) =
            name_and_role(fields).zip(required(fields, "sha256", parse))?;
        let token = self.admit(fields, Ok(Token { name, role, digest }))?;
        self.setup.credentials.tokens.push(token);
        Some(())
    }

    fn user(&mut self, fields: &mut Fields) -> Option<()> {
        let parse = |text: &str| parse_hash(text).map(|_| text.to_owned());
        let ((name, role), password) =
            name_and_role(fields).zip(required(fields, "password-hash", parse))?;
        let user = self.admit(fields, Ok(User { name, role, password }))?;
        self.setup.credentials.users.push(user);
        Some(())
    }

    fn update_key(&mut self, fields: &mut Fields) -> Option<()> {
        let name = required(fields, "name", |text| text.parse::<Name>().or(Err("expected a name")));
        let secret = required(fields, "secret", |text| {
            BASE64.decode(text.as_bytes()).or(Err("expected Base64"))
        });
        let algorithm = fields
            .text("algorithm")
            .map_or("hmac-sha256".into(), |it| it.text.trim().trim_end_matches('.').to_lowercase());
        let [names, types] = ["names", "types"]
            .map(|key| Vec::from_iter(fields.texts(key).into_iter().map(|it| it.text)));
        let [may_transfer, is_read_only] = ["transfer", "read-only"].map(|key| fields.switch(key));
        let (name, secret) = (name?, secret?.into());
        let key: Result<_, ConfigError> = Scope::parse(&names, &types, may_transfer, is_read_only)
            .map(|scope| UpdateKey { name, algorithm, secret, scope });
        let key = self.admit(fields, key)?;
        self.setup.credentials.keys.push(key);
        Some(())
    }
}
