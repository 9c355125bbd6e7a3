//! Reading the policy's sources: downloading lists, and following list, hosts and lease files.
//!
//! The node decides when a list is downloaded, and the daemon's `feeds` gives the ring what is read.

mod body;
mod download;
mod hosts;
mod proxy;
mod public_names;
mod source;
mod watch;

use std::path::PathBuf;

pub use self::body::Body;
pub use self::download::Downloader;
pub use self::hosts::{HostsFiles, check_hosts_file};
pub use self::public_names::PublicNames;
pub use self::source::{Source, check_list_file, read_list_file};
pub use self::watch::Watch;
use crate::dns::Name;

/// The settings that say what this node contributes to the policy.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct FeedSettings {
    pub blocklists: Vec<Source>,
    pub hosts: Vec<PathBuf>,
    pub hosts_domain: Option<Name>,
}
