//! The `plan` command, and the `survey` command, which writes `plan`'s input from a running ring.

use std::io::{Write, stderr};
use std::path::{Path, PathBuf};

use clap::builder::RangedU64ValueParser;
use serde_json::Value;

use super::plot::Plot;
use super::remote::Remote;
use super::report::{Output, cell};
use super::{row, table};
use crate::app::admin::Survey;
use crate::core::node::Settings;
use crate::lab::plan::{self, DecimalMark, Method, Plan, Request, Sites};
use crate::util::error::{Error, Result};
use crate::util::values::{format_list, parse_amount, parse_within};

#[derive(clap::Args)]
pub(super) struct Args {
    /// Round trips: the columns from,to,rtt_ms, or a square matrix
    #[arg(long, value_name = "CSV")]
    latency: PathBuf,

    /// Each site's demand: the columns site,queries
    #[arg(long, value_name = "CSV")]
    demand: PathBuf,

    /// How many nodes to place
    #[arg(long, value_name = "K", value_parser = RangedU64ValueParser::<usize>::new().range(1..=100_000))]
    sites: usize,

    /// A site that must have a node; it counts toward K (repeats)
    #[arg(long, value_name = "SITE")]
    fixed: Vec<String>,

    /// A site that must not have a node (repeats)
    #[arg(long, value_name = "SITE")]
    exclude: Vec<String>,

    /// The method for choosing sites
    #[arg(long, value_enum, default_value = "swap")]
    method: Method,

    /// Also show what each other method achieves
    #[arg(long)]
    compare: bool,

    /// The decimal mark, for files whose numbers are ambiguous
    #[arg(long, value_name = "MARK", value_enum)]
    decimal_mark: Option<DecimalMark>,

    /// Mean hops that the ring's replication would aim for
    #[arg(long, value_name = "C", default_value_t = Settings::default().target_hops, value_parser = parse_amount, help_heading = "Copies")]
    target_hops: f64,

    /// Distinct answers in the ring's cache
    #[arg(long, value_name = "M", default_value_t = 100_000, value_parser = clap::value_parser!(u64).range(1..=1 << 40), help_heading = "Copies")]
    objects: u64,

    /// The Zipf exponent of the answers' popularity
    #[arg(long, value_name = "A", default_value_t = 0.9, value_parser = |text: &str| parse_within(text, 0.1, 5.0), help_heading = "Copies")]
    alpha: f64,

    #[command(flatten)]
    output: Output,
}

#[derive(clap::Args)]
pub(super) struct SurveyArgs {
    /// Write the round trips that the nodes have measured to this file
    #[arg(long, value_name = "CSV")]
    latency: PathBuf,

    /// Write each site's queries a second, averaged over about an hour, to this file
    #[arg(long, value_name = "CSV")]
    demand: PathBuf,

    /// Replace files that exist
    #[arg(long)]
    force: bool,

    #[command(flatten)]
    remote: Remote,
}

pub(super) fn run(args: &Args) -> Result<()> {
    if args
        .output
        .plot
        .as_ref()
        .is_some_and(|plot| is_same_file(plot, &args.latency) || is_same_file(plot, &args.demand))
    {
        return Err(Error::Usage("--plot would replace one of the input files".into()));
    }
    let sites = Sites::read(&args.latency, &args.demand, args.decimal_mark)?;
    sites.warnings.iter().for_each(|warning| _ = writeln!(stderr(), "warning: {warning}"));
    let Args { sites: nodes, method, compare, target_hops, objects, alpha, .. } = *args;
    let request = Request {
        nodes,
        fixed: &args.fixed,
        excluded: &args.exclude,
        method,
        compare,
        target_hops,
        objects,
        alpha,
    };
    let plot = Plot {
        title: "Latency against the number of nodes",
        table: "curve",
        x: "nodes",
        panels: &["mean_ms", "p95_ms"],
        ..Plot::default()
    };
    let plan = plan::plan(&sites, &request)?;
    args.output.show_under(&summary(&plan), &plan, &plot)
}

fn summary(plan: &Plan) -> String {
    let figure = |number: f64| cell(&number.into());
    let latency =
        |mean, p95| format!("mean {} ms, 95th percentile {} ms", figure(mean), figure(p95));
    let bound = figure(plan.lower_bound_ms);
    let above = plan.percent_above_bound;
    let mut facts = vec![
        row!["sites", plan.sites.join(", ")],
        row!["latency", latency(plan.mean_latency_ms, plan.p95_latency_ms)],
        row!["bound", format!("no plan has a mean under {bound} ms; this is {above:.1}% above")],
    ];
    facts.extend(plan.mean_ms_after_moves.map(|mean| {
        row!["if free", format!("mean {} ms with no site fixed or ruled out", figure(mean))]
    }));
    facts.extend(plan.worst_failure.as_ref().map(|lost| {
        row!["worst failure", format!("{}: {}", lost.site, latency(lost.mean_ms, lost.p95_ms))]
    }));
    let copies = &plan.copies;
    facts.push(row![
        "copies",
        format!(
            "{:.0} of {} answers on each node, for {} hops at alpha {}",
            copies.per_node, copies.of_objects, copies.target_hops, copies.alpha
        )
    ]);
    table(&facts)
}

pub(super) fn survey(args: &SurveyArgs) -> Result<()> {
    if is_same_file(&args.latency, &args.demand) {
        return Err(Error::Usage("--latency and --demand must be two files".into()));
    }
    if let Some(path) =
        [&args.latency, &args.demand].into_iter().find(|path| !args.force && path.exists())
    {
        return Err(Error::content(path, "it exists already; add --force to replace it"));
    }
    let no_folder =
        |path: &&PathBuf| path.parent().is_some_and(|folder| !Path::new(".").join(folder).is_dir());
    if let Some(path) = [&args.latency, &args.demand].into_iter().find(no_folder) {
        return Err(Error::content(path, "its folder does not exist"));
    }
    let reply = args.remote.client()?.get("/v1/survey", &[])?;
    let survey: Survey = serde_json::from_value(reply.clone())
        .map_err(|cause| Error::Failed(format!("cannot read the node's reply: {cause}")))?;
    // Write four decimals, because with three the point could be read as a thousands separator.
    let pairs = survey
        .latency
        .iter()
        .map(|pair| [pair.from.clone(), pair.to.clone(), format!("{:.4}", pair.rtt_ms)]);
    write(&args.latency, ["from", "to", "rtt_ms"], pairs)?;
    write(
        &args.demand,
        ["site", "queries"],
        survey.demand.iter().map(|site| [site.site.clone(), format!("{:.4}", site.queries)]),
    )?;
    if survey.demand.iter().all(|site| site.queries == 0.0) {
        _ = writeln!(
            stderr(),
            "warning: the ring has had no queries, so there is no demand to plan for"
        );
    }
    if !survey.silent.is_empty() {
        _ = writeln!(
            stderr(),
            "warning: left out, for want of a reply: {}",
            format_list(&survey.silent)
        );
    }
    args.remote.show(reply, |_: Value| {
        format!("wrote {} sites and {} round trips", survey.demand.len(), survey.latency.len())
    })
}

/// Whether two paths name the same file. Neither file has to exist yet.
fn is_same_file(a: &Path, b: &Path) -> bool {
    let real = |path: &Path| {
        let path = std::path::absolute(path).ok()?;
        path.canonicalize()
            .ok()
            .or_else(|| Some(path.parent()?.canonicalize().ok()?.join(path.file_name()?)))
    };
    real(a).is_some_and(|a| Some(a) == real(b))
}

fn write<const N: usize>(
    path: &Path,
    head: [&str; N],
    rows: impl Iterator<Item = [String; N]>,
) -> Result<()> {
    let write = || {
        let mut file = csv::Writer::from_path(path)?;
        std::iter::once(head.map(String::from))
            .chain(rows)
            .try_for_each(|row| file.write_record(row))?;
        file.flush()
    };
    write().map_err(Error::file("write", path))
}
