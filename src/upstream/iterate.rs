//! Gives an iteration real sockets and real time, on threads that are not the node's.

use std::future::poll_fn;
use std::io;
use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::pin::pin;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};
use std::task::Poll;
use std::time::Duration;

use futures_util::stream::{self, BoxStream};
use futures_util::{FutureExt, StreamExt};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::runtime::{Builder, Handle, Runtime};
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep};
use tracing::warn;

use super::Upstreams;
use super::socket::QuerySocket;
use crate::clock;
use crate::dns::{Fetched, Key};
use crate::recursion::{Event, Fault, Iteration, Job, Purpose, Recursor, Request, TIME_LIMIT};
use crate::store::Reader;
use crate::time::Time;
use crate::zones::{SharedCatalog, SharedPurges};

const QUEUE: usize = 8_192;

/// What an iteration asks of the node.
pub enum RingRequest {
    Find { key: Key, within: Duration, reply: oneshot::Sender<Option<Fetched>> },
    Share { began: Time, fetched: Fetched },
}

/// The iterations' access to their node. It lasts as long as the node does.
pub struct NodeAccess {
    pub(super) store: Reader,
    pub(super) catalog: SharedCatalog,
    pub(super) purges: SharedPurges,
    requests: mpsc::Sender<RingRequest>,
    has_peers: AtomicBool,
}

impl NodeAccess {
    pub fn new(
        store: Reader,
        catalog: SharedCatalog,
        purges: SharedPurges,
    ) -> (Arc<Self>, mpsc::Receiver<RingRequest>) {
        let (requests, receiver) = mpsc::channel(QUEUE);
        let has_peers = AtomicBool::new(false);
        (Arc::new(Self { store, catalog, purges, requests, has_peers }), receiver)
    }

    /// Without peers, iterations do not ask the node for what its store lacks.
    pub fn set_has_peers(&self, has_peers: bool) {
        self.has_peers.store(has_peers, Relaxed);
    }
}

/// Runs `work` on the threads for recursion, which start on first use. It is `None` if the work
/// panicked, and dropping it ends the work.
pub(super) fn off_thread<T: Send + 'static>(
    work: impl Future<Output = T> + Send + 'static,
) -> impl Future<Output = Option<T>> + Send {
    static THREADS: OnceLock<Option<Runtime>> = OnceLock::new();
    let start = || {
        let cores = std::thread::available_parallelism().map_or(1, NonZeroUsize::get);
        let mut builder = Builder::new_multi_thread();
        let built = builder.worker_threads(cores).thread_name("recursion").enable_all().build();
        built.inspect_err(|cause| warn!("cannot start threads for recursion: {cause}")).ok()
    };
    let mut task = Task(match THREADS.get_or_init(start) {
        Some(threads) => threads.spawn(work),
        None => Handle::current().spawn(work),
    });
    poll_fn(move |cx| task.poll(cx))
}

struct Task<T>(JoinHandle<T>);

impl<T> Task<T> {
    fn poll(&mut self, cx: &mut std::task::Context) -> Poll<Option<T>> {
        self.0.poll_unpin(cx).map(Result::ok)
    }
}

impl<T> Drop for Task<T> {
    fn drop(&mut self) {
        self.0.abort();
    }
}

/// The events of one request that is under way. Dropping it cancels the request.
type Open = (u32, BoxStream<'static, Event>);

impl Upstreams {
    pub(super) async fn iterate(
        self: &Arc<Self>,
        recursor: &Arc<Recursor>,
        job: &Job,
        key: Key,
        purpose: Purpose,
    ) -> Result<Fetched, Fault> {
        let recursor = Arc::clone(recursor);
        let mut iteration = Iteration::new(recursor, job.clone(), key, purpose, rand::random());
        let mut open = Vec::<Open>::new();
        let mut timer = pin!(sleep(TIME_LIMIT));
        let mut ready = None;
        poll_fn(|cx| {
            loop {
                // Sockets come before the timer, so that a busy node does not blame its servers.
                let mut arrived = open.iter_mut().map(|(_, events)| events.poll_next_unpin(cx));
                let event = ready.take().or_else(|| {
                    arrived
                        .find_map(|poll| if let Poll::Ready(event) = poll { event } else { None })
                });
                let mut is_idle = event.is_none();
                let now = clock::now();
                let result = iteration.advance(now, event, cx.waker());
                while let Some(request) = iteration.poll() {
                    is_idle = false;
                    ready = self.carry_out(request, job, &mut open).or(ready.take());
                }
                if result.is_ready() {
                    return result;
                }
                if is_idle {
                    let wait = TIME_LIMIT.min(iteration.next_wake() - now);
                    timer.as_mut().reset(Instant::now() + wait);
                    if timer.as_mut().poll(cx).is_pending() {
                        return Poll::Pending;
                    }
                }
            }
        })
        .await
    }

    /// Returns the request's event if that is known at once.
    fn carry_out(
        self: &Arc<Self>,
        request: Request,
        job: &Job,
        open: &mut Vec<Open>,
    ) -> Option<Event> {
        let node = self.node();
        match request {
            Request::Cancel(ticket) => open.retain(|(known, _)| *known != ticket),
            // If the queue is full, this has to be learnt again.
            Request::Share(fetched) => {
                _ = node.requests.try_send(RingRequest::Share { began: job.began(), fetched });
            }
            Request::Find { ticket, key, within } => {
                let (reply, replied) = oneshot::channel();
                if !node.has_peers.load(Relaxed)
                    || node.requests.try_send(RingRequest::Find { key, within, reply }).is_err()
                {
                    return Some(Event::Found(ticket, None));
                }
                let found = replied.map(move |found| Event::Found(ticket, found.ok().flatten()));
                open.push((ticket, stream::once(found).boxed()));
            }
            Request::Forward { ticket, key } => {
                let found = self.forward(key).map(move |found| Event::Found(ticket, found));
                open.push((ticket, stream::once(found).boxed()));
            }
            Request::Send { ticket, server, tcp: true, message } => {
                let event = over_tcp(server, message).map(move |result| to_event(ticket, result));
                open.push((ticket, stream::once(event).boxed()));
            }
            Request::Send { ticket, server, tcp: false, message } => {
                match over_udp(ticket, server, &message) {
                    Ok(events) => open.push((ticket, events)),
                    Err(_) => return Some(Event::Unreachable(ticket)),
                }
            }
        }
        None
    }
}

fn to_event(ticket: u32, result: io::Result<Vec<u8>>) -> Event {
    result.map_or(Event::Unreachable(ticket), |message| Event::Response(ticket, message))
}

fn over_udp(
    ticket: u32,
    server: SocketAddr,
    query: &[u8],
) -> io::Result<BoxStream<'static, Event>> {
    let socket = QuerySocket::connect(server)?;
    socket.send(query)?;
    let next = move |socket: QuerySocket| async move {
        Some((to_event(ticket, socket.receive(<[u8]>::to_vec).await), socket))
    };
    Ok(stream::unfold(socket, next).boxed())
}

async fn over_tcp(server: SocketAddr, query: Vec<u8>) -> io::Result<Vec<u8>> {
    let mut stream = TcpStream::connect(server).await?;
    stream.write_all(&[&(query.len() as u16).to_be_bytes()[..], &query].concat()).await?;
    let mut response = vec![0; stream.read_u16().await?.into()];
    stream.read_exact(&mut response).await?;
    Ok(response)
}
