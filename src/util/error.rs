//! The error that ends a command: one line that says what was wrong, where, and what to do.

use std::io;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot {verb} {}: {source}", path.display())]
    File { verb: &'static str, path: PathBuf, source: io::Error },
    #[error("{}:{line}: {cause}", path.display())]
    Line { path: PathBuf, line: usize, cause: String },
    #[error("{}: {cause}", path.display())]
    Content { path: PathBuf, cause: String },
    #[error("cannot listen on {addr} (--{flag}): {source}{}", Self::listen_advice(source))]
    Listen { flag: &'static str, addr: SocketAddr, source: io::Error },
    /// Settings or arguments that cannot work.
    #[error("{0}")]
    Usage(String),
    /// The command was understood, and did not succeed.
    #[error("{0}")]
    Failed(String),
    #[error("cannot {what}: {source}")]
    System { what: &'static str, source: io::Error },
}

pub type Result<T, E = Error> = std::result::Result<T, E>;

impl Error {
    pub fn file(verb: &'static str, path: &Path) -> impl FnOnce(io::Error) -> Self {
        move |source| Self::File { verb, path: path.into(), source }
    }

    pub fn content(path: &Path, cause: impl ToString) -> Self {
        Self::Content { path: path.into(), cause: cause.to_string() }
    }

    pub fn line(path: &Path, line: usize, cause: impl ToString) -> Self {
        Self::Line { path: path.into(), line, cause: cause.to_string() }
    }

    pub fn listen(flag: &'static str, addr: SocketAddr) -> impl Fn(io::Error) -> Self {
        move |source| Self::Listen { flag, addr, source }
    }

    pub fn system(what: &'static str) -> impl FnOnce(io::Error) -> Self {
        move |source| Self::System { what, source }
    }

    pub fn listen_advice(error: &io::Error) -> &'static str {
        match error.kind() {
            io::ErrorKind::AddrInUse => "; stop the program that has the port, or choose another",
            io::ErrorKind::PermissionDenied => {
                "; a port below 1024 needs root or CAP_NET_BIND_SERVICE"
            }
            io::ErrorKind::AddrNotAvailable => "; no interface of this machine has that address",
            _ => "",
        }
    }
}
