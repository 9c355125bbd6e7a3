//! The policy that every node applies: blocklists, rules, client groups, pauses, local names and
//! the definitions of pools.
//!
//! It is stored among the own records as entries and documents (`stored`). A node compiles those
//! into an immutable [`Policy`] on another thread (`compile`), and the listeners consult that for
//! each reply (`verdict`). No verdict is ever cached, so all clients share one cache.
//!
//! Nothing here does I/O. `feeds` reads the files and downloads the lists.

mod audience;
mod cause;
mod compile;
mod filter;
mod hosts;
mod hosts_text;
mod list;
mod list_text;
mod patterns;
mod qualifier;
mod rebinding;
mod report;
mod rule;
mod stored;
mod table;
#[cfg(test)]
pub mod tests;
mod verdict;

pub use self::audience::Audience;
pub use self::cause::{Block, Cause, Grounds};
pub use self::compile::{Blocklist, CompileJob, Policy};
pub use self::hosts::{HOST_TTL, Host, HostsHead, NodeHosts};
pub use self::hosts_text::{HostsFile, is_private_suffix, parse_hosts};
pub use self::list::{Freshness, ListContent, ListHead};
pub use self::list_text::{MAX_LIST_BYTES, Parsed, Reading, parse_list, parse_received};
pub use self::qualifier::Subject;
pub use self::rebinding::RebindingGuard;
pub use self::report::Report;
pub use self::rule::parse_rule_name;
pub use self::stored::{
    Claims, DEFAULT_INTERVAL, Definition, Download, Entry, Group, Location, NodeName, Pause, Rule,
    Ruling, claims_name, hosts_name, list_name,
};
pub use self::verdict::Verdict;
