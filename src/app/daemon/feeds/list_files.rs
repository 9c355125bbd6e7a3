//! Follows a list file that this node's settings name.

use std::path::{Path, PathBuf};
use std::time::UNIX_EPOCH;

use tracing::{info, warn};

use super::Feeds;
use crate::core::config::{Batch, Definition};
use crate::core::policy::{Freshness, Policy, Received};
use crate::core::ring::Id;
use crate::net::feeds::{Source, Watch, read_list_file};
use crate::net::{background, clock};
use crate::util::error::{Error, Result};
use crate::util::values::format_count;

pub(super) struct ListFile {
    list: Definition,
    path: PathBuf,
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

/// The batch that gives the ring the file's rules. It is empty if the ring has them already.
fn read(list: &Definition, path: &Path, policy: &Policy, me: Id, now: u64) -> Result<Batch> {
    let (freshness, parsed) = (freshness(path), read_list_file(path)?);
    let Definition { name, location, .. } = list;
    let rules = format_count(parsed.report.rules(), "rule");
    info!("loaded the list {name} from {location}, with {rules}");
    parsed.report.describe_skipped().for_each(|line| info!("{location}: {line}"));
    parsed.doubt_kind(name, location).iter().for_each(|doubt| warn!("{doubt}"));
    let received = Received { parsed, freshness, may_be_cut: false, read_by: me, read_at: now };
    let batch = policy.with_text(Batch::automatic("--blocklist"), list, &received);
    batch.map_err(|error| Error::content(path, error.cause))
}

impl ListFile {
    pub fn new(path: &Path) -> Self {
        let location = Source::File(path.into()).location();
        let list = Definition::new(location.long_name(), location);
        Self { list, path: path.into(), watch: Watch::new(vec![path.into()]), fault: None }
    }

    /// At the start, reads a file that the node has no version of, so that it blocks from the first
    /// query on. Only such a file can stop the start.
    pub fn first_batch(&self, feeds: &Feeds, unix_seconds: u64) -> Result<Option<Batch>> {
        let policy = feeds.shared.policy();
        let read = || read(&self.list, &self.path, &policy, feeds.me.id, unix_seconds);
        policy.content(&self.list.name).is_none().then(read).transpose()
    }

    /// Whether the ring should get this file. If several nodes have a file at this path, the one that
    /// was modified last counts.
    fn is_news(&self, feeds: &Feeds) -> bool {
        let policy = feeds.shared.policy();
        let Some(held) = policy.content(&self.list.name) else { return true };
        let (ours, theirs) = (freshness(&self.path), &held.head.freshness);
        ours.file.is_none()
            || if held.head.read_by == feeds.me.id {
                ours != *theirs || held.is_outdated
            } else {
                ours.file > theirs.file
            }
    }

    fn is_lost(&self, policy: &Policy) -> bool {
        let list = policy.list(&self.list.name).filter(|it| it.location == self.list.location);
        self.fault.is_none()
            && list.is_some_and(|list| list.content.is_none() && !list.is_allowlist)
    }

    pub async fn follow(&mut self, feeds: &Feeds) {
        if !self.watch.should_read() && !self.is_lost(&feeds.shared.policy()) {
            return;
        }
        self.fault = None;
        if self.is_news(feeds) {
            let kept = |cause| format!("{cause}; the list {} stays as it was", self.list.name);
            self.fault = self.publish(feeds).await.err().map(kept);
        }
    }

    async fn publish(&self, feeds: &Feeds) -> Result<()> {
        let _turn = feeds.publishing.lock().await;
        let now = feeds.unix_seconds().await.unwrap_or_else(|_| clock::unix_micros() / 1_000_000);
        let (list, path, me) = (self.list.clone(), self.path.clone(), feeds.me.id);
        let policy = feeds.shared.policy();
        let batch = background::run(move || read(&list, &path, &policy, me, now)).await?;
        if !batch.is_empty() {
            // Even if that is not confirmed, this node has it, and the others will catch up.
            _ = feeds.node.apply(batch).await;
        }
        Ok(())
    }
}
