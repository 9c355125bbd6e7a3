//! The one way in which other threads ask something of the node.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{mpsc, oneshot};
use tokio::time::{sleep, timeout};

use super::{Asked, Question, Status, Survey};
use crate::core::config::{Batch, ChangeLog, ConfigError, Definition};
use crate::core::node::{BatchResult, Explanation, Popularity, Ties};
use crate::core::policy::{NewList, Report};
use crate::core::recursion::Reuse;
use crate::core::ring::Id;
use crate::core::wire::{EditReport, EditResult};
use crate::core::zones::Edit;
use crate::dns::{Fetched, Key};
use crate::net::upstream::{Trace, Upstreams};

const QUICKLY: Duration = Duration::from_secs(5);
/// Writes and downloads have deadlines of their own, which are shorter than this.
const PATIENTLY: Duration = Duration::from_secs(600);
const COMPILE_POLL: Duration = Duration::from_millis(20);
const MAX_COMPILE_POLLS: usize = 250;

pub enum Request {
    /// Asks whether the node is ready for queries. The reply is `None` if it is, and otherwise the
    /// reason. Any reply shows that the node is alive.
    Ready(oneshot::Sender<Option<&'static str>>),
    Resolving(oneshot::Sender<Resolving>),
    Status(oneshot::Sender<Status>),
    View(oneshot::Sender<View>),
    Popularity(oneshot::Sender<(Popularity, Vec<Ties>)>),
    Survey(oneshot::Sender<Survey>),
    /// Puts a question to every node.
    Gather(Question, oneshot::Sender<Vec<Asked>>),
    Explain(Key, oneshot::Sender<Explanation>),
    /// Looks for the ring's copy of an answer, without fetching it.
    Find(Key, oneshot::Sender<Option<Fetched>>),
    /// Asks for a sentence on each neighbour that does not apply all of the policy.
    OlderNodes(oneshot::Sender<Vec<String>>),
    /// The reply is `None` if the node does not recurse.
    Trace(Key, Reuse, oneshot::Sender<Option<Trace>>),
    Changes(oneshot::Sender<ChangeLog>),
    /// With who asks for it.
    Edit(String, Edit, oneshot::Sender<EditResult>),
    Apply(Batch, oneshot::Sender<BatchResult>),
    /// With who asks for it. The bytes are those of an uploaded file. The list is added even if nobody waits for the reply.
    AddList(String, NewList, Vec<u8>, oneshot::Sender<Result<AddedList, ConfigError>>),
    RefreshLists(Vec<Definition>, oneshot::Sender<Vec<Refreshed>>),
}

/// A request to reload, in the form of the channel for its reply: the edits that were not applied,
/// or an error message.
pub type ReloadReply = oneshot::Sender<Result<Vec<String>, String>>;

/// What the node knows of its ring at one moment.
pub struct View {
    /// The ring's time.
    pub unix_micros: u64,
    /// The policy in force has all that the node has stored.
    pub is_policy_current: bool,
    /// The node is new to a ring, or has lost its records, and has no contact yet.
    pub awaits_ring: bool,
    pub me: Id,
    /// This node and its contacts.
    pub nodes: Vec<Id>,
    /// Those of them that run the release before.
    pub older_nodes: Vec<Id>,
    pub upstreams: Arc<Upstreams>,
}

pub struct AddedList {
    pub list: Definition,
    pub replaced: Option<Definition>,
    pub report: Report,
    /// A warning if the list seems to be an allowlist, and is used as a blocklist.
    pub doubt: Option<String>,
    pub outcome: EditReport,
}

pub struct Refreshed {
    pub name: String,
    /// Whether the list has changed.
    pub result: Result<bool, ConfigError>,
}

#[derive(Clone)]
pub struct NodeHandle(pub mpsc::Sender<Request>);

/// Turns a write that is not confirmed into an error.
pub fn confirmed(report: EditReport) -> BatchResult {
    if report.is_confirmed() {
        Ok(report)
    } else {
        Err(ConfigError::unavailable(report.complaint()))
    }
}

impl NodeHandle {
    pub async fn ask<T>(
        &self,
        request: impl FnOnce(oneshot::Sender<T>) -> Request,
    ) -> Result<T, ConfigError> {
        let (reply, replied) = oneshot::channel();
        let request = request(reply);
        let is_slow = matches!(
            request,
            Request::Edit(..)
                | Request::Apply(..)
                | Request::AddList(..)
                | Request::RefreshLists(..)
                | Request::Trace(..)
        );
        let exchange = async {
            self.0.send(request).await.ok()?;
            replied.await.ok()
        };
        let result = timeout(if is_slow { PATIENTLY } else { QUICKLY }, exchange).await;
        result.ok().flatten().ok_or_else(|| ConfigError::unavailable("the node does not respond"))
    }

    /// Waits a few seconds at most for the policy to have all that the node has stored.
    pub async fn view_when_current(&self) -> Result<View, ConfigError> {
        for _ in 1..MAX_COMPILE_POLLS {
            match self.ask(Request::View).await? {
                view if view.is_policy_current => return Ok(view),
                _ => sleep(COMPILE_POLL).await,
            }
        }
        self.ask(Request::View).await
    }

    /// The report may say that the batch is not confirmed.
    pub async fn apply(&self, batch: Batch) -> BatchResult {
        self.ask(|reply| Request::Apply(batch, reply)).await?
    }
}

pub const NO_UPSTREAM: &str = "neither this node nor any peer reaches an upstream";

/// Whether the node can resolve a name that no node has cached.
pub enum Resolving {
    Yes,
    No(&'static str),
    /// It has not been watching its upstreams. This finds out whether they respond.
    Unknown(futures_util::future::BoxFuture<'static, bool>),
}
