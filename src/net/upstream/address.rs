//! Parsing and printing the address of an upstream.

use std::fmt;
use std::net::SocketAddr;
use std::str::FromStr;

use hyper::http::uri::PathAndQuery;
use rustls::pki_types::ServerName;

use crate::core::ring::Id;
use crate::net::endpoint::{Endpoint, parse_addr};
use crate::util::values::is_private;

pub(super) const DNS_PORT: u16 = 53;
const DOH_PATH: &str = "/dns-query";

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum UpstreamAddr {
    /// UDP, and TCP for an answer that does not fit.
    Udp(SocketAddr),
    Tcp(SocketAddr),
    Tls(Secured),
    /// DNS over HTTPS, with the path of the server's URL.
    Https(Secured, PathAndQuery),
}

/// A server, and the name that its certificate has to be for.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Secured {
    pub endpoint: Endpoint,
    pub name: ServerName<'static>,
}

impl UpstreamAddr {
    /// Returns `None` for an upstream that is given by host name.
    pub fn socket_addr(&self) -> Option<SocketAddr> {
        match self {
            Self::Udp(addr) | Self::Tcp(addr) => Some(*addr),
            Self::Tls(server) | Self::Https(server, _) => match server.endpoint {
                Endpoint::Addr(addr) => Some(addr),
                Endpoint::Host(..) => None,
            },
        }
    }

    /// Whether it is inside the site, and so may be asked about `home.arpa` (RFC 8375 §4).
    pub fn is_private(&self) -> bool {
        self.socket_addr().is_some_and(|addr| is_private(addr.ip()))
    }

    pub fn is_encrypted(&self) -> bool {
        matches!(self, Self::Tls(_) | Self::Https(..))
    }
}

impl FromStr for UpstreamAddr {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (scheme, rest) = text.trim().split_once("://").unwrap_or(("udp", text));
        let plain = || askable(parse_addr(rest.trim_end_matches('/'), Some(DNS_PORT))?);
        let (url, name) =
            rest.split_once('#').map_or((rest, None), |(url, name)| (url, Some(name)));
        let (host, path) = url.split_at(url.find('/').unwrap_or(url.len()));
        match (scheme.to_ascii_lowercase().as_str(), path.trim_end_matches("{?dns}")) {
            ("udp", _) => plain().map(Self::Udp),
            ("tcp", _) => plain().map(Self::Tcp),
            ("tls", "" | "/") => Secured::parse(host, 853, name).map(Self::Tls),
            ("tls", _) => Err("expected tls://HOST[:PORT][#NAME], without a path".into()),
            ("https", path) => {
                let path = if path.is_empty() { DOH_PATH } else { path };
                let path =
                    path.parse().map_err(|_| format!("`{path}` is not the path of a URL"))?;
                Ok(Self::Https(Secured::parse(host, 443, name)?, path))
            }
            _ => Err(format!(
                "`{scheme}://` is not supported; use IP[:PORT], tcp://, tls:// or https://"
            )),
        }
    }
}

fn askable(addr: SocketAddr) -> Result<SocketAddr, String> {
    let usable = addr.port() != 0 && !addr.ip().is_unspecified();
    usable.then_some(addr).ok_or_else(|| format!("{addr} is not an address that can be asked"))
}

impl Secured {
    fn parse(host: &str, port: u16, name: Option<&str>) -> Result<Self, String> {
        if let Some(port) = name.and_then(|name| name.parse::<u16>().ok()) {
            return Err(format!(
                "here a `#` comes before the certificate's name; write the port as HOST:{port}"
            ));
        }
        let endpoint = match parse_addr(host, Some(port)) {
            Ok(addr) => Endpoint::Addr(askable(addr)?),
            Err(cause) if host.contains('%') => return Err(cause),
            Err(_) => {
                (host.parse().or_else(|_| format!("{host}:{port}").parse())).map_err(|_| {
                    format!(
                        "expected an address or a host name, such as 192.0.2.1:{port}#dns.example"
                    )
                })?
            }
        };
        let name = name.map_or_else(|| endpoint.host(), String::from);
        let name = (name.trim_end_matches('.').to_owned().try_into())
            .map_err(|_| format!("`{name}` is not a name that a certificate can be for"))?;
        Ok(Self { endpoint, name })
    }

    /// The `#name` suffix for display. It is empty if the certificate name is the same as the host.
    fn fragment(&self) -> String {
        let name = self.name.to_str();
        if name == self.endpoint.host() { String::new() } else { format!("#{name}") }
    }
}

impl fmt::Display for UpstreamAddr {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Udp(addr) => write!(f, "{addr}"),
            Self::Tcp(addr) => write!(f, "tcp://{addr}"),
            Self::Tls(server) => write!(f, "tls://{}{}", server.endpoint, server.fragment()),
            Self::Https(server, path) => {
                // Show only a hash of a custom path: providers put account tokens there, and this
                // text appears in logs and metrics.
                let shown = if path == DOH_PATH {
                    DOH_PATH.into()
                } else {
                    format!("/…{:.4}", Id::of_name(path.as_str().as_bytes()))
                };
                write!(f, "https://{}{shown}{}", server.endpoint, server.fragment())
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_upstream_may_leave_out_its_port_and_scheme() {
        for (text, shown) in [
            ("192.0.2.1", "192.0.2.1:53"),
            ("2001:db8::1", "[2001:db8::1]:53"),
            ("[2001:db8::1]", "[2001:db8::1]:53"),
            ("tls://192.0.2.1#dns.example", "tls://192.0.2.1:853#dns.example"),
            ("tls://[2001:db8::1]", "tls://[2001:db8::1]:853"),
            ("https://dns.example", "https://dns.example:443/dns-query"),
            (
                "https://192.0.2.1:8443/dns-query{?dns}#a.example",
                "https://192.0.2.1:8443/dns-query#a.example",
            ),
            ("127.0.0.1#5335", "127.0.0.1:5335"),
            ("tcp://::1#5335", "tcp://[::1]:5335"),
            ("fe80::1%7#5335", "[fe80::1%7]:5335"),
            ("fe80::1%7", "[fe80::1%7]:53"),
            ("tls://[fe80::1%7]#dns.example", "tls://[fe80::1%7]:853#dns.example"),
            ("TCP://192.0.2.1:5353/", "tcp://192.0.2.1:5353"),
        ] {
            assert_eq!(text.parse::<UpstreamAddr>().unwrap().to_string(), shown);
        }
        for bad in [
            "dns.example",
            "ftp://192.0.2.1",
            "0.0.0.0",
            "192.0.2.1:0",
            "192.0.2.1#0",
            "192.0.2.1#65536",
            "192.0.2.1:53#54",
            "192.0.2.1#dns.example",
            "tls://192.0.2.1#853",
            "",
            "tls://",
            "tls://a/b",
            "https://u:p@a",
        ] {
            assert!(bad.parse::<UpstreamAddr>().is_err(), "{bad}");
        }
    }

    #[test]
    fn a_path_that_may_be_a_token_is_not_shown() {
        let shown = "https://dns.example/abc123xyz".parse::<UpstreamAddr>().unwrap().to_string();
        assert!(shown.starts_with("https://dns.example:443/") && !shown.contains("abc123xyz"));
    }
}
