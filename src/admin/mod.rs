//! The admin API over HTTP: its server, its client, and the JSON that they share.
//!
//! The server reaches the node only by sending a [`Request`] to the daemon.

mod client;
mod model;
mod server;

use tokio::sync::oneshot;

pub use self::client::Client;
pub use self::model::{Explain, Status};
pub use self::server::serve;
use crate::dns::Key;

pub enum Request {
    /// Whether the node takes queries and is not leaving. Any reply shows that it is alive.
    Ready(oneshot::Sender<bool>),
    Status(oneshot::Sender<Status>),
    Explain(Key, oneshot::Sender<crate::node::Explanation>),
}
