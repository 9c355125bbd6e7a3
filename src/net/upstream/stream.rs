//! One TCP or TLS connection, which many questions share (RFC 7766, RFC 7858).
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
use tokio::task::AbortHandle;
use tokio::time::timeout;

use super::dial::Duplex;

/// This is well under the 65,536 possible ids, so that a free id is found quickly at random.
pub(super) const MAX_IN_FLIGHT: usize = 8_192;
const IDLE_TIMEOUT: Duration = Duration::from_secs(20);
/// A placeholder address. hickory only checks that a message and its stream name the same peer.
const PEER: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::UNSPECIFIED), 0);

struct State {
    /// `None` once the connection has ended.
    outbox: Option<BufDnsStreamHandle>,
    waiting: HashMap<u16, oneshot::Sender<io::Result<Vec<u8>>>>,
}

/// Dropping it closes the connection.
pub(super) struct Multiplexer {
    state: Arc<Mutex<State>>,
    reader: AbortHandle,
}

/// Frees a question's id when its asker stops waiting.
struct Waiting<'a>(&'a Mutex<State>, u16);

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.0.lock().waiting.remove(&self.1);
    }
}

impl Drop for Multiplexer {
    fn drop(&mut self) {
        self.reader.abort();
    }
}

impl Multiplexer {
    pub fn start(socket: Box<dyn Duplex>) -> Self {
        let (outbox, queries) = BufDnsStreamHandle::with_buffer_size(PEER, MAX_IN_FLIGHT);
        let stream = TcpStream::from_stream_with_receiver(AsyncIoTokioAsStd(socket), PEER, queries);
        let state =
            Arc::new(Mutex::new(State { outbox: Some(outbox), waiting: HashMap::default() }));
        let shared = Arc::clone(&state);
        let reader = tokio::spawn(async move {
            let cause = deliver(stream, &shared).await;
            let mut state = shared.lock();
            state.outbox = None;
            for (_, asker) in state.waiting.drain() {
                _ = asker.send(Err(io::Error::new(cause.kind(), cause.to_string())));
            }
        });
        Self { state, reader: reader.abort_handle() }
    }

    pub fn is_closed(&self) -> bool {
        self.state.lock().outbox.is_none()
    }

    /// Gives `query` an id, and waits for the response that has it.
    pub async fn exchange(&self, mut query: Vec<u8>) -> io::Result<Vec<u8>> {
        let (reply, replied) = oneshot::channel();
        let id = {
            let mut state = self.state.lock();
            let id: u16 = std::iter::repeat_with(rand::random)
                .take(64)
                .find(|id| !state.waiting.contains_key(id))
                .ok_or(io::ErrorKind::ResourceBusy)?;
            query[..2].copy_from_slice(&id.to_be_bytes());
            let outbox = state.outbox.as_mut().ok_or(io::ErrorKind::NotConnected)?;
            outbox.send(SerialMessage::new(query, PEER)).map_err(io::Error::other)?;
            state.waiting.insert(id, reply);
            id
        };
        let _waiting = Waiting(&self.state, id);
        replied.await.map_err(io::Error::other)?
    }
}

/// Hands each response to its asker, and returns why the connection ended.
async fn deliver(
    mut stream: impl Stream<Item = io::Result<SerialMessage>> + Unpin,
    state: &Mutex<State>,
) -> io::Error {
    loop {
        let response = match timeout(IDLE_TIMEOUT, stream.next()).await {
            Ok(Some(Ok(message))) => message.into_parts().0,
            Ok(Some(Err(cause))) => return cause,
            Ok(None) => return io::ErrorKind::UnexpectedEof.into(),
            Err(idle) => return idle.into(),
        };
        let id = response.first_chunk().map(|id| u16::from_be_bytes(*id));
        if let Some(asker) = id.and_then(|id| state.lock().waiting.remove(&id)) {
            _ = asker.send(Ok(response));
        }
    }
}
