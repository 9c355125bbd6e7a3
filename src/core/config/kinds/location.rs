//! Where a list comes from, and the name that this gives it.

use std::fmt;

use serde::{Deserialize, Serialize};
use url::Url;

use super::{MAX_NAME, is_name_character};
use crate::core::config::ConfigError;
use crate::core::ring::Id;

const MAX_LENGTH: usize = 2_048;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Location {
    Url(String),
    File(String),
}

pub fn parse_url(text: &str) -> Result<Url, String> {
    match Url::parse(text.trim()) {
        Ok(_) if text.len() > MAX_LENGTH => Err(format!("a URL may have {MAX_LENGTH} bytes")),
        Ok(url) if matches!(url.scheme(), "http" | "https") => Ok(url),
        Ok(_) => Err("expected a file, or a URL that starts with https:// or http://".into()),
        Err(cause) => Err(format!("not a URL: {cause}")),
    }
}

/// The URL with `***` for the value of each parameter whose name suggests a secret.
pub fn mask_query(url: &str) -> String {
    const SECRET: [&str; 7] = ["token", "key", "secret", "pass", "auth", "sig", "credential"];
    let Some((start, query)) = url.split_once('?') else { return url.into() };
    let mask = |pair: &str| match pair.split_once('=') {
        Some((name, _)) if SECRET.iter().any(|it| name.to_lowercase().contains(it)) => {
            format!("{name}=***")
        }
        _ => pair.into(),
    };
    format!("{start}?{}", Vec::from_iter(query.split('&').map(mask)).join("&"))
}

impl Location {
    pub(super) fn validate(&self) -> Result<(), ConfigError> {
        match self {
            Self::Url(url) => {
                parse_url(url).map(drop).map_err(|it| ConfigError::invalid("url", it))
            }
            Self::File(path) if path.len() > MAX_LENGTH || path.contains(char::is_control) => {
                let cause =
                    format!("a path has at most {MAX_LENGTH} bytes, and no control characters");
                Err(ConfigError::invalid("file", cause))
            }
            Self::File(_) => Ok(()),
        }
    }

    pub fn text(&self) -> &str {
        let (Self::Url(text) | Self::File(text)) = self;
        text
    }

    /// A user without a password counts as one, since that is how tokens are given. So does a token in the query.
    pub fn has_password(&self) -> bool {
        self.masked().is_some()
    }

    fn masked(&self) -> Option<Url> {
        let Self::Url(text) = self else { return None };
        let masked = mask_query(text);
        let mut url = Url::parse(&masked).ok()?;
        match (url.username(), url.password()) {
            ("", None) => return masked.contains("=***").then_some(url),
            (_, None) => url.set_username("***").ok()?,
            (_, Some(_)) => url.set_password(Some("***")).ok()?,
        }
        Some(url)
    }

    /// Whether they differ in nothing but a password.
    pub fn is_like(&self, other: &Self) -> bool {
        self == other || self.masked().is_some_and(|masked| other.masked() == Some(masked))
    }

    /// The file's name without its extension, or else the URL's host.
    pub fn short_name(&self) -> String {
        let path = self.text().split(['?', '#']).next().unwrap_or_default().trim_end_matches('/');
        let last = path.rsplit(['/', '@']).next().unwrap_or_default();
        let is_host = path.matches('/').count() == 2 && matches!(self, Self::Url(_));
        let stem = last.rsplit_once('.').filter(|_| !is_host).map_or(last, |(stem, _)| stem);
        let name: String =
            stem.chars().map(|c| if is_name_character(c) { c } else { '-' }).collect();
        match &name[..name.floor_char_boundary(MAX_NAME - 12)] {
            "" => "list".into(),
            name => name.into(),
        }
    }

    /// The name of a list in a node's settings. No other source gives it, so every node that names
    /// this source means the same list.
    pub fn long_name(&self) -> String {
        format!("{}-{:.6}", self.short_name(), Id::of_name(self.text().as_bytes()))
    }
}

/// A password in a URL is left out.
impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.masked().as_ref().map_or(self.text(), Url::as_str))
    }
}
