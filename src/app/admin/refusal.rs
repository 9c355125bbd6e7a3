//! The one form in which the API refuses a request.

use std::fmt;
use std::time::Duration;

use axum::Json;
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use schemars::JsonSchema;
use serde::Serialize;

use crate::core::config::{ConfigError, ErrorKind};
use crate::dns::Name;

pub(super) struct Refusal {
    status: StatusCode,
    fault: Fault,
    retry_after: Option<Duration>,
}

/// Why a request has failed.
#[derive(Serialize, JsonSchema)]
#[schemars(rename = "Error")]
pub(super) struct Fault {
    /// A sentence for a person to read.
    error: String,
    /// The field of the request that is at fault, if it is one in particular.
    #[serde(skip_serializing_if = "Option::is_none")]
    field: Option<&'static str>,
}

impl Refusal {
    pub fn new(status: StatusCode, error: String) -> Self {
        Self { status, fault: Fault { error, field: None }, retry_after: None }
    }

    pub fn of_field(mut self, field: &'static str) -> Self {
        self.fault.field = Some(field);
        self
    }

    pub fn retry_after(self, pause: Duration) -> Self {
        Self { retry_after: Some(pause), ..self }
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
        Self { status, fault: Fault { error: cause, field }, retry_after: None }
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.fault.error)
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let mut response = (self.status, Json(self.fault)).into_response();
        let challenge = (self.status == StatusCode::UNAUTHORIZED)
            .then_some((header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer")));
        let pause = self.retry_after.map(|it| (header::RETRY_AFTER, it.as_secs().into()));
        response.headers_mut().extend(challenge.into_iter().chain(pause));
        response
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
