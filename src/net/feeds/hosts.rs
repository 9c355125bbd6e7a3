//! Follows this node's hosts and lease files.

use std::io::ErrorKind;
use std::net::IpAddr;
use std::path::{Path, PathBuf};

use tracing::warn;

use super::watch::Watch;
use crate::core::policy::{FollowedHosts, Host, HostsFile, NodeHosts, parse_hosts};
use crate::dns::Name;
use crate::net::text_file::read_text;
use crate::util::error::{Error, Result};
use crate::util::mac::Mac;

const MAX_FILE: u64 = 64 << 20;

struct Followed {
    path: PathBuf,
    watch: Watch,
    /// `None` until it has been read.
    read: Option<FollowedHosts>,
    fault: Option<String>,
}

#[derive(Default)]
pub struct HostsFiles {
    files: Vec<Followed>,
    pub domain: Option<Name>,
}

/// Kea's cleanup moves the current leases to the first two of these files, or to the third for a
/// moment, and starts its own file afresh. They are in the order in which they were written.
fn earlier_lease_files(path: &Path) -> [PathBuf; 3] {
    ["2", "1", "completed"].map(|suffix| path.with_added_extension(suffix))
}

fn is_missing(error: &Error) -> bool {
    matches!(error, Error::File { source, .. } if source.kind() == ErrorKind::NotFound)
}

/// Reads a file as `serve` would. `now` is in seconds since 1970.
pub fn check_hosts_file(path: &Path, domain: Option<&Name>, now: u64) -> Result<HostsFile> {
    Ok(parse_hosts(&read_with_earlier(path)?, domain, now))
}

fn read_with_earlier(path: &Path) -> Result<String> {
    let mut text = read_text(path, MAX_FILE)?;
    let is_kea = |text: &str| text.starts_with("address,");
    if is_kea(&text) {
        let earlier = earlier_lease_files(path).map(|path| read_text(&path, MAX_FILE));
        let earlier = earlier.into_iter().filter(|read| !read.as_ref().is_err_and(is_missing));
        let mut texts = earlier.collect::<Result<Vec<_>>>()?;
        texts.retain(|text| is_kea(text));
        texts.push(text);
        text = texts.join("\n");
    }
    Ok(text)
}

impl Followed {
    fn file(&self) -> Option<&HostsFile> {
        self.read.as_ref().map(|read| &read.file)
    }

    fn read(&mut self, domain: Option<&Name>, now: u64) {
        let was_empty = self.file().is_some_and(|file| file.hosts.is_empty());
        let was_empty = self.fault.take().is_none() && was_empty;
        match read_with_earlier(&self.path) {
            Ok(text) => {
                let reasons = |file: &HostsFile| {
                    Vec::from_iter(file.report.skipped.iter().map(|it| it.reason.clone()))
                };
                let before = self.file().map(reasons).unwrap_or_default();
                let read = self.read.get_or_insert_default();
                read.read(&text, domain, now);
                let (path, file) = (self.path.display(), &read.file);
                if before != reasons(file) {
                    file.report.describe_skipped().for_each(|line| warn!("{path}: {line}"));
                }
                // A lease file may be empty for a while, so that alone is logged and is no fault.
                match file.complaint().map(|complaint| format!("{path}: {complaint}")) {
                    Some(complaint) if file.is_mistaken() => self.fault = Some(complaint),
                    Some(complaint) if !was_empty => warn!("{complaint}"),
                    _ => {}
                }
            }
            Err(error) => {
                let is_gone = is_missing(&error);
                self.fault = Some(format!(
                    "{error}{}",
                    if is_gone { "" } else { "; its names stay as they were" }
                ));
                match &mut self.read {
                    _ if is_gone => self.read = Some(FollowedHosts::default()),
                    Some(read) => read.file.expires = None,
                    None => {}
                }
            }
        }
    }
}

impl HostsFiles {
    pub fn new(paths: &[PathBuf], domain: Option<Name>) -> Self {
        let follow = |path: &PathBuf| {
            let watched = earlier_lease_files(path).into_iter().chain([path.clone()]).collect();
            Followed { path: path.clone(), watch: Watch::new(watched), read: None, fault: None }
        };
        Self { files: paths.iter().map(follow).collect(), domain }
    }

    pub fn paths(&self) -> Vec<String> {
        self.files.iter().map(|file| file.path.display().to_string()).collect()
    }

    /// Whether the node has anything to tell the ring. A domain by itself keeps its names at home.
    pub fn are_in_use(&self) -> bool {
        !self.files.is_empty() || self.domain.is_some()
    }

    pub fn faults(&self) -> impl Iterator<Item = String> {
        self.files.iter().filter_map(|file| file.fault.clone())
    }

    /// Reads each file that has changed or in which a lease has expired, and returns whether any has.
    pub fn poll(&mut self, now: u64) -> bool {
        let mut has_changed = false;
        for followed in &mut self.files {
            let expires = followed.file().and_then(|file| file.expires);
            if followed.watch.should_read() || expires.is_some_and(|expires| expires <= now) {
                followed.read(self.domain.as_ref(), now);
                has_changed = true;
            }
        }
        has_changed
    }

    pub fn lease_holders(&self) -> impl Iterator<Item = (IpAddr, Mac, Option<u64>)> {
        self.files.iter().filter_map(Followed::file).flat_map(|file| file.holders.iter().copied())
    }

    /// The hosts of all files. While a file has yet to be readable, the hosts that the ring has `held` for
    /// this node stand in for it.
    pub fn hosts<'a>(&'a self, held: Option<&'a NodeHosts>) -> impl Iterator<Item = &'a Host> {
        let held = held.filter(|_| self.files.iter().any(|it| it.read.is_none()));
        let read = self.files.iter().filter_map(Followed::file).flat_map(|file| &file.hosts);
        read.chain(held.into_iter().flat_map(NodeHosts::hosts))
    }
}
