//! Gives an iteration real sockets and real time.

use std::future::poll_fn;
use std::io;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;

use futures_util::stream::{self, BoxStream};
use futures_util::{FutureExt, StreamExt};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep};

use super::socket::QuerySocket;
use super::{RingRequest, Upstreams};
use crate::core::recursion::{
    Event, Fault, Iteration, Job, Purpose, Recursor, Request, TIME_LIMIT,
};
use crate::dns::{Fetched, Key};
use crate::net::clock;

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
                node.request(RingRequest::Share {
                    began: job.began(),
                    fetched: self.bound(fetched),
                });
            }
            Request::Progress => _ = node.request(RingRequest::Progress(job.key().clone())),
            Request::Find { ticket, key, within } => {
                let (reply, replied) = oneshot::channel();
                if !node.has_peers() || !node.request(RingRequest::Find { key, within, reply }) {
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
