//! The access list, which decides which client addresses may query.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use ipnet::IpNet;

use crate::util::values::{PRIVATE, format_list};

/// One value of `--allow`: an address, a prefix, or the word `private`.
#[derive(Clone, Debug)]
pub struct Network(Vec<IpNet>);

impl FromStr for Network {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.trim();
        if text.eq_ignore_ascii_case("private") {
            return Ok(Self(PRIVATE.clone()));
        }
        let net = text.parse().or_else(|_| text.parse().map(|ip: IpAddr| ip.to_canonical().into()));
        net.map(|net| Self(vec![net]))
            .map_err(|_| "expected an address, a prefix such as 192.0.2.0/24, or `private`")
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct AccessList(Vec<IpNet>);

impl AccessList {
    pub fn new(networks: &[Network]) -> Self {
        Self(networks.iter().flat_map(|network| network.0.iter().copied()).collect())
    }

    pub fn allows(&self, client: IpAddr) -> bool {
        // On a dual-stack socket an IPv4 client appears as ::ffff:a.b.c.d.
        let client = client.to_canonical();
        self.0.iter().any(|net| net.contains(&client))
    }
}

impl fmt::Display for AccessList {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let has_private = PRIVATE.iter().all(|net| self.0.contains(net));
        let others = self.0.iter().filter(|net| !(has_private && PRIVATE.contains(net)));
        let words = has_private.then(|| "private".to_owned()).into_iter();
        out.write_str(&format_list(&Vec::from_iter(words.chain(others.map(IpNet::to_string)))))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn private_means_loopback_and_private_ranges_in_either_family() {
        let list = AccessList::new(&["private".parse().unwrap()]);
        for inside in
            ["127.0.0.9", "::1", "10.1.2.3", "172.31.0.1", "::ffff:192.168.1.1", "fd00::1"]
        {
            assert!(list.allows(inside.parse().unwrap()), "{inside}");
        }
        for outside in ["192.0.2.1", "172.32.0.1", "::ffff:198.51.100.1", "2001:db8::1"] {
            assert!(!list.allows(outside.parse().unwrap()), "{outside}");
        }
        assert_eq!(list.0.len(), PRIVATE.len());
    }
}
