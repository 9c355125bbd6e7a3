//! `sim`: the flags of each scenario, and how its result is shown.

use std::io::Write;
use std::path::PathBuf;
use std::time::Duration;

use clap::builder::RangedU64ValueParser;
use clap::{Arg, Args, Subcommand};
use indicatif::{ProgressBar, ProgressStyle};

use super::plot::Plot;
use super::report::{Output, show};
use crate::config::{parse_amount, parse_bound, parse_within};
use crate::error::{Error, Result};
use crate::node::Settings;
use crate::sim::{Policy, Progress, QueryList, Setup, scenarios};

#[derive(Subcommand)]
pub(super) enum Scenario {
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
        /// The exponent in each of equally long phases
        #[arg(long, value_name = "A,…", default_value = "0.8,0.9,0.7,0.8", value_delimiter = ',', value_parser = parse_alpha)]
        alphas: Vec<f64>,
        #[command(flatten)]
        ring: Ring,
    },
    /// Who gets an update, how often and how soon, once levels have settled
    #[command(mut_arg("hours", default("8")))]
    Updates(Ring),
    /// What a node stores and sends, against the size of the ring
    #[command(mut_arg("hours", default("16")), mut_arg("nodes", replaced_by("sizes")))]
    Scale {
        /// The rings to run
        #[arg(long, value_name = "N,…", default_value = "10,100,1000,10000", value_delimiter = ',', value_parser = nodes())]
        sizes: Vec<usize>,
        #[command(flatten)]
        ring: Ring,
    },
    /// Realistic TTLs and the daemon's defaults, beside as many independent caches
    #[command(
        mut_arg("hours", default("1")),
        mut_arg("objects", default("100000")),
        mut_arg("target_hops", default("0.2"))
    )]
    #[command(mut_arg("rate", |arg| arg.default_value("10").help("Queries a second at each node")))]
    Ttl {
        /// The rings to run
        #[arg(long, value_name = "N,…", default_value = "5,75", value_delimiter = ',', value_parser = nodes())]
        nodes: Vec<usize>,
        #[command(flatten)]
        queries: Queries,
        #[command(flatten)]
        demand: Demand,
    },
    /// Copies under a latency bound, and load under watermarks, on a transit-stub network
    Nearby {
        /// Nodes in the ring
        #[arg(long, value_name = "N", default_value = "1040", value_parser = RangedU64ValueParser::<usize>::new().range(16..=4_096))]
        nodes: usize,
        /// The round trip within which every node wants its busy names
        #[arg(long, value_name = "TIME", default_value = "50ms", value_parser = parse_bound)]
        latency_bound: Duration,
        /// Nodes that may depend on one
        #[arg(long, value_name = "N", default_value_t = Settings::default().capacity, value_parser = RangedU64ValueParser::<usize>::new().range(1..=1_024))]
        capacity: usize,
        /// The same seed gives the same run
        #[arg(long, value_name = "S", default_value_t = 1)]
        seed: u64,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// The site planner's methods on made-up networks, with true inputs and with wrong ones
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
    /// Seeded mixes of crashes, freezes, loss, partitions and clock skew, with the protocol's promises checked
    Faults {
        /// The first seed
        #[arg(long, value_name = "S", default_value_t = 1, value_parser = clap::value_parser!(u64).range(..u64::MAX))]
        seed: u64,
        /// How many seeds to run. With one, a failure's whole story is told
        #[arg(long, value_name = "N", default_value_t = 100, value_parser = clap::value_parser!(u64).range(1..))]
        seeds: u64,
        /// Give every node a latency bound and watermarks
        #[arg(long)]
        nearby: bool,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
}

#[derive(Args)]
pub(super) struct Ring {
    /// Nodes in the ring
    #[arg(long, value_name = "N", default_value = "1024", value_parser = nodes())]
    nodes: usize,
    /// Nodes beside its home that hold each object
    #[arg(long, value_name = "K", default_value_t = 0, value_parser = clap::value_parser!(u8).range(..=8))]
    backups: u8,
    /// The time between exchanges of counts
    #[arg(long, value_name = "TIME", default_value = "48m", value_parser = parse_exchange)]
    exchange: Duration,
    #[command(flatten)]
    demand: Demand,
}

#[derive(Args)]
pub(super) struct Demand {
    /// Distinct names
    #[arg(long, value_name = "M", default_value = "40960", value_parser = RangedU64ValueParser::<usize>::new().range(1..=10_000_000))]
    objects: usize,
    /// The Zipf exponent of their popularity
    #[arg(long, value_name = "A", default_value = "0.91", value_parser = parse_alpha)]
    alpha: f64,
    /// Mean hops that replication aims for
    #[arg(long, value_name = "C", default_value = "1", value_parser = parse_amount)]
    target_hops: f64,
    /// Queries a second, in all
    #[arg(long, value_name = "QPS", default_value = "7", value_parser = |text: &str| parse_within(text, 1e-3, 1e6))]
    rate: f64,
    /// Virtual time to run for
    #[arg(long, value_name = "H", default_value = "40", value_parser = |text: &str| parse_within(text, 1e-3, 1e4))]
    hours: f64,
    /// The same seed gives the same run
    #[arg(long, value_name = "S", default_value_t = 1)]
    seed: u64,
    #[command(flatten)]
    output: Output,
}

#[derive(Args)]
pub(super) struct Queries {
    /// Play this list, in dnsperf's format, in place of the Zipf draw; it repeats if it is short
    #[arg(long = "queries", value_name = "FILE", conflicts_with_all = ["objects", "alpha"])]
    file: Option<PathBuf>,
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

impl Ring {
    fn setup(&self, queries: Option<&Queries>) -> Result<Setup> {
        Ok(Setup {
            nodes: self.nodes,
            backups: self.backups.into(),
            exchange: self.exchange,
            ..self.demand.setup(queries)?
        })
    }
}

impl Demand {
    /// A ring of one with the daemon's defaults.
    fn setup(&self, queries: Option<&Queries>) -> Result<Setup> {
        let queries =
            queries.and_then(|queries| queries.file.as_deref()).map(QueryList::read).transpose()?;
        self.output.prepare()?;
        let Self { objects, alpha, target_hops, rate, hours, seed, .. } = *self;
        let daemon = Settings::default();
        Ok(Setup {
            nodes: 1,
            objects,
            alpha,
            queries,
            target_hops,
            rate,
            hours,
            backups: daemon.backups,
            exchange: daemon.round,
            seed,
        })
    }

    fn hourly<'a>(&self, title: &'a str, panels: &'a [&'a str]) -> Plot<'a> {
        Plot {
            title,
            table: "hourly",
            x: "hour",
            panels,
            target: Some(self.target_hops),
            ..Plot::default()
        }
    }
}

fn warn_of_repeats(setup: &Setup, senders: usize) {
    let asked = setup.rate * senders as f64 * setup.span().as_secs_f64();
    if let Some(list) = setup.queries.as_ref().filter(|list| asked > 1.5 * list.queries() as f64) {
        _ = writeln!(
            std::io::stderr(),
            "warning: the list is played about {:.0} times, so even its rare names recur; lower --hours or --rate for one pass",
            asked / list.queries() as f64
        );
    }
}

/// Runs `work` under a bar, which shows only on a terminal.
fn with_progress<T>(work: impl FnOnce(Progress) -> T) -> T {
    let style = ProgressStyle::with_template("{wide_bar} {percent:>3}% {elapsed}")
        .unwrap_or(ProgressStyle::default_bar());
    let bar = ProgressBar::new(1_000).with_style(style);
    bar.enable_steady_tick(Duration::from_millis(500));
    let result = work(&|share| bar.set_position((share * 1e3) as u64));
    bar.finish_and_clear();
    result
}

pub(super) fn run(scenario: &Scenario) -> Result<()> {
    const STORAGE: &[&str] = &["hops", "objects_per_node"];
    match scenario {
        Scenario::Lookup { policy, mixed_ttls, queries, ring } => {
            if *mixed_ttls && *policy != Policy::Passive {
                return Err(Error::Usage(
                    "--mixed-ttls needs --policy passive; for Beehive, see `sim ttl`".into(),
                ));
            }
            let setup = ring.setup(Some(queries))?;
            warn_of_repeats(&setup, 1);
            let report =
                with_progress(|progress| scenarios::lookup(&setup, *policy, *mixed_ttls, progress));
            ring.demand.output.show(&report, &[], &ring.demand.hourly("Steady demand", STORAGE))
        }
        Scenario::Flash(ring) => {
            let setup = ring.setup(None)?;
            let report = with_progress(|progress| scenarios::flash_crowd(&setup, progress));
            ring.demand.output.show(
                &report,
                &[],
                &ring.demand.hourly("Popularity reversed halfway", STORAGE),
            )
        }
        Scenario::Alpha { alphas, ring } => {
            let setup = ring.setup(None)?;
            let report =
                with_progress(|progress| scenarios::changing_alpha(&setup, alphas, progress));
            let plot = ring
                .demand
                .hourly("A changing Zipf exponent", &["hops", "objects_per_node", "alpha"]);
            ring.demand.output.show(&report, &["hourly"], &plot)
        }
        Scenario::Updates(ring) => {
            let setup = ring.setup(None)?;
            let report = with_progress(|progress| scenarios::updates(&setup, progress));
            let title = "An update on its way to every node";
            let plot = Plot {
                title,
                table: "progress",
                x: "ms",
                panels: &["percent_of_copies"],
                ..Plot::default()
            };
            ring.demand.output.show(&report, &["progress"], &plot)
        }
        Scenario::Scale { sizes, ring } => {
            let setup = ring.setup(None)?;
            let report = with_progress(|progress| scenarios::scale(&setup, sizes, progress));
            let panels = &["peers_per_node", "objects_per_node", "messages_per_hour"];
            let plot = Plot {
                title: "One node's share",
                table: "rings",
                x: "nodes",
                log_x: true,
                panels,
                ..Plot::default()
            };
            ring.demand.output.show(&report, &[], &plot)
        }
        Scenario::Ttl { nodes, queries, demand } => {
            let setup = demand.setup(Some(queries))?;
            warn_of_repeats(&setup, nodes.iter().copied().max().unwrap_or(1));
            let report =
                with_progress(|progress| scenarios::realistic_ttls(&setup, nodes, progress));
            let (title, panels) =
                ("TTLs from seconds to a day", &["waiting_percent", "upstream_per_second"]);
            let plot = Plot {
                title,
                table: "results",
                x: "nodes",
                panels,
                lines: Some("caches"),
                ..Plot::default()
            };
            demand.output.show(&report, &[], &plot)
        }
        &Scenario::Nearby { nodes, latency_bound: bound, capacity, seed, json } => {
            let setup = scenarios::NearbySetup { nodes, bound, capacity, seed };
            show(&with_progress(|progress| scenarios::nearby(setup, progress)), &["copies"], json)
                .map(drop)
        }
        &Scenario::Plan { sites, seed, json } => {
            show(&with_progress(|progress| scenarios::planning(sites, seed, progress)), &[], json)
                .map(drop)
        }
        &Scenario::Faults { seed, seeds, nearby, json } => {
            faults(seed..seed.saturating_add(seeds), nearby, json)
        }
    }
}

fn faults(seeds: std::ops::Range<u64>, nearby: bool, json: bool) -> Result<()> {
    let report = with_progress(|progress| scenarios::faults(seeds, nearby, progress));
    if let ([failure], 1, false) = (&report.failures[..], report.seeds, json) {
        super::print(failure.story.join("\n") + "\n")?;
    }
    show(&report, &[], json)?;
    match report.failures.first() {
        Some(failure) => Err(Error::Failed(format!(
            "replay a failure with `beehive sim faults --seed {} --seeds 1{}`",
            failure.seed,
            if nearby { " --nearby" } else { "" }
        ))),
        None => Ok(()),
    }
}
