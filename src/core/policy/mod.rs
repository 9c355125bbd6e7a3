//! The policy that every node applies: blocklists, rules, client groups and their records, pauses, local names and
//! the definitions of pools.
//!
//! It is stored in the typed store, `config`. A node compiles that into an immutable [`Policy`] on
//! another thread (`compile`), and the listeners consult that for each reply (`verdict`). No verdict
//! is ever cached, so all clients share one cache. `list_changes` makes the batches that add, update
//! and remove lists.
//!
//! Nothing here does I/O. The daemon's `feeds` reads the files and downloads the lists.

mod audience;
mod calendar;
mod cause;
mod compile;
mod credentials;
mod filter;
mod hosts;
mod hosts_text;
mod list;
mod list_changes;
mod list_text;
mod literals;
mod pattern_index;
mod patterns;
mod qualifier;
mod rebinding;
mod record_index;
mod report;
mod rule;
mod rule_index;
mod safe_search;
mod shared_filter;
mod table;
#[cfg(test)]
pub mod tests;
mod verdict;

pub use self::audience::{Audience, GroupId};
pub use self::calendar::{TimeZones, parse_time_zone};
pub use self::cause::{Block, Cause, Grounds};
pub use self::compile::{Blocklist, CompileJob, Policy};
pub use self::credentials::Credentials;
pub use self::hosts::{HOST_TTL, Host, NodeHosts};
pub use self::hosts_text::{FollowedHosts, HostsFile, is_private_suffix, parse_hosts};
pub use self::list::{Freshness, ListContent, ListHead};
pub use self::list_changes::{DownloadFault, ListOptions, MAX_RETRY_AFTER, NewList, Received};
pub use self::list_text::{MAX_LIST_BYTES, Parsed, Reading, parse_list, parse_received};
pub use self::qualifier::Subject;
pub use self::rebinding::RebindingGuard;
pub use self::record_index::GroupAnswer;
pub use self::report::Report;
pub use self::safe_search::{SAFE_SEARCH_TTL, is_safe_name, safe_name};
pub use self::verdict::Verdict;
