//! Gives up root in a container, and keeps the capabilities that floating addresses need.
//!
//! Docker grants capabilities only to a process that starts as root.

use nix::unistd::{Gid, Uid, geteuid, setgid, setgroups, setuid};
use rustix::thread::{
    CapabilitySet, CapabilitySets, capabilities, set_capabilities, set_keep_capabilities,
};

use crate::util::error::{Error, Result};

const VARIABLE: &str = "BEEHIVE_USER";

/// If the variable names a user and a group, and this process is root's, it becomes theirs. Call this
/// before any thread is started, since each thread has capabilities of its own.
pub fn switch_user() -> Result<()> {
    let Some(text) = std::env::var(VARIABLE).ok().filter(|text| !text.is_empty()) else {
        return Ok(());
    };
    let ids =
        text.split_once(':').and_then(|(user, group)| user.parse().ok().zip(group.parse().ok()));
    let (user, group) = ids.ok_or_else(|| {
        Error::Usage(format!("{VARIABLE}: expected two numbers, such as 65532:65532"))
    })?;
    let switch = || -> std::io::Result<()> {
        let wanted =
            CapabilitySet::NET_ADMIN | CapabilitySet::NET_RAW | CapabilitySet::NET_BIND_SERVICE;
        let kept = capabilities(None)?.permitted & wanted;
        set_keep_capabilities(true)?;
        setgroups(&[])?;
        setgid(Gid::from_raw(group))?;
        setuid(Uid::from_raw(user))?;
        set_capabilities(
            None,
            CapabilitySets { effective: kept, permitted: kept, inheritable: kept },
        )?;
        // A node that takes a new id starts its program again, which keeps only these.
        kept.iter()
            .try_for_each(|it| Ok(rustix::thread::configure_capability_in_ambient_set(it, true)?))
    };
    if geteuid().is_root() {
        switch().map_err(Error::system("become the user in BEEHIVE_USER"))
    } else {
        Ok(())
    }
}
