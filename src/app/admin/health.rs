//! The routes for load balancers and for Prometheus.

use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};

use super::access::unauthorised;
use super::openapi::{Operation, Part};
use super::refusal::Refusal;
use super::reports::{Question, gather};
use super::server::Api;
use super::{NO_UPSTREAM, Request, Resolving};

pub(super) struct Metrics(String);

impl IntoResponse for Metrics {
    fn into_response(self) -> Response {
        ([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], self.0)
            .into_response()
    }
}

impl Part for Metrics {
    fn as_output(operation: &mut Operation) {
        String::as_output(operation);
    }
}

impl Part for HeaderMap {}

fn unless(fault: Option<&str>, word: &str) -> Result<String, Refusal> {
    let refuse = |cause: &str| Err(Refusal::new(StatusCode::SERVICE_UNAVAILABLE, cause.into()));
    fault.map_or(Ok(format!("{word}\n")), refuse)
}

pub(super) async fn alive(api: Api) -> Result<String, Refusal> {
    api.ask(Request::Ready).await.and_then(|_| unless(None, "ok"))
}

pub(super) async fn ready(api: Api) -> Result<String, Refusal> {
    unless(api.ask(Request::Ready).await?, "ready")
}

pub(super) async fn resolving(api: Api) -> Result<String, Refusal> {
    let fault = match api.ask(Request::Resolving).await? {
        Resolving::Yes => None,
        Resolving::No(cause) => Some(cause),
        Resolving::Unknown(own) => {
            let ring = async || gather::<bool>(&api, Question::Upstreams).await.map(|(all, _)| all);
            let responds = own.await || ring().await?.iter().any(|(_, responds)| *responds);
            (!responds).then_some(NO_UPSTREAM)
        }
    };
    unless(fault, "resolving")
}

/// No token is needed if `Host` is an IP address or a name without dots. Any other name needs one, to stop
/// DNS rebinding: a foreign web page can reach this port only by pointing its own domain at it.
pub(super) async fn metrics(api: Api, headers: HeaderMap) -> Result<Metrics, Refusal> {
    let host = headers.get(header::HOST).and_then(|host| host.to_str().ok()).unwrap_or_default();
    let name = host.split(':').next().unwrap_or_default();
    if name.contains('.') && name.parse::<std::net::Ipv4Addr>().is_err() && api.caller.is_none() {
        return Err(unauthorised());
    }
    Ok(Metrics(super::metrics::render(&api.ask(Request::Status).await?, &api.shared.counts())))
}
