//! The JSON of pools. Programs rely on it, so fields may be added but not changed.

use std::net::IpAddr;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::model::millis;
use crate::core::pools::{Check, Member, ServedPool, Standing};
use crate::util::time::format_time;

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct PoolList {
    pub pools: Vec<PoolRow>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct PoolRow {
    pub name: String,
    pub check: String,
    pub no_verify: bool,
    pub interval_seconds: f64,
    pub ttl: u32,
    pub nearest: bool,
    pub low_watermark: Option<f64>,
    pub high_watermark: Option<f64>,
    /// All of them, the backups included.
    pub members: Vec<MemberRow>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct MemberRow {
    pub addr: IpAddr,
    pub backup: bool,
    /// `up`, `down` or `unchecked`.
    pub state: String,
    pub down_since: Option<String>,
    /// The fraction of this node's answers that have it.
    pub share: f64,
    pub checkers: Vec<CheckerRow>,
    /// No node can make the check.
    pub has_no_checker: bool,
    /// This node's round trip to it, in a pool with `nearest`.
    pub rtt_ms: Option<f64>,
    /// The load that it reports, in a pool with `nearest`.
    pub load: Option<f64>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct CheckerRow {
    pub node: String,
    /// Null if this checker finds the member up.
    pub error: Option<String>,
}

impl PoolRow {
    pub fn new(served: &ServedPool) -> Self {
        let pool = &served.pool;
        let mut standings = served.standings();
        let member = |&Member { addr, is_backup }| MemberRow {
            backup: is_backup,
            share: served.share(addr),
            ..MemberRow::new(addr, &standings.remove(&addr).unwrap_or_default())
        };
        Self {
            name: pool.name.to_string(),
            check: pool.check.to_string(),
            no_verify: matches!(pool.check, Check::Http { verify: false, .. }),
            interval_seconds: pool.interval.as_secs_f64(),
            ttl: pool.ttl,
            nearest: pool.nearest.is_some(),
            low_watermark: pool.nearest.map(|marks| marks.low),
            high_watermark: pool.nearest.map(|marks| marks.high),
            members: pool.members.iter().map(member).collect(),
        }
    }

    /// The URL of a check may have a token in it.
    pub fn hide_secrets(&mut self) {
        self.check = crate::core::config::mask_query(&self.check);
    }

    /// A sentence for each member that is down.
    pub fn warnings(&self) -> impl Iterator<Item = String> {
        self.members.iter().filter_map(|member| {
            let (addr, since) = (member.addr, member.down_since.as_ref()?);
            let votes = member.describe_votes();
            Some(format!("{addr} in the pool {} is down since {since}: {votes}", self.name))
        })
    }

    /// A sentence for each member that cannot be checked.
    pub fn unchecked(&self) -> impl Iterator<Item = String> {
        let members = self.members.iter().filter(|member| member.has_no_checker);
        members.map(|it| format!("no node can check {} in the pool {}", it.addr, self.name))
    }
}

impl MemberRow {
    pub fn new(addr: IpAddr, standing: &Standing) -> Self {
        let state = match standing.down_since {
            Some(_) => "down",
            None if standing.votes.is_empty() => "unchecked",
            None => "up",
        };
        let checkers = standing.votes.iter().map(|vote| CheckerRow {
            node: vote.node.to_string(),
            error: vote.fault.as_deref().map(String::from),
        });
        Self {
            addr,
            backup: false,
            state: state.into(),
            down_since: standing.down_since.map(|micros| format_time(micros / 1_000_000)),
            share: 0.0,
            checkers: checkers.collect(),
            has_no_checker: standing.has_no_checker,
            rtt_ms: standing.distance.map(millis),
            load: standing.reported_load,
        }
    }

    /// Such as `connection refused (dns1, dns2); up (dns3)`.
    pub fn describe_votes(&self) -> String {
        let mut groups = Vec::<(&str, Vec<&str>)>::new();
        for CheckerRow { node, error } in &self.checkers {
            let finding = error.as_deref().unwrap_or("up");
            match groups.iter_mut().find(|(same, _)| *same == finding) {
                Some((_, nodes)) => nodes.push(node),
                None => groups.push((finding, vec![node])),
            }
        }
        let describe = |(finding, nodes): (_, Vec<_>)| format!("{finding} ({})", nodes.join(", "));
        Vec::from_iter(groups.into_iter().map(describe)).join("; ")
    }
}
