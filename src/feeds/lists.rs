//! Bringing one list up to date: downloading it, judging what has come, and publishing it.

use std::sync::Arc;

use tracing::{info, warn};

use super::download::Body;
use super::{Feeds, parse_url, refused};
use crate::background;
use crate::dns::Rcode;
use crate::policy::{
    Download, Entry, ListContent, ListHead, Location, Report, Validator, list_name, parse_received,
};
use crate::values::format_count;
use crate::wire::EditReport;
use crate::zones::Rejection;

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
        name: &str,
        location: &Location,
        Body { bytes, validator, may_be_cut }: Body,
        scrutiny: Scrutiny,
    ) -> Result<Published, Rejection> {
        let parsed =
            background::run(move || parse_received(bytes, may_be_cut)).await.map_err(refused)?;
        let previous = self.shared.policy().contents.get(name).cloned();
        judge(&parsed.report, may_be_cut, scrutiny, previous.as_deref()).map_err(refused)?;

        let view = self.view().await?;
        let report = parsed.report.clone();
        let head = ListHead {
            name: name.into(),
            location: location.clone(),
            read_by: self.me.id,
            read_at: view.seconds(),
            validator,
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
        Ok(Published { report, outcome })
    }

    pub(super) async fn download_from(
        &self,
        url: &str,
        validator: &Validator,
    ) -> Result<Option<Body>, Rejection> {
        let url = parse_url(url).map_err(refused)?;
        let upstreams = self.view().await?.upstreams;
        self.download(&url, validator, &upstreams).await.map_err(refused)
    }

    /// Downloads a list again, records how that went, and returns whether it has changed.
    pub(super) async fn refresh_list(&self, name: &str, url: &str) -> Result<bool, Rejection> {
        let location = Location::Url(url.into());
        let is_wanted =
            || self.shared.policy().list(name).is_some_and(|it| it.location == location);
        let _place = self.downloads.acquire().await;
        let held = self.shared.policy().contents.get(name).map(|content| content.head.clone());
        let validator = held.filter(|head| head.location == location).map(|head| head.validator);
        let downloaded = self.download_from(url, &validator.unwrap_or_default()).await;

        let _turn = self.publishing.lock().await;
        if !is_wanted() {
            return Ok(false);
        }
        let result = match downloaded {
            Ok(Some(body)) => {
                let published = self.publish_list(name, &location, body, Scrutiny::Refreshed).await;
                published.map(|Published { report, outcome }| Some((report, outcome?)))
            }
            other => other.map(|_| None),
        };
        match &result {
            Ok(Some((report, _))) => {
                info!("downloaded the list {name}, with {}", format_count(report.rules(), "rule"))
            }
            Ok(None) => {}
            Err(error) => warn!("cannot refresh the list {name} from {location}: {}", error.cause),
        }
        let error = result.as_ref().err().map(|error| error.cause.clone());
        self.note_download(name, error).await?;
        Ok(result?.map(|(_, outcome)| confirmed(outcome)).transpose()?.is_some())
    }

    pub(super) async fn note_download(
        &self,
        list: &str,
        error: Option<String>,
    ) -> Result<(), Rejection> {
        let before = self.shared.policy().downloads.get(list).cloned();
        let checked = match (&error, before) {
            (None, _) => Some(self.view().await?.seconds()),
            (Some(_), Some(before)) if before.error == error => return Ok(()),
            (Some(_), before) => before.and_then(|before| before.checked),
        };
        let entry = Entry::Download(Download { list: list.into(), checked, error });
        self.edit(entry.put()).await.map(drop)
    }
}
