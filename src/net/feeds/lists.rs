//! Bringing one list up to date: downloading it, judging what has come, and publishing it.

use std::sync::Arc;

use tracing::{info, warn};

use super::body::Body;
use super::download::Failed;
use super::{Feeds, parse_url, refused};
use crate::core::policy::{
    Blocklist, Definition, Download, Entry, Freshness, ListContent, ListHead, Location, Reading,
    Report, list_name, parse_received,
};
use crate::core::wire::EditReport;
use crate::core::zones::Rejection;
use crate::dns::Rcode;
use crate::net::background;
use crate::util::values::format_count;

/// A download is refused if it has fewer than one in this many of the rules that the list had.
const SHRUNK: u64 = 10;

/// How much is asked of a list before it replaces the one in force.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Scrutiny {
    /// A file in the settings may be empty.
    File,
    /// A list that is being added must have a rule.
    Added,
    /// A later download must also not have lost most of its rules.
    Refreshed,
}

pub(super) struct Published {
    pub report: Report,
    /// A warning if the list seems to be an allowlist, and is used as a blocklist.
    pub doubt: Option<String>,
    /// `None` if the ring has this version already. It may not be confirmed.
    pub outcome: Option<EditReport>,
}

fn judge(
    report: &Report,
    may_be_cut: bool,
    scrutiny: Scrutiny,
    previous: Option<&ListContent>,
) -> Result<(), String> {
    let before = previous.filter(|_| scrutiny == Scrutiny::Refreshed);
    let before = before.map_or(0, |previous| previous.head.report.rules());
    let rules = report.rules();
    if rules == 0 && scrutiny != Scrutiny::File {
        let skipped: String = report.describe_skipped().map(|it| format!("; {it}")).collect();
        Err(format!("it has no rules{skipped}"))
    } else if rules.saturating_mul(SHRUNK) < before {
        Err(format!("it has shrunk from {before} rules to {rules}; if that is right, add it again"))
    } else if may_be_cut && rules < before {
        Err("it seems to be cut short: it has lost rules, and ends in the middle of a line".into())
    } else {
        Ok(())
    }
}

/// Turns a write that is not confirmed into an error.
pub(super) fn confirmed(report: EditReport) -> Result<EditReport, Rejection> {
    if report.is_confirmed() {
        return Ok(report);
    }
    Err(Rejection::new(Rcode::SERVFAIL, report.complaint()))
}

impl Feeds {
    /// The caller holds `publishing`. A list that is refused gets the code REFUSED.
    pub(super) async fn publish_list(
        &self,
        Definition { name, location, is_allowlist, .. }: &Definition,
        Body { bytes, freshness, may_be_cut }: Body,
        scrutiny: Scrutiny,
    ) -> Result<Published, Rejection> {
        let reading = Reading { may_be_cut, is_allowlist: *is_allowlist };
        let parsed =
            background::run(move || parse_received(bytes, reading)).await.map_err(refused)?;
        let doubt = parsed.doubt_kind(name, location);
        let previous = self.shared.policy().contents.get(name).cloned();
        judge(&parsed.report, may_be_cut, scrutiny, previous.as_deref()).map_err(refused)?;

        let view = self.view().await?;
        let report = parsed.report.clone();
        let head = ListHead {
            name: name.clone(),
            location: location.clone(),
            read_by: self.me.id,
            read_at: view.seconds(),
            freshness,
            report: report.clone(),
        };
        let serial = self.next_serial(&list_name(name), view.unix_micros);
        let build = move || {
            let is_same = |it: &Arc<ListContent>| it.is_same(&head, &parsed);
            let is_new = scrutiny == Scrutiny::Added || !previous.as_ref().is_some_and(is_same);
            is_new.then(|| parsed.document(head, serial, previous.as_deref()))
        };
        let outcome = match background::run(build).await {
            Some(document) => Some(self.publish(document).await?),
            None => None,
        };
        Ok(Published { report, doubt, outcome })
    }

    pub(super) async fn download_from(
        &self,
        url: &str,
        freshness: &Freshness,
    ) -> Result<Option<Body>, Failed> {
        let upstreams = self.view().await.map_err(|it| it.cause)?.upstreams;
        self.download(&parse_url(url)?, freshness, &upstreams).await
    }

    /// Downloads a list again, records how that went, and returns whether it has changed.
    pub(super) async fn refresh_list(&self, list: &Definition) -> Result<bool, Rejection> {
        let Definition { name, location, .. } = list;
        let Location::Url(url) = location else {
            return Err(refused("it comes from a file; add the file again"));
        };
        let is_same =
            |it: &Blocklist| it.location == *location && it.is_allowlist == list.is_allowlist;
        let _place = self.downloads.acquire().await;
        let held = self.shared.policy().list(name).and_then(|list| list.content.clone());
        let held = held.filter(|it| it.head.location == *location && !it.is_outdated);
        let freshness = held.map(|content| content.head.freshness.clone());
        let is_first = freshness.is_none();
        let downloaded = self.download_from(url, &freshness.unwrap_or_default()).await;

        let _turn = self.publishing.lock().await;
        if !self.shared.policy().list(name).is_some_and(is_same) {
            return Ok(false);
        }
        let retry_after = downloaded.as_ref().err().and_then(|failed| failed.retry_after);
        let result = match downloaded {
            Ok(Some(body)) => self.publish_list(list, body, Scrutiny::Refreshed).await.map(Some),
            Ok(None) => Ok(None),
            Err(failed) => Err(refused(failed.cause)),
        };
        match &result {
            Ok(Some(Published { report, doubt, outcome: Some(_) })) => {
                info!("downloaded the list {name}, with {}", format_count(report.rules(), "rule"));
                doubt.iter().filter(|_| is_first).for_each(|doubt| warn!("{doubt}"));
            }
            Ok(_) => {}
            Err(error) => warn!("cannot refresh the list {name} from {location}: {}", error.cause),
        }
        let failed =
            result.as_ref().err().map(|it| Failed { cause: it.cause.clone(), retry_after });
        self.note_download(name, failed).await?;
        Ok(result?.and_then(|it| it.outcome).map(confirmed).transpose()?.is_some())
    }

    pub(super) async fn note_download(
        &self,
        list: &str,
        failed: Option<Failed>,
    ) -> Result<(), Rejection> {
        let now = self.view().await?.seconds();
        let before = self.shared.policy().downloads.get(list).cloned();
        let before = before.unwrap_or_else(|| Download::new(list));
        let download = match failed {
            None => Download { checked: Some(now), ..Download::new(list) },
            Some(Failed { cause, retry_after: None }) if before.error.as_ref() == Some(&cause) => {
                return Ok(());
            }
            Some(Failed { cause, retry_after }) => {
                // A second is added because `now` has been rounded down.
                let retry_at = retry_after.map(|pause| now + 1 + pause.as_secs());
                Download { error: Some(cause), retry_at, ..before }
            }
        };
        self.edit(Entry::Download(download).put()).await.map(drop)
    }
}
