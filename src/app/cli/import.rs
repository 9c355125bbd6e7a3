//! The `import` commands.

use std::path::PathBuf;

use clap::{Subcommand, ValueHint};
use serde_json::json;

use super::print;
use crate::app::backup;
use crate::app::import::{Imported, import_adguard, import_pihole};
use crate::util::error::Result;

#[derive(Subcommand)]
pub(super) enum Command {
    /// Read the configuration of Pi-hole 5 or 6
    #[command(
        after_help = "Example:\n  beehive import pihole pi-hole_teleporter.zip ring/\n  beehive apply ring/"
    )]
    Pihole {
        /// A Teleporter export, or a folder such as /etc/pihole
        #[arg(value_hint = ValueHint::AnyPath)]
        path: PathBuf,
        #[command(flatten)]
        output: Output,
    },
    /// Read the configuration of AdGuard Home
    Adguard {
        /// AdGuardHome.yaml
        #[arg(value_hint = ValueHint::FilePath)]
        file: PathBuf,
        #[command(flatten)]
        output: Output,
        /// The rules of its blocked services, saved from its /control/blocked_services/all
        #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath)]
        services: Option<PathBuf>,
    },
}

#[derive(clap::Args)]
pub(super) struct Output {
    /// The folder to write
    #[arg(value_hint = ValueHint::DirPath)]
    dir: PathBuf,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub(super) fn run(command: &Command) -> Result<()> {
    let (Imported { folder, mut tally }, Output { dir, json }) = match command {
        Command::Pihole { path, output } => (import_pihole(path)?, output),
        Command::Adguard { file, output, services } => {
            (import_adguard(file, services.as_deref())?, output)
        }
    };
    tally.notes.extend(backup::save(&folder, dir)?);
    match json {
        true => print(format_args!("{:#}", json!(tally))),
        false => print(format_args!(
            "{tally}wrote {0}; look it over, and then run `beehive apply {0}`",
            dir.display()
        )),
    }
}
