//! The leases in one file, and the formats that have a line for each.

use std::collections::BTreeMap;
use std::net::IpAddr;

use foldhash::HashSet;

use super::Line;
use super::follow::Subject;
use crate::core::zones::fingerprint;

#[derive(Clone, Copy, Default)]
pub struct Lease<'a> {
    pub line: Line<'a>,
    pub name: &'a str,
    /// `None` if it never expires.
    pub expires: Option<u64>,
    /// When it was granted or last renewed, if the file says.
    pub renewed: Option<u64>,
    /// These two are empty if they are not known.
    pub hardware: &'a str,
    pub client_id: &'a str,
}

/// Kea and dhcpd append to their files, so the last word on an address counts.
#[derive(Default)]
pub struct Leases<'a> {
    by_addr: BTreeMap<IpAddr, Lease<'a>>,
    /// For each line of dnsmasq's or Kea's file, its number and what it is about.
    pub(super) subjects: Vec<(usize, Subject)>,
}

pub fn is_unnamed(name: &str) -> bool {
    matches!(name, "" | "*" | "-")
}

fn first_label(name: &str) -> String {
    name.split('.').next().unwrap_or_default().to_ascii_lowercase()
}

impl<'a> Leases<'a> {
    /// `None` says that the address is free.
    pub fn set(&mut self, addr: IpAddr, lease: Option<Lease<'a>>) {
        match lease {
            Some(lease) => self.by_addr.insert(addr, lease),
            None => self.by_addr.remove(&addr),
        };
    }

    fn set_from_line(&mut self, addr: IpAddr, lease: Lease<'a>, is_held: bool) {
        let name = Some(first_label(lease.name)).filter(|label| !is_unnamed(label));
        let name = name.map(|label| fingerprint(label.as_bytes()));
        self.subjects.push((lease.line.0, Subject { addr, name, expires: lease.expires }));
        self.set(addr, is_held.then_some(lease));
    }

    /// The leases in order of their addresses, less each IPv4 lease whose machine has a newer one.
    ///
    /// Machines can share a hardware address behind a wireless bridge, and a client id if they are
    /// clones. So two leases are one machine's only if they have the same name too.
    pub fn take_current(&mut self) -> BTreeMap<IpAddr, Lease<'a>> {
        let of_v4 = self.by_addr.iter().filter(|(addr, _)| addr.is_ipv4());
        let mut newest_last = Vec::from_iter(of_v4.map(|(addr, lease)| (*addr, *lease)));
        newest_last
            .sort_by_key(|(_, it)| (it.renewed.or(it.expires).unwrap_or(u64::MAX), it.line.0));
        let mut machines = HashSet::default();
        for (addr, Lease { name, hardware, client_id, .. }) in newest_last.into_iter().rev() {
            let name = first_label(name);
            let marks = [("hardware", hardware), ("id", client_id)];
            let is_known = marks.map(|it| !it.1.is_empty() && !machines.insert((it, name.clone())));
            if is_known.contains(&true) {
                self.by_addr.remove(&addr);
            }
        }
        std::mem::take(&mut self.by_addr)
    }

    pub fn has(&self, addr: IpAddr) -> bool {
        self.by_addr.contains_key(&addr)
    }

    pub fn read_dnsmasq(&mut self, line: Line<'a>, words: &[&'a str]) -> Option<()> {
        let [expires, hardware, addr, name, ref rest @ ..] = *words else { return None };
        let expires = Some(expires.parse().ok()?).filter(|expires| *expires != 0);
        let client_id = rest.first().copied().filter(|id| *id != "*").unwrap_or_default();
        let lease = Lease { line, name, expires, renewed: None, hardware, client_id };
        self.set_from_line(addr.parse().ok()?, lease, true);
        Some(())
    }

    pub fn read_kea(&mut self, line: Line<'a>, columns: &[&str]) -> Option<()> {
        let cells: Vec<_> = line.1.split(',').collect();
        let cell = |name| cells.get(columns.iter().position(|it| *it == name)?).copied();
        let expires: u64 = cell("expire")?.parse().ok()?;
        let lifetime: u64 = cell("valid_lifetime")?.parse().ok()?;
        let lease = Lease {
            line,
            name: cell("hostname")?,
            expires: Some(expires),
            renewed: Some(expires.saturating_sub(lifetime)),
            hardware: cell("hwaddr").unwrap_or_default(),
            client_id: cell("client_id").unwrap_or_default(),
        };
        // State 4 is an address that its host has registered (RFC 9686). The others but 0 are declined,
        // reclaimed and released. Type 2 is a delegated prefix.
        let is_held = lifetime != 0
            && cell("state").is_none_or(|state| matches!(state, "0" | "4"))
            && cell("lease_type") != Some("2");
        self.set_from_line(cell("address")?.parse().ok()?, lease, is_held);
        Some(())
    }

    /// Its leases look like comments: `# INTERFACE CLIENT IAID NAME EXPIRY ID LENGTH ADDRESS/LENGTH…`.
    pub fn read_odhcpd(&mut self, line: Line<'a>) -> Option<()> {
        let words: Vec<_> = line.1.strip_prefix("# ")?.split_whitespace().collect();
        let [_, hardware, iaid, name, expires, id, length, ref prefixes @ ..] = words[..] else {
            return None;
        };
        let is_hex = |text: &str| text.bytes().all(|it| it.is_ascii_hexdigit() || it == b':');
        let are_ids = is_hex(hardware) && is_hex(id) && (iaid == "ipv4" || is_hex(iaid));
        length.parse::<u8>().ok().filter(|_| are_ids)?;
        let expires = if expires == "-1" { None } else { Some(expires.parse().ok()?) };
        let prefixes = prefixes.iter().map(|it| it.parse::<ipnet::IpNet>().ok());
        let prefixes = prefixes.collect::<Option<Vec<_>>>().filter(|all| !all.is_empty())?;
        for prefix in prefixes.iter().filter(|it| it.prefix_len() == it.max_prefix_len()) {
            self.set(
                prefix.addr(),
                Some(Lease { line, name, expires, hardware, ..Lease::default() }),
            );
        }
        Some(())
    }
}
