//! DNS over HTTPS (RFC 8484): GET and POST, in HTTP/2 or HTTP/1.1.

use std::convert::Infallible;
use std::io;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use data_encoding::BASE64URL_NOPAD;
use http_body_util::{BodyExt, Full, Limited};
use hyper::body::{Bytes, Incoming};
use hyper::header::{self, HeaderValue};
use hyper::service::service_fn;
use hyper::{Method, Response, StatusCode};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::server::conn::auto::Builder;
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::sync::{OwnedSemaphorePermit, mpsc};
use tokio::time::{sleep, timeout};

use super::connections::Activity;
use super::handler::{Handler, Request};
use super::miss::{Queued, Route};
use super::tcp::ENCRYPTED_IDLE_TIMEOUT;
use crate::dns::{MEDIA_TYPE, Transport, freshness};
use crate::net::clock;

const PATH: &str = "/dns-query";
const MAX_QUERY: usize = 4_096;
const MAX_STREAMS: u32 = 100;
const MAX_HEADERS: usize = 8_192;
/// The timeout for a request body to arrive, and for the client to read the last replies on a
/// closing connection.
const PATIENCE: Duration = Duration::from_secs(5);

/// An HTTP status, and a line of explanation for the response body.
type Refusal = (StatusCode, &'static str);

const TOO_LARGE: Refusal = (StatusCode::PAYLOAD_TOO_LARGE, "a query may have 4,096 bytes");

pub(super) async fn converse(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    client: IpAddr,
    handler: Handler,
    activity: Arc<Activity>,
) -> io::Result<()> {
    let handler = Arc::new(Mutex::new(handler));
    let touched = Arc::clone(&activity);
    let service = service_fn(move |request| {
        let handler = Arc::clone(&handler);
        let activity = Arc::clone(&touched);
        async move {
            let reply = async {
                let message = read_query(request).await?;
                activity.touch(clock::now());
                let (reply, memory) = resolve(&message, client, &handler).await?;
                let memory = memory.map_or_else(
                    || handler.lock().shared.hold_reply(reply.len()),
                    |held| Ok(Some(held)),
                );
                Ok(Held(
                    reply,
                    memory.map_err(|_| {
                        (StatusCode::SERVICE_UNAVAILABLE, "too many replies are waiting")
                    })?,
                ))
            };
            Ok::<_, Infallible>(respond(reply.await))
        }
    });
    let mut builder = Builder::new(TokioExecutor::new());
    builder.http1().timer(TokioTimer::new()).max_buf_size(MAX_HEADERS);
    builder.http2().max_concurrent_streams(MAX_STREAMS).max_header_list_size(MAX_HEADERS as u32);
    let mut connection = std::pin::pin!(builder.serve_connection(TokioIo::new(stream), service));
    loop {
        let left = activity.last() + ENCRYPTED_IDLE_TIMEOUT - clock::now();
        if left.is_zero() {
            connection.as_mut().graceful_shutdown();
            return timeout(PATIENCE, connection).await?.map_err(io::Error::other);
        }
        tokio::select! {
            ended = connection.as_mut() => return ended.map_err(io::Error::other),
            () = sleep(left) => {}
        }
    }
}

async fn read_query(request: hyper::Request<Incoming>) -> Result<Bytes, Refusal> {
    if request.uri().path() != PATH {
        return Err((StatusCode::NOT_FOUND, "DNS is served at /dns-query"));
    }
    match *request.method() {
        Method::GET => {
            let mut fields =
                form_urlencoded::parse(request.uri().query().unwrap_or_default().as_bytes());
            let (_, text) = fields.find(|(name, _)| name == "dns").unwrap_or_default();
            let message = BASE64URL_NOPAD.decode(text.trim_end_matches('=').as_bytes());
            message
                .map(Bytes::from)
                .map_err(|_| (StatusCode::BAD_REQUEST, "`dns` is not base64url"))
        }
        Method::POST => {
            let kind = request
                .headers()
                .get(header::CONTENT_TYPE)
                .and_then(|kind| kind.to_str().ok()?.split(';').next());
            if !kind.is_some_and(|kind| kind.trim().eq_ignore_ascii_case(MEDIA_TYPE)) {
                return Err((
                    StatusCode::UNSUPPORTED_MEDIA_TYPE,
                    "the body must be application/dns-message",
                ));
            }
            let body =
                timeout(PATIENCE, Limited::new(request.into_body(), MAX_QUERY).collect()).await;
            let body =
                body.map_err(|_| (StatusCode::REQUEST_TIMEOUT, "the body came too slowly"))?;
            Ok(body.map_err(|_| TOO_LARGE)?.to_bytes())
        }
        _ => Err((StatusCode::METHOD_NOT_ALLOWED, "use GET or POST")),
    }
}

async fn resolve(
    message: &[u8],
    client: IpAddr,
    handler: &Mutex<Handler>,
) -> Result<Queued, Refusal> {
    if message.len() > MAX_QUERY {
        return Err(TOO_LARGE);
    }
    let mut out = Vec::with_capacity(512);
    let mut later = None;
    let now = clock::now();
    {
        let mut handler = handler.lock();
        let settings = handler.shared.settings.load();
        let request =
            Request { message, client, transport: Transport::Https, now, settings: &settings };
        handler.handle(request, &mut out, || {
            let (sender, receiver) = mpsc::channel(1);
            later = Some(receiver);
            sender.try_reserve_owned().ok().map(Route::Stream)
        });
        handler.stats().took(clock::now() - now, (!out.is_empty()).into());
    }
    match later {
        Some(mut later) => {
            later.recv().await.ok_or((StatusCode::SERVICE_UNAVAILABLE, "the node is shutting down"))
        }
        None if out.is_empty() => {
            Err((StatusCode::BAD_REQUEST, "expected a DNS query in wire form"))
        }
        None => Ok((out, None)),
    }
}

/// A reply that holds its permit from the reply memory budget until the client has read it.
struct Held(
    Vec<u8>,
    #[expect(dead_code, reason = "it is only dropped")] Option<OwnedSemaphorePermit>,
);

impl AsRef<[u8]> for Held {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

fn respond(reply: Result<Held, Refusal>) -> Response<Full<Bytes>> {
    let (status, kind, max_age, body) = match reply {
        Ok(reply) => (StatusCode::OK, MEDIA_TYPE, freshness(&reply.0), Bytes::from_owner(reply)),
        Err((status, cause)) => (status, "text/plain", 0, format!("{cause}\n").into()),
    };
    let mut response = Response::new(Full::new(body));
    *response.status_mut() = status;
    let headers = response.headers_mut();
    headers.insert(header::CONTENT_TYPE, HeaderValue::from_static(kind));
    headers.extend(
        HeaderValue::try_from(format!("max-age={max_age}"))
            .map(|value| (header::CACHE_CONTROL, value)),
    );
    if status == StatusCode::METHOD_NOT_ALLOWED {
        headers.insert(header::ALLOW, HeaderValue::from_static("GET, POST"));
    }
    response
}
