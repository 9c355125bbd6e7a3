//! Where a node's data directory is, if no setting says.

use std::env;
use std::path::{Path, PathBuf};

use crate::net::data_dir::{DataDir, TOKEN_FILE};
use crate::util::error::{Error, Result};

/// What `StateDirectory=beehive` stands for in a system's unit.
const SERVICE_DIR: &str = "/var/lib/beehive";

/// Returns `named` if it is given. Otherwise it is systemd's state directory, unless there is none or
/// `beehive` in the user's XDG state directory already holds a node.
pub fn data_dir(named: Option<&Path>) -> Result<PathBuf> {
    let default = || {
        let state =
            absolute("XDG_STATE_HOME").or_else(|| Some(env::home_dir()?.join(".local/state")));
        let users = state.map(|state| state.join("beehive"));
        let is_taken = users.as_deref().is_some_and(DataDir::holds_node);
        let services = env::var_os("STATE_DIRECTORY").and_then(|all| env::split_paths(&all).next());
        services.filter(|dir| dir.is_absolute() && !is_taken).or(users)
    };
    (named.map(PathBuf::from).or_else(default))
        .ok_or_else(|| Error::Usage("this user has no home folder; name a --data-dir".into()))
}

/// Where a command looks for the node's token. A shell lacks the service's variable, so if nothing is
/// named and the user has no node, that is in the service's directory.
pub fn token_file(named_dir: Option<&Path>) -> Result<PathBuf> {
    let (dir, service) = (data_dir(named_dir), Path::new(SERVICE_DIR));
    let has_node = dir.as_deref().is_ok_and(DataDir::holds_node);
    if named_dir.is_none() && !has_node && service.is_dir() {
        return Ok(service.join(TOKEN_FILE));
    }
    Ok(dir?.join(TOKEN_FILE))
}

fn absolute(variable: &str) -> Option<PathBuf> {
    env::var_os(variable).map(PathBuf::from).filter(|path| path.is_absolute())
}
