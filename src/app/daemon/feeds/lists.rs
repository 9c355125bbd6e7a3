//! Adding a list and downloading it again. The policy says what is written (`list_changes`).

use std::sync::Arc;

use tracing::{info, warn};

use super::Feeds;
use crate::app::admin::{AddedList, Request, confirmed};
use crate::core::config::{Batch, ConfigError, Definition, ErrorKind, Kind, Location, parse_url};
use crate::core::policy::{
    Blocklist, DownloadFault, Freshness, NewList, Policy, Reading, Received, parse_received,
};
use crate::net::feeds::{Body, Downloader};
use crate::net::{background, memory};
use crate::util::values::format_count;

/// An add is made again if the node turns out to have missed a change to that list.
const MAX_TRIES: usize = 3;

/// The name that a list has now. It loses its own if another list was given that at the same time.
fn current_name(policy: &Policy, list: &Definition) -> Option<String> {
    let is_ours = |it: &&Blocklist| it.definition().identity == list.identity;
    let moved = || policy.lists.iter().filter(is_ours).find(|it| it.location == list.location);
    policy.list(&list.name).filter(is_ours).or_else(moved).map(|it| it.name.clone())
}

impl Feeds {
    async fn download(
        &self,
        url: &str,
        freshness: &Freshness,
    ) -> Result<Option<Body>, DownloadFault> {
        let upstreams = self.node.ask(Request::View).await.map_err(|it| it.cause)?.upstreams;
        let downloader = Downloader { shared: Arc::clone(&self.shared), upstreams };
        downloader.download(&parse_url(url)?, freshness).await
    }

    pub(super) async fn unix_seconds(&self) -> Result<u64, ConfigError> {
        Ok(self.node.ask(Request::View).await?.unix_micros / 1_000_000)
    }

    async fn parse(
        &self,
        body: Body,
        is_allowlist: bool,
        read_at: u64,
    ) -> Result<Received, String> {
        let Body { bytes, freshness, may_be_cut } = body;
        let reading = Reading { may_be_cut, is_allowlist };
        let parse = move || {
            memory::make_room();
            parse_received(bytes, reading)
        };
        let parsed = background::run(parse).await?;
        Ok(Received { parsed, freshness, may_be_cut, read_by: self.me.id, read_at })
    }

    async fn current_policy(&self) -> Result<Arc<Policy>, ConfigError> {
        self.node.view_when_current().await.map(|_| self.shared.policy())
    }

    /// Adds a list, or replaces the one that has its name. `bytes` are those of a file.
    pub async fn add(
        &self,
        who: &str,
        new: NewList,
        bytes: Vec<u8>,
    ) -> Result<AddedList, ConfigError> {
        self.shared.policy().define(&new).validate()?;
        let _place = self.downloads.acquire().await;
        let downloaded = match &new.location {
            Location::Url(url) => self.download(url, &Freshness::default()).await,
            Location::File(_) => Ok(None),
        };
        let from_file = || Body { bytes, freshness: Freshness::default(), may_be_cut: false };
        let body = downloaded.map_err(|it| new.unusable(it.cause))?.unwrap_or_else(from_file);

        let _turn = self.publishing.lock().await;
        let mut policy = self.current_policy().await?;
        let received =
            self.parse(body, policy.define(&new).is_allowlist, self.unix_seconds().await?);
        let received = Arc::new(received.await.map_err(|cause| new.unusable(cause))?);
        let mut tries = 1;
        loop {
            let given = (Arc::clone(&policy), new.clone(), Arc::clone(&received), Batch::by(who));
            let build = move || given.0.add_list(given.3, &given.1, &given.2);
            let (batch, mut list) = background::run(build).await?;
            let result = self.node.apply(batch).await;
            let later = self.current_policy().await?;
            let may_differ = later.define(&new) != policy.define(&new) && tries < MAX_TRIES;
            if result.as_ref().is_err_and(|it| it.kind == ErrorKind::Conflict && may_differ) {
                (policy, tries) = (later, tries + 1);
                continue;
            }
            let replaced = policy.list(&list.name).map(Blocklist::definition);
            list.name = current_name(&later, &list).unwrap_or(list.name);
            let doubt = received.parsed.doubt_kind(&list.name, &list.location);
            let report = received.parsed.report.clone();
            return Ok(AddedList { list, replaced, report, doubt, outcome: result? });
        }
    }

    /// Downloads a list again, records how that went, and returns whether it has changed.
    pub async fn refresh(&self, list: Definition) -> Result<bool, ConfigError> {
        let Definition { name, location, is_allowlist, .. } = list.clone();
        let Location::Url(url) = &location else {
            return Err(ConfigError::conflict("it comes from a file; add the file again"));
        };
        let _place = self.downloads.acquire().await;
        let held = self.shared.policy().list(&name).and_then(|list| list.content.clone());
        let held = held.filter(|it| it.head.location == location && !it.is_outdated);
        let freshness = held.map(|content| content.head.freshness.clone());
        let is_first = freshness.is_none();
        let downloaded = self.download(url, &freshness.unwrap_or_default()).await;

        let _turn = self.publishing.lock().await;
        let now = self.unix_seconds().await?;
        let received = match downloaded {
            Ok(Some(body)) => {
                self.parse(body, is_allowlist, now).await.map(Some).map_err(Into::into)
            }
            other => other.map(|_| None),
        };
        let text = received.as_ref().ok().and_then(Option::as_ref).map(|it| &it.parsed);
        let rules = format_count(text.map_or(0, |it| it.report.rules()), "rule");
        let doubt = text.and_then(|it| it.doubt_kind(&name, &location)).filter(|_| is_first);
        let policy = self.shared.policy();
        let build = move || policy.after_download(&list, received, now);
        let (batch, outcome) = background::run(build).await?;
        if let Err(cause) = &outcome {
            warn!("cannot refresh the list {name} from {location}: {cause}");
        }
        let report = if batch.is_empty() { None } else { Some(self.node.apply(batch).await?) };
        let has_changed = outcome.map_err(ConfigError::conflict)?;
        if has_changed {
            info!("downloaded the list {name}, with {rules}");
            doubt.iter().for_each(|doubt| warn!("{doubt}"));
            report.map(confirmed).transpose()?;
        }
        Ok(has_changed)
    }
}
