//! What `blocklist add`, `remove` and `refresh`, and `hosts forget`, do on the node that gets them.

use std::time::Duration;

use futures_util::future::join_all;

use super::body::Body;
use super::lists::{Published, Scrutiny, confirmed};
use super::source::{long_name, short_name};
use super::{Feeds, refused};
use crate::core::policy::{
    Blocklist, Claims, Definition, Download, Entry, Freshness, Location, Policy, Report,
    claims_name, hosts_name, list_name,
};
use crate::core::wire::EditReport;
use crate::core::wire::EditResult;
use crate::core::zones::{Edit, Rejection};
use crate::dns::Rcode;

const MAX_LISTS: usize = 200;

pub struct NewList {
    pub name: Option<String>,
    pub location: Location,
    /// The content of a file.
    pub bytes: Vec<u8>,
    /// `None` keeps the groups of the list that it replaces, and likewise for the next two.
    pub groups: Option<Vec<String>>,
    pub interval: Option<Duration>,
    pub is_allowlist: Option<bool>,
}

pub struct AddedList {
    pub list: Definition,
    pub replaced: Option<Definition>,
    pub report: Report,
    pub doubt: Option<String>,
    pub outcome: EditReport,
}

pub struct Refreshed {
    pub name: String,
    /// Whether the list has changed.
    pub result: Result<bool, Rejection>,
}

fn no_such_list(name: &str) -> Rejection {
    Rejection::new(
        Rcode::NOTAUTH,
        format!("there is no list {name}; `beehive blocklist list` shows their names"),
    )
}

/// The name of the list that has this source already, or else a name that is free. While a node is
/// cut off, it may be giving the same short name to another list, so the source then decides the name.
fn choose_name(policy: &Policy, location: &Location, is_ring_whole: bool) -> String {
    let is_same = |list: &&Blocklist| list.location.is_like(location) && list.named_by.is_empty();
    if let Some(list) = policy.lists.iter().find(is_same) {
        return list.name.clone();
    }
    let stem = if is_ring_whole { short_name(location) } else { long_name(location) };
    let numbered = (2..).map(|number| format!("{stem}-{number}"));
    let mut names = std::iter::once(stem.clone()).chain(numbered);
    names.find(|name| policy.list(name).is_none()).unwrap_or_default()
}

impl Feeds {
    /// Adds a list, or replaces the one that has its name. The content goes first, so the list is in
    /// force on each node from the moment at which that node learns of it.
    pub async fn add(&self, list: NewList) -> Result<AddedList, Rejection> {
        let NewList { name, location, bytes, groups, interval, is_allowlist } = list;
        let in_source = |it: Rejection| match it.rcode {
            Rcode::REFUSED => refused(format!("cannot use {location}: {}", it.cause)),
            _ => it,
        };
        let _place = self.downloads.acquire().await;
        let downloaded = match &location {
            Location::Url(url) => self.download_from(url, &Freshness::default()).await,
            Location::File(_) => Ok(None),
        };
        let from_file = || Body { bytes, freshness: Freshness::default(), may_be_cut: false };
        let body = downloaded.map_err(|it| in_source(refused(it.cause)))?.unwrap_or_else(from_file);

        let _turn = self.publishing.lock().await;
        let is_ring_whole = self.view().await?.is_whole;
        let policy = self.shared.policy();
        let name = name.unwrap_or_else(|| choose_name(&policy, &location, is_ring_whole));
        let before = policy.list(&name);
        if let Some(node) = before.and_then(|list| list.named_by.first()) {
            return Err(refused(format!(
                "the list {name} is in the settings of {node}; choose another --name"
            )));
        }
        if before.is_none() && policy.lists.len() >= MAX_LISTS {
            return Err(refused(format!("the ring has {MAX_LISTS} lists, which is the limit")));
        }
        let replaced = before.map(Blocklist::definition);
        let kept = replaced.clone().unwrap_or_else(|| Definition::new(name, location.clone()));
        let definition = Definition {
            groups: groups.unwrap_or(kept.groups),
            interval: interval.unwrap_or(kept.interval),
            is_allowlist: is_allowlist.unwrap_or(kept.is_allowlist),
            location: location.clone(),
            name: kept.name,
        };
        drop(policy);
        let name = &definition.name;
        let published = self.publish_list(&definition, body, Scrutiny::Added).await;
        let Published { report, doubt, outcome: of_content } = published.map_err(in_source)?;
        // Content that a silent node has not confirmed will still reach it, so the rest must follow.
        if matches!(location, Location::Url(_)) {
            _ = self.note_download(name, None).await;
        }
        let outcome = self.edit(Entry::List(definition.clone()).put()).await?;
        of_content.map(confirmed).transpose()?;
        Ok(AddedList { list: definition, replaced, report, doubt, outcome: confirmed(outcome)? })
    }

    pub async fn remove(&self, name: &str) -> EditResult {
        let _turn = self.publishing.lock().await;
        let policy = self.shared.policy();
        let by_source = || policy.lists.iter().find(|list| list.location.to_string() == name);
        let list = policy.list(name).or_else(by_source).ok_or_else(|| no_such_list(name))?;
        let name = &list.name;
        let view = self.view().await?;
        let mut claimants = list.named_by.iter();
        if let Some(node) =
            claimants.find(|it| it.id == self.me.id || view.contacts.contains(&it.id))
        {
            return Err(refused(format!(
                "the list {name} is in the settings of {node}; take it out there, and reload that node"
            )));
        }
        for claims in policy.claims.iter().filter(|claims| list.named_by.contains(&claims.node)) {
            let lists = claims.lists.iter().filter(|(claimed, _)| claimed != name).cloned();
            let rest = Claims { node: claims.node.clone(), lists: lists.collect() };
            let serial = self.next_serial(&claims_name(rest.node.id), view.unix_micros);
            confirmed(self.publish(rest.document(serial)).await?)?;
        }
        let outcome = confirmed(self.edit(Entry::List(list.definition()).delete()).await?)?;
        // A node that is cut off may be adding this list, and then its content has to stay.
        if view.is_whole {
            self.discard(name).await;
        }
        Ok(EditReport { changed: 1, ..outcome })
    }

    /// Deletes what is left of a list that has been removed. This is repeated later if it fails.
    pub(super) async fn discard(&self, list: &str) {
        _ = self.edit(Edit::DeleteZone(list_name(list))).await;
        _ = self.edit(Entry::Download(Download::new(list)).delete()).await;
    }

    /// Downloads the named list now, or all lists that have a URL.
    pub async fn refresh(&self, name: Option<&str>) -> Result<Vec<Refreshed>, Rejection> {
        let policy = self.shared.policy();
        let chosen = match name {
            Some(name) => vec![policy.list(name).ok_or_else(|| no_such_list(name))?.definition()],
            None => policy.lists.iter().map(Blocklist::definition).collect(),
        };
        drop(policy);
        let refresh = async |list: &Definition| {
            if name.is_none() && matches!(list.location, Location::File(_)) {
                return None;
            }
            Some(Refreshed { name: list.name.clone(), result: self.refresh_list(list).await })
        };
        Ok(join_all(chosen.iter().map(refresh)).await.into_iter().flatten().collect())
    }

    /// Drops the local names of a node that has gone for good. `node` is its name or the start of
    /// its id.
    pub async fn forget_hosts(&self, node: &str) -> EditResult {
        let policy = self.shared.policy();
        let mut nodes = policy.hosts.nodes.iter().map(|hosts| &hosts.head.node).filter(|it| {
            it.name == node || (node.len() >= 4 && it.id.to_string().starts_with(node))
        });
        let (Some(found), None) = (nodes.next(), nodes.next()) else {
            let cause = format!(
                "`{node}` must match exactly one node that has local names; `beehive hosts list` shows their ids"
            );
            return Err(Rejection::new(Rcode::NOTAUTH, cause));
        };
        if found.id == self.me.id || self.view().await?.contacts.contains(&found.id) {
            return Err(refused(format!(
                "{found} is still in the ring; if it runs, take --hosts out of its settings, and reload it"
            )));
        }
        self.edit(Edit::DeleteZone(hosts_name(found.id))).await
    }
}
