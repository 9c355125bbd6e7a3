//! Divides the process's file descriptors between fetches and client connections, so that neither
//! can use them all.

use nix::sys::resource::{Resource, getrlimit, setrlimit};

use super::Options;
use crate::core::node::Settings;
use crate::core::recursion::MAX_OPEN;
use crate::net::server::ConnectionLimits;
use crate::net::upstream::{Rules, UpstreamAddr};

/// Enough for every fetch and every connection that the limits allow.
const WANTED: u64 = 1 << 17;
/// Descriptors set aside for listeners, files, the admin port, and connections to upstreams.
const RESERVED: usize = 256;

/// Returns the limits on connections and on concurrent fetches that the descriptors allow.
pub(super) fn share(options: &Options, rules: &Rules) -> (ConnectionLimits, usize) {
    let available = available();
    let total = (options.max_connections as usize).min(available / 3).max(2);
    let sockets = |pool: &Vec<_>| {
        pool.iter().filter(|upstream| matches!(upstream, UpstreamAddr::Udp(_))).count()
    };
    let least = if rules.recursion.is_some() { MAX_OPEN } else { 1 };
    let each = rules.pools().map(sockets).fold(least, usize::max);
    let fetches = available.saturating_sub(total) / each;
    let per_client = options.max_client_connections as usize;
    (ConnectionLimits { total, per_client }, fetches.clamp(1, Settings::default().max_fetches))
}

/// Raises the soft limit on open files, which is usually 1,024, and returns the number of
/// descriptors left after the reserve.
fn available() -> usize {
    if let Ok((soft, hard)) = getrlimit(Resource::RLIMIT_NOFILE) {
        _ = setrlimit(Resource::RLIMIT_NOFILE, soft.max(hard.min(WANTED as _)), hard);
    }
    let limit = getrlimit(Resource::RLIMIT_NOFILE)
        .map_or(1_024, |(soft, _)| soft.min(WANTED as _) as usize);
    limit.saturating_sub(RESERVED).max(limit / 2)
}
