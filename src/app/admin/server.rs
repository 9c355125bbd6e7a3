//! The admin HTTP server: its routes and their bearer token check.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use axum::extract::{self, DefaultBodyLimit, State};
use axum::http::{HeaderMap, HeaderName, HeaderValue, StatusCode, header};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use subtle::ConstantTimeEq;
use tokio::net::TcpListener;
use tokio::sync::{Semaphore, mpsc, oneshot};
use tokio::time::{sleep, timeout};

use super::client_names::ForwardedNames;
use super::reports::{Question, gather};
use super::{
    NO_UPSTREAM, NodeHandle, ReloadReply, Request, Resolving, Status, Survey, addresses, backup,
    blocklists, body_limit, explain, metrics, model, nodes, overview, own, page, policy, pools,
    ring_log, settings, trace,
};
use crate::core::config::{ConfigError, ErrorKind};
use crate::dns::Name;
use crate::net::server::Shared;

const MAX_CONNECTIONS: usize = 128;
/// How long to wait for a request's headers, on a new or an idle connection.
const HEADER_TIMEOUT: Duration = Duration::from_secs(5);
const CONNECTION_TIMEOUT: Duration = Duration::from_secs(600);
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);

#[derive(Clone)]
pub(super) struct Api {
    pub shared: Arc<Shared>,
    pub forwarded_names: ForwardedNames,
    pub node: NodeHandle,
    /// Held while a folder is made or applied, which bounds the memory that takes.
    pub backups: Arc<tokio::sync::Mutex<()>>,
    reloader: mpsc::Sender<ReloadReply>,
    token: Arc<str>,
}

pub(super) struct Refusal {
    status: StatusCode,
    cause: String,
    /// The field of the request that is at fault, if it is one in particular.
    field: Option<&'static str>,
}

impl Refusal {
    pub fn new(status: StatusCode, cause: String) -> Self {
        Self { status, cause, field: None }
    }

    pub fn of_field(self, field: &'static str) -> Self {
        Self { field: Some(field), ..self }
    }
}

impl From<ConfigError> for Refusal {
    fn from(ConfigError { kind, field, cause }: ConfigError) -> Self {
        let status = match kind {
            ErrorKind::Invalid => StatusCode::BAD_REQUEST,
            ErrorKind::NotFound => StatusCode::NOT_FOUND,
            ErrorKind::Conflict => StatusCode::CONFLICT,
            ErrorKind::Unavailable => StatusCode::SERVICE_UNAVAILABLE,
        };
        Self { status, cause, field }
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.cause)
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let mut body = serde_json::json!({ "error": self.cause });
        if let Some(field) = self.field {
            body["field"] = field.into();
        }
        (self.status, Json(body)).into_response()
    }
}

/// Makes an error into the refusal of a request for its `field`.
pub(super) fn invalid<E: ToString>(field: &'static str) -> impl Fn(E) -> Refusal {
    move |cause| bad_request(cause).of_field(field)
}

pub(super) fn parse_name(text: &str) -> Result<Name, Refusal> {
    text.parse()
        .map_err(|cause| format!("`{text}` is not a name: {cause}"))
        .map_err(invalid("name"))
}

pub(super) fn bad_request(cause: impl ToString) -> Refusal {
    Refusal::new(StatusCode::BAD_REQUEST, cause.to_string())
}

/// Its clones serve the same routes, and share the limit on connections.
#[derive(Clone)]
pub struct AdminServer {
    routes: Router,
    places: Arc<Semaphore>,
}

impl AdminServer {
    pub fn new(
        token: String,
        node: NodeHandle,
        reloader: mpsc::Sender<ReloadReply>,
        shared: Arc<Shared>,
    ) -> Self {
        let api = Api {
            shared,
            forwarded_names: ForwardedNames::default(),
            node,
            backups: Arc::default(),
            reloader,
            token: token.into(),
        };
        let routes = Router::new()
            .route("/v1/status", get(status))
            .route("/v1/explain", get(explain::explain))
            .route("/v1/trace", get(trace::trace))
            .route("/v1/popularity", get(popularity))
            .route("/v1/survey", get(survey))
            .route("/v1/reload", post(reload))
            .route("/v1/purge", post(own::purge))
            .route(
                "/v1/records",
                get(own::list_records).put(own::set_records).delete(own::delete_records),
            )
            .route("/v1/zones", get(own::list_zones))
            .route("/v1/zone", get(own::export_zone).put(own::import_zone).delete(own::delete_zone))
            .merge(blocklists::routes())
            .merge(policy::routes())
            .merge(super::rules::routes())
            .merge(pools::routes())
            .merge(addresses::routes())
            .merge(nodes::routes())
            .merge(settings::routes())
            .merge(backup::routes())
            .route("/v1/log", get(ring_log::log))
            .route("/v1/stats", get(super::stats::stats))
            .route("/v1/clients", get(super::clients::list).put(super::clients::set))
            .route("/v1/overview", get(overview::overview))
            .method_not_allowed_fallback(async || {
                Refusal::new(
                    StatusCode::METHOD_NOT_ALLOWED,
                    "this route takes another method".into(),
                )
            })
            .route_layer(DefaultBodyLimit::disable())
            .route_layer(middleware::from_fn(body_limit::read_within_limit))
            .route_layer(middleware::from_fn_with_state(api.clone(), authorise))
            .route("/metrics", get(scrape))
            .route("/healthz", get(health))
            .route("/readyz", get(readiness))
            .route("/resolvez", get(resolving))
            .route_layer(middleware::from_fn(refuse_other_sites))
            .merge(page::routes())
            .fallback(async || Refusal::new(StatusCode::NOT_FOUND, "no such route".into()))
            .layer(middleware::map_response(harden))
            .with_state(api);
        Self { routes, places: Arc::new(Semaphore::new(MAX_CONNECTIONS)) }
    }

    pub async fn serve(self, listener: TcpListener) {
        let Self { routes, places } = self;
        loop {
            let Ok((stream, _)) = listener.accept().await else {
                sleep(ACCEPT_PAUSE).await;
                continue;
            };
            let Ok(place) = Arc::clone(&places).acquire_owned().await else { return };
            let connection = (http1::Builder::new()
                .timer(TokioTimer::new())
                .header_read_timeout(HEADER_TIMEOUT))
            .serve_connection(TokioIo::new(stream), TowerToHyperService::new(routes.clone()));
            tokio::spawn(async move {
                _ = timeout(CONNECTION_TIMEOUT, connection).await;
                drop(place);
            });
        }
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

/// Refuses requests that a page on another site has triggered, as shown by the browser's
/// `Sec-Fetch-Site` header. A link that the user follows (`Sec-Fetch-User`) is allowed.
async fn refuse_other_sites(request: extract::Request, next: Next) -> Response {
    let headers = request.headers();
    let site = headers.get("sec-fetch-site").map(HeaderValue::as_bytes);
    if matches!(site, Some(b"cross-site" | b"same-site")) && !headers.contains_key("sec-fetch-user")
    {
        return Refusal::new(StatusCode::FORBIDDEN, "other sites' pages may not ask".into())
            .into_response();
    }
    next.run(request).await
}

async fn authorise(State(api): State<Api>, request: extract::Request, next: Next) -> Response {
    if api.admits(request.headers()) { next.run(request).await } else { unauthorised() }
}

fn unauthorised() -> Response {
    let cause =
        "send `Authorization: Bearer` and the content of admin.token in the node's data directory";
    ([(header::WWW_AUTHENTICATE, "Bearer")], Refusal::new(StatusCode::UNAUTHORIZED, cause.into()))
        .into_response()
}

impl Api {
    fn admits(&self, headers: &HeaderMap) -> bool {
        let given = headers
            .get(header::AUTHORIZATION)
            .and_then(|value| value.to_str().ok()?.split_once(' '));
        given.is_some_and(|(scheme, token)| {
            scheme.eq_ignore_ascii_case("bearer")
                && bool::from(token.trim().as_bytes().ct_eq(self.token.as_bytes()))
        })
    }

    pub async fn ask<T>(
        &self,
        request: impl FnOnce(oneshot::Sender<T>) -> Request,
    ) -> Result<T, Refusal> {
        Ok(self.node.ask(request).await?)
    }
}

async fn reload(State(api): State<Api>) -> Result<Json<serde_json::Value>, Refusal> {
    let (reply, replied) = oneshot::channel();
    // If the queue is full, the reply channel is dropped, which gives the "busy" error below.
    _ = api.reloader.try_send(reply);
    match replied.await {
        Ok(Ok(warnings)) => Ok(Json(serde_json::json!({ "reloaded": true, "warnings": warnings }))),
        Ok(Err(fault)) => Err(Refusal::new(StatusCode::UNPROCESSABLE_ENTITY, fault)),
        Err(_) => {
            Err(Refusal::new(StatusCode::SERVICE_UNAVAILABLE, "the node is busy reloading".into()))
        }
    }
}

async fn health(State(api): State<Api>) -> Result<&'static str, Refusal> {
    api.ask(Request::Ready).await.map(|_| "ok\n")
}

async fn readiness(State(api): State<Api>) -> Result<&'static str, Refusal> {
    match api.ask(Request::Ready).await? {
        None => Ok("ready\n"),
        Some(cause) => Err(Refusal::new(StatusCode::SERVICE_UNAVAILABLE, cause.into())),
    }
}

async fn resolving(State(api): State<Api>) -> Result<&'static str, Refusal> {
    let cause = match api.ask(Request::Resolving).await? {
        Resolving::Yes => None,
        Resolving::No(cause) => Some(cause),
        Resolving::Unknown(own) => {
            let ring = async || gather::<bool>(&api, Question::Upstreams).await.map(|(all, _)| all);
            let responds = own.await || ring().await?.iter().any(|(_, responds)| *responds);
            (!responds).then_some(NO_UPSTREAM)
        }
    };
    cause.map_or(Ok("resolving\n"), |cause| {
        Err(Refusal::new(StatusCode::SERVICE_UNAVAILABLE, cause.into()))
    })
}

async fn status(State(api): State<Api>) -> Result<Json<Status>, Refusal> {
    api.ask(Request::Status).await.map(Json)
}

async fn survey(State(api): State<Api>) -> Result<Json<Survey>, Refusal> {
    api.ask(Request::Survey).await.map(Json)
}

async fn popularity(State(api): State<Api>) -> Result<Json<serde_json::Value>, Refusal> {
    api.ask(Request::Popularity).await.map(model::popularity).map(Json)
}

/// Serves `/metrics`. No token is needed if `Host` is an IP address or a name without dots. Any
/// other name needs the token, to stop DNS rebinding: a foreign web page can reach this port only
/// by pointing its own domain at it.
async fn scrape(State(api): State<Api>, headers: HeaderMap) -> Result<Response, Refusal> {
    let host = headers.get(header::HOST).and_then(|host| host.to_str().ok()).unwrap_or_default();
    let name = host.split(':').next().unwrap_or_default();
    if name.contains('.') && name.parse::<std::net::Ipv4Addr>().is_err() && !api.admits(&headers) {
        return Ok(unauthorised());
    }
    let text = metrics::render(&api.ask(Request::Status).await?, &api.shared.counts());
    Ok(([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], text).into_response())
}
