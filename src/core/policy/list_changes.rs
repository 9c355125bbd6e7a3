//! The batches that add a list, bring it up to date and remove it, given the policy in force.
//!
//! Building a large list's document takes a while, so the daemon does this on a background thread.

use std::time::Duration;

use super::{Blocklist, Freshness, ListContent, ListHead, Parsed, Policy};
use crate::core::config::{
    Batch, Claims, ConfigError, Definition, Download, ListTerms, ListText, Location, Schedule,
};
use crate::core::ring::Id;
use crate::core::zones::{Document, fingerprint};

/// A download is refused if it has fewer than one in this many of the rules that the list had.
const SHRUNK: u64 = 10;
/// A server that asks for a longer pause gets this one.
pub const MAX_RETRY_AFTER: Duration = Duration::from_secs(7 * 86_400);

/// What `blocklist add` says.
#[derive(Clone)]
pub struct NewList {
    pub name: Option<String>,
    pub location: Location,
    /// `None` keeps what the list that it replaces was.
    pub is_allowlist: Option<bool>,
    pub options: ListOptions,
}

/// What can be changed about a list without reading it again. Each `None` keeps what the list has.
#[derive(Clone, Default)]
pub struct ListOptions {
    pub groups: Option<Vec<String>>,
    pub except_groups: Option<Vec<String>>,
    pub during: Option<Option<Schedule>>,
    pub is_disabled: Option<bool>,
    pub interval: Option<Duration>,
}

impl ListOptions {
    pub fn apply_to(self, list: Definition) -> Definition {
        let terms = ListTerms {
            except_groups: self.except_groups.unwrap_or(list.terms.except_groups),
            during: self.during.unwrap_or(list.terms.during),
            is_disabled: self.is_disabled.unwrap_or(list.terms.is_disabled),
        };
        let (groups, interval) =
            (self.groups.unwrap_or(list.groups), self.interval.unwrap_or(list.interval));
        Definition { groups, interval, terms, ..list }
    }
}

/// A list's text, as a node has just read it.
pub struct Received {
    pub parsed: Parsed,
    pub freshness: Freshness,
    /// Its end may have been lost on the way.
    pub may_be_cut: bool,
    pub read_by: Id,
    /// In seconds since 1970.
    pub read_at: u64,
}

#[derive(Debug)]
pub struct DownloadFault {
    pub cause: String,
    /// The pause that the server has asked for.
    pub retry_after: Option<Duration>,
}

impl From<String> for DownloadFault {
    fn from(cause: String) -> Self {
        Self { cause, retry_after: None }
    }
}

impl NewList {
    pub fn new(location: Location) -> Self {
        Self { name: None, location, is_allowlist: None, options: ListOptions::default() }
    }

    pub fn unusable(&self, cause: String) -> ConfigError {
        ConfigError::conflict(format!("cannot use {}: {cause}", self.location))
    }
}

impl Received {
    fn head(&self, list: &Definition) -> ListHead {
        ListHead {
            name: list.name.clone(),
            location: list.location.clone(),
            read_by: self.read_by,
            read_at: self.read_at,
            freshness: self.freshness.clone(),
            report: self.parsed.report.clone(),
        }
    }

    /// Fails if it should not replace a text that had `before` rules.
    fn judge(&self, before: u64) -> Result<(), String> {
        let report = &self.parsed.report;
        let rules = report.rules();
        if rules == 0 {
            let skipped: String = report.describe_skipped().map(|it| format!("; {it}")).collect();
            Err(format!("it has no rules{skipped}"))
        } else if rules.saturating_mul(SHRUNK) < before {
            Err(format!(
                "it has shrunk from {before} rules to {rules}; if that is right, add it again"
            ))
        } else if self.may_be_cut && rules < before {
            Err("it seems to be cut short: it has lost rules, and ends in the middle of a line"
                .into())
        } else {
            Ok(())
        }
    }
}

/// Two files with one path are different lists if their rules differ, whoever has read them.
fn identity(location: &Location, document: Option<&Document>) -> u64 {
    let document = document.filter(|_| matches!(location, Location::File(_)));
    let prints = document.into_iter().flat_map(Document::body_prints).flat_map(u64::to_be_bytes);
    fingerprint(&Vec::from_iter(location.text().bytes().chain(prints)))
}

fn no_such_list(name: &str) -> ConfigError {
    ConfigError::not_found(format!(
        "there is no list {name}; `beehive blocklist list` shows their names"
    ))
}

impl Policy {
    pub fn content(&self, list: &str) -> Option<&ListContent> {
        self.list(list)?.content.as_deref()
    }

    /// The list with this name, or else with this source.
    pub fn find_list(&self, name: &str) -> Result<&Blocklist, ConfigError> {
        let by_source = || self.lists.iter().find(|list| list.location.to_string() == name);
        self.list(name).or_else(by_source).ok_or_else(|| no_such_list(name))
    }

    /// The name of the list that has this source already, or else a name that is free.
    fn choose_name(&self, location: &Location) -> String {
        let is_same =
            |list: &&Blocklist| list.location.is_like(location) && list.named_by.is_empty();
        if let Some(list) = self.lists.iter().find(is_same) {
            return list.name.clone();
        }
        let stem = location.short_name();
        let numbered = (2..).map(|number| format!("{stem}-{number}"));
        let mut names = std::iter::once(stem.clone()).chain(numbered);
        names.find(|name| self.list(name).is_none()).unwrap_or_default()
    }

    /// The list as it will be, with whatever it keeps of the one that it replaces.
    pub fn define(&self, new: &NewList) -> Definition {
        let NewList { name, location, is_allowlist, options } = new.clone();
        let name = name.unwrap_or_else(|| self.choose_name(&location));
        let kept = self.list(&name).map(Blocklist::definition);
        let kept = kept.unwrap_or_else(|| Definition::new(name, location.clone()));
        options.apply_to(Definition {
            is_allowlist: is_allowlist.unwrap_or(kept.is_allowlist),
            location,
            ..kept
        })
    }

    /// Adds a list, or replaces the one that has its name.
    pub fn add_list(
        &self,
        batch: Batch,
        new: &NewList,
        received: &Received,
    ) -> Result<(Batch, Definition), ConfigError> {
        let mut list = self.define(new);
        received.judge(0).map_err(|cause| new.unusable(cause))?;
        if received.parsed.is_allowlist != list.is_allowlist {
            return Err(Definition::changed_meanwhile(&list.name));
        }
        let document = received.parsed.document(received.head(&list), self.content(&list.name));
        if self.list(&list.name).is_none() {
            list.identity = Some(identity(&list.location, Some(&document)));
        }
        let batch = match list.location {
            Location::File(_) => {
                batch.put_with(&list, Some(document.clone()))?.delete(Download::key_for(&list.name))
            }
            Location::Url(_) => {
                let checked = Some(received.read_at);
                batch.put(&list)?.put(&Download { checked, ..Download::of(&list) })?
            }
        };
        Ok((batch.put_with(&ListText::of(&list), Some(document))?, list))
    }

    /// Writes a list as a backup has it. A file's list without a `received` text keeps the one that it has, and
    /// a URL is left to be downloaded. Its groups need not exist.
    pub fn restore_list(
        &self,
        mut batch: Batch,
        list: &Definition,
        received: Option<&Received>,
    ) -> Result<Batch, ConfigError> {
        let (name, held) = (&list.name, self.content(&list.name));
        let new = received.map(|it| it.parsed.document(it.head(list), held));
        let first = || Some(identity(&list.location, new.as_ref()));
        let list = Definition {
            identity: self.list(name).map_or_else(first, |it| it.definition().identity),
            ..list.clone()
        };
        if let Location::Url(_) = list.location {
            return Ok(batch.put(&list)?.unchecked());
        }
        if new.is_some() {
            batch = batch
                .delete(Download::key_for(name))
                .put_with(&ListText::of(&list), new.clone())?;
        }
        Ok(batch.put_with(&list, new.or_else(|| Some(held?.document.clone())))?.unchecked())
    }

    /// Adds the text to `batch`, unless the ring has it already.
    pub fn with_text(
        &self,
        batch: Batch,
        list: &Definition,
        received: &Received,
    ) -> Result<Batch, ConfigError> {
        let (head, previous) = (received.head(list), self.content(&list.name));
        if previous.is_some_and(|previous| previous.is_same(&head, &received.parsed)) {
            return Ok(batch);
        }
        batch.put_with(&ListText::of(list), Some(received.parsed.document(head, previous)))
    }

    /// Records how a download at `now` went, and takes its text if that is sound. `Ok(None)` means that
    /// the server has said that the list is unchanged. Returns the batch, which may be empty, and either
    /// whether the list changes or why the download has failed.
    pub fn after_download(
        &self,
        list: &Definition,
        download: Result<Option<Received>, DownloadFault>,
        now: u64,
    ) -> Result<(Batch, Result<bool, String>), ConfigError> {
        let batch = Batch::unrecorded("a download");
        let before = self.content(&list.name).map_or(0, |content| content.head.report.rules());
        let judged = download
            .and_then(|text| Ok(text.map(|it| it.judge(before).map(|()| it)).transpose()?));
        let DownloadFault { cause, retry_after } = match judged {
            Ok(text) => {
                let batch = text
                    .into_iter()
                    .try_fold(batch, |batch, it| self.with_text(batch, list, &it))?;
                let has_changed = !batch.is_empty();
                let download = Download { checked: Some(now), ..Download::of(list) };
                return Ok((batch.put(&download)?, Ok(has_changed)));
            }
            Err(fault) => fault,
        };
        let held = self.list(&list.name).and_then(|list| list.download.as_ref());
        if retry_after.is_none() && held.is_some_and(|held| held.error.as_ref() == Some(&cause)) {
            return Ok((batch, Err(cause)));
        }
        let download = Download {
            checked: held.and_then(|held| held.checked),
            error: Some(cause.clone()),
            // A second is added because `now` has been rounded down.
            retry_at: retry_after.map(|pause| now + 1 + pause.min(MAX_RETRY_AFTER).as_secs()),
            ..Download::of(list)
        };
        Ok((batch.put(&download)?, Err(cause)))
    }

    /// A list in a node's settings can be removed only once that node has gone.
    pub fn remove_list(
        &self,
        mut batch: Batch,
        name: &str,
        is_in_ring: impl Fn(Id) -> bool,
    ) -> Result<Batch, ConfigError> {
        let Blocklist { name, named_by, .. } = self.find_list(name)?;
        if let Some(node) = named_by.iter().find(|node| is_in_ring(node.id)) {
            return Err(ConfigError::conflict(format!(
                "the list {name} is in the settings of {node}; take it out there, and reload that node"
            )));
        }
        for claims in self.claims.iter().filter(|claims| claims.names(name)) {
            let lists =
                claims.lists.iter().filter(|(claimed, _)| claimed != name).cloned().collect();
            batch = batch.put(&Claims { node: claims.node.clone(), lists })?;
        }
        Ok(Self::clear_remains(batch.delete(Definition::key_for(name)), name))
    }

    pub fn clear_remains(batch: Batch, list: &str) -> Batch {
        batch.delete(ListText::key_for(list)).delete(Download::key_for(list))
    }
}
