//! The admin API over HTTP: its server, its client, and the JSON that they share.
//!
//! The server reads own records and counts from what the listeners share, and reaches the rest of the node only by
//! sending a [`Request`] to the daemon.

mod client;
mod explain;
mod metrics;
mod model;
mod own;
mod page;
mod server;
mod survey;

use tokio::sync::oneshot;

pub use self::client::{Body, Client, Method};
pub use self::explain::Explain;
pub use self::model::Status;
pub use self::own::{Confirmed, DEFAULT_TTL, Purge, RecordList, SetRecords, ZoneList};
pub use self::server::serve;
pub use self::survey::Survey;
use crate::dns::Key;
use crate::node::{Explanation, Popularity, Ties};
use crate::wire::EditResult;
use crate::zones::{Content, Edit};

pub enum Request {
    /// Whether the node takes queries and is not leaving. Any reply shows that it is alive.
    Ready(oneshot::Sender<Option<&'static str>>),
    Status(oneshot::Sender<Status>),
    Popularity(oneshot::Sender<(Popularity, Vec<Ties>)>),
    Survey(oneshot::Sender<Survey>),
    Explain(Key, oneshot::Sender<Explanation>),
    Edit(Edit, oneshot::Sender<EditResult>),
    Import {
        content: Content,
        force: bool,
        reply: oneshot::Sender<EditResult>,
    },
}

/// Asks for a reload, and is told what was wrong, if anything.
pub type ReloadReply = oneshot::Sender<Option<String>>;
