//! The upstreams that the system names in `resolv.conf`.

use std::path::Path;

use super::address::DNS_PORT;
use super::{MAX_UPSTREAMS, UpstreamAddr};
use crate::net::endpoint::parse_addr;
use crate::net::text_file::read_text;
use crate::util::error::{Error, Result};

const MAX_FILE: u64 = 1 << 20;
const ADVICE: &str = "name an upstream with --upstream";

/// The servers of the `nameserver` lines. Lines that cannot be read are passed over, as libc does.
pub fn system_upstreams(path: &Path) -> Result<Vec<UpstreamAddr>> {
    let text =
        read_text(path, MAX_FILE).map_err(|error| Error::Usage(format!("{error}; {ADVICE}")))?;
    let mut upstreams = Vec::new();
    for upstream in text.lines().filter_map(server) {
        if !upstreams.contains(&upstream) && upstreams.len() < MAX_UPSTREAMS {
            upstreams.push(upstream);
        }
    }
    if upstreams.is_empty() {
        return Err(Error::content(path, format!("it has no usable nameserver line; {ADVICE}")));
    }
    Ok(upstreams)
}

fn server(line: &str) -> Option<UpstreamAddr> {
    let mut words = line.split(['#', ';']).next()?.split_whitespace();
    let addr = (words.next()? == "nameserver").then(|| words.next())??;
    parse_addr(addr, Some(DNS_PORT)).ok().map(UpstreamAddr::Udp)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_servers_are_found_despite_comments_and_lines_that_make_no_sense() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let text = b"# caf\xe9\nsearch lan\nnonsense here\nnameserver 192.0.2.1# one\nnameserver\n\
            ;nameserver 192.0.2.9\n\tnameserver  fe80::1%7 ; two\nnameserver 192.0.2.1\n";
        std::fs::write(&file, text).unwrap();
        let found: Vec<_> =
            system_upstreams(file.path()).unwrap().iter().map(|u| u.to_string()).collect();
        assert_eq!(found, ["192.0.2.1:53", "[fe80::1%7]:53"]);

        std::fs::write(&file, "search lan\n").unwrap();
        assert!(system_upstreams(file.path()).unwrap_err().to_string().contains("--upstream"));
    }
}
