//! The `sim` command, which runs a scenario and shows its result.

mod flags;

use std::io::Write;
use std::time::Duration;

use indicatif::{ProgressBar, ProgressStyle};

pub(super) use self::flags::Scenario;
use self::flags::{Demand, Queries, Ring, Waiting};
use super::plot::Plot;
use super::report::show;
use crate::core::node::Settings;
use crate::core::pools::DEFAULT_WATERMARKS;
use crate::lab::sim::Features;
use crate::lab::sim::{Policy, Progress, QueryList, Setup, scenarios};
use crate::util::error::{Error, Result};

impl Ring {
    fn setup(&self, queries: Option<&Queries>) -> Result<Setup> {
        Ok(Setup {
            nodes: self.nodes,
            trim: !self.no_trim,
            backups: self.backups.into(),
            exchange: self.exchange,
            ..self.demand.setup(queries)?
        })
    }
}

impl Demand {
    /// Builds the setup for a one-node ring, with the daemon's defaults for backups and rounds.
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
            trim: daemon.trim,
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

/// Runs `work` with a progress bar, which is shown only on a terminal.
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
        Scenario::Ttl { nodes, waiting, queries, demand } => {
            let Waiting { refresh_budget, serve_expired } = *waiting;
            let settings = Settings { refresh_budget, serve_expired, ..Settings::default() };
            let setup = demand.setup(Some(queries))?;
            warn_of_repeats(&setup, nodes.iter().copied().max().unwrap_or(1));
            let report = with_progress(|progress| {
                scenarios::realistic_ttls(&setup, nodes, settings, progress)
            });
            let title = "TTLs from seconds to a day";
            let panels = &["waiting_percent", "upstream_per_second"];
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
        Scenario::Budget { nodes, budgets, queries, demand } => {
            let setup = Setup { nodes: *nodes, ..demand.setup(Some(queries))? };
            warn_of_repeats(&setup, *nodes);
            let report = with_progress(|progress| scenarios::budgets(&setup, budgets, progress));
            let plot = Plot {
                title: "What refreshing buys; first-ever queries are dashed",
                table: "results",
                x: "upstream_per_second",
                panels: &["waiting_percent"],
                lines: Some("caches"),
                target: Some(report.first_ever_percent),
                ..Plot::default()
            };
            demand.output.show(&report, &[], &plot)
        }
        Scenario::Distance { nodes, fetch_at_home, demand } => {
            let setup = Setup { nodes: *nodes, ..demand.setup(None)? };
            let (target_hops, fetch_at_home) = (setup.target_hops, *fetch_at_home);
            let settings = Settings { target_hops, fetch_at_home, ..Settings::default() };
            let report = with_progress(|progress| scenarios::distances(&setup, settings, progress));
            let plot = Plot {
                title: "The worst-served node against the distance of its peers",
                table: "mixes",
                x: "lone_mean_ms",
                panels: &["mean_ms"],
                lines: Some("peer_ms"),
                ..Plot::default()
            };
            demand.output.show(&report, &[], &plot)
        }
        &Scenario::Pools { ttl, interval, seed, ref output } => {
            output.prepare()?;
            let setup = scenarios::PoolSetup { ttl, interval: Duration::from_secs(interval), seed };
            let plot = Plot {
                title: "A pool whose nearest server's demand doubles",
                table: "timeline",
                x: "second",
                panels: &["busiest_load", "mean_ms"],
                lines: Some("sharing"),
                target: Some(DEFAULT_WATERMARKS.high),
                ..Plot::default()
            };
            output.show(
                &with_progress(|progress| scenarios::pools(setup, progress)),
                &["timeline"],
                &plot,
            )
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
        &Scenario::Churn { nodes, names, seed, json } => {
            let report = with_progress(|progress| scenarios::churn(nodes, names, seed, progress));
            show(&report, &[], json).map(drop)
        }
        &Scenario::Faults { seed, seeds, nearby, recurse, json } => {
            faults(seed..seed.saturating_add(seeds), Features { nearby, recurse }, json)
        }
    }
}

fn faults(seeds: std::ops::Range<u64>, features: Features, json: bool) -> Result<()> {
    let report = with_progress(|progress| scenarios::faults(seeds, features, progress));
    if let ([failure], 1, false) = (&report.failures[..], report.seeds, json) {
        super::print(failure.story.join("\n") + "\n")?;
    }
    show(&report, &[], json)?;
    match report.failures.first() {
        Some(failure) => Err(Error::Failed(format!(
            "replay a failure with `beehive sim faults --seed {} --seeds 1{}{}`",
            failure.seed,
            if features.nearby { " --nearby" } else { "" },
            if features.recurse { " --recurse" } else { "" }
        ))),
        None => Ok(()),
    }
}
