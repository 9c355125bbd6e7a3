//! Sharing out the process's file descriptors, so that neither fetches nor clients can take them all.

use nix::sys::resource::{Resource, getrlimit, setrlimit};

/// Enough for every fetch and every connection that the limits allow.
const WANTED: u64 = 1 << 17;
/// For listeners, files, the admin port, and connections to upstreams.
const RESERVED: usize = 256;

/// Raises the limit, whose usual soft value is 1,024, and returns what is left to share.
pub(super) fn available() -> usize {
    if let Ok((soft, hard)) = getrlimit(Resource::RLIMIT_NOFILE) {
        _ = setrlimit(Resource::RLIMIT_NOFILE, soft.max(hard.min(WANTED as _)), hard);
    }
    let limit = getrlimit(Resource::RLIMIT_NOFILE)
        .map_or(1_024, |(soft, _)| soft.min(WANTED as _) as usize);
    limit.saturating_sub(RESERVED).max(limit / 2)
}
