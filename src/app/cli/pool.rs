//! The `pool` commands.

use std::time::Duration;

use clap::{Args, Subcommand};
use serde_json::json;

use super::own::{parse_ttl, show};
use super::remote::Remote;
use super::{row, table};
use crate::app::admin::{Body, MemberRow, Method, PoolList, PoolRow};
use crate::core::config::SetPool;
use crate::core::pools::{DEFAULT_INTERVAL, DEFAULT_TTL};
use crate::dns::Name;
use crate::util::error::Result;
use crate::util::values::parse_amount;

const ROUTE: &str = "/v1/pools";

#[derive(Subcommand)]
pub(super) enum Command {
    /// Make a name stand for those of several servers that are up, or replace such a pool
    #[command(
        after_help = "Examples:\n  beehive pool set db.lan 192.0.2.1 --backup 192.0.2.2 --check tcp:5432\n  \
        beehive pool set app.lan 192.0.2.1 192.0.2.2 --check http://app.lan:8080/health --nearest"
    )]
    Set(Set),
    /// Delete a pool
    Delete {
        /// The pool's name
        name: Name,
        #[command(flatten)]
        remote: Remote,
    },
    /// List the pools, and which members are down, since when and according to whom
    List(Remote),
}

#[derive(Args)]
pub(super) struct Set {
    /// A domain name
    name: Name,
    /// The address of each server
    #[arg(value_name = "ADDR", required = true)]
    members: Vec<String>,
    /// tcp:PORT, or an http:// or https:// URL to ask each member for
    #[arg(long, value_name = "CHECK")]
    check: String,
    /// Accept any certificate in an https:// check
    #[arg(long)]
    no_verify: bool,
    /// The time between checks, from 1s to 1h
    #[arg(long, value_name = "TIME", default_value_t = DEFAULT_INTERVAL.into())]
    interval: humantime::Duration,
    /// A server to give only when all the others of its address family are down (repeats)
    #[arg(long, value_name = "ADDR")]
    backup: Vec<String>,
    /// Seconds, or a time such as 1m
    #[arg(long, value_name = "T", default_value_t = DEFAULT_TTL, value_parser = parse_ttl)]
    ttl: u32,
    /// Give one member: the nearest to the node that answers, unless it reports too much load
    #[arg(long)]
    nearest: bool,
    /// The load at which a member gets no more clients [default: 0.9]
    #[arg(long, value_name = "LOAD", requires = "nearest", value_parser = parse_amount)]
    high_watermark: Option<f64>,
    /// The load at which it starts to get fewer [default: two thirds of the high watermark]
    #[arg(long, value_name = "LOAD", requires = "nearest", value_parser = parse_amount)]
    low_watermark: Option<f64>,
    #[command(flatten)]
    remote: Remote,
}

pub(super) fn run(command: &Command) -> Result<()> {
    match command {
        Command::Set(set) => {
            let body = Body::Json(json!(SetPool {
                name: set.name.to_string(),
                members: set.members.clone(),
                backups: set.backup.clone(),
                check: set.check.clone(),
                no_verify: set.no_verify,
                interval_seconds: Some(set.interval.as_secs_f64()),
                ttl: Some(set.ttl),
                nearest: set.nearest,
                low_watermark: set.low_watermark,
                high_watermark: set.high_watermark,
            }));
            let reply = set.remote.client()?.call(Method::PUT, ROUTE, &[], body)?;
            let done = format!("set the pool {}", set.name);
            show(&set.remote, reply, done, "the ring has this pool already")
        }
        Command::Delete { name, remote } => {
            let name = name.to_string();
            let reply =
                remote.client()?.call(Method::DELETE, ROUTE, &[("name", &name)], Body::None)?;
            show(remote, reply, format!("deleted the pool {name}"), "there was no such pool")
        }
        Command::List(remote) => {
            remote.show(remote.client()?.get(ROUTE, &[])?, |PoolList { pools }| {
                if pools.is_empty() {
                    return "no pools".into();
                }
                Vec::from_iter(pools.iter().map(describe)).join("\n\n")
            })
        }
    }
}

pub(super) fn describe(pool: &PoolRow) -> String {
    let interval = Duration::try_from_secs_f64(pool.interval_seconds).unwrap_or_default();
    let mut head = format!(
        "{}  {} every {}, TTL {}",
        pool.name,
        pool.check,
        humantime::format_duration(interval),
        pool.ttl
    );
    if let Some((low, high)) = pool.low_watermark.zip(pool.high_watermark) {
        head += &format!(", nearest, watermarks {low:.2} and {high:.2}");
    }
    let mut rows = vec![row!["", "MEMBER", "STATE", "GIVEN", "RTT", "LOAD", "ACCORDING TO"]];
    rows.extend(pool.members.iter().map(member_row));
    if !pool.nearest {
        rows.iter_mut().for_each(|row| drop(row.drain(4..6)));
    }
    format!("{head}\n{}", table(&rows))
}

fn member_row(member: &MemberRow) -> Vec<String> {
    let given = match member.share {
        0.0 => "no".into(),
        1.0 => "yes".into(),
        share => format!("{:.0}%", 100.0 * share),
    };
    row![
        "",
        format!("{}{}", member.addr, if member.backup { " (backup)" } else { "" }),
        member.down_since.as_ref().map_or(member.state.clone(), |it| format!("down since {it}")),
        given,
        member.rtt_ms.map_or("-".into(), |ms| format!("{ms:.1} ms")),
        member.load.map_or("-".into(), |load| format!("{load:.2}")),
        member.describe_votes()
    ]
}
