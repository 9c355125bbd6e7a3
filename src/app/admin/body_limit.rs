//! Reads the body of a request, within the limit for its route.

use std::time::Duration;

use axum::body::Body;
use axum::extract::Request;
use axum::http::{StatusCode, header};
use axum::middleware::Next;
use axum::response::Response;
use http_body_util::BodyExt;
use hyper::body::Body as _;
use tokio::time::timeout;

use super::refusal::{Refusal, bad_request};
use crate::core::zones::text;
use crate::net::memory::max_list_bytes;
use crate::util::values::format_size;

const MAX_JSON: usize = 2 << 20;
/// Many clients read the reply only once they have sent everything, and would see a reset if the rest
/// of the body were left unread. So it is read and thrown away, for this long at most.
const DISCARD_FOR: Duration = Duration::from_secs(30);

fn discard(mut body: Body) {
    tokio::spawn(timeout(
        DISCARD_FOR,
        async move { while let Some(Ok(_)) = body.frame().await {} },
    ));
}

/// For a request whose body has not been read. A proxy takes a reset for a failure of the node.
pub(super) fn refuse(request: Request, refusal: Refusal) -> Refusal {
    if !request.headers().contains_key(header::EXPECT) {
        discard(request.into_body());
    }
    refusal
}

pub(super) async fn read_within_limit(request: Request, next: Next) -> Result<Response, Refusal> {
    let (head, mut body) = request.into_parts();
    let limit = match head.uri.path() {
        "/v1/zone" => text::MAX_BYTES,
        "/v1/blocklists" | "/v1/apply" => max_list_bytes(),
        _ => MAX_JSON,
    };
    let mut bytes = Vec::new();
    let length = usize::try_from(body.size_hint().lower()).unwrap_or(usize::MAX);
    let mut fits = length <= limit && bytes.try_reserve_exact(length).is_ok();
    while fits && let Some(frame) = body.frame().await {
        let data = frame.map_err(bad_request)?.into_data().unwrap_or_default();
        fits = bytes.len() + data.len() <= limit && bytes.try_reserve(data.len()).is_ok();
        bytes.extend_from_slice(if fits { &data } else { &[] });
    }
    if fits {
        return Ok(next.run(Request::from_parts(head, Body::from(bytes))).await);
    }
    // A client that waits for leave to send has sent nothing yet.
    if !bytes.is_empty() || !head.headers.contains_key(header::EXPECT) {
        discard(body);
    }
    let cause =
        format!("the request is larger than this node's limit of {}", format_size(limit as u64));
    Err(Refusal::new(StatusCode::PAYLOAD_TOO_LARGE, cause))
}
