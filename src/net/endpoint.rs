//! Parsing the addresses of sockets, which may name one of this machine's interfaces.

use std::fmt;
use std::net::SocketAddr;
use std::str::FromStr;

use nix::net::if_::if_nametoindex;

/// `IP:PORT`, or a bare IP if there is a default port. An IPv6 address may name its interface, as
/// in `fe80::1%eth0`.
pub fn parse_addr(text: &str, default_port: Option<u16>) -> Result<SocketAddr, String> {
    // dnsmasq and Pi-hole write the port after a `#`.
    if let Some((ip, port)) = text.rsplit_once('#').filter(|(ip, _)| !ip.contains('#'))
        && let Ok(port) = port.trim().parse()
    {
        let addr = parse_addr(ip, Some(port))?;
        return (addr.port() == port).then_some(addr).ok_or("it has two ports".into());
    }
    let text = number_interface(text.trim())?;
    let bare = text.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')).unwrap_or(&text);
    let with_default = || match bare.parse() {
        Ok(ip) => Some(SocketAddr::new(ip, default_port?)),
        Err(_) => format!("[{bare}]:{}", default_port?).parse().ok(),
    };
    let port = default_port.unwrap_or(5353);
    (text.parse().ok().or_else(with_default)).ok_or_else(|| {
        format!(
            "expected an IP address and a port, such as 192.0.2.1:{port} or [2001:db8::1]:{port}"
        )
    })
}

/// Replaces an interface's name with its index. Also accepts `%25`, the URL form of the `%` before
/// the name.
fn number_interface(text: &str) -> Result<String, String> {
    let Some((address, rest)) = text.split_once('%') else { return Ok(text.into()) };
    let (name, tail) = rest.split_at(rest.find(']').unwrap_or(rest.len()));
    let by_name = |name: &str| if_nametoindex(name).ok();
    let index = (name.parse().ok().or_else(|| by_name(name)))
        .or_else(|| by_name(name.strip_prefix("25")?))
        .ok_or_else(|| format!("this machine has no interface named `{name}`"))?;
    Ok(format!("{address}%{index}{tail}"))
}

pub fn parse_socket(text: &str) -> Result<SocketAddr, String> {
    parse_addr(text, None)
}

pub fn parse_listen(text: &str) -> Result<SocketAddr, String> {
    parse_addr(text, Some(53))
}

/// A server to connect to. A host name is resolved again periodically.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Endpoint {
    Addr(SocketAddr),
    Host(String, u16),
}

impl Endpoint {
    pub fn host(&self) -> String {
        match self {
            Self::Addr(addr) => addr.ip().to_string(),
            Self::Host(host, _) => host.clone(),
        }
    }
}

impl FromStr for Endpoint {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.trim();
        let named = || {
            let (host, port) = text.rsplit_once(':')?;
            let plausible =
                host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte));
            (plausible && host.contains(char::is_alphabetic))
                .then_some(Self::Host(host.into(), port.parse().ok()?))
        };
        (parse_socket(text).ok().map(Self::Addr).or_else(named))
            .filter(|seed| {
                !matches!(seed, Self::Host(_, 0))
                    && !matches!(seed, Self::Addr(addr) if addr.port() == 0)
            })
            .ok_or("expected HOST:PORT, with the port of that node's --cluster-listen")
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Addr(addr) => write!(f, "{addr}"),
            Self::Host(host, port) => write!(f, "{host}:{port}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_link_local_address_may_name_its_interface() {
        let interface = nix::ifaddrs::getifaddrs().unwrap().next().unwrap().interface_name;
        let index = if_nametoindex(&*interface).unwrap();
        for form in ["fe80::1%IF", "[fe80::1%IF]", "[fe80::1%IF]:53", "[fe80::1%25IF]"] {
            let addr = parse_listen(&form.replace("IF", &interface)).unwrap();
            assert_eq!(addr.to_string(), format!("[fe80::1%{index}]:53"));
        }
        assert!(
            parse_listen("fe80::1%nosuch0").unwrap_err().contains("no interface named `nosuch0`")
        );
        assert!(parse_listen("192.0.2.1%1").is_err());
    }

    #[test]
    fn a_seed_needs_a_port() {
        assert_eq!("node_1.lan:5353".parse(), Ok(Endpoint::Host("node_1.lan".into(), 5353)));
        assert!(matches!("[::1]:5353".parse(), Ok(Endpoint::Addr(_))));
        for bad in ["node1", "192.0.2.1", "::1", "node:0", "http://node:1", "192.0.2.300:1"] {
            assert!(bad.parse::<Endpoint>().is_err(), "{bad}");
        }
    }
}
