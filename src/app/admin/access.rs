//! Who has sent a request, and whether they may use its route.

use std::sync::Arc;

use axum::Extension;
use axum::extract::{MatchedPath, Request, State};
use axum::http::{HeaderMap, HeaderValue, Method, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Redirect, Response};

use super::connections::{Link, OnLink};
use super::refusal::Refusal;
use super::server::Api;
use crate::core::config::{Digest, Role, Session};
use crate::net::clock;

/// The method, path and least role of each route.
pub(super) type Roles = Vec<(Method, &'static str, Option<Role>)>;

pub(super) struct Caller {
    /// As the record of changes has it.
    pub who: String,
    pub role: Role,
    pub session: Option<Session>,
}

/// Only hashes are compared, so the time that this takes says nothing of a token.
fn identify(api: &Api, headers: &HeaderMap) -> Option<Caller> {
    let (scheme, token) = headers.get(header::AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    let digest = scheme.eq_ignore_ascii_case("bearer").then(|| Digest::of(token.trim()))?;
    let credentials = &api.shared.policy().credentials;
    let (who, role, session) = if digest == api.own_token {
        ("admin.token".into(), Role::Admin, None)
    } else if let Some(token) = credentials.token(digest) {
        (format!("token {}", token.name), token.role, None)
    } else {
        let (session, user) = credentials.session(digest, clock::unix_micros() / 1_000_000)?;
        (format!("user {}", user.name), user.role, Some(session.clone()))
    };
    Some(Caller { who, role, session })
}

pub(super) fn unauthorised() -> Refusal {
    let cause = "send `Authorization: Bearer` and a token: one from `beehive token create`, or the content of \
                 admin.token in the node's data directory";
    Refusal::new(StatusCode::UNAUTHORIZED, cause.into())
}

fn forbidden(cause: String) -> Refusal {
    Refusal::new(StatusCode::FORBIDDEN, cause)
}

/// Whether a page on another site has triggered the request, as the browser's `Sec-Fetch-Site` header shows. A link
/// that the user follows (`Sec-Fetch-User`) does not count.
fn is_from_other_site(headers: &HeaderMap) -> bool {
    let site = headers.get("sec-fetch-site").map(HeaderValue::as_bytes);
    matches!(site, Some(b"cross-site" | b"same-site")) && !headers.contains_key("sec-fetch-user")
}

/// `Ok(None)` means that the route needs no token.
fn role_for(roles: &Roles, method: &Method, path: &str) -> Result<Option<Role>, Refusal> {
    let method = if method == Method::HEAD { &Method::GET } else { method };
    let found = roles.iter().find(|(known, at, _)| known == method && *at == path);
    found.map(|(.., role)| *role).ok_or_else(|| forbidden("no role may use this route".into()))
}

fn admit(api: &Api, path: &str, request: &Request) -> Result<Option<Caller>, Refusal> {
    let needed = role_for(&api.roles, request.method(), path)?;
    if is_from_other_site(request.headers()) {
        return Err(forbidden("other sites' pages may not ask".into()));
    }
    let is_exposed = request.extensions().get::<Link>().is_none_or(|link| link.is_exposed);
    let has_secret =
        request.method() == Method::POST || request.headers().contains_key(header::AUTHORIZATION);
    if is_exposed && (needed.is_some() || has_secret) {
        return Err(forbidden(
            "this node takes requests from other machines only over HTTPS".into(),
        ));
    }
    let caller = identify(api, request.headers());
    match (needed, &caller) {
        (Some(_), None) => Err(unauthorised()),
        (Some(needed), Some(Caller { who, role, .. })) if *role < needed => Err(forbidden(
            format!("this needs the role {needed}, and the {who} has the role {role}"),
        )),
        _ => Ok(caller),
    }
}

/// Every request for a route passes here first.
pub(super) async fn authorise(
    State(api): State<Api>,
    path: MatchedPath,
    mut request: Request,
    next: Next,
) -> Result<Response, Refusal> {
    match admit(&api, path.as_str(), &request) {
        Ok(caller) => _ = request.extensions_mut().insert(caller.map(Arc::new)),
        Err(refusal) => return Err(super::body_limit::refuse(request, refusal)),
    }
    Ok(next.run(request).await)
}

/// Sends a browser that has asked for the page in plain HTTP to its HTTPS address.
pub(super) async fn insist_on_tls(
    Extension(link): OnLink,
    request: Request,
    next: Next,
) -> Response {
    let host = request.headers().get(header::HOST).and_then(|it| it.to_str().ok());
    match host.filter(|_| link.is_exposed) {
        Some(host) => Redirect::temporary(&format!("https://{host}/")).into_response(),
        None => next.run(request).await,
    }
}

#[test]
fn a_route_that_has_no_role_in_the_table_is_refused() {
    let roles = vec![(Method::GET, "/a", Some(Role::Read)), (Method::GET, "/open", None)];
    let role = |method, path| role_for(&roles, &method, path).ok();
    assert_eq!(
        [role(Method::HEAD, "/a"), role(Method::GET, "/open")],
        [Some(Some(Role::Read)), Some(None)]
    );
    assert_eq!([role(Method::PUT, "/a"), role(Method::GET, "/b")], [None, None]);
}
