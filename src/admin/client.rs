//! What the commands use to talk to a running node.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde_json::Value;
use ureq::Agent;
use ureq::http::{Response, StatusCode};

use crate::error::{Error, Result};
use crate::storage::read_token;

const TIMEOUT: Duration = Duration::from_secs(10);

pub struct Client {
    agent: Agent,
    addr: SocketAddr,
    token: String,
    token_file: PathBuf,
}

impl Client {
    pub fn new(mut addr: SocketAddr, token_file: &Path) -> Result<Self> {
        let missing =
            "no such file; is a node running? Name its token with --token-file, or its --data-dir";
        let token = read_token(token_file)?.ok_or_else(|| Error::content(token_file, missing))?;
        if addr.ip().is_unspecified() {
            addr.set_ip(if addr.is_ipv4() {
                Ipv4Addr::LOCALHOST.into()
            } else {
                Ipv6Addr::LOCALHOST.into()
            });
        }
        // The token must not go to a proxy that the environment names, nor follow a redirect.
        let config =
            Agent::config_builder().proxy(None).max_redirects(0).http_status_as_error(false);
        let agent = config.timeout_global(Some(TIMEOUT)).build().into();
        Ok(Self { agent, addr, token, token_file: token_file.into() })
    }

    pub fn get(&self, route: &str, query: &[(&str, &str)]) -> Result<Value> {
        let request = self
            .agent
            .get(format!("http://{}{route}", self.addr))
            .query_pairs(query.iter().copied());
        self.read(request.header("Authorization", format!("Bearer {}", self.token)).call())
    }

    fn read(&self, response: Result<Response<ureq::Body>, ureq::Error>) -> Result<Value> {
        let addr = self.addr;
        let unreachable = |cause: ureq::Error| {
            Error::Failed(format!(
                "no node answers at {addr} ({}); start one, or name its --admin address",
                cause.into_io()
            ))
        };
        let mut response = response.map_err(unreachable)?;
        let body = response.body_mut().read_to_vec().map_err(unreachable)?;
        let cause = match (response.status(), serde_json::from_slice::<Value>(&body)) {
            (StatusCode::OK, Ok(value)) => return Ok(value),
            (StatusCode::UNAUTHORIZED, _) => {
                format!(
                    "the node at {addr} does not take the token in {}; name its own with --token-file",
                    self.token_file.display()
                )
            }
            (_, Ok(value)) if value["error"].is_string() => {
                value["error"].as_str().unwrap_or_default().into()
            }
            (status, _) => {
                format!("{addr} answered {status}, and does not look like a beehive node")
            }
        };
        Err(Error::Failed(cause))
    }
}
