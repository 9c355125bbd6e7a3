//! A pool as it is written and stored. Its fields are encoded by position.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use url::Url;

use crate::core::replication::watermarks::Watermarks;
use crate::core::ring::Id;
use crate::dns::Name;

pub const DEFAULT_INTERVAL: Duration = Duration::from_secs(5);
pub const DEFAULT_TTL: u32 = 10;
/// These suit a load that is reported as a fraction of the member's capacity.
pub const DEFAULT_WATERMARKS: Watermarks = Watermarks { low: 0.6, high: 0.9 };
/// This many IPv6 addresses fit in one UDP reply.
pub const MAX_MEMBERS: usize = 32;
/// The most members in all pools together. This bounds the checks that a node has open.
pub const MAX_ALL_MEMBERS: usize = 500;
const MIN_INTERVAL: Duration = Duration::from_secs(1);
const MAX_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_URL: usize = 1_024;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct PoolDefinition {
    pub name: Name,
    pub members: Vec<Member>,
    pub check: Check,
    pub interval: Duration,
    pub ttl: u32,
    /// If set, an answer has one member, the nearest that these watermarks on its load allow.
    pub nearest: Option<Watermarks>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Member {
    pub addr: IpAddr,
    pub is_backup: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Check {
    Tcp(u16),
    /// The request goes to each member's address. The URL's host is not resolved, and serves only as
    /// the Host header and the TLS server name.
    Http {
        url: String,
        verify: bool,
    },
}

/// A hash of a pool's name and its check, so that results of different checks are never mixed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct PoolId(pub u64);

impl PoolDefinition {
    pub fn id(&self) -> PoolId {
        let bytes = postcard::to_stdvec(&(&self.name, &self.check)).unwrap_or_default();
        PoolId(Id::of_name(&bytes).0 as u64)
    }

    /// The interval between checks, kept within bounds whatever was stored.
    pub fn period(&self) -> Duration {
        self.interval.clamp(MIN_INTERVAL, Duration::from_secs(86_400))
    }

    /// The timeout of a check, which makes it end before the next begins.
    pub fn timeout(&self) -> Duration {
        (self.period() * 9 / 10).min(MAX_TIMEOUT)
    }
}

pub fn parse_member(text: &str) -> Result<IpAddr, String> {
    let text = text.trim();
    let bare = text.strip_prefix('[').and_then(|it| it.strip_suffix(']')).unwrap_or(text);
    let addr = bare.parse::<IpAddr>().map_err(|_| {
        format!("`{text}` is not an IP address; a member has no port, which belongs in the check")
    })?;
    let addr = addr.to_canonical();
    let needs_interface = matches!(addr, IpAddr::V6(ip) if ip.is_unicast_link_local());
    if addr.is_unspecified()
        || addr.is_multicast()
        || addr == Ipv4Addr::BROADCAST
        || needs_interface
    {
        return Err(format!("{addr} is not the address of one server"));
    }
    Ok(addr)
}

impl Check {
    /// A URL without a host, such as `http://:8080/health`, gets the name of the pool.
    pub fn parse(text: &str, pool: &Name, verify: bool) -> Result<Self, String> {
        let text = text.trim();
        let expected = || format!("`{text}` is not tcp:PORT, or a URL with http:// or https://");
        let (scheme, rest) = text.split_once(':').ok_or_else(expected)?;
        if scheme.eq_ignore_ascii_case("tcp") {
            return rest.parse().ok().filter(|port| *port != 0).map(Self::Tcp).ok_or_else(expected);
        }
        let rest = rest.strip_prefix("//").ok_or_else(expected)?;
        let lacks_host = rest.is_empty() || rest.starts_with([':', '/']);
        let host = if lacks_host { pool.to_string() } else { String::new() };
        let url = Url::parse(&format!("{scheme}://{}{rest}", host.trim_end_matches('.')))
            .map_err(|cause| format!("`{text}` is not a URL: {cause}"))?;
        if !matches!(url.scheme(), "http" | "https") || url.port() == Some(0) {
            return Err(expected());
        }
        if url.as_str().len() > MAX_URL || !url.username().is_empty() || url.password().is_some() {
            return Err(format!(
                "a check's URL has at most {MAX_URL} bytes, and no user or password"
            ));
        }
        Ok(Self::Http { verify: verify || url.scheme() == "http", url: url.into() })
    }

    pub fn port(&self) -> u16 {
        match self {
            Self::Tcp(port) => *port,
            Self::Http { url, .. } => {
                Url::parse(url).ok().and_then(|url| url.port_or_known_default()).unwrap_or(80)
            }
        }
    }
}

impl fmt::Display for Check {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(port) => write!(f, "tcp:{port}"),
            Self::Http { url, .. } => f.write_str(url),
        }
    }
}
