//! The `keygen` command.

use std::io::ErrorKind;
use std::path::PathBuf;

use crate::net::data_dir::create_private;
use crate::net::transport::Secret;
use crate::util::error::{Error, Result};

#[derive(clap::Args)]
pub(super) struct Args {
    /// Write the secret to this new file, readable by you alone, instead of printing it
    file: Option<PathBuf>,

    /// Succeed, and change nothing, if the file already holds a secret
    #[arg(long, requires = "file")]
    keep: bool,
}

pub(super) fn run(args: &Args) -> Result<()> {
    let secret = Secret::generate().to_hex();
    let Some(path) = &args.file else { return super::print(secret) };
    if args.keep && path.exists() {
        return Secret::read(path).map(drop);
    }
    create_private(path, &format!("{secret}\n")).map_err(|error| match error.kind() {
        ErrorKind::AlreadyExists => Error::content(
            path,
            "it exists already, and may be a ring's secret; choose another name",
        ),
        _ => Error::file("write", path)(error),
    })
}
