//! Putting the admin port's routes together, and what each handler gets.

use std::convert::Infallible;
use std::sync::Arc;

use axum::Router;
use axum::extract::{DefaultBodyLimit, FromRequestParts};
use axum::http::request::Parts;
use axum::http::{HeaderName, HeaderValue, StatusCode, header};
use axum::middleware::{from_fn, from_fn_with_state, map_response};
use axum::response::Response;
use tokio::sync::{mpsc, oneshot};

use super::access::{Caller, Roles, authorise};
use super::client_names::ForwardedNames;
use super::refusal::Refusal;
use super::session::SignIns;
use super::{AdminServer, NodeHandle, ReloadReply, Request, body_limit, page, routes};
use crate::core::config::{Batch, Digest, Role};
use crate::net::server::Shared;

/// The node, and the caller of one request.
#[derive(Clone)]
pub(super) struct Api {
    pub shared: Arc<Shared>,
    pub forwarded_names: ForwardedNames,
    pub node: NodeHandle,
    /// Held while a folder is made or applied, which bounds the memory that takes.
    pub backups: Arc<tokio::sync::Mutex<()>>,
    pub reloader: mpsc::Sender<ReloadReply>,
    pub sign_ins: Arc<SignIns>,
    pub roles: Arc<Roles>,
    /// That of `admin.token`.
    pub own_token: Digest,
    /// `None` only on a route that needs no token.
    pub caller: Option<Arc<Caller>>,
}

impl FromRequestParts<Self> for Api {
    type Rejection = Infallible;

    async fn from_request_parts(parts: &mut Parts, api: &Self) -> Result<Self, Infallible> {
        Ok(Self { caller: parts.extensions.get().cloned().flatten(), ..api.clone() })
    }
}

impl Api {
    pub fn who(&self) -> &str {
        self.caller.as_ref().map_or("", |caller| &caller.who)
    }

    pub fn is_admin(&self) -> bool {
        self.caller.as_ref().is_some_and(|caller| caller.role == Role::Admin)
    }

    pub fn batch(&self) -> Batch {
        Batch::by(self.who())
    }

    pub async fn ask<T>(
        &self,
        request: impl FnOnce(oneshot::Sender<T>) -> Request,
    ) -> Result<T, Refusal> {
        Ok(self.node.ask(request).await?)
    }
}

impl AdminServer {
    pub fn new(
        token: &str,
        has_tls: bool,
        node: NodeHandle,
        reloader: mpsc::Sender<ReloadReply>,
        shared: Arc<Shared>,
    ) -> Self {
        let (table, tls) = (routes::all(), has_tls.then(|| Arc::clone(&shared)));
        let api = Api {
            shared,
            forwarded_names: ForwardedNames::default(),
            node,
            backups: Arc::default(),
            reloader,
            sign_ins: Arc::default(),
            roles: Arc::new(table.iter().map(|it| (it.method.clone(), it.path, it.role)).collect()),
            own_token: Digest::of(token),
            caller: None,
        };
        let refuse = |status, cause: &'static str| {
            move |request| {
                std::future::ready(body_limit::refuse(request, Refusal::new(status, cause.into())))
            }
        };
        let routes =
            (table.into_iter().fold(Router::new(), |all, it| all.route(it.path, it.handler)))
                .route_layer(DefaultBodyLimit::disable())
                .route_layer(from_fn(body_limit::read_within_limit))
                .route_layer(from_fn_with_state(api.clone(), authorise))
                .merge(page::routes().route_layer(from_fn(super::access::insist_on_tls)))
                .method_not_allowed_fallback(refuse(
                    StatusCode::METHOD_NOT_ALLOWED,
                    "this route takes another method",
                ))
                .fallback(refuse(StatusCode::NOT_FOUND, "no such route"))
                .layer(map_response(harden))
                .with_state(api);
        Self::serving(routes, tls)
    }
}

async fn harden(mut response: Response) -> Response {
    let headers = [
        (header::CONTENT_SECURITY_POLICY, page::CONTENT_POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::REFERRER_POLICY, "no-referrer"),
        (header::CACHE_CONTROL, "no-store"),
        (HeaderName::from_static("cross-origin-resource-policy"), "same-origin"),
    ];
    response
        .headers_mut()
        .extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}
