//! The definitions of pools.

use std::time::Duration;

use crate::core::config::kind::View;
use crate::core::config::zones::check_unreserved;
use crate::core::config::{ConfigError, Kind};
use crate::core::pools::{MAX_ALL_MEMBERS, MAX_MEMBERS, PoolDefinition};
use crate::core::zones::EntryKey;
use crate::dns::Name;
use crate::util::values::format_some;

const HOUR: u32 = 3_600;

pub fn pool_key(name: &Name) -> EntryKey {
    EntryKey::new(PoolDefinition::NAME, name.wire())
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
}
