//! Signing in and out. A session is stored in the ring, so every node takes its token.

use std::time::Duration;

use axum::http::StatusCode;
use axum::{Extension, Json};
use parking_lot::Mutex;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tokio::sync::Semaphore;
use tokio::time::timeout;
use tracing::{info, warn};

use super::access::unauthorised;
use super::attempts::Attempts;
use super::connections::OnLink;
use super::credentials::new_token;
use super::openapi::Part;
use super::own::{Reply, confirm};
use super::policy::Body;
use super::refusal::{Refusal, bad_request};
use super::server::Api;
use super::{Confirmed, Request};
use crate::app::passwords;
use crate::core::config::{Batch, ConfigError, Digest, Kind, Role, Session};
use crate::net::{background, clock};
use crate::util::time::format_time;

const LIFETIME: Duration = Duration::from_secs(90 * 86_400);
/// A request holds one of the port's connections while it waits for its turn, so only a few may.
const MAX_WAITING: usize = 16;
const MAX_WAIT: Duration = Duration::from_secs(10);

pub(super) struct SignIns {
    attempts: Mutex<Attempts>,
    waiting: Semaphore,
    /// One password is hashed at a time, which bounds the memory and the CPU that guesses can take.
    turn: std::sync::Arc<tokio::sync::Mutex<()>>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct SignIn {
    name: String,
    password: String,
}

#[derive(Serialize, JsonSchema)]
pub(super) struct SignedIn {
    /// Send it as a bearer token, to any node.
    token: String,
    #[serde(flatten)]
    caller: CallerRow,
}

#[derive(Serialize, JsonSchema)]
pub(super) struct CallerRow {
    /// As in the record of changes.
    who: String,
    role: Role,
    /// When the session ends. It is null for a token.
    until: Option<String>,
}

impl Part for OnLink {}

impl Default for SignIns {
    fn default() -> Self {
        Self {
            attempts: Mutex::default(),
            waiting: Semaphore::new(MAX_WAITING),
            turn: Default::default(),
        }
    }
}

fn too_many(wait: Duration) -> Refusal {
    let seconds = wait.as_secs() + 1;
    let cause = format!(
        "too many attempts; try again in {seconds} s, or open the link from `beehive page`"
    );
    Refusal::new(StatusCode::TOO_MANY_REQUESTS, cause).retry_after(Duration::from_secs(seconds))
}

impl SignIns {
    async fn is_right(&self, password: String, stored: Option<String>) -> Result<bool, Refusal> {
        let _place = self.waiting.try_acquire().map_err(|_| too_many(Duration::ZERO))?;
        let turn = timeout(MAX_WAIT, self.turn.clone().lock_owned())
            .await
            .map_err(|_| too_many(Duration::ZERO))?;
        // The thread has the turn, since it goes on if the client hangs up.
        let check = move || (passwords::is_right(&password, stored.as_deref()), turn);
        Ok(background::run(check).await.0)
    }
}

pub(super) async fn sign_in(
    api: Api,
    Extension(link): OnLink,
    body: Body<SignIn>,
) -> Reply<SignedIn> {
    let Json(SignIn { name, password }) = body.map_err(bad_request)?;
    let (name, policy) = (name.trim(), api.shared.policy());
    let user = policy.credentials.user(name);
    api.sign_ins
        .attempts
        .lock()
        .count(clock::now(), link.peer, name, user.is_some())
        .map_err(too_many)?;
    let is_right = api.sign_ins.is_right(password, user.map(|it| it.password.clone())).await?;
    let Some(user) = user.filter(|_| is_right) else {
        // An unknown name is not logged, since it may be a password in the wrong field.
        if api.shared.log.allows(link.peer) {
            warn!(
                "a sign-in as {} from {} has failed",
                user.map_or("an unknown user", |it| &it.name),
                link.peer
            );
        }
        return Err(Refusal::new(
            StatusCode::UNAUTHORIZED,
            "the name or the password is wrong".into(),
        ));
    };
    api.sign_ins.attempts.lock().note_success(link.peer, name);

    let (token, now) = (new_token(), api.ask(Request::View).await?.unix_micros / 1_000_000);
    let policy = api.shared.policy();
    let ends = |slot: &u8| {
        policy.credentials.sessions_of(user).filter(|it| it.slot == *slot).map(|it| it.until).max()
    };
    let session = Session {
        user: user.name.clone(),
        slot: (0..Session::SLOTS).min_by_key(ends).unwrap_or_default(),
        digest: Digest::of(&token),
        password: user.password_print(),
        until: now + LIFETIME.as_secs(),
    };
    let who = format!("user {}", user.name);
    // It need not be confirmed. A node that is cut off from its ring must still let its operator in.
    api.node.apply(Batch::automatic(&who).put(&session)?).await?;
    info!("{} has signed in from {}", user.name, link.peer);
    let caller = CallerRow { who, role: user.role, until: Some(format_time(session.until)) };
    Ok(Json(SignedIn { token, caller }))
}

pub(super) async fn caller(api: Api) -> Reply<CallerRow> {
    let caller = api.caller.ok_or_else(unauthorised)?;
    let until = caller.session.as_ref().map(|it| format_time(it.until));
    Ok(Json(CallerRow { who: caller.who.clone(), role: caller.role, until }))
}

pub(super) async fn sign_out(api: Api) -> Reply<Confirmed> {
    let session = api.caller.as_ref().and_then(|it| it.session.as_ref());
    let session = session
        .ok_or_else(|| ConfigError::conflict("this is a token, and has no session to end"))?;
    confirm(api.node.apply(Batch::unrecorded(api.who()).delete(session.key())).await?)
}
