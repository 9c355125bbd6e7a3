//! The root's servers, as they are known before any has been asked.

use std::fmt;
use std::net::IpAddr;

use super::delegation::{Host, address};
use crate::core::zones::text::parse_hints;
use crate::dns::Type;

const MAX_HOSTS: usize = 64;

/// IANA's list of April 2024. Priming makes up for any server that has moved since.
const BUILT_IN: [(char, [&str; 2]); 13] = [
    ('a', ["198.41.0.4", "2001:503:ba3e::2:30"]),
    ('b', ["170.247.170.2", "2801:1b8:10::b"]),
    ('c', ["192.33.4.12", "2001:500:2::c"]),
    ('d', ["199.7.91.13", "2001:500:2d::d"]),
    ('e', ["192.203.230.10", "2001:500:a8::e"]),
    ('f', ["192.5.5.241", "2001:500:2f::f"]),
    ('g', ["192.112.36.4", "2001:500:12::d0d"]),
    ('h', ["198.97.190.53", "2001:500:1::53"]),
    ('i', ["192.36.148.17", "2001:7fe::53"]),
    ('j', ["192.58.128.30", "2001:503:c27::2:30"]),
    ('k', ["193.0.14.129", "2001:7fd::1"]),
    ('l', ["199.7.83.42", "2001:500:9f::42"]),
    ('m', ["202.12.27.33", "2001:dc3::35"]),
];

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Hints(pub(super) Vec<Host>);

impl Hints {
    pub fn addrs(&self) -> impl Iterator<Item = &IpAddr> {
        self.0.iter().flat_map(|host| &host.addrs)
    }

    pub fn built_in() -> Self {
        let host = |(letter, addrs): (char, [&str; 2])| {
            let name = format!("{letter}.root-servers.net").parse().ok()?;
            Some(Host { name, addrs: addrs.iter().filter_map(|addr| addr.parse().ok()).collect() })
        };
        Self(BUILT_IN.into_iter().filter_map(host).collect())
    }

    /// An error is a line number and a message.
    pub fn parse(text: &[u8]) -> Result<Self, (usize, String)> {
        let records = parse_hints(text)?;
        for (line, record) in &records {
            if let Some(addr) =
                address(record).filter(|it| it.is_multicast() || it.is_unspecified())
            {
                return Err((*line, format!("no server can be at {addr}")));
            }
        }
        let mut hosts = Vec::<Host>::new();
        let mut first_line = None;
        for (line, server) in &records {
            let is_root_server = server.rtype == Type::NS && server.name.is_root();
            let Some(name) = server.target().filter(|_| is_root_server) else { continue };
            first_line.get_or_insert(*line);
            if hosts.len() == MAX_HOSTS {
                return Err((*line, format!("at most {MAX_HOSTS} root servers can be named")));
            }
            if hosts.iter().all(|host| host.name != name) {
                let own = records.iter().filter(|(_, record)| record.name == name);
                hosts.push(Host::new(name.clone(), own.filter_map(|(_, record)| address(record))));
            }
        }
        hosts.retain(|host| !host.addrs.is_empty());
        hosts.sort_by(|a, b| a.name.cmp(&b.name));
        match first_line {
            None => Err((1, "it names no root server; expected `. NS a.root-servers.net.`".into())),
            Some(line) if hosts.is_empty() => {
                Err((line, "no root server has an A or AAAA record in this file".into()))
            }
            Some(_) => Ok(Self(hosts)),
        }
    }
}

impl fmt::Display for Hints {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let addresses: usize = self.0.iter().map(|host| host.addrs.len()).sum();
        write!(f, "servers: {}, addresses: {addresses}", self.0.len())
    }
}
