//! Reading the next version of a lease file by the lines that have changed.
//!
//! A DHCP server writes its whole file for each lease. But what a lease gives depends only on the lines
//! with the same address or name, so only those are parsed again, by the same code as a whole file.

use std::hash::BuildHasher;
use std::net::IpAddr;

use foldhash::quality::RandomState;
use foldhash::{HashMap, HashSet};

use super::{HostsFile, Line, MAX_HOSTS, Reader};
use crate::dns::Name;

/// A search for related lines that takes more passes than this gives way to reading the whole file.
const MAX_PASSES: usize = 8;

/// What a line of dnsmasq's or Kea's file is about.
#[derive(Clone, Copy)]
pub(super) struct Subject {
    pub addr: IpAddr,
    /// A fingerprint of the client's name, if it has one.
    pub name: Option<u64>,
    pub expires: Option<u64>,
}

#[derive(Clone, Copy)]
struct Known {
    print: u64,
    /// `None` if the line is no lease.
    subject: Option<Subject>,
    is_skipped: bool,
}

/// A file, as it was last read.
#[derive(Default)]
pub struct FollowedHosts {
    pub file: HostsFile,
    /// Empty unless the file has only leases, each on a line.
    lines: Vec<Known>,
    read_at: u64,
    hasher: RandomState,
}

impl FollowedHosts {
    /// The result is that of [`super::parse_hosts`], apart from the order of the hosts and perhaps an
    /// earlier `expires`. Returns the number of lines that it has parsed for that.
    pub fn read(&mut self, text: &str, domain: Option<&Name>, now: u64) -> usize {
        let lines = Vec::from_iter((1..).zip(text.lines()));
        let parsed = self.read_changes(&lines, domain, now).unwrap_or_else(|| {
            (self.file, self.lines) = Default::default();
            let reader = Reader::of_text(text, domain, now);
            if !reader.is_mixed {
                self.lines = lines.iter().map(|line| self.new_line(line.1)).collect();
                note(&mut self.lines, &reader);
            }
            self.file = reader.file;
            lines.len()
        });
        self.read_at = now;
        parsed
    }

    fn new_line(&self, text: &str) -> Known {
        Known { print: self.hasher.hash_one(text), subject: None, is_skipped: false }
    }

    /// Returns `None`, having changed nothing, if the whole file has to be read.
    fn read_changes(&mut self, lines: &[Line], domain: Option<&Name>, now: u64) -> Option<usize> {
        if self.lines.is_empty() || now < self.read_at || self.file.hosts.len() >= MAX_HOSTS {
            return None;
        }
        let mut known = Vec::from_iter(lines.iter().map(|line| self.new_line(line.1)));
        let (removed, added) = align(&self.lines, &mut known);
        // Lines that are no lease always go along, since Kea's header says how to read the rest.
        let read = |known: &[Known], is_wanted: &dyn Fn(&Subject) -> bool| {
            let wanted =
                lines.iter().zip(known).filter(|(_, it)| it.subject.as_ref().is_none_or(is_wanted));
            let wanted = Vec::from_iter(wanted.map(|(line, _)| *line));
            Reader::of_some_lines(&wanted, domain, now).map(|reader| (reader, wanted.len()))
        };
        let (reader, first_count) = read(&known, &|_| false)?;
        reader.leases.subjects.iter().for_each(|(line, it)| known[line - 1].subject = Some(*it));

        let has_expired = |it: &Known| {
            it.subject.and_then(|it| it.expires).is_some_and(|at| self.read_at < at && at <= now)
        };
        // The report is made afresh, since it has line numbers.
        let again =
            known.iter().filter(|it| it.subject.is_some() && (it.is_skipped || has_expired(it)));
        let changed = removed.iter().chain(added.iter().map(|place| &known[*place])).chain(again);
        let addrs = related(&known, changed.map(|it| it.subject).collect::<Option<_>>()?)?;
        let (reader, count) = read(&known, &|it| addrs.contains(&it.addr))?;
        if self.file.hosts.len() + reader.file.hosts.len() >= MAX_HOSTS {
            return None;
        }
        known.iter_mut().for_each(|it| it.is_skipped = false);
        note(&mut known, &reader);
        let mut hosts = std::mem::take(&mut self.file.hosts);
        hosts.retain(|host| !addrs.contains(&host.addr));
        let mut holders = std::mem::take(&mut self.file.holders);
        holders.retain(|(addr, ..)| !addrs.contains(addr));
        self.file = reader.file;
        self.file.holders.append(&mut holders);
        hosts.append(&mut self.file.hosts);
        self.file.hosts = hosts;
        self.file.expires =
            known.iter().filter_map(|it| it.subject?.expires).filter(|at| *at > now).min();
        self.lines = known;
        Some(first_count + count)
    }
}

fn note(known: &mut [Known], reader: &Reader) {
    reader.leases.subjects.iter().for_each(|(line, it)| known[line - 1].subject = Some(*it));
    reader.skipped_lines.iter().for_each(|line| known[line - 1].is_skipped = true);
}

/// Copies what is known of the `old` lines that stay in their order to the `new` ones. Returns the other
/// old lines, and the places of the other new ones.
fn align(old: &[Known], new: &mut [Known]) -> (Vec<Known>, Vec<usize>) {
    let is_same = |(old, new): &(&Known, &Known)| old.print == new.print;
    let head = old.iter().zip(&*new).take_while(is_same).count();
    let tail = old[head..].iter().rev().zip(new[head..].iter().rev()).take_while(is_same).count();
    let (old_end, new_end) = (old.len() - tail, new.len() - tail);
    new[..head].copy_from_slice(&old[..head]);
    new[new_end..].copy_from_slice(&old[old_end..]);
    let places: HashMap<_, _> = (head..old_end).map(|place| (old[place].print, place)).collect();
    let (mut removed, mut added, mut next) = (Vec::new(), Vec::new(), head);
    for (place, line) in new.iter_mut().enumerate().take(new_end).skip(head) {
        match places.get(&line.print).filter(|found| **found >= next) {
            Some(&found) => {
                removed.extend(&old[next..found]);
                (*line, next) = (old[found], found + 1);
            }
            None => added.push(place),
        }
    }
    removed.extend(&old[next..old_end]);
    (removed, added)
}

/// The addresses of `changed`, and of all leases that are linked to those by addresses and names.
fn related(known: &[Known], changed: Vec<Subject>) -> Option<HashSet<IpAddr>> {
    let mut addrs = HashSet::from_iter(changed.iter().map(|it| it.addr));
    let mut names = HashSet::from_iter(changed.iter().filter_map(|it| it.name));
    for _ in 0..MAX_PASSES {
        let before = addrs.len() + names.len();
        for it in known.iter().filter_map(|it| it.subject.as_ref()) {
            if addrs.contains(&it.addr) || it.name.is_some_and(|name| names.contains(&name)) {
                addrs.insert(it.addr);
                names.extend(it.name);
            }
        }
        if addrs.len() + names.len() == before {
            return Some(addrs);
        }
    }
    None
}
