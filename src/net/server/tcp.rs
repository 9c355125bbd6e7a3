//! Pipelined DNS over TCP or TLS (RFC 7766, RFC 7858). Each reply is sent as soon as it is ready.

use std::io;
use std::net::IpAddr;
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep, timeout};

use super::connections::Activity;
use super::handler::{Handler, Request};
use super::miss::{Queued, Route};
use crate::dns::Transport;
use crate::net::clock;

/// The most misses that one connection may have pending. Further queries are not read until one
/// ends.
const MAX_PENDING: usize = 128;
/// The timeout for a whole query to arrive, and for the client to read a reply.
const IDLE_TIMEOUT: Duration = Duration::from_secs(10);
/// Encrypted connections may stay idle for longer, since reconnecting costs a TLS handshake.
pub(super) const ENCRYPTED_IDLE_TIMEOUT: Duration = Duration::from_secs(30);
const READ_SIZE: usize = 4_096;
const FLUSH_AT: usize = 16 << 10;

pub(super) async fn converse(
    mut stream: impl AsyncRead + AsyncWrite + Unpin,
    client: IpAddr,
    transport: Transport,
    mut handler: Handler,
    activity: &Activity,
) -> io::Result<()> {
    let patience = if transport == Transport::Tls { ENCRYPTED_IDLE_TIMEOUT } else { IDLE_TIMEOUT };
    let (later, mut replies) = mpsc::channel::<Queued>(MAX_PENDING);
    let mut input = Vec::new();
    let mut output = Vec::new();
    let mut idle = std::pin::pin!(sleep(patience));
    let mut open = true;
    loop {
        let mut rest = &input[..];
        let now = clock::now();
        let mut transfer = None;
        let settings = handler.shared.settings.load();
        let mut replied = 0;
        while transfer.is_none()
            && later.capacity() > 0
            && output.len() < FLUSH_AT
            && let Some(message) = next_frame(&mut rest)
        {
            let request = Request { message, client, transport, now, settings: &settings };
            let route = || later.clone().try_reserve_owned().ok().map(Route::Stream);
            replied +=
                u64::from(frame(&mut output, |out| transfer = handler.handle(request, out, route)));
        }
        drop(settings);
        handler.stats().took(clock::now() - now, replied);
        let backlog = next_frame(&mut { rest }).is_some();
        let used = input.len() - rest.len();
        input.drain(..used);
        // Only queries reset the idle timer, so other bytes cannot keep the connection open.
        let active = !output.is_empty() || transfer.is_some() || later.capacity() < MAX_PENDING;
        if active {
            // This comes first, or a client could be evicted as idle just after it got a reply.
            activity.touch(now);
        }
        flush(&mut stream, &mut output).await?;
        if let Some(transfer) = &mut transfer {
            for message in transfer.messages() {
                frame(&mut output, |out| out.extend(message));
                flush(&mut stream, &mut output).await?;
            }
        }
        if active {
            idle.as_mut().reset(Instant::now() + patience);
        }
        if backlog && later.capacity() > 0 {
            continue;
        }
        // A client may half-close the connection and still expect its pending replies.
        if !open && later.capacity() == MAX_PENDING {
            break;
        }
        input.shrink_to(input.len() + 2 * READ_SIZE);
        input.reserve_exact(READ_SIZE);
        tokio::select! {
            biased;
            Some(reply) = replies.recv() => {
                let ready = std::iter::from_fn(|| replies.try_recv().ok());
                for (reply, _memory) in std::iter::once(reply).chain(ready) {
                    frame(&mut output, |out| out.extend(reply));
                    if output.len() >= FLUSH_AT {
                        break;
                    }
                }
            }
            read = stream.read_buf(&mut input), if open && !backlog => open = read? > 0,
            () = &mut idle => break,
        }
    }
    timeout(IDLE_TIMEOUT, stream.shutdown()).await?
}

async fn flush(stream: &mut (impl AsyncWrite + Unpin), output: &mut Vec<u8>) -> io::Result<()> {
    if !output.is_empty() {
        timeout(IDLE_TIMEOUT, async { stream.write_all(output).await.and(stream.flush().await) })
            .await??;
        output.clear();
        output.shrink_to(2 * FLUSH_AT);
    }
    Ok(())
}

/// Takes one length-prefixed message off the front of `input`, if all of it is there.
fn next_frame<'a>(input: &mut &'a [u8]) -> Option<&'a [u8]> {
    let (len, rest) = input.split_first_chunk()?;
    let (message, rest) = rest.split_at_checked(u16::from_be_bytes(*len).into())?;
    *input = rest;
    Some(message)
}

/// Puts a length prefix before the bytes that `write` appends. Returns whether a message was
/// written.
fn frame(out: &mut Vec<u8>, write: impl FnOnce(&mut Vec<u8>)) -> bool {
    let start = out.len();
    out.extend([0, 0]);
    write(out);
    match u16::try_from(out.len() - start - 2) {
        Ok(len @ 1..) => out[start..start + 2].copy_from_slice(&len.to_be_bytes()),
        _ => out.truncate(start),
    }
    out.len() > start
}
