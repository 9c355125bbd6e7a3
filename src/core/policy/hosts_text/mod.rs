//! Reading a hosts file, dnsmasq's reservations, or the leases of dnsmasq, Kea, ISC's dhcpd or odhcpd.

mod follow;
mod isc;
mod leases;
mod reservations;

use std::net::IpAddr;

use foldhash::HashSet;

pub use self::follow::FollowedHosts;
use self::leases::{Lease, Leases, is_unnamed};
use super::table::Key;
use super::{Host, Report};
use crate::dns::{Name, is_home_arpa};
use crate::util::mac::Mac;
use crate::util::values::format_count;

const MAX_HOSTS: usize = 100_000;
/// A developer's hosts file has a few sites at 127.0.0.1. With this many, it is a blocklist.
const MANY_AT_LOOPBACK: usize = 20;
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
const UNREADABLE: &str = "neither an address with names, nor a lease or a reservation";

#[derive(Clone, Default)]
pub struct HostsFile {
    pub hosts: Vec<Host>,
    /// The holder of each lease, whether it has a name or not, and when that expires.
    pub holders: Vec<(IpAddr, Mac, Option<u64>)>,
    /// Only its skipped lines are filled in. Lines that every such file has are not among them.
    pub report: Report,
    /// When the first of its leases expires, in seconds since 1970.
    pub expires: Option<u64>,
    /// The lines that send a name to 0.0.0.0 or ::, and those that send a domain to 127.0.0.1.
    null_lines: usize,
    loopback_lines: usize,
}

/// A line's number and its text.
type Line<'a> = (usize, &'a str);
/// Why a line is skipped.
type Reason = &'static str;

struct Reader<'a> {
    domain: Option<&'a Name>,
    is_domain_private: bool,
    file: HostsFile,
    named: HashSet<IpAddr>,
    leases: Leases<'a>,
    /// The header of Kea's file, once it has been read.
    columns: Vec<&'a str>,
    /// Whether the file has anything but the leases of dnsmasq or Kea.
    is_mixed: bool,
    skipped_lines: Vec<usize>,
}

impl HostsFile {
    /// The number of lines that block a name, if the file is mostly such lines.
    fn blocking_lines(&self) -> Option<usize> {
        let at_loopback = Some(self.loopback_lines).filter(|lines| *lines >= MANY_AT_LOOPBACK);
        Some(self.null_lines + at_loopback.unwrap_or(0)).filter(|lines| *lines > self.hosts.len())
    }

    /// What to tell the operator if the file is of little or no use.
    pub fn complaint(&self) -> Option<String> {
        match (self.blocking_lines(), self.report.describe_skipped().next()) {
            (Some(lines), _) => Some(format!(
                "it looks like a blocklist, and --hosts ignores its {} that block a name; give it to --blocklist",
                format_count(lines, "line")
            )),
            _ if !self.hosts.is_empty() => None,
            (None, Some(skipped)) => Some(format!("it gives no names: {skipped}")),
            (None, None) => Some(
                "it gives no names: it has no named lease in force, and no address that other machines can reach"
                    .into(),
            ),
        }
    }

    /// Whether it is the wrong kind of file, and not just one that has nothing to give at present.
    pub fn is_mistaken(&self) -> bool {
        self.blocking_lines().is_some()
            || (self.hosts.is_empty() && !self.report.skipped.is_empty())
    }
}

/// Whether no public name can lie under `domain`.
pub fn is_private_suffix(domain: &Name) -> bool {
    let text = domain.to_string();
    let top = text.trim_end_matches('.').rsplit('.').next().unwrap_or_default();
    PRIVATE_TOP_LEVEL.contains(&top) || is_home_arpa(domain.wire())
}

/// `now` is in seconds since 1970.
pub fn parse_hosts(text: &str, domain: Option<&Name>, now: u64) -> HostsFile {
    Reader::of_text(text, domain, now).file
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
    fn new(domain: Option<&'a Name>) -> Self {
        Self {
            domain,
            is_domain_private: domain.is_some_and(is_private_suffix),
            file: HostsFile::default(),
            named: HashSet::default(),
            leases: Leases::default(),
            columns: Vec::new(),
            is_mixed: false,
            skipped_lines: Vec::new(),
        }
    }

    fn of_text(text: &'a str, domain: Option<&'a Name>, now: u64) -> Self {
        let mut reader = Self::new(domain);
        if text.lines().any(isc::opens_block) {
            reader.is_mixed = true;
            isc::read(text, &mut reader);
        } else {
            reader.read_lines((1..).zip(text.lines()));
        }
        reader.add_leases(now);
        reader
    }

    /// Returns `None` unless they can be read without the rest of their file.
    fn of_some_lines(lines: &[Line<'a>], domain: Option<&'a Name>, now: u64) -> Option<Self> {
        let mut reader = Self::new(domain);
        reader.is_mixed = lines.iter().any(|line| isc::opens_block(line.1));
        reader.read_lines(lines.iter().copied());
        reader.add_leases(now);
        (!reader.is_mixed).then_some(reader)
    }

    fn read_lines(&mut self, lines: impl Iterator<Item = Line<'a>> + Clone) {
        let of_odhcpd = lines.clone().filter_map(|line| self.leases.read_odhcpd(line)).count();
        self.is_mixed |= of_odhcpd > 0;
        for line in lines {
            let addr = || line.1.split_whitespace().next()?.parse().ok();
            let result = match of_odhcpd {
                // odhcpd repeats its leases in the form of a hosts file, and those must not count as one.
                1.. if addr().is_some_and(|addr| self.leases.has(addr)) => Ok(()),
                1.. if line.1.starts_with("# ") => self.leases.read_odhcpd(line).ok_or(UNREADABLE),
                _ => self.read_line(line),
            };
            self.note(line, result);
        }
    }

    fn add_leases(&mut self, now: u64) {
        for (addr, Lease { line, name, expires, hardware, .. }) in self.leases.take_current() {
            self.file.holders.extend(hardware.parse().ok().map(|mac| (addr, mac, expires)));
            if expires.is_some_and(|expires| expires <= now) || is_unnamed(name) {
                continue;
            }
            self.file.expires = expires.into_iter().chain(self.file.expires).min();
            let result = self.add_lease(addr, name);
            self.note(line, result);
        }
    }

    fn note(&mut self, (number, text): Line, result: Result<(), Reason>) {
        if let Err(reason) = result {
            self.file.report.note_skipped(number, text, reason);
            self.skipped_lines.extend((!self.is_mixed).then_some(number));
        }
    }

    fn read_line(&mut self, line: Line<'a>) -> Result<(), Reason> {
        let text = line.1.trim_start_matches('\u{feff}').trim();
        if text.starts_with("address,") {
            self.columns = text.split(',').collect();
            return Ok(());
        }
        if !self.columns.is_empty() && !text.is_empty() {
            return self.leases.read_kea((line.0, text), &self.columns).ok_or(UNREADABLE);
        }
        let text = text.split('#').next().unwrap_or_default();
        let words: Vec<_> = text.split_whitespace().collect();
        match words[..] {
            // An address with a zone means something only on the machine that has the file.
            [] | ["duid" | "vendorclass" | "agent-info", ..] => Ok(()),
            [addr, _, ..] if addr.contains('%') => Ok(()),
            _ if reservations::is_setting(text) => {
                let (mut names, addrs) = reservations::read(text)?;
                // dnsmasq answers a reservation's name bare even if it is written with the domain.
                let is_domain =
                    |text: &str| text.parse().ok().as_ref() == self.domain && self.domain.is_some();
                for name in &mut names {
                    *name =
                        name.split_once('.').filter(|it| is_domain(it.1)).map_or(*name, |it| it.0);
                }
                let results = addrs.into_iter().map(|addr| self.add_static(addr, &names));
                results.fold(Ok(()), Result::and)
            }
            [addr, ref names @ ..] if addr.contains(['.', ':']) && !names.is_empty() => {
                self.add_static(addr.parse().map_err(|_| UNREADABLE)?, names)
            }
            _ => self.leases.read_dnsmasq(line, &words).ok_or(UNREADABLE),
        }
    }

    fn add_static(&mut self, addr: IpAddr, names: &[&str]) -> Result<(), Reason> {
        self.is_mixed = true;
        let addr = addr.to_canonical();
        if !is_reachable(addr) {
            let is_domain = |name: &&str| name.contains('.') && !name.starts_with("localhost");
            self.file.null_lines += usize::from(addr.is_unspecified());
            self.file.loopback_lines +=
                usize::from(addr.is_loopback() && names.iter().any(is_domain));
            return Ok(());
        }
        let add = |name: &&str| {
            self.add(addr, &idna::domain_to_ascii(name).map_err(|_| BAD_NAME)?, false)
        };
        names.iter().map(add).fold(Ok(()), Result::and)
    }

    /// Only the first label is used, so a client cannot name itself into another domain.
    fn add_lease(&mut self, addr: IpAddr, name: &str) -> Result<(), Reason> {
        let label = name.split('.').next().unwrap_or_default().to_ascii_lowercase();
        if TRUSTED_NAMES.contains(&&*label) {
            return Err(TAKEN_NAME);
        }
        if self.domain.is_none() && may_be_top_level(&label) {
            return Err(TOP_LEVEL);
        }
        if is_reachable(addr) { self.add(addr, &label, true) } else { Ok(()) }
    }

    fn add(&mut self, addr: IpAddr, text: &str, is_lease: bool) -> Result<(), Reason> {
        Key::of_text(text.strip_suffix('.').unwrap_or(text)).ok_or(BAD_NAME)?;
        if text.trim_end_matches('.').rsplit('.').next() == Some("localhost") {
            return Ok(());
        }
        let suffix = self.domain.filter(|_| !text.contains('.'));
        let name: Name = match suffix {
            Some(domain) => format!("{text}.{domain}").parse(),
            None => text.parse(),
        }
        .map_err(|_| BAD_NAME)?;
        if self.file.hosts.len() >= MAX_HOSTS {
            return Err(TOO_MANY);
        }
        let is_local = self.is_domain_private && name.lineage().nth(1).as_ref() == self.domain;
        let is_first = self.named.insert(addr);
        let has_bare_form = suffix.is_some() && !(is_lease && may_be_top_level(text));
        self.file.hosts.push(Host { name, addr, is_lease, is_first, is_local, has_bare_form });
        Ok(())
    }
}

/// International country codes, such as `xn--p1ai`, are as free to have an address as the others.
fn may_be_top_level(label: &str) -> bool {
    label.len() == 2 || OLD_TOP_LEVEL.contains(&label) || label.starts_with("xn--")
}
