//! The flags of each scenario.

use std::path::PathBuf;
use std::time::Duration;

use clap::builder::RangedU64ValueParser;
use clap::{Arg, Args, Subcommand};

use crate::app::cli::report::Output;
use crate::core::node::Settings;
use crate::core::pools::{DEFAULT_INTERVAL, DEFAULT_TTL};
use crate::lab::sim::Policy;
use crate::util::values::{parse_amount, parse_bound, parse_staleness, parse_within};

#[derive(Subcommand)]
pub(in crate::app::cli) enum Scenario {
    /// Hops and storage under steady demand; the defaults are the Beehive paper's
    Lookup {
        #[arg(long, value_enum, default_value = "beehive")]
        policy: Policy,
        /// With `--policy passive`: copies last from seconds to a day, not the whole run
        #[arg(long)]
        mixed_ttls: bool,
        #[command(flatten)]
        queries: Queries,
        #[command(flatten)]
        ring: Ring,
    },
    /// A flash crowd: popularity is reversed halfway through
    #[command(mut_arg("hours", default("80")))]
    Flash(Ring),
    /// Demand whose Zipf exponent changes
    #[command(
        mut_arg("hours", default("96")),
        mut_arg("objects", default("4096")),
        mut_arg("alpha", replaced_by("alphas"))
    )]
    Alpha {
        /// The exponent in each phase; the phases are equally long
        #[arg(long, value_name = "A,…", default_value = "0.8,0.9,0.7,0.8", value_delimiter = ',', value_parser = parse_alpha)]
        alphas: Vec<f64>,
        #[command(flatten)]
        ring: Ring,
    },
    /// Which nodes get an update, how often and how soon, once levels have settled
    #[command(mut_arg("hours", default("8")))]
    Updates(Ring),
    /// What a node stores and sends, against the size of the ring
    #[command(mut_arg("hours", default("16")), mut_arg("nodes", replaced_by("sizes")))]
    Scale {
        /// The ring sizes to simulate
        #[arg(long, value_name = "N,…", default_value = "10,100,1000,10000", value_delimiter = ',', value_parser = nodes())]
        sizes: Vec<usize>,
        #[command(flatten)]
        ring: Ring,
    },
    /// Compare a ring with as many independent caches, using realistic TTLs and default settings
    #[command(
        mut_arg("hours", default("1")),
        mut_arg("objects", default("100000")),
        mut_arg("target_hops", default("0.2"))
    )]
    #[command(mut_arg("rate", |arg| arg.default_value("10").help("Queries a second at each node")))]
    Ttl {
        /// The ring sizes to simulate
        #[arg(long, value_name = "N,…", default_value = "5,75", value_delimiter = ',', value_parser = nodes())]
        nodes: Vec<usize>,
        #[command(flatten)]
        waiting: Waiting,
        #[command(flatten)]
        queries: Queries,
        #[command(flatten)]
        demand: Demand,
    },
    /// Waiting against upstream traffic, over a range of refresh budgets
    #[command(
        mut_arg("hours", default("1")),
        mut_arg("objects", default("100000")),
        mut_arg("target_hops", default("0.2"))
    )]
    #[command(mut_arg("rate", |arg| arg.default_value("10").help("Queries a second at each node")))]
    Budget {
        /// Nodes in the ring
        #[arg(long, value_name = "N", default_value = "5", value_parser = nodes())]
        nodes: usize,
        /// The refresh budgets to simulate
        #[arg(long, value_name = "RATIO,…", default_value = "0,0.25,0.5,1,2,4,8", value_delimiter = ',', value_parser = parse_amount)]
        budgets: Vec<f64>,
        #[command(flatten)]
        queries: Queries,
        #[command(flatten)]
        demand: Demand,
    },
    /// Each node's latency in a ring and alone, for mixes of near and far peers and upstreams
    #[command(
        mut_arg("hours", default("0.2")),
        mut_arg("objects", default("100000")),
        mut_arg("target_hops", default("0.2"))
    )]
    #[command(mut_arg("rate", |arg| arg.default_value("10").help("Queries a second at each node")))]
    Distance {
        /// Nodes in the ring
        #[arg(long, value_name = "N", default_value = "5", value_parser = nodes())]
        nodes: usize,
        /// Leave every fetch to the name's home
        #[arg(long)]
        fetch_at_home: bool,
        #[command(flatten)]
        demand: Demand,
    },
    /// Copies under a latency bound, and load under watermarks, on a transit-stub network
    Nearby {
        /// Nodes in the ring
        #[arg(long, value_name = "N", default_value = "1040", value_parser = RangedU64ValueParser::<usize>::new().range(16..=4_096))]
        nodes: usize,
        /// The longest round trip that each node accepts for its busy names
        #[arg(long, value_name = "TIME", default_value = "50ms", value_parser = parse_bound)]
        latency_bound: Duration,
        /// The most nodes that may depend on any one node
        #[arg(long, value_name = "N", default_value_t = Settings::default().capacity, value_parser = RangedU64ValueParser::<usize>::new().range(1..=1_024))]
        capacity: usize,
        /// The same seed gives the same run
        #[arg(long, value_name = "S", default_value_t = 1)]
        seed: u64,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// The site planner's methods on generated networks, with accurate and inaccurate inputs
    Plan {
        /// Sites in each network
        #[arg(long, value_name = "N", default_value = "300", value_parser = RangedU64ValueParser::<usize>::new().range(20..=2_000))]
        sites: usize,
        /// The same seed gives the same run
        #[arg(long, value_name = "S", default_value_t = 1)]
        seed: u64,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// A pool's load and latency under clients' caching: round robin, nearest only, and watermarks
    Pools {
        /// The pool's TTL, in seconds
        #[arg(long, value_name = "T", default_value_t = DEFAULT_TTL, value_parser = clap::value_parser!(u32).range(..=600))]
        ttl: u32,
        /// The seconds between checks
        #[arg(long, value_name = "SECONDS", default_value_t = DEFAULT_INTERVAL.as_secs(), value_parser = clap::value_parser!(u64).range(1..=600))]
        interval: u64,
        /// The same seed gives the same run
        #[arg(long, value_name = "S", default_value_t = 1)]
        seed: u64,
        #[command(flatten)]
        output: Output,
    },
    /// Add and delete short-lived names, 100 a second, and count what the nodes keep of them
    Churn {
        /// Nodes in the ring
        #[arg(long, value_name = "N", default_value = "2", value_parser = RangedU64ValueParser::<usize>::new().range(1..=100))]
        nodes: usize,
        /// Names that come and go
        #[arg(long, value_name = "M", default_value = "1000000", value_parser = RangedU64ValueParser::<usize>::new().range(1..=1_000_000_000))]
        names: usize,
        /// The same seed gives the same run
        #[arg(long, value_name = "S", default_value_t = 1)]
        seed: u64,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Check the protocol under seeded crashes, freezes, loss, partitions and clock skew
    Faults {
        /// The first seed
        #[arg(long, value_name = "S", default_value_t = 1, value_parser = clap::value_parser!(u64).range(..u64::MAX))]
        seed: u64,
        /// How many seeds to run. With 1, a failure also lists the injected faults
        #[arg(long, value_name = "N", default_value_t = 100, value_parser = clap::value_parser!(u64).range(1..))]
        seeds: u64,
        /// Give every node a latency bound and watermarks
        #[arg(long)]
        nearby: bool,
        /// Have the nodes resolve from the root, and let name servers fail too
        #[arg(long)]
        recurse: bool,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
}

#[derive(Args)]
pub(in crate::app::cli) struct Ring {
    /// Nodes in the ring
    #[arg(long, value_name = "N", default_value = "1024", value_parser = nodes())]
    pub nodes: usize,
    /// Nodes that hold each object in addition to its home
    #[arg(long, value_name = "K", default_value_t = 0, value_parser = clap::value_parser!(u8).range(..=8))]
    pub backups: u8,
    /// The time between exchanges of query counts
    #[arg(long, value_name = "TIME", default_value = "48m", value_parser = parse_exchange)]
    pub exchange: Duration,
    /// Follow the paper's formula alone, without correcting it by the hops that are measured
    #[arg(long)]
    pub no_trim: bool,
    #[command(flatten)]
    pub demand: Demand,
}

#[derive(Args)]
pub(in crate::app::cli) struct Demand {
    /// Distinct names
    #[arg(long, value_name = "M", default_value = "40960", value_parser = RangedU64ValueParser::<usize>::new().range(1..=10_000_000))]
    pub objects: usize,
    /// The Zipf exponent of the names' popularity
    #[arg(long, value_name = "A", default_value = "0.91", value_parser = parse_alpha)]
    pub alpha: f64,
    /// Mean hops that replication aims for
    #[arg(long, value_name = "C", default_value = "1", value_parser = parse_amount)]
    pub target_hops: f64,
    /// Queries a second across the whole ring
    #[arg(long, value_name = "QPS", default_value = "7", value_parser = |text: &str| parse_within(text, 1e-3, 1e6))]
    pub rate: f64,
    /// Virtual time to run for
    #[arg(long, value_name = "H", default_value = "40", value_parser = |text: &str| parse_within(text, 1e-3, 1e4))]
    pub hours: f64,
    /// The same seed gives the same run
    #[arg(long, value_name = "S", default_value_t = 1)]
    pub seed: u64,
    #[command(flatten)]
    pub output: Output,
}

#[derive(Args)]
pub(in crate::app::cli) struct Waiting {
    /// Refreshes for each fetch that clients cause
    #[arg(long, value_name = "RATIO", default_value_t = Settings::default().refresh_budget, value_parser = parse_amount)]
    pub refresh_budget: f64,
    /// All caches answer at once from data that expired at most this long ago
    #[arg(long, value_name = "TIME", default_value = "off", value_parser = parse_staleness)]
    pub serve_expired: Duration,
}

#[derive(Args)]
pub(in crate::app::cli) struct Queries {
    /// Replay this dnsperf query list instead of Zipf demand; it repeats if it is short
    #[arg(long = "queries", value_name = "FILE", conflicts_with_all = ["objects", "alpha"])]
    pub file: Option<PathBuf>,
}

fn default(value: &'static str) -> impl Fn(Arg) -> Arg {
    move |arg| arg.default_value(value)
}

/// For a shared flag that one scenario takes as a list under another name.
fn replaced_by(list: &'static str) -> impl Fn(Arg) -> Arg {
    move |arg| arg.hide(true).long(format!("replaced-by-{list}"))
}

fn nodes() -> RangedU64ValueParser<usize> {
    RangedU64ValueParser::new().range(1..=100_000)
}

fn parse_alpha(text: &str) -> Result<f64, String> {
    parse_within(text, 0.0, 5.0)
}

fn parse_exchange(text: &str) -> Result<Duration, &'static str> {
    let span =
        humantime::parse_duration(text).ok().filter(|span| (1..=86_400).contains(&span.as_secs()));
    span.ok_or("expected a time from 1s to 24h, such as 48m")
}
