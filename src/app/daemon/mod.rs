//! `beehive serve`: the driver that gives a node real sockets and real time.
//!
//! One thread runs the node and the peer links, so they never contend for a lock. The UDP workers,
//! a runtime for TCP and HTTP, and the fetches run on other threads.

mod addresses;
mod clocks;
mod devices;
mod disk;
mod downtime;
mod driver;
mod edits;
mod feeds;
mod fetch_threads;
mod fetches;
mod fingerprint;
mod history;
mod membership;
mod neighbours;
mod policy;
mod pools;
mod readiness;
mod reload;
mod reports;
mod resolv_conf;
mod ring_settings;
mod root;
mod saved_cache;
mod sources;
mod upkeep;
mod vitals;
mod watchdog;
mod zone_files;

use std::io;
use std::net::{SocketAddr, TcpListener};
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::Arc;

use nix::unistd::gethostname;
use tokio::runtime;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::mpsc;
use tracing::{error, info, warn};

use self::addresses::{AddressDriver, FloatingListeners};
use self::disk::Disk;
use self::driver::{Afterwards, Driver, Inputs, Signals};
use self::history::HistoryDriver;
use self::membership::Membership;
use self::policy::PolicyDriver;
use self::pools::MemberProbes;
use self::reload::{Loader, Reloader, Triggers};
use self::ring_settings::RingFollower;
use self::saved_cache::SavedCache;
use self::sources::Sources;
use self::upkeep::DaemonUpkeep;
use self::zone_files::Offers;
use crate::app::admin::{AdminServer, NodeHandle};
use crate::app::config::{Config, read_zones};
use crate::core::config::RingSetting;
use crate::core::node::{ClockError, Node};
use crate::core::ring::Peer;
use crate::dns;
use crate::net::clock;
use crate::net::data_dir::{DataDir, Loaded};
use crate::net::server::{Listener, Server, Shared};
use crate::net::sys::heap;
use crate::net::transport::{self, Transport};
use crate::util::error::{Error, Result};
use crate::util::values::format_list as list;

/// The capacity of the queue that carries admin requests to the node's thread.
const ADMIN_QUEUE: usize = 64;

/// Runs until SIGTERM or SIGINT.
pub fn run(config: Config, reload: Loader) -> Result<()> {
    heap::map_large_blocks();
    let main = runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .map_err(Error::system("start a runtime"))?;
    let streams = (runtime::Builder::new_multi_thread()
        .worker_threads(config.workers)
        .thread_name("tcp-worker"))
    .enable_all()
    .build()
    .map_err(Error::system("start a runtime"))?;
    let result = main.block_on(serve(config, reload, streams.handle()));
    // A name lookup for a seed may still be blocked, and must not hold up the exit.
    main.shutdown_background();
    streams.shutdown_background();
    match result? {
        Afterwards::Exit => Ok(()),
        Afterwards::Restart => Err(Error::system("restart with a new id")(restart())),
    }
}

/// Replaces this process with a new run of the same command. It keeps the process id, so a service
/// manager sees no exit. It returns only if that fails.
fn restart() -> io::Error {
    let mut words = std::env::args_os();
    let name = words.next().unwrap_or_default();
    let program = std::env::current_exe().ok().filter(|path| path.exists());
    Command::new(program.unwrap_or_else(|| name.clone().into())).arg0(name).args(words).exec()
}

async fn serve(config: Config, reload: Loader, streams: &runtime::Handle) -> Result<Afterwards> {
    let signals = Signals::new().map_err(Error::system("handle signals"))?;
    let hangups = signal(SignalKind::hangup()).map_err(Error::system("handle signals"))?;
    let data = Arc::new(DataDir::open(&config.data_dir)?);
    let id = data.node_id()?;
    let token = data.admin_token()?;
    // Load own records before serving any query, so that their names are never sent upstream.
    let Loaded { records, own_records, loss } = data.records()?;
    loss.iter().for_each(|loss| error!("{loss}"));
    let wanted = RingSetting::stored(&own_records);
    let config = Arc::new(ring_settings::at_start(&config, &wanted, &data)?);
    config.warnings.iter().for_each(|warning| warn!("{warning}"));
    config
        .resolv_fault
        .iter()
        .for_each(|fault| warn!("{fault}, here or with `beehive config set`"));
    let zones = zone_files::vet(read_zones(&config.zones), &data, true)?;
    let settings = config.server_settings(config.open_query_log()?, None);
    let bind_cluster =
        |listen| transport::bind(listen).and_then(|socket| Ok((socket.local_addr()?, socket)));
    let cluster_socket = (config.cluster.as_ref())
        .map(|cluster| {
            bind_cluster(cluster.listen).map_err(Error::listen("cluster-listen", cluster.listen))
        })
        .transpose()?;
    let (admin_addr, admin_listener) =
        bind_admin(config.admin, streams).map_err(Error::listen("admin", config.admin))?;
    // Bind the DNS ports last, so that a DNS port that accepts connections shows that start-up will
    // succeed.
    let mut listeners = Vec::new();
    for (transport, all) in config.listeners() {
        for addr in all {
            listeners.push(Listener::bind(*addr, transport, all, config.workers)?);
        }
    }

    let cluster_addr = cluster_socket.as_ref().map(|(addr, _)| *addr);
    let advertised = config.cluster.as_ref().and_then(|cluster| cluster.advertise).or(cluster_addr);
    let me =
        Peer { id, addr: advertised.unwrap_or(SocketAddr::from(([0; 4], 0))), run: rand::random() };
    let mut node = Node::new(me, config.node, rand::random(), clock::now(), clock::unix_micros());

    let upkeep =
        DaemonUpkeep::new(clock::now(), &config, &own_records, loss.is_some(), Arc::clone(&data));
    node.restore(own_records);
    node.set_scopes(config.rules.scopes());
    let mut sources = Sources::new(&config, &node, Arc::clone(&data))?;
    let name = config.name.clone().unwrap_or_else(|| {
        format!("{:.64}-{id:.8}", gethostname().unwrap_or_default().to_string_lossy())
    });
    node.set_name(&name);
    let mut offers = Offers::default();
    offers.load(&mut node, zones);
    upkeep.show_profile(&mut node);
    let (shared, work, strangers) =
        Shared::new(settings, node.catalog().clone(), &name, config.workers);
    let history = HistoryDriver::start(data.path(), &shared, &node, config.retention)?;
    let disk = Disk::start(clock::now(), records, Arc::clone(&data), loss)?;

    let (peer_sender, peers) = transport::inbox();
    let (seed_sender, seeds) = mpsc::channel(1);
    let mut membership = None;
    if let Some((cluster, (addr, socket))) = config.cluster.as_ref().zip(cluster_socket) {
        let transport = Transport::start(socket, me, &cluster.secrets, peer_sender)
            .map_err(Error::listen("cluster-listen", addr))?;
        node.recall(clock::now(), &data.peers());
        if let Some((own_time, correction)) = data.clock_error() {
            node.recall_clock(clock::now(), ClockError { own_time, correction });
        }
        membership = Some(Membership::start(
            transport,
            addr,
            cluster.seeds.clone(),
            seed_sender,
            Arc::clone(&data),
        ));
    }

    let (request_sender, requests) = mpsc::channel(ADMIN_QUEUE);
    let handle = NodeHandle(request_sender);
    let (change_sender, changes) = mpsc::channel(1);
    node.set_time_zones(config.time_zones());
    streams.spawn(devices::Finder::run(Arc::clone(&shared), handle.clone(), strangers));
    let policy = PolicyDriver::start(
        &mut node,
        handle.clone(),
        config.feeds.clone(),
        change_sender,
        Arc::clone(&shared),
        streams,
    )?;
    sources.follow_policy(&mut node, &shared);
    let (reloader, reload_requests) = mpsc::channel(ADMIN_QUEUE);
    let admin = AdminServer::new(&token, config.admin_tls, handle, reloader, Arc::clone(&shared));
    streams.spawn(admin.clone().serve(admin_listener));
    let (reload_sender, reloads) = mpsc::channel(1);
    let bound = |kind| -> Vec<_> {
        listeners
            .iter()
            .filter(|listener| listener.transport == kind)
            .map(|listener| listener.addr)
            .collect()
    };
    let [listen, tls, https] =
        [dns::Transport::Stream, dns::Transport::Tls, dns::Transport::Https].map(bound);
    let optional =
        |addrs: &[SocketAddr]| (!addrs.is_empty()).then(|| tracing::field::display(list(addrs)));
    let server = Server::new(&shared, |index| node.reader(index), streams);
    listeners.into_iter().try_for_each(|listener| server.serve(listener).map(drop))?;

    info!(
        dns = %list(&listen),
        tls = optional(&tls),
        https = optional(&https),
        admin = %admin_addr,
        cluster = cluster_addr.map(tracing::field::display),
        upstream = %config.rules.describe_default(),
        "node {id:.8} is serving"
    );
    // This does nothing unless systemd is waiting for a readiness notification.
    _ = sd_notify::notify(&[sd_notify::NotifyState::Ready]);
    let cache = SavedCache::new(data.cache_path(), &config);
    let listen = [listen, tls, https];
    let floating =
        FloatingListeners::new(server, &listen, (admin, admin_addr), config.workers, streams);
    let ring = RingFollower { wanted, trial: sources.trial(), data };
    let reloader = Reloader::new(reload, Arc::clone(&config), ring, reload_sender);
    tokio::spawn(reloader.run(Triggers { hangups, requests: reload_requests, changes }));
    let driver = Driver::new(
        (node, sources, policy, MemberProbes::new(streams.clone()), AddressDriver::new(floating)),
        config,
        membership,
        listen,
        shared,
        (disk, history),
        upkeep,
    );
    let inputs = Inputs { work, reloads, peers, requests, seeds, signals, cache };
    Ok(driver.run(inputs, offers).await)
}

fn bind_admin(
    addr: SocketAddr,
    runtime: &runtime::Handle,
) -> io::Result<(SocketAddr, tokio::net::TcpListener)> {
    let _context = runtime.enter();
    let listener = TcpListener::bind(addr)?;
    listener.set_nonblocking(true)?;
    Ok((listener.local_addr()?, tokio::net::TcpListener::from_std(listener)?))
}
