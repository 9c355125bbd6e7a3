//! How an upstream is named: on the command line, or in `resolv.conf`.

use std::fmt;
use std::net::{SocketAddr, SocketAddrV6};
use std::path::Path;
use std::str::FromStr;

use resolv_conf::ScopedIp;

use crate::config::{parse_addr, read_text};
use crate::error::{Error, Result};

const DNS_PORT: u16 = 53;
const MAX_RESOLV_CONF: u64 = 1 << 20;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Protocol {
    /// UDP, and TCP for an answer that does not fit.
    Udp,
    Tcp,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct UpstreamAddr {
    pub protocol: Protocol,
    pub addr: SocketAddr,
}

impl FromStr for UpstreamAddr {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (scheme, rest) = text.trim().split_once("://").unwrap_or(("udp", text));
        let protocol = match scheme.to_ascii_lowercase().as_str() {
            "udp" => Protocol::Udp,
            "tcp" => Protocol::Tcp,
            _ => {
                return Err(format!(
                    "`{scheme}://` is not supported; use IP[:PORT] or tcp://IP[:PORT]"
                ));
            }
        };
        let addr = parse_addr(rest.trim_end_matches('/'), Some(DNS_PORT))?;
        if addr.port() == 0 || addr.ip().is_unspecified() {
            return Err(format!("{addr} is not an address that can be asked"));
        }
        Ok(Self { protocol, addr })
    }
}

impl fmt::Display for UpstreamAddr {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.protocol {
            Protocol::Udp => write!(f, "{}", self.addr),
            Protocol::Tcp => write!(f, "tcp://{}", self.addr),
        }
    }
}

/// The `nameserver` lines of a `resolv.conf`. Lines that cannot be read are passed over, as libc does.
pub fn system_upstreams(path: &Path) -> Result<Vec<UpstreamAddr>> {
    let advice = "name an upstream with --upstream";
    let text = read_text(path, MAX_RESOLV_CONF)
        .map_err(|error| Error::Usage(format!("{error}; {advice}")))?;
    let (config, _) = resolv_conf::Config::parse_with_errors(text.as_bytes());
    let upstream = |server: &ScopedIp| {
        let addr = match server {
            ScopedIp::V4(ip) => SocketAddr::from((*ip, DNS_PORT)),
            ScopedIp::V6(ip, scope) => {
                let index =
                    |name: &str| name.parse().ok().or(nix::net::if_::if_nametoindex(name).ok());
                SocketAddrV6::new(*ip, DNS_PORT, 0, scope.as_deref().and_then(index).unwrap_or(0))
                    .into()
            }
        };
        UpstreamAddr { protocol: Protocol::Udp, addr }
    };
    let upstreams: Vec<_> = config.nameservers.iter().map(upstream).collect();
    if upstreams.is_empty() {
        return Err(Error::content(path, format!("it has no nameserver line; {advice}")));
    }
    Ok(upstreams)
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
            ("TCP://192.0.2.1:5353/", "tcp://192.0.2.1:5353"),
        ] {
            assert_eq!(text.parse::<UpstreamAddr>().unwrap().to_string(), shown);
        }
        for bad in ["dns.example", "ftp://192.0.2.1", "0.0.0.0", "192.0.2.1:0", ""] {
            assert!(bad.parse::<UpstreamAddr>().is_err(), "{bad}");
        }
    }

    #[test]
    fn resolv_conf_gives_its_nameservers_despite_lines_that_make_no_sense() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let text =
            "# by hand\nsearch lan\nnonsense here\nnameserver 192.0.2.1\nnameserver fe80::1%7\n";
        std::fs::write(&file, text).unwrap();
        let found: Vec<_> =
            system_upstreams(file.path()).unwrap().iter().map(|u| u.to_string()).collect();
        assert_eq!(found, ["192.0.2.1:53", "[fe80::1%7]:53"]);

        std::fs::write(&file, "search lan\n").unwrap();
        assert!(system_upstreams(file.path()).unwrap_err().to_string().contains("--upstream"));
    }
}
