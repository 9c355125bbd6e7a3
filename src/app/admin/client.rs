//! The HTTP client that the commands use to talk to a running node.

use std::fmt;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use serde_json::Value;
use ureq::Agent;
pub use ureq::http::Method;
use ureq::http::{Request, Response, StatusCode};
use ureq::tls::{Certificate, RootCerts, TlsConfig};
use url::{Position, Url};

use super::backup::NOTES_HEADER;
use crate::net::data_dir::read_token;
use crate::net::endpoint::parse_socket;
use crate::net::tls::provider;
use crate::util::error::{Error, Result};

const TIMEOUT: Duration = Duration::from_secs(15);
/// Longer than a node waits for a large zone to reach its ring, for a download, or for a trace.
const LONG_TIMEOUT: Duration = Duration::from_secs(590);
const MAX_REPLY: u64 = 4 << 30;

pub enum Body {
    None,
    Json(Value),
    Text(String),
    Bytes(Vec<u8>),
}

/// Where a node's admin port is. A URL may have the path at which a proxy serves it.
#[derive(Clone)]
pub enum Target {
    Addr(SocketAddr),
    Url(Url),
}

impl FromStr for Target {
    type Err = String;

    fn from_str(text: &str) -> std::result::Result<Self, String> {
        if !text.contains("://") {
            return parse_socket(text).map(Self::Addr).map_err(|cause| cause.to_string());
        }
        let is_usable = |url: &Url| {
            matches!(url.scheme(), "http" | "https")
                && url.username().is_empty()
                && url.password().is_none()
        };
        let cause = "expected an address, or a URL that starts with https:// or http:// and has no password";
        Url::parse(text.trim()).ok().filter(is_usable).map(Self::Url).ok_or(cause.into())
    }
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Addr(addr) => addr.fmt(f),
            Self::Url(url) => f.write_str(url[..Position::AfterPath].trim_end_matches('/')),
        }
    }
}

impl Target {
    fn base(&self, scheme: &str) -> String {
        match self {
            Self::Addr(addr) => format!("{scheme}://{addr}"),
            Self::Url(_) => self.to_string(),
        }
    }

    /// The system's authorities are read only if they are needed.
    fn tls(&self) -> TlsConfig {
        let is_secure = matches!(self, Self::Url(url) if url.scheme() == "https");
        let native =
            if is_secure { rustls_native_certs::load_native_certs().certs } else { Vec::new() };
        let native = Vec::from_iter(native.iter().map(|it| Certificate::from_der(it).to_owned()));
        let roots = if native.is_empty() { RootCerts::WebPki } else { native.into() };
        TlsConfig::builder()
            .root_certs(roots)
            .unversioned_rustls_crypto_provider(provider())
            .build()
    }
}

pub struct Client {
    agent: Agent,
    addr: Target,
    token: String,
    token_file: PathBuf,
}

impl Client {
    pub fn new(addr: Target, token_file: &Path) -> Result<Self> {
        let missing =
            "no such file; is a node running? Name its token with --token-file, or its --data-dir";
        let token = read_token(token_file)?.ok_or_else(|| Error::content(token_file, missing))?;
        Ok(Self { token, token_file: token_file.into(), ..Self::without_token(addr) })
    }

    pub fn without_token(mut addr: Target) -> Self {
        if let Target::Addr(addr) = &mut addr
            && addr.ip().is_unspecified()
        {
            addr.set_ip(if addr.is_ipv4() {
                Ipv4Addr::LOCALHOST.into()
            } else {
                Ipv6Addr::LOCALHOST.into()
            });
        }
        // Disable proxies from the environment and redirects, so that the token goes only to the
        // node.
        let config =
            Agent::config_builder().proxy(None).max_redirects(0).http_status_as_error(false);
        let agent = config.tls_config(addr.tls()).timeout_connect(Some(TIMEOUT)).build().into();
        Self { agent, addr, token: String::new(), token_file: PathBuf::new() }
    }

    /// The address of the page, with the token in it. `url` replaces the admin address.
    pub fn page(&self, url: Option<Url>, has_tls: bool) -> String {
        let base = url.map_or_else(
            || self.addr.base(if has_tls && !self.is_loopback() { "https" } else { "http" }) + "/",
            |url| url[..Position::AfterPath].into(),
        );
        let token: String = form_urlencoded::byte_serialize(self.token.as_bytes()).collect();
        format!("{base}#token={token}")
    }

    fn is_loopback(&self) -> bool {
        matches!(self.addr, Target::Addr(addr) if addr.ip().is_loopback())
    }

    pub fn get(&self, route: &str, query: &[(&str, &str)]) -> Result<Value> {
        self.call(Method::GET, route, query, Body::None)
    }

    pub fn call(
        &self,
        method: Method,
        route: &str,
        query: &[(&str, &str)],
        body: Body,
    ) -> Result<Value> {
        serde_json::from_str(&self.text(method, route, query, body)?)
            .map_err(|_| self.stranger(StatusCode::OK))
    }

    pub fn text(
        &self,
        method: Method,
        route: &str,
        query: &[(&str, &str)],
        body: Body,
    ) -> Result<String> {
        Ok(String::from_utf8_lossy(self.send(method, route, query, body)?.body()).into())
    }

    /// The ring's configuration as a zip archive, and the notes on it.
    pub fn export(&self, query: &[(&str, &str)]) -> Result<(Vec<u8>, Vec<String>)> {
        let response = self.send(Method::GET, "/v1/export", query, Body::None)?;
        let notes = response.headers().get(NOTES_HEADER).map_or(&[][..], |it| it.as_bytes());
        let notes =
            serde_json::from_slice(&Vec::from_iter(percent_encoding::percent_decode(notes)));
        Ok((response.into_body(), notes.map_err(|_| self.stranger(StatusCode::OK))?))
    }

    fn send(
        &self,
        method: Method,
        route: &str,
        query: &[(&str, &str)],
        body: Body,
    ) -> Result<Response<Vec<u8>>> {
        let addr = &self.addr;
        let unreachable = |cause: ureq::Error| {
            let cause = crate::net::tls::explain(cause.into_io());
            Error::Failed(match cause.kind() {
                std::io::ErrorKind::InvalidData if addr.base("http").starts_with("https") => {
                    format!(
                        "TLS with {addr} failed ({cause}); SSL_CERT_FILE can name an authority of your own"
                    )
                }
                _ => format!(
                    "no node answers at {addr} ({cause}); start one, or name its --admin address"
                ),
            })
        };
        let (kind, body) = match body {
            Body::None => ("text/plain", Vec::new()),
            Body::Json(value) => ("application/json", value.to_string().into()),
            Body::Text(text) => ("text/dns", text.into()),
            Body::Bytes(bytes) => ("text/plain", bytes),
        };
        let query = form_urlencoded::Serializer::new(String::new()).extend_pairs(query).finish();
        let request = (Request::builder()
            .method(method)
            .uri(format!("{}{route}?{query}", addr.base("http"))))
        .header("Content-Type", kind);
        let bearer = Some(&self.token).filter(|it| !it.is_empty()).map(|it| format!("Bearer {it}"));
        let request = bearer
            .into_iter()
            .fold(request, |request, it| request.header("Authorization", it))
            .body(body);
        let is_long =
            matches!(route, "/v1/zone" | "/v1/trace" | "/v1/export" | "/v1/apply" | "/v1/undo")
                || route.starts_with("/v1/blocklists");
        let timeout = if is_long { LONG_TIMEOUT } else { TIMEOUT };
        let request =
            self.agent.configure_request(request.map_err(|cause| unreachable(cause.into()))?);
        let mut response =
            self.agent.run(request.timeout_global(Some(timeout)).build()).map_err(unreachable)?;
        let body = response
            .body_mut()
            .with_config()
            .limit(MAX_REPLY)
            .read_to_vec()
            .map_err(unreachable)?;
        match response.status() {
            StatusCode::OK => Ok(response.map(|_| body)),
            StatusCode::UNAUTHORIZED => Err(Error::Failed(format!(
                "the node at {addr} does not take the token in {}; name its own, or one of the ring's, with --token-file",
                self.token_file.display()
            ))),
            StatusCode::NOT_FOUND if String::from_utf8_lossy(&body).contains("no such route") => {
                Err(Error::Failed(format!(
                    "the node at {addr} runs an older release, which lacks this command"
                )))
            }
            status => {
                let refusal = serde_json::from_slice::<Value>(&body).unwrap_or_default();
                Err(refusal["error"]
                    .as_str()
                    .map_or_else(|| self.stranger(status), |cause| Error::Failed(cause.into())))
            }
        }
    }

    fn stranger(&self, status: StatusCode) -> Error {
        Error::Failed(format!(
            "{} answered {status}, and does not look like a beehive node",
            self.addr
        ))
    }
}
