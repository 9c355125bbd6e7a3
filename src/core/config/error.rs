//! Why a change to the configuration was not made.

use crate::core::zones::Rejection;
use crate::dns::Rcode;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{cause}")]
pub struct ConfigError {
    pub kind: ErrorKind,
    /// The field that is at fault, by its name in the admin API.
    pub field: Option<&'static str>,
    pub cause: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ErrorKind {
    /// The value could never be stored.
    Invalid,
    NotFound,
    /// The value does not fit with what the ring has now.
    Conflict,
    /// The ring could not take the change, or has not confirmed it.
    Unavailable,
}

impl ConfigError {
    fn new(kind: ErrorKind, cause: impl ToString) -> Self {
        Self { kind, field: None, cause: cause.to_string() }
    }

    pub fn invalid(field: &'static str, cause: impl ToString) -> Self {
        Self::new(ErrorKind::Invalid, cause).of_field(field)
    }

    pub fn not_found(cause: impl ToString) -> Self {
        Self::new(ErrorKind::NotFound, cause)
    }

    pub fn conflict(cause: impl ToString) -> Self {
        Self::new(ErrorKind::Conflict, cause)
    }

    pub fn unavailable(cause: impl ToString) -> Self {
        Self::new(ErrorKind::Unavailable, cause)
    }

    pub fn of_field(self, field: &'static str) -> Self {
        Self { field: Some(field), ..self }
    }
}

/// Edits of records keep DNS's codes, because a dynamic update is answered with one.
impl From<Rejection> for ConfigError {
    fn from(Rejection { rcode, cause }: Rejection) -> Self {
        match rcode {
            Rcode::SERVFAIL => Self::unavailable(cause),
            Rcode::NOTAUTH => Self::not_found(cause),
            _ => Self::conflict(cause),
        }
    }
}
