//! A pool of three servers whose clients cache their answers, shared in three ways.
//!
//! There are five sites with a node each, and a server at the first three. Most clients are at the
//! first site. A third of the way through, their demand doubles, which is more than its server can take.

use std::time::Duration;

use rand::RngExt;
use serde::Serialize;

use crate::core::node::Settings;
use crate::core::pools::{Check, DEFAULT_WATERMARKS, Member, PoolDefinition};
use crate::lab::sim::Progress;
use crate::lab::sim::authority::Authority;
use crate::lab::sim::network::Topology;
use crate::lab::sim::world::World;
use crate::util::time::Time;

const SERVERS: usize = 3;
/// The clients at each site.
const CLIENTS: [usize; 5] = [3_000, 1_000, 500, 750, 750];
/// The load that a server's capacity stands for, in clients with ordinary demand.
const CAPACITY: f64 = 4_500.0;
const SURGE: f64 = 2.0;
/// One client in this many keeps an answer for this many times its TTL.
const STICKY: u32 = 5;
/// The length of a run, in units of the TTL plus the interval. The last third is measured.
const LAGS: u32 = 90;
const SECOND: Duration = Duration::from_secs(1);

#[derive(Clone, Copy)]
pub struct PoolSetup {
    pub ttl: u32,
    pub interval: Duration,
    pub seed: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Sharing {
    RoundRobin,
    NearestOnly,
    Watermarks,
}

#[derive(Debug, Serialize)]
pub struct Shared {
    pub sharing: Sharing,
    /// The busiest server's load as a fraction of its capacity, at its highest once demand is steady.
    pub peak_load: f64,
    /// The most by which any server's load varies in that time.
    pub swing: f64,
    /// The round trip from a client to its server, weighted by demand.
    pub mean_ms: f64,
    /// From the surge until no server is above the high watermark any more, if that happens.
    pub overloaded_seconds: Option<u64>,
}

#[derive(Debug, Serialize)]
pub struct Moment {
    pub sharing: Sharing,
    pub second: u64,
    pub busiest_load: f64,
    pub mean_ms: f64,
}

#[derive(Debug, Serialize)]
pub struct PoolReport {
    pub results: Vec<Shared>,
    pub timeline: Vec<Moment>,
}

struct Client {
    site: usize,
    server: Option<usize>,
    keeps: Duration,
    expires: Time,
}

pub fn pools(setup: PoolSetup, progress: Progress) -> PoolReport {
    let mut report = PoolReport { results: Vec::new(), timeline: Vec::new() };
    for sharing in [Sharing::RoundRobin, Sharing::NearestOnly, Sharing::Watermarks] {
        report.results.push(run(setup, sharing, &mut report.timeline));
        progress(report.results.len() as f64 / 3.0);
    }
    report
}

fn start(setup: PoolSetup, sharing: Sharing) -> (World, PoolDefinition) {
    let authority = Authority::numbered(1, |_| 1);
    let mut world = World::new(setup.seed, Topology::Plane, Settings::default(), authority);
    CLIENTS.iter().for_each(|_| _ = world.add(&[0]));
    world.run_for(5 * SECOND);
    let pool = PoolDefinition {
        name: "app.test".parse().expect("it is a name"),
        members: (0..SERVERS)
            .map(|it| Member { addr: world.add_server(it), is_backup: false })
            .collect(),
        // A TCP check learns of no load.
        check: match sharing {
            Sharing::Watermarks => Check::Http { url: "http://app.test/".into(), verify: true },
            _ => Check::Tcp(80),
        },
        interval: setup.interval,
        ttl: setup.ttl,
        nearest: (sharing != Sharing::RoundRobin).then_some(DEFAULT_WATERMARKS),
    };
    world.set_pool(0, pool.clone());
    world.run_for(5 * SECOND);
    (world, pool)
}

fn run(setup: PoolSetup, sharing: Sharing, timeline: &mut Vec<Moment>) -> Shared {
    let (mut world, pool) = start(setup, sharing);
    let ttl = SECOND * setup.ttl;
    let sites =
        CLIENTS.iter().enumerate().flat_map(|(site, count)| std::iter::repeat_n(site, *count));
    let mut clients = Vec::from_iter(sites.map(|site| {
        let keeps = if world.rng.random_ratio(1, STICKY) { ttl * STICKY } else { ttl };
        Client { site, server: None, keeps, expires: world.now + keeps.mul_f64(world.rng.random()) }
    }));
    let round_trips: [[f64; SERVERS]; CLIENTS.len()] = std::array::from_fn(|site| {
        std::array::from_fn(|server| 2e3 * world.network.delay(site, server).as_secs_f64())
    });
    let seconds = ((ttl + setup.interval) * LAGS).as_secs();
    let surge = seconds / 3;
    let mut steady = Vec::new();
    let mut last_overloaded = surge;
    for second in 0..seconds {
        let (mut loads, mut delay) = ([0.0; SERVERS], 0.0);
        for client in &mut clients {
            if client.expires <= world.now {
                // The reply's rotation puts any of the servers first.
                let given = world.ask_pool(client.site, &pool);
                client.server = given.get(world.rng.random_range(0..given.len().max(1))).copied();
                client.expires = world.now + client.keeps;
            }
            let Some(server) = client.server else { continue };
            let load = if client.site == 0 && second >= surge { SURGE } else { 1.0 } / CAPACITY;
            loads[server] += load;
            delay += load * round_trips[client.site][server];
        }
        world.servers.iter_mut().zip(loads).for_each(|(server, load)| server.load = Some(load));
        world.run_for(SECOND);
        let busiest_load = loads.into_iter().fold(0.0, f64::max);
        let mean_ms = delay / loads.iter().sum::<f64>().max(f64::MIN_POSITIVE);
        timeline.push(Moment { sharing, second, busiest_load, mean_ms });
        if busiest_load > DEFAULT_WATERMARKS.high && second >= surge {
            last_overloaded = second + 1;
        }
        steady.extend((second >= 2 * surge).then_some((loads, mean_ms)));
    }
    let of = |server: usize| steady.iter().map(move |(loads, _)| loads[server]);
    let highest = |server| of(server).fold(0.0, f64::max);
    let swing = |server| highest(server) - of(server).fold(f64::INFINITY, f64::min);
    Shared {
        sharing,
        peak_load: (0..SERVERS).map(highest).fold(0.0, f64::max),
        swing: (0..SERVERS).map(swing).fold(0.0, f64::max),
        mean_ms: steady.iter().map(|(_, ms)| ms).sum::<f64>() / steady.len() as f64,
        overloaded_seconds: (last_overloaded < 2 * surge).then_some(last_overloaded - surge),
    }
}
