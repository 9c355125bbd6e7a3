//! One connection to a peer, with a stream each way for each [`Lane`].

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use quinn::{Connecting, Connection, ConnectionError, Incoming, RecvStream};
use tokio::io::BufReader;
use tokio::sync::{Notify, OwnedSemaphorePermit};
use tokio::time::error::Elapsed;
use tokio::time::{sleep, timeout};
use tracing::{debug, warn};

use super::greeting::Greeting;
use super::{Transport, frame, greeting, tls};
use crate::core::ring::Peer;
use crate::core::wire::{Envelope, Lane};

/// A dial that gets no reply at all is given up after this long, so that the next one is not held up
/// by QUIC's backoff once the peer is back.
const FIRST_REPLY_TIMEOUT: Duration = Duration::from_secs(2);
/// Once both sides have started on a handshake, giving it up would waste their work.
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
const TWIN_GRACE: Duration = Duration::from_millis(500);
/// Bytes that may wait in each of a link's queues.
const MAX_QUEUED: usize = 2 << 20;
/// A queue's buffer is kept for reuse up to this size.
const KEEP_BUFFER: usize = 16 << 10;

/// A queue of encoded messages. All that accumulate while the writer is busy are sent in one write.
#[derive(Default)]
struct Queue {
    bytes: Mutex<Vec<u8>>,
    filled: Notify,
    has_stream: AtomicBool,
}

#[derive(Default)]
pub(super) struct Link {
    /// Indexed by [`Lane`].
    queues: [Queue; 3],
    closed: Notify,
}

impl Link {
    /// Queues a message and returns its size in bytes, or 0 if the queue is full.
    pub fn push(&self, envelope: &Envelope) -> usize {
        let has_stream = |lane| self.queue(lane).has_stream.load(Ordering::Relaxed);
        let queue = self.queue(match envelope.message.lane() {
            // The release before accepts two streams, so the third never opens.
            Lane::Liveness if !has_stream(Lane::Liveness) => Lane::Urgent,
            lane => lane,
        });
        let mut bytes = queue.bytes.lock();
        if bytes.is_empty() {
            queue.filled.notify_one();
        }
        if bytes.len() < MAX_QUEUED {
            frame::write(&mut bytes, |out| envelope.encode(out))
        } else {
            0
        }
    }

    fn queue(&self, lane: Lane) -> &Queue {
        &self.queues[lane as usize]
    }

    pub fn close(&self) {
        self.closed.notify_one();
    }
}

pub(super) async fn dial(transport: Arc<Transport>, addr: SocketAddr, link: Arc<Link>) {
    let config = transport.credentials.borrow().client.clone();
    match transport.endpoint.connect_with(config, addr, tls::SERVER_NAME) {
        Ok(connecting) => match handshake(&transport, connecting).await {
            Ok(Ok(connection)) => run(&transport, &connection, &link, Some(addr)).await,
            Ok(Err(cause)) => report(&transport, addr, &cause),
            Err(_) => debug!("no answer from {addr}"),
        },
        Err(cause) if transport.log.allows(addr) => {
            warn!("cannot dial {addr} from {}: {cause}", transport.me.addr);
        }
        Err(_) => {}
    }
    transport.forget(addr, &link);
}

async fn handshake(
    transport: &Transport,
    mut connecting: Connecting,
) -> Result<Result<Connection, ConnectionError>, Elapsed> {
    // An error here is the one that the handshake itself then reports.
    let wait = FIRST_REPLY_TIMEOUT + *transport.allowance.lock();
    _ = timeout(wait, connecting.handshake_data()).await?;
    timeout(HANDSHAKE_TIMEOUT, connecting).await
}

pub(super) async fn answer(
    transport: Arc<Transport>,
    incoming: Incoming,
    turn: OwnedSemaphorePermit,
) {
    let remote = canonical(incoming.remote_address());
    let handshake = timeout(HANDSHAKE_TIMEOUT, incoming).await;
    drop(turn);
    match handshake {
        Ok(Ok(connection)) => run(&transport, &connection, &Arc::default(), None).await,
        Ok(Err(cause)) => report(&transport, remote, &cause),
        Err(_) => debug!("{remote} did not finish its handshake"),
    }
}

fn report(transport: &Transport, addr: SocketAddr, cause: &ConnectionError) {
    match tls::refusal(cause) {
        Some(reason) if transport.log.allows(addr) => warn!("no link with {addr}: {reason}"),
        _ => debug!("no link with {addr}: {cause}"),
    }
}

/// Carries messages until the connection ends. `dialled` is the peer's address if this side opened
/// the connection.
async fn run(
    transport: &Transport,
    connection: &Connection,
    link: &Arc<Link>,
    dialled: Option<SocketAddr>,
) {
    let listed_as = Mutex::new(dialled);
    // The newest connection from a peer replaces any older one, which may belong to a process that
    // has since restarted.
    let greeted = |peer: Peer| {
        let mut listed_as = listed_as.lock();
        if listed_as.is_none() {
            *listed_as = Some(peer.addr);
            transport.links.lock().insert(peer.addr, Arc::clone(link));
        }
    };
    let read = async || read(transport, connection, connection.accept_uni().await?, &greeted).await;
    let mut credentials = transport.credentials.subscribe();
    let revoked = async { drop(credentials.wait_for(|current| !current.admit(connection)).await) };
    let ended = tokio::select! {
        biased;
        () = revoked => Ok(()),
        ended = read() => ended,
        ended = read() => ended,
        ended = read() => ended,
        ended = write(transport, connection, link, Lane::Urgent) => ended,
        ended = write(transport, connection, link, Lane::Bulk) => ended,
        ended = write(transport, connection, link, Lane::Liveness) => ended,
        () = link.closed.notified() => Ok(()),
    };
    let remote = canonical(connection.remote_address());
    match (connection.close_reason(), ended) {
        (Some(cause), _) => report(transport, remote, &cause),
        (None, Err(cause)) => debug!("link with {remote} ended: {cause}"),
        (None, Ok(())) => {}
    }
    connection.close(0u8.into(), b"");
    if let Some(addr) = listed_as.into_inner() {
        transport.forget(addr, link);
    }
}

async fn write(
    transport: &Transport,
    connection: &Connection,
    link: &Link,
    lane: Lane,
) -> io::Result<()> {
    let mut stream = connection.open_uni().await?;
    stream.set_priority(lane as i32)?;
    let queue = link.queue(lane);
    queue.has_stream.store(true, Ordering::Relaxed);
    let mut bytes = Vec::new();
    frame::write(&mut bytes, |out| greeting::write(out, transport.me, transport.uptime_seconds()));
    loop {
        stream.write_all(&bytes).await?;
        bytes.clear();
        bytes.shrink_to(KEEP_BUFFER);
        queue.filled.notified().await;
        std::mem::swap(&mut bytes, &mut queue.bytes.lock());
    }
}

async fn read(
    transport: &Transport,
    connection: &Connection,
    stream: RecvStream,
    greeted: impl Fn(Peer),
) -> io::Result<()> {
    let mut stream = BufReader::new(stream);
    let mut bytes = Vec::new();
    frame::read(&mut stream, &mut bytes).await?;
    let Greeting { mut peer, uptime_seconds, is_older } =
        greeting::read(&bytes).map_err(io::Error::other)?;
    if peer.addr.ip().is_unspecified() {
        peer.addr.set_ip(connection.remote_address().ip().to_canonical());
    }
    let Some(uptime_seconds) = uptime_seconds else {
        transport.turn_away(peer.addr);
        return Ok(());
    };
    transport.turned_away.lock().remove(&peer.addr);
    if peer.id == transport.me.id {
        if peer.run != transport.me.run {
            transport.meet_twin(peer.addr, uptime_seconds);
            // The twin needs our greeting too, and closing now could discard it.
            sleep(TWIN_GRACE).await;
        }
        return Ok(());
    }
    greeted(peer);
    loop {
        frame::read(&mut stream, &mut bytes).await?;
        match Envelope::decode(&bytes) {
            Ok(envelope) => {
                let envelope = Envelope { is_from_older: is_older, ..envelope };
                transport.inbox.deliver(peer, envelope).await?
            }
            // This is most likely a kind of message from a later release, so skip it and keep the
            // link.
            Err(cause) => debug!("skipped a message from {}: {cause}", peer.addr),
        }
        bytes.clear();
        bytes.shrink_to(KEEP_BUFFER);
    }
}

fn canonical(addr: SocketAddr) -> SocketAddr {
    SocketAddr::new(addr.ip().to_canonical(), addr.port())
}
