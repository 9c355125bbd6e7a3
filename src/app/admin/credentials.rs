//! The routes for tokens, users and update keys.

use std::time::Duration;

use axum::Json;
use axum::extract::Query;
use data_encoding::BASE64;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep};

use super::backup::catch_up;
use super::own::{Reply, confirm};
use super::policy::{Body, Named, Parameters};
use super::refusal::{Refusal, bad_request, invalid, parse_name};
use super::reports::gather;
use super::server::Api;
use super::{Absence, Confirmed, NodeSettings, Question};
use crate::app::passwords;
use crate::core::config::{Batch, ConfigError, Digest, Role, Scope, Token, UpdateKey, User};
use crate::core::zones::EntryKey;
use crate::dns::Name;
use crate::net::background;

/// A shorter password is taken with a warning.
const GOOD_PASSWORD: usize = 8;
const MAX_PASSWORD: usize = 1_024;
const SPREADS_WITHIN: Duration = Duration::from_secs(4);
const POLL: Duration = Duration::from_millis(100);

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct NewToken {
    pub name: String,
    pub role: Role,
}

/// A token or a user.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Holder {
    pub name: String,
    pub role: Role,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct TokenList {
    pub tokens: Vec<Holder>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct CreatedToken {
    pub token: String,
    #[serde(flatten)]
    pub confirmed: Confirmed,
}

/// A new user needs both a role and a password. Otherwise, what is left out stays.
#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct SetUser {
    pub name: String,
    pub role: Option<Role>,
    pub password: Option<String>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct UserList {
    pub users: Vec<Holder>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct NewKey {
    pub name: String,
    /// The names that it may update, or all if there are none. A label `*` stands for one or more labels.
    #[serde(default)]
    pub names: Vec<String>,
    /// The types that it may update, or all if there are none.
    #[serde(default)]
    pub types: Vec<String>,
    /// It may transfer each zone in which one of its names can lie.
    #[serde(default)]
    pub transfer: bool,
    /// It may update nothing.
    #[serde(default)]
    pub read_only: bool,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct KeyRow {
    pub name: String,
    pub algorithm: String,
    pub names: Vec<String>,
    pub types: Vec<String>,
    pub transfer: bool,
    pub read_only: bool,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct KeyList {
    pub keys: Vec<KeyRow>,
    /// A sentence for each key in this node's `--tsig-key-file`.
    pub notes: Vec<String>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct CreatedKey {
    #[serde(flatten)]
    pub key: KeyRow,
    /// In Base64.
    pub secret: String,
    #[serde(flatten)]
    pub confirmed: Confirmed,
}

/// The prefix lets a scanner for leaked secrets recognise it.
pub(super) fn new_token() -> String {
    format!("beehive_{}", hex::encode(rand::random::<[u8; 20]>()))
}

/// A sentence for each member that does not have the credentials that this node has. A change that has gone by way of an
/// older node reaches the nodes behind that a little later, so they are asked until they have it.
pub(super) async fn left_out(api: &Api, has_ended_any: bool) -> Vec<String> {
    let deadline = Instant::now() + SPREADS_WITHIN;
    let (behind, absent) = loop {
        let Ok((mut reports, absent)) = gather::<NodeSettings>(api, Question::Settings).await
        else {
            return vec!["this node cannot tell which members have missed this".into()];
        };
        let ours = api.shared.policy().credentials.print();
        reports.retain(|(_, report)| report.credentials != ours);
        if reports.is_empty() || Instant::now() >= deadline {
            break (reports, absent);
        }
        sleep(POLL).await;
    };
    let (older, absent): (Vec<_>, Vec<_>) =
        absent.iter().partition(|it| it.state == Absence::OlderRelease);
    let older = older.iter().filter(|_| !has_ended_any).map(|it| {
        format!("the node at {} runs an older release, which takes none of the ring's credentials; upgrade it", it.addr)
    });
    let effect = if has_ended_any { "takes the former credential" } else { "lacks this" };
    let behind = behind.iter().map(|(_, report)| format!("{} lags behind", report.name));
    let missed = absent.iter().map(|it| it.describe()).chain(behind);
    missed
        .map(|it| format!("{it}; it {effect} until it has caught up with the ring"))
        .chain(older)
        .collect()
}

async fn write(api: &Api, batch: Batch, ends_any: bool) -> Reply<Confirmed> {
    let mut confirmed = confirm(api.node.apply(batch).await?)?;
    confirmed.notes.extend(left_out(api, ends_any).await);
    Ok(confirmed)
}

/// A slip in the name must not pass for a deletion. The batch is made first, since an earlier attempt may not have
/// been confirmed.
async fn delete(api: &Api, kind: &str, name: &str, key: EntryKey) -> Reply<Confirmed> {
    let Json(confirmed) = write(api, api.batch().delete(key), true).await?;
    if confirmed.changed == 0 {
        let cause =
            format!("the ring has no {kind} {name}; `beehive {kind} list` shows those that it has");
        return Err(ConfigError::not_found(cause).of_field("name").into());
    }
    Ok(Json(confirmed))
}

pub(super) async fn list_tokens(api: Api) -> Json<TokenList> {
    let row = |it: &Token| Holder { name: it.name.clone(), role: it.role };
    Json(TokenList { tokens: api.shared.policy().credentials.tokens.iter().map(row).collect() })
}

pub(super) async fn create_token(api: Api, body: Body<NewToken>) -> Reply<CreatedToken> {
    let (Json(NewToken { name, role }), token) = (body.map_err(bad_request)?, new_token());
    let batch = api.batch().put(&Token { name, role, digest: Digest::of(&token) })?;
    let Json(confirmed) = write(&api, batch, false).await?;
    Ok(Json(CreatedToken { token, confirmed }))
}

pub(super) async fn delete_token(api: Api, named: Parameters<Named>) -> Reply<Confirmed> {
    let Query(Named { name }) = named.map_err(bad_request)?;
    delete(&api, "token", &name, Token::key_for(&name)).await
}

pub(super) async fn list_users(api: Api) -> Json<UserList> {
    let row = |it: &User| Holder { name: it.name.clone(), role: it.role };
    Json(UserList { users: api.shared.policy().credentials.users.iter().map(row).collect() })
}

async fn hash(password: String) -> Result<String, Refusal> {
    if password.is_empty() || password.len() > MAX_PASSWORD || password.contains(char::is_control) {
        return Err(invalid("password")(format!(
            "a password is one line of 1 to {MAX_PASSWORD} bytes"
        )));
    }
    Ok(background::run(move || passwords::hash(&password))
        .await
        .map_err(ConfigError::unavailable)?)
}

pub(super) async fn set_user(api: Api, body: Body<SetUser>) -> Reply<Confirmed> {
    let Json(SetUser { name, role, password }) = body.map_err(bad_request)?;
    let is_padded = password.as_ref().is_some_and(|it| it.trim() != it);
    let is_short = password.as_ref().is_some_and(|it| it.chars().count() < GOOD_PASSWORD);
    let hashed = match password {
        Some(password) => Some(hash(password).await?),
        None => None,
    };
    catch_up(&api).await?;
    let policy = api.shared.policy();
    let held = policy.credentials.user(&name);
    let needs = |field| invalid(field)(format!("{name} is a new user, and needs a {field}"));
    let user = User {
        role: role.or(held.map(|it| it.role)).ok_or_else(|| needs("role"))?,
        password: hashed.or(held.map(|it| it.password.clone())).ok_or_else(|| needs("password"))?,
        name,
    };
    let mut confirmed = write(&api, api.batch().put(&user)?, held.is_some()).await?;
    confirmed.changed = (held != Some(&user)).into();
    let notes = [
        held.filter(|it| it.role != user.role).map(|it| format!("the role was {}", it.role)),
        held.filter(|it| it.password != user.password)
            .map(|_| "the former password and its sessions have ended".into()),
        is_padded.then(|| "the password starts or ends with a space, which is part of it".into()),
        is_short.then(|| {
            format!("a password of fewer than {GOOD_PASSWORD} characters is easy to guess")
        }),
    ];
    confirmed.notes.extend(notes.into_iter().flatten());
    Ok(confirmed)
}

pub(super) async fn delete_user(api: Api, named: Parameters<Named>) -> Reply<Confirmed> {
    let Query(Named { name }) = named.map_err(bad_request)?;
    delete(&api, "user", &name, User::key_for(&name)).await
}

impl KeyRow {
    fn new(UpdateKey { name, algorithm, scope, .. }: &UpdateKey) -> Self {
        Self {
            name: name.bare(),
            algorithm: algorithm.clone(),
            names: scope.names.iter().map(Name::bare).collect(),
            types: scope.types.iter().map(ToString::to_string).collect(),
            transfer: scope.may_transfer,
            read_only: scope.is_read_only,
        }
    }
}

pub(super) async fn list_keys(api: Api) -> Json<KeyList> {
    let settings = api.shared.settings.load();
    let credentials = &settings.policy.credentials;
    let note = |name: &Name| {
        let outranks =
            credentials.key(name).map_or("", |_| ", and outranks the ring's key of that name");
        format!("the key {} in this node's --tsig-key-file may do anything{outranks}", name.bare())
    };
    let notes = settings.keys.iter().map(|key| note(&key.name)).collect();
    Json(KeyList { keys: credentials.keys.iter().map(KeyRow::new).collect(), notes })
}

pub(super) async fn create_key(api: Api, body: Body<NewKey>) -> Reply<CreatedKey> {
    let Json(NewKey { name, names, types, transfer, read_only }) = body.map_err(bad_request)?;
    let scope = Scope::parse(&names, &types, transfer, read_only)?;
    let secret = rand::random::<[u8; 32]>().into();
    let key =
        UpdateKey { name: parse_name(&name)?, algorithm: "hmac-sha256".into(), secret, scope };
    if api.shared.settings.load().keys.iter().any(|it| it.name == key.name) {
        let cause =
            format!("--tsig-key-file has a key called {name}, which would outrank this one");
        return Err(ConfigError::conflict(cause).of_field("name").into());
    }
    let Json(mut confirmed) = write(&api, api.batch().put(&key)?, false).await?;
    confirmed.notes.insert(0, format!("it may {}", key.scope.describe()));
    let zones = api.shared.catalog.read().zone_summaries();
    let is_outside = |it: &&Name| !zones.iter().any(|zone| Scope::can_lie_in(it, &zone.origin));
    let outside = key.scope.names.iter().filter(is_outside);
    confirmed.notes.extend(
        outside.map(|it| format!("{} is in no own zone, and an update needs one", it.bare())),
    );
    Ok(Json(CreatedKey { key: KeyRow::new(&key), secret: BASE64.encode(&key.secret), confirmed }))
}

pub(super) async fn delete_key(api: Api, named: Parameters<Named>) -> Reply<Confirmed> {
    let Query(Named { name }) = named.map_err(bad_request)?;
    delete(&api, "key", &name, UpdateKey::key_for(&parse_name(&name)?)).await
}
