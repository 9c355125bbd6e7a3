//! Reading a hosts file, or the leases of dnsmasq or Kea.

use std::collections::BTreeMap;
use std::net::IpAddr;

use foldhash::HashSet;

use super::table::Key;
use super::{Host, Report};
use crate::dns::{Name, is_home_arpa};

const MAX_HOSTS: usize = 100_000;
/// Whoever has one of these names is trusted by other machines to give them a proxy, a tunnel or
/// their mail settings.
const TRUSTED_NAMES: [&str; 5] = ["wpad", "isatap", "localhost", "autodiscover", "autoconfig"];
/// With the two-letter ones, these are the top-level domains from before ICANN forbade giving one an
/// address.
const OLD_TOP_LEVEL: [&str; 8] = ["com", "net", "org", "edu", "gov", "int", "mil", "arpa"];
/// Top-level names that are reserved, or that are in wide private use and not delegated.
const PRIVATE_TOP_LEVEL: [&str; 10] = [
    "internal",
    "lan",
    "home",
    "corp",
    "local",
    "localdomain",
    "intranet",
    "private",
    "test",
    "example",
];

const BAD_NAME: &str = "not a host name";
const TAKEN_NAME: &str = "a DHCP client may not have this name";
const TOO_MANY: &str = "the file has too many names";
const TOP_LEVEL: &str = "without --hosts-domain, this name could be a top-level domain";
const UNREADABLE: &str = "neither an address with names nor a lease of dnsmasq or Kea";

#[derive(Clone, Default)]
pub struct HostsFile {
    pub hosts: Vec<Host>,
    /// Only its skipped lines are filled in. Lines that every such file has are not among them.
    pub report: Report,
    /// When the first of its leases expires, in seconds since 1970.
    pub expires: Option<u64>,
}

struct Lease<'a> {
    line: (usize, &'a str),
    name: &'a str,
    /// `None` if it never expires.
    expires: Option<u64>,
}

struct Reader<'a> {
    domain: Option<&'a Name>,
    is_domain_private: bool,
    file: HostsFile,
    named: HashSet<IpAddr>,
    /// Kea appends a line for each change, so the last line for an address counts.
    leases: BTreeMap<IpAddr, Lease<'a>>,
    /// The header of Kea's file, once it has been read.
    columns: Vec<&'a str>,
}

/// Whether no public name can lie under `domain`.
pub fn is_private_suffix(domain: &Name) -> bool {
    let text = domain.to_string();
    let top = text.trim_end_matches('.').rsplit('.').next().unwrap_or_default();
    PRIVATE_TOP_LEVEL.contains(&top) || is_home_arpa(domain.wire())
}

/// `now` is in seconds since 1970.
pub fn parse_hosts(text: &str, domain: Option<&Name>, now: u64) -> HostsFile {
    let mut reader = Reader {
        domain,
        is_domain_private: domain.is_some_and(is_private_suffix),
        file: HostsFile::default(),
        named: HashSet::default(),
        leases: BTreeMap::new(),
        columns: Vec::new(),
    };
    for line in (1..).zip(text.lines()) {
        if let Err(reason) = reader.read_line(line) {
            reader.file.report.note_skipped(line.0, line.1, reason);
        }
    }
    for (addr, Lease { line, name, expires }) in std::mem::take(&mut reader.leases) {
        if expires.is_some_and(|expires| expires <= now) || matches!(name, "" | "*") {
            continue;
        }
        reader.file.expires = expires.into_iter().chain(reader.file.expires).min();
        if let Err(reason) = reader.add_lease(addr, name) {
            reader.file.report.note_skipped(line.0, line.1, reason);
        }
    }
    reader.file
}

/// Whether other machines can reach a host at this address. `fe00::0` is Debian's `ip6-localnet`.
fn is_reachable(addr: IpAddr) -> bool {
    let is_special = match addr {
        IpAddr::V4(ip) => ip.is_broadcast(),
        IpAddr::V6(ip) => ip.segments()[0] == 0xfe00,
    };
    !(is_special || addr.is_loopback() || addr.is_unspecified() || addr.is_multicast())
}

impl<'a> Reader<'a> {
    fn read_line(&mut self, line: (usize, &'a str)) -> Result<(), &'static str> {
        let text = line.1.trim_start_matches('\u{feff}').trim();
        if text.starts_with("address,") {
            self.columns = text.split(',').collect();
            return Ok(());
        }
        if !self.columns.is_empty() && !text.is_empty() {
            return self.read_kea(line, text).ok_or(UNREADABLE);
        }
        let words: Vec<_> = text.split('#').next().unwrap_or_default().split_whitespace().collect();
        match words[..] {
            // An address with a zone means something only on the machine that has the file.
            [] | ["duid" | "vendorclass" | "agent-info", ..] => Ok(()),
            [addr, _, ..] if addr.contains('%') => Ok(()),
            [addr, ref names @ ..] if addr.contains(['.', ':']) && !names.is_empty() => {
                let addr: IpAddr = addr.parse().map_err(|_| UNREADABLE)?;
                let add = |name: &&str| self.add_static(addr.to_canonical(), name);
                names.iter().map(add).fold(Ok(()), Result::and)
            }
            [expires, _, addr, name, ..] => {
                let expires: u64 = expires.parse().map_err(|_| UNREADABLE)?;
                let lease = Lease { line, name, expires: (expires != 0).then_some(expires) };
                self.leases.insert(addr.parse().map_err(|_| UNREADABLE)?, lease);
                Ok(())
            }
            _ => Err(UNREADABLE),
        }
    }

    fn read_kea(&mut self, line: (usize, &'a str), text: &'a str) -> Option<()> {
        let cells: Vec<_> = text.split(',').collect();
        let cell = |name| cells.get(self.columns.iter().position(|it| *it == name)?).copied();
        let addr = cell("address")?.parse().ok()?;
        let lease =
            Lease { line, name: cell("hostname")?, expires: Some(cell("expire")?.parse().ok()?) };
        // Any other state is declined, reclaimed or released, and type 2 is a delegated prefix.
        let is_held = cell("valid_lifetime")? != "0"
            && cell("state").is_none_or(|state| state == "0")
            && cell("lease_type") != Some("2");
        if is_held {
            self.leases.insert(addr, lease);
        } else {
            self.leases.remove(&addr);
        }
        Some(())
    }

    fn add_static(&mut self, addr: IpAddr, name: &str) -> Result<(), &'static str> {
        if !is_reachable(addr) {
            return Ok(());
        }
        let name = idna::domain_to_ascii(name).map_err(|_| BAD_NAME)?;
        self.add(addr, &name, false)
    }

    /// Only the first label is used, so a client cannot name itself into another domain.
    fn add_lease(&mut self, addr: IpAddr, name: &str) -> Result<(), &'static str> {
        let label = name.split('.').next().unwrap_or_default().to_ascii_lowercase();
        if TRUSTED_NAMES.contains(&&*label) {
            return Err(TAKEN_NAME);
        }
        if self.domain.is_none() && (label.len() == 2 || OLD_TOP_LEVEL.contains(&&*label)) {
            return Err(TOP_LEVEL);
        }
        if is_reachable(addr) { self.add(addr, &label, true) } else { Ok(()) }
    }

    fn add(&mut self, addr: IpAddr, text: &str, is_lease: bool) -> Result<(), &'static str> {
        Key::of_text(text.strip_suffix('.').unwrap_or(text)).ok_or(BAD_NAME)?;
        if text.trim_end_matches('.').rsplit('.').next() == Some("localhost") {
            return Ok(());
        }
        let name: Name = match self.domain {
            Some(domain) if !text.contains('.') => format!("{text}.{domain}").parse(),
            _ => text.parse(),
        }
        .map_err(|_| BAD_NAME)?;
        if self.file.hosts.len() >= MAX_HOSTS {
            return Err(TOO_MANY);
        }
        let is_local = self.is_domain_private && name.lineage().nth(1).as_ref() == self.domain;
        let is_first = self.named.insert(addr);
        self.file.hosts.push(Host { name, addr, is_lease, is_first, is_local });
        Ok(())
    }
}
