//! The definitions of pools.

use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::core::config::kind::View;
use crate::core::config::zones::check_unreserved;
use crate::core::config::{ConfigError, Kind};
use crate::core::pools::{
    Check, DEFAULT_INTERVAL, DEFAULT_TTL, DEFAULT_WATERMARKS, MAX_ALL_MEMBERS, MAX_MEMBERS, Member,
    PoolDefinition, parse_member,
};
use crate::core::replication::watermarks::Watermarks;
use crate::core::zones::EntryKey;
use crate::dns::Name;
use crate::util::values::format_some;

const HOUR: u32 = 3_600;

pub fn pool_key(name: &Name) -> EntryKey {
    EntryKey::new(PoolDefinition::NAME, name.wire())
}

// Programs rely on this JSON, so fields may be added but not changed.
/// A name that stands for those of several servers that are up.
#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(extend("required" = ["name", "members", "check"]))]
pub struct SetPool {
    pub name: String,
    /// The address of each server.
    pub members: Vec<String>,
    /// Servers to give only when all the others of their address family are down.
    pub backups: Vec<String>,
    /// `tcp:PORT`, or an `http://` or `https://` URL to ask each member for.
    pub check: String,
    /// Accept any certificate in an `https://` check.
    pub no_verify: bool,
    /// The time between checks, from 1 to 3,600. The default is 5.
    pub interval_seconds: Option<f64>,
    /// In seconds. The default is 10.
    pub ttl: Option<u32>,
    /// Give one member: the nearest to the node that answers, unless it reports too much load.
    pub nearest: bool,
    /// The load at which a member starts to get fewer clients. The default is two thirds of the high one.
    pub low_watermark: Option<f64>,
    /// The load at which a member gets no more clients. The default is 0.9.
    pub high_watermark: Option<f64>,
}

impl SetPool {
    pub fn parse(&self) -> Result<PoolDefinition, ConfigError> {
        let not_a_name =
            |cause| ConfigError::invalid("name", format!("`{}` is not a name: {cause}", self.name));
        let name: Name = self.name.parse().map_err(not_a_name)?;
        let members = self.members()?;
        let check = Check::parse(&self.check, &name, !self.no_verify)
            .map_err(|it| ConfigError::invalid("check", it))?;
        let seconds = self.interval_seconds.unwrap_or(DEFAULT_INTERVAL.as_secs_f64());
        let interval = Duration::try_from_secs_f64(seconds).unwrap_or_default();
        let ttl = self.ttl.unwrap_or(DEFAULT_TTL);
        Ok(PoolDefinition { name, members, check, interval, ttl, nearest: self.watermarks()? })
    }

    fn members(&self) -> Result<Vec<Member>, ConfigError> {
        let mut members = Vec::new();
        for (field, texts, is_backup) in
            [("members", &self.members, false), ("backups", &self.backups, true)]
        {
            for text in texts.iter().flat_map(|text| text.split(',')) {
                let addr =
                    parse_member(text).map_err(|cause| ConfigError::invalid(field, cause))?;
                members.push(Member { addr, is_backup });
            }
        }
        Ok(members)
    }

    fn watermarks(&self) -> Result<Option<Watermarks>, ConfigError> {
        let Watermarks { low, high } = DEFAULT_WATERMARKS;
        let given_high = self.high_watermark.unwrap_or(high);
        let marks = Watermarks {
            low: self.low_watermark.unwrap_or(low * (given_high / high)),
            high: given_high,
        };
        if !self.nearest && self.low_watermark.or(self.high_watermark).is_some() {
            let cause = "watermarks apply only to a pool that gives the nearest member";
            return Err(ConfigError::invalid("nearest", cause));
        }
        Ok(self.nearest.then_some(marks))
    }
}

fn check_members(pool: &PoolDefinition) -> Result<(), ConfigError> {
    for (place, member) in pool.members.iter().enumerate() {
        let field = if member.is_backup { "backups" } else { "members" };
        if pool.members[..place].iter().any(|earlier| earlier.addr == member.addr) {
            return Err(ConfigError::invalid(field, format!("{} is named twice", member.addr)));
        }
        if place >= MAX_MEMBERS {
            let cause = format!("a pool has at most {MAX_MEMBERS} members");
            return Err(ConfigError::invalid(field, cause));
        }
    }
    if pool.members.iter().all(|member| member.is_backup) {
        return Err(ConfigError::invalid("members", "a pool needs a member that is not a backup"));
    }
    Ok(())
}

impl Kind for PoolDefinition {
    const NAME: &'static str = "pool";

    fn key(&self) -> EntryKey {
        pool_key(&self.name)
    }

    fn validate(&self) -> Result<(), ConfigError> {
        check_unreserved(&self.name)?;
        check_members(self)?;
        let intervals = Duration::from_secs(1)..=Duration::from_secs(HOUR.into());
        let (field, cause) = if self.name.is_root() || self.name.wire().starts_with(b"\x01*") {
            ("name", "a pool is one name; for a wildcard, set a CNAME to the pool")
        } else if !intervals.contains(&self.interval) {
            ("interval_seconds", "an interval is from a second to an hour")
        } else if self.ttl > HOUR {
            ("ttl", "a pool's TTL is at most an hour")
        } else if self.nearest.is_some_and(|marks| !(0.0..marks.high).contains(&marks.low)) {
            ("high_watermark", "the high watermark must be above the low one, which is 0 or more")
        } else {
            return Ok(());
        };
        Err(ConfigError::invalid(field, cause))
    }

    fn check(&self, _: View, after: View) -> Result<(), ConfigError> {
        let all: usize = after.all::<Self>().map(|pool| pool.members.len()).sum();
        if all > MAX_ALL_MEMBERS {
            return Err(ConfigError::conflict(format!(
                "the ring has {} members in other pools, and the limit is {MAX_ALL_MEMBERS} in all",
                all - self.members.len()
            )));
        }
        Ok(())
    }

    fn describe(&self) -> String {
        let members = format_some(self.members.iter().map(|it| it.addr)).unwrap_or_default();
        format!("the pool {} with {members}", self.name)
    }

    fn describe_fully(&self) -> String {
        let (check, interval) =
            (super::mask_query(&self.check.to_string()), self.interval.as_secs());
        let members = self
            .members
            .iter()
            .map(|it| format!("{}{}", it.addr, if it.is_backup { " (backup)" } else { "" }));
        let (members, nearest) =
            (Vec::from_iter(members).join(", "), self.nearest.map_or("", |_| ", nearest"));
        format!(
            "the pool {} with {members}{nearest}, checked by {check} every {interval} s (TTL {})",
            self.name, self.ttl
        )
    }
}
