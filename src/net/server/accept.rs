//! Accepts connections for TCP, TLS and HTTPS.

use std::io;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::{TcpListener, TcpStream};
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;
use tracing::warn;

use super::connections::{Activity, Connections};
use super::handler::Handler;
use super::stats::Dropped;
use super::{https, tcp};
use crate::dns::Transport;
use crate::net::throttle::Throttle;

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);
/// How long a client outside the access list stays connected: enough to send a query and get
/// REFUSED.
const STRANGER_TIMEOUT: Duration = Duration::from_secs(1);
/// The pause after a failed accept, whose likeliest cause is running out of file descriptors.
const PAUSE: Duration = Duration::from_millis(50);

/// Accepts connections and assigns them to `handlers` round-robin, so that their threads do not all
/// contend for the same counters.
pub(super) async fn accept(
    listener: TcpListener,
    transport: Transport,
    handlers: Vec<Handler>,
    connections: Connections,
) {
    let log = Throttle::new();
    for handler in handlers.iter().cycle() {
        let (stream, client) = match listener.accept().await {
            Ok((_, client)) if handler.shared.self_check.is_caller(client) => continue,
            Ok((stream, client)) => (stream, client.ip()),
            Err(error) => {
                if log.allows("accept") {
                    warn!("cannot accept a connection: {error}");
                }
                sleep(PAUSE).await;
                continue;
            }
        };
        let settings = handler.shared.settings.load_full();
        let allowed = settings.access.allows(client);
        let Some((place, displaced)) = connections.admit(client, allowed, settings.connections)
        else {
            handler.stats().dropped(Dropped::Connection);
            continue;
        };
        let handler = handler.clone();
        if displaced {
            handler.stats().dropped(Dropped::Connection);
            if log.allows("full") {
                warn!(
                    "too many connections, the last from {client}; closing quiet ones (see --max-connections)"
                );
            }
        }
        tokio::spawn(async move {
            // Errors are ignored, since they only mean that the client has disconnected.
            tokio::select! {
                _ = serve(stream, client, transport, handler, Arc::clone(&place.activity)) => {}
                () = place.activity.evicted() => {}
                () = sleep(STRANGER_TIMEOUT), if !allowed => {}
            }
            drop(place);
        });
        if displaced {
            // Yield so that the evicted connection can close, and descriptors do not pile up under
            // a flood.
            tokio::task::yield_now().await;
        }
    }
}

async fn serve(
    stream: TcpStream,
    client: IpAddr,
    transport: Transport,
    handler: Handler,
    activity: Arc<Activity>,
) -> io::Result<()> {
    stream.set_nodelay(true)?;
    if transport == Transport::Stream {
        return tcp::converse(stream, client, transport, handler, &activity).await;
    }
    let identity =
        handler.shared.settings.load().identity.clone().ok_or(io::ErrorKind::Unsupported)?;
    let config = if transport == Transport::Tls { identity.tls } else { identity.https };
    // Boxed, so that a plain connection does not pay for the state of an encrypted one.
    Box::pin(async move {
        let stream = timeout(HANDSHAKE_TIMEOUT, TlsAcceptor::from(config).accept(stream)).await??;
        if transport == Transport::Tls {
            tcp::converse(stream, client, transport, handler, &activity).await
        } else {
            https::converse(stream, client, handler, activity).await
        }
    })
    .await
}
