//! The `serve` and `check` commands.

use std::io::{Write, stderr};
use std::path::Path;

use serde_json::Value;

use super::remote::Remote;
use super::{logging, print, row, table};
use crate::app::admin::{Body, Method};
use crate::app::config::{Config, Options, read_zones};
use crate::app::daemon;
use crate::core::policy::Report;
use crate::core::zones::text::Parsed;
use crate::net::clock;
use crate::net::data_dir::DataDir;
use crate::net::feeds::{FeedSettings, Source, check_hosts_file, check_list_file};
use crate::net::server::QueryLog;
use crate::util::error::{Error, Result};
use crate::util::values::format_size;
use crate::util::values::{format_count, format_list as list};

pub(super) fn serve(options: &Options) -> Result<()> {
    logging::start(options.log_level, options.log_format);
    daemon::run(Config::load(options)?, reload)
}

pub(super) fn request_reload(remote: &Remote) -> Result<()> {
    let reply = remote.client()?.call(Method::POST, "/v1/reload", &[], Body::None)?;
    remote.show(reply, |reply: Value| {
        let warnings = reply["warnings"].as_array().into_iter().flatten().filter_map(Value::as_str);
        warnings.fold("reloaded".into(), |text, warning| format!("{text}\nwarning: {warning}"))
    })
}

fn reload() -> Result<Config> {
    match super::parse::parse()?.command {
        super::Command::Serve(options) => Config::load(&options),
        _ => Err(Error::Usage("the command line has changed".into())),
    }
}

pub(super) fn check(options: &Options) -> Result<()> {
    let config = Config::load(options)?;
    config.warnings.iter().for_each(|warning| _ = writeln!(stderr(), "warning: {warning}"));
    if let Some(fault) = &config.resolv_fault {
        _ = writeln!(
            stderr(),
            "warning: the node has no upstream unless the ring's settings name one: {fault}"
        );
    }
    let now = clock::unix_micros() / 1_000_000;
    if let Some(trouble) = config.identity.as_ref().and_then(|identity| identity.trouble(now)) {
        _ = writeln!(stderr(), "warning: {trouble}");
    }
    DataDir::check(&config.data_dir)?;
    config.query_log.as_deref().map(QueryLog::check).transpose()?;
    let mut zones = Vec::new();
    let mut faults = Vec::new();
    for file in read_zones(&config.zones) {
        match file.parsed {
            Ok(Parsed { content, warnings }) => {
                warnings.iter().for_each(|warning| _ = writeln!(stderr(), "warning: {warning}"));
                zones.push(row![
                    "zone",
                    format!(
                        "{} with serial {}, {}",
                        content.origin,
                        content.serial,
                        format_count(content.records, "record")
                    )
                ]);
                for conflict in content.conflicts(&config.rules.scopes()) {
                    _ = writeln!(stderr(), "warning: {conflict}");
                }
            }
            Err(error) => faults.push(error),
        }
    }
    let feeds = check_feeds(&config.feeds, &mut faults);
    if let Some(last) = faults.pop() {
        faults.iter().for_each(|error| _ = writeln!(stderr(), "error: {error}"));
        return Err(last);
    }
    let forwards = config
        .rules
        .forwards
        .iter()
        .map(|(suffix, servers)| row!["forward", format!("{suffix} to {}", list(servers))]);
    let rules = forwards.chain(config.rules.unshared.iter().map(|suffix| row!["unshared", suffix]));
    let anchors = config.rules.anchors.iter().flat_map(|anchors| anchors.describe());
    let bounds = Some(config.rules.ttl_bounds).filter(|it| *it != Default::default());
    let encrypted = [("tls", &config.tls_listen), ("https", &config.https_listen)].into_iter();
    let rules = (encrypted.filter(|(_, addrs)| !addrs.is_empty()))
        .map(|(kind, addrs)| row![kind, list(addrs)])
        .chain(config.node.latency_bound.map(|bound| row!["latency bound", format!("{bound:?}")]))
        .chain(config.node.watermarks.map(|marks| {
            row!["watermarks", format!("{} and {} queries a second", marks.low, marks.high)]
        }))
        .chain(config.rules.recursion.iter().map(|it| row!["root hints", it.hints]))
        .chain(rules)
        .chain(config.rules.bootstrap.iter().map(|server| row!["bootstrap", server]))
        .chain(config.rules.denies_dotless.then(|| row!["dotless names", "denied"]))
        .chain(bounds.map(|it| row!["ttl", format!("from {} to {} s", it.min, it.max)]))
        .chain(anchors.map(|anchor| row!["dnssec", anchor]));
    let keys = config.keys.iter().map(|key| row!["tsig key", key.name]);
    let ring = match &config.cluster {
        Some(cluster) if cluster.seeds.is_empty() => {
            format!("{}, waiting to be joined", cluster.listen)
        }
        Some(cluster) => format!("{}, joining {}", cluster.listen, list(&cluster.seeds)),
        None => "off".into(),
    };
    let settings = [
        row!["listen", list(&config.listen)],
        row!["allow", config.access],
        row!["upstream", config.rules.describe_default()],
        row!["ring", ring],
        row!["target hops", config.node.target_hops],
        row!["cache size", format_size(config.node.cache_size as u64)],
        row!["workers", config.workers],
        row!["data dir", config.data_dir.display()],
        row!["admin", config.admin],
    ];
    print(table(
        &settings
            .into_iter()
            .chain(rules)
            .chain(keys)
            .chain(zones)
            .chain(feeds)
            .collect::<Vec<_>>(),
    ))?;
    print("ok")
}

/// Returns a row for each list and hosts file, and adds to `faults` for those that cannot be read.
fn check_feeds(settings: &FeedSettings, faults: &mut Vec<Error>) -> Vec<Vec<String>> {
    let describe = |kind: &str, path: &Path, what: String, report: &Report| {
        let path = path.display();
        report
            .describe_skipped()
            .for_each(|line| _ = writeln!(stderr(), "warning: {path}: {line}"));
        row![kind, format!("{path}: {what}")]
    };
    let lists = settings.blocklists.iter().map(|source| match source {
        Source::Url(_) => Ok(row!["blocklist", source.location()]),
        Source::File(path) => check_list_file(path).map(|(report, doubt)| {
            doubt.iter().for_each(|doubt| _ = writeln!(stderr(), "warning: {doubt}"));
            describe("blocklist", path, report.to_string(), &report)
        }),
    });
    let hosts = settings.hosts.iter().map(|path| {
        let now = clock::unix_micros() / 1_000_000;
        let file = check_hosts_file(path, settings.hosts_domain.as_ref(), now)?;
        if let Some(complaint) = file.complaint() {
            _ = writeln!(stderr(), "warning: {}: {complaint}", path.display());
        }
        Ok(describe("hosts", path, format_count(file.hosts.len(), "address"), &file.report))
    });
    lists.chain(hosts).filter_map(|row| row.map_err(|error| faults.push(error)).ok()).collect()
}
