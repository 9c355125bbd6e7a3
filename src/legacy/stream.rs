//! Questions over connections that are kept open and shared.
//!
//! hickory-resolver's stream carries the messages. Matching them to questions is done here, since
//! its own multiplexer takes 32 questions at most and drops a response that it cannot decode.

use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use futures_util::{Stream, StreamExt};
use hickory_proto::op::SerialMessage;
use hickory_resolver::net::runtime::iocompat::AsyncIoTokioAsStd;
use hickory_resolver::net::tcp::TcpStream;
use hickory_resolver::net::{BufDnsStreamHandle, DnsStreamHandle};
use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio::time::timeout;

use super::dial::Dialer;
use crate::clock;
use crate::dns::{Key, pad_query, upstream_query};
use crate::time::Time;

const MAX_CONNECTIONS: usize = 8;
/// Well under the 65,536 ids, so that a free one is found at once.
const MAX_IN_FLIGHT: usize = 8_192;
/// Some servers answer one question at a time. A connection that has been asked and has said
/// nothing for this long is passed over,
const STUCK_AFTER: Duration = Duration::from_millis(200);
/// and after this long it is not used again.
const DEAD_AFTER: Duration = Duration::from_secs(3);
const IDLE_TIMEOUT: Duration = Duration::from_secs(20);
/// hickory only checks that a message and its stream name the same peer.
const PEER: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::UNSPECIFIED), 0);

struct Connection {
    /// `None` once it has ended.
    outbox: Option<BufDnsStreamHandle>,
    waiting: HashMap<u16, oneshot::Sender<io::Result<Vec<u8>>>>,
    /// When it was first asked since it last answered.
    asked: Option<Time>,
}

type Shared = Arc<Mutex<Connection>>;

/// Frees a question's id when its asker stops waiting.
struct Claim(Shared, u16);

impl Drop for Claim {
    fn drop(&mut self) {
        self.0.lock().waiting.remove(&self.1);
    }
}

pub(super) struct Streams {
    dialer: Arc<Dialer>,
    connections: Mutex<Vec<Shared>>,
}

impl Streams {
    pub fn new(dialer: Dialer) -> Self {
        Self { dialer: Arc::new(dialer), connections: Mutex::default() }
    }

    pub async fn exchange(&self, key: &Key, edns: bool) -> io::Result<Vec<u8>> {
        // The server may have closed an idle connection just as it was used.
        match self.send(key, edns).await {
            Err(_) => self.send(key, edns).await,
            response => response,
        }
    }

    async fn send(&self, key: &Key, edns: bool) -> io::Result<Vec<u8>> {
        let (shared, (reply, replied)) = (self.choose(), oneshot::channel());
        let id = {
            let mut connection = shared.lock();
            let id = std::iter::repeat_with(rand::random)
                .take(64)
                .find(|id| !connection.waiting.contains_key(id));
            let id = id
                .filter(|_| connection.waiting.len() < MAX_IN_FLIGHT)
                .ok_or(io::ErrorKind::ResourceBusy)?;
            let mut query = upstream_query(id, key, edns);
            if self.dialer.is_encrypted() {
                pad_query(&mut query);
            }
            connection
                .outbox
                .as_mut()
                .ok_or(io::ErrorKind::NotConnected)?
                .send(SerialMessage::new(query, PEER))
                .map_err(io::Error::other)?;
            connection.waiting.insert(id, reply);
            connection.asked.get_or_insert_with(clock::now);
            id
        };
        let _claim = Claim(shared, id);
        replied.await.map_err(io::Error::other)?
    }

    fn choose(&self) -> Shared {
        let (now, mut connections) = (clock::now(), self.connections.lock());
        let silence =
            |shared: &Shared| shared.lock().asked.map_or(Duration::ZERO, |asked| now - asked);
        connections.retain(|shared| silence(shared) < DEAD_AFTER && shared.lock().outbox.is_some());
        let usable = |shared: &&Shared| {
            silence(shared) < STUCK_AFTER || connections.len() >= MAX_CONNECTIONS
        };
        if let Some(shared) = connections.iter().filter(usable).min_by_key(|shared| silence(shared))
        {
            return Arc::clone(shared);
        }
        connections.push(self.open());
        Arc::clone(&connections[connections.len() - 1])
    }

    fn open(&self) -> Shared {
        let (outbox, queries) = BufDnsStreamHandle::with_buffer_size(PEER, MAX_IN_FLIGHT);
        let shared = Arc::new(Mutex::new(Connection {
            outbox: Some(outbox),
            waiting: HashMap::default(),
            asked: None,
        }));
        let (connection, dialer) = (Arc::clone(&shared), Arc::clone(&self.dialer));
        tokio::spawn(async move {
            let cause = match dialer.dial().await {
                Ok(socket) => {
                    let stream = TcpStream::from_stream_with_receiver(
                        AsyncIoTokioAsStd(socket),
                        PEER,
                        queries,
                    );
                    deliver(stream, &connection).await
                }
                Err(cause) => cause,
            };
            let mut connection = connection.lock();
            connection.outbox = None;
            for (_, asker) in connection.waiting.drain() {
                _ = asker.send(Err(io::Error::new(cause.kind(), cause.to_string())));
            }
        });
        shared
    }
}

/// Hands each response to its asker, and returns why the connection ended.
async fn deliver(
    mut stream: impl Stream<Item = io::Result<SerialMessage>> + Unpin,
    shared: &Shared,
) -> io::Error {
    loop {
        let response = match timeout(IDLE_TIMEOUT, stream.next()).await {
            Ok(Some(Ok(message))) => message.into_parts().0,
            Ok(Some(Err(cause))) => return cause,
            Ok(None) => return io::ErrorKind::UnexpectedEof.into(),
            Err(idle) => return idle.into(),
        };
        let mut connection = shared.lock();
        if let Some(asker) = response
            .first_chunk()
            .and_then(|id| connection.waiting.remove(&u16::from_be_bytes(*id)))
        {
            connection.asked = None;
            _ = asker.send(Ok(response));
        }
    }
}
