//! The admin API over HTTP: its server, its client, and the JSON types that they share.
//!
//! The server reads own records and counters from the state that it shares with the DNS listeners.
//! It reaches the rest of the node only by sending a [`Request`] to the daemon.

mod blocklists;
mod client;
mod client_names;
mod explain;
mod explain_model;
mod metrics;
mod model;
mod node_report;
mod overview;
mod own;
mod page;
mod policy;
mod policy_model;
mod pools;
mod pools_model;
mod recent;
mod replaced;
mod reports;
mod ring_log;
mod server;
mod survey;
mod timeline;
mod trace;
mod warnings;

use tokio::sync::oneshot;

pub use self::client::{Body, Client, Method};
pub use self::explain_model::{Decision, Explain};
pub use self::model::Status;
pub use self::node_report::Summary;
pub use self::own::{Confirmed, DEFAULT_TTL, Purge, RecordList, SetRecords, ZoneList};
pub use self::policy_model::{
    Added, Blocking, GroupList, HostsList, ListRow, PauseRow, RefreshList, SetGroup, SetPause,
    SetRule,
};
pub use self::pools_model::{MemberRow, PoolList, PoolRow, SetPool};
pub use self::recent::QueryRow;
pub use self::reports::{Absence, Asked, Question, Reporter};
pub use self::ring_log::{Log, MAX_LOG_LIMIT};
pub use self::server::serve;
pub use self::survey::Survey;
pub use self::timeline::Timeline;
pub use self::warnings::{Concern, Warning};
use crate::core::node::{Explanation, Popularity, Ties};
use crate::core::recursion::Reuse;
use crate::core::wire::EditResult;
use crate::core::zones::{Content, Edit};
use crate::dns::{Fetched, Key};
use crate::net::upstream::Trace;

pub enum Request {
    /// Asks whether the node is ready for queries. The reply is `None` if it is, and otherwise the
    /// reason. Any reply shows that the node is alive.
    Ready(oneshot::Sender<Option<&'static str>>),
    Status(oneshot::Sender<Status>),
    Popularity(oneshot::Sender<(Popularity, Vec<Ties>)>),
    Survey(oneshot::Sender<Survey>),
    /// Puts a question to every node.
    Gather(Question, oneshot::Sender<Vec<Asked>>),
    Explain(Key, oneshot::Sender<Explanation>),
    /// Looks for the ring's copy of an answer, without fetching it.
    Find(Key, oneshot::Sender<Option<Fetched>>),
    /// Asks for a sentence on each neighbour that does not apply the policy.
    OlderNodes(oneshot::Sender<Vec<String>>),
    /// Asks whether there is any such neighbour, even while the policy is empty.
    HasOlderNode(oneshot::Sender<bool>),
    /// The reply is `None` if the node does not recurse.
    Trace(Key, Reuse, oneshot::Sender<Option<Trace>>),
    Edit(Edit, oneshot::Sender<EditResult>),
    Import {
        content: Content,
        force: bool,
        reply: oneshot::Sender<EditResult>,
    },
}

/// A request to reload, in the form of the channel for its reply: the edits that were not applied,
/// or an error message.
pub type ReloadReply = oneshot::Sender<Result<Vec<String>, String>>;
