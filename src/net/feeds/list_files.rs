//! Follows a list file that this node's settings name.

use std::path::{Path, PathBuf};
use std::time::UNIX_EPOCH;

use tracing::{info, warn};

use super::body::Body;
use super::lists::Scrutiny;
use super::watch::Watch;
use super::{Feeds, Source};
use crate::core::policy::{
    Definition, Freshness, ListHead, Location, MAX_LIST_BYTES, Parsed, Report, list_name,
    parse_list,
};
use crate::core::zones::Content;
use crate::net::background;
use crate::net::text_file::read_unicode;
use crate::util::error::{Error, Result};
use crate::util::values::format_count;

pub(super) struct ListFile {
    name: String,
    path: PathBuf,
    location: Location,
    watch: Watch,
    pub fault: Option<String>,
}

fn freshness(path: &Path) -> Freshness {
    let stamp = || {
        let facts = path.metadata().ok()?;
        let modified = facts.modified().ok()?.duration_since(UNIX_EPOCH).unwrap_or_default();
        Some((modified.as_nanos() as u64, facts.len()))
    };
    Freshness { file: stamp(), ..Freshness::default() }
}

fn read(path: &Path) -> Result<Parsed> {
    parse_list(read_unicode(path, MAX_LIST_BYTES as u64)?).map_err(|it| Error::content(path, it))
}

/// Reads a list as `serve` would. It comes with a warning if it seems to be an allowlist.
pub fn check_list_file(path: &Path) -> Result<(Report, Option<String>)> {
    let (parsed, file) = (read(path)?, ListFile::new(path));
    let doubt = parsed.doubt_kind(&file.name, &file.location);
    Ok((parsed.report, doubt))
}

impl ListFile {
    pub fn new(path: &Path) -> Self {
        let source = Source::File(path.into());
        Self {
            name: source.list_name(),
            path: path.into(),
            location: source.location(),
            watch: Watch::new(vec![path.into()]),
            fault: None,
        }
    }

    fn log(&self, report: &Report, doubt: Option<String>) {
        info!(
            "loaded the list {} from {}, with {}",
            self.name,
            self.location,
            format_count(report.rules(), "rule")
        );
        report.describe_skipped().for_each(|line| info!("{}: {line}", self.location));
        doubt.iter().for_each(|doubt| warn!("{doubt}"));
    }

    /// At the start, reads a file that the node has no version of, so that it blocks from the first
    /// query on. Only such a file can stop the start.
    pub fn first_document(&self, feeds: &Feeds, unix_micros: u64) -> Result<Option<Content>> {
        if feeds.shared.policy().contents.contains_key(&self.name) {
            return Ok(None);
        }
        let freshness = freshness(&self.path);
        let parsed = read(&self.path)?;
        self.log(&parsed.report, parsed.doubt_kind(&self.name, &self.location));
        let head = ListHead {
            name: self.name.clone(),
            location: self.location.clone(),
            read_by: feeds.me.id,
            read_at: unix_micros / 1_000_000,
            freshness,
            report: parsed.report.clone(),
        };
        let serial = feeds.next_serial(&list_name(&self.name), unix_micros);
        Ok(Some(parsed.document(head, serial, None)))
    }

    /// Whether the ring should get this file. If several nodes have a file at this path, the one that
    /// was modified last counts.
    fn is_news(&self, feeds: &Feeds, ours: &Freshness) -> bool {
        let policy = feeds.shared.policy();
        let Some(held) = policy.contents.get(&self.name) else { return true };
        let theirs = &held.head.freshness;
        ours.file.is_none()
            || if held.head.read_by == feeds.me.id {
                ours != theirs || held.is_outdated
            } else {
                ours.file > theirs.file
            }
    }

    pub async fn follow(&mut self, feeds: &Feeds) {
        let is_lost =
            self.fault.is_none() && !feeds.shared.policy().contents.contains_key(&self.name);
        if !self.watch.should_read() && !is_lost {
            return;
        }
        let freshness = freshness(&self.path);
        self.fault = None;
        if self.is_news(feeds, &freshness) {
            let kept = |cause| format!("{cause}; the list {} stays as it was", self.name);
            self.fault = self.publish(feeds, freshness).await.err().map(kept);
        }
    }

    async fn publish(&self, feeds: &Feeds, freshness: Freshness) -> Result<()> {
        let _turn = feeds.publishing.lock().await;
        let path = self.path.clone();
        let bytes = background::run(move || read_unicode(&path, MAX_LIST_BYTES as u64)).await?;
        let body = Body { bytes, freshness, may_be_cut: false };
        let list = Definition::new(self.name.clone(), self.location.clone());
        match feeds.publish_list(&list, body, Scrutiny::File).await {
            Ok(published) => self.log(&published.report, published.doubt),
            Err(it) if it.rcode == crate::dns::Rcode::REFUSED => {
                return Err(Error::content(&self.path, it.cause));
            }
            // This node has it, and the others will catch up.
            Err(_) => {}
        }
        Ok(())
    }
}
