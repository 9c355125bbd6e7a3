//! Questions over connections that are kept open and shared, through hickory-resolver.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use hickory_proto::op::{DnsRequest, Message};
use hickory_resolver::config::{ConnectionConfig, ResolverOpts};
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::net::xfer::{DnsExchange, DnsHandle, FirstAnswer};
use hickory_resolver::{ConnectionProvider, PoolContext, TlsConfig};
use tokio::sync::{Mutex, Semaphore};

use crate::clock;
use crate::dns::{Key, upstream_query};
use crate::time::Time;

const CONNECTIONS: usize = 8;
/// hickory turns queries away once 32 are in flight on a connection.
const IN_FLIGHT: usize = 30;
/// A connection that has been asked and has said nothing for this long is replaced.
const MAX_SILENCE: Duration = Duration::from_secs(3);

type Connection = DnsExchange<TokioRuntimeProvider>;

#[derive(Default)]
struct State {
    connection: Option<Connection>,
    /// Counts the connections opened, to tell a broken one from its replacement.
    opened: u64,
    waiting_since: Option<Time>,
}

struct Lane {
    room: Semaphore,
    state: Mutex<State>,
}

pub(super) struct Streams {
    addr: SocketAddr,
    provider: TokioRuntimeProvider,
    lanes: [Lane; CONNECTIONS],
}

impl Streams {
    pub fn new(addr: SocketAddr) -> Self {
        let lanes = std::array::from_fn(|_| Lane {
            room: Semaphore::new(IN_FLIGHT),
            state: Mutex::default(),
        });
        Self { addr, provider: TokioRuntimeProvider::new(), lanes }
    }

    pub async fn exchange(&self, key: &Key, edns: bool) -> io::Result<Vec<u8>> {
        let free = self.lanes.iter().find(|lane| lane.room.available_permits() > 0);
        let lane = free.unwrap_or_else(|| &self.lanes[rand::random_range(0..CONNECTIONS)]);
        let _turn = lane.room.acquire().await.map_err(io::Error::other)?;
        // hickory gives the query a random id.
        let query = Message::from_vec(&upstream_query(0, key, edns)).map_err(io::Error::other)?;
        // The server may have closed an idle connection, which only shows when it is used.
        match self.send(lane, query.clone()).await {
            Err(_) => self.send(lane, query).await,
            response => response,
        }
    }

    async fn send(&self, lane: &Lane, query: Message) -> io::Result<Vec<u8>> {
        let (connection, opened) = self.connection(lane).await?;
        let response = connection.send(DnsRequest::from(query)).first_answer().await;
        let mut state = lane.state.lock().await;
        if state.opened == opened {
            state.waiting_since = None;
            state.connection.take_if(|_| response.is_err());
        }
        Ok(response.map_err(io::Error::other)?.into_buffer())
    }

    async fn connection(&self, lane: &Lane) -> io::Result<(Connection, u64)> {
        let mut state = lane.state.lock().await;
        let silent = state.waiting_since.is_some_and(|since| clock::now() - since > MAX_SILENCE);
        let connection = match state.connection.take().filter(|_| !silent) {
            Some(connection) => connection,
            None => {
                (state.opened, state.waiting_since) = (state.opened + 1, None);
                self.connect().await.map_err(io::Error::other)?
            }
        };
        state.waiting_since.get_or_insert_with(clock::now);
        Ok((state.connection.insert(connection).clone(), state.opened))
    }

    async fn connect(&self) -> Result<Connection, hickory_resolver::net::NetError> {
        let mut config = ConnectionConfig::tcp();
        config.port = self.addr.port();
        let context = PoolContext::new(ResolverOpts::default(), TlsConfig::new()?);
        self.provider.new_connection(self.addr.ip(), &config, &context)?.await
    }
}
