//! The flags shared by all commands that talk to a node.

use std::path::PathBuf;

use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::app::admin::{Client, Target};
use crate::app::config::{self, DEFAULT_ADMIN};
use crate::util::error::{Error, Result};

#[derive(clap::Args)]
#[command(next_help_heading = "Node")]
#[group(id = config::SETTINGS)]
pub(super) struct Remote {
    /// The node's admin address, or its URL
    #[arg(long, value_name = "ADDR", default_value = DEFAULT_ADMIN)]
    pub admin: Target,

    /// A file with a token [default: admin.token in the node's data directory]
    #[arg(long, value_name = "FILE")]
    token_file: Option<PathBuf>,

    /// The node's data directory [default: ~/.local/state/beehive]
    #[arg(long, value_name = "DIR")]
    data_dir: Option<PathBuf>,

    /// The node's config file, for its admin address and data directory
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,

    /// Print JSON
    #[arg(long)]
    pub json: bool,
}

impl Remote {
    pub fn client(&self) -> Result<Client> {
        let in_data_dir = || config::token_file(self.data_dir.as_deref());
        Client::new(self.admin.clone(), &self.token_file.clone().map_or_else(in_data_dir, Ok)?)
    }

    /// Prints the node's reply as JSON with `--json`, and otherwise as formatted by `describe`.
    pub fn show<T: DeserializeOwned>(
        &self,
        reply: Value,
        describe: impl FnOnce(T) -> String,
    ) -> Result<()> {
        if self.json {
            return super::print(format_args!("{reply:#}"));
        }
        let unreadable =
            |cause| Error::Failed(format!("cannot read the node's reply ({cause}); try --json"));
        super::print(describe(serde_json::from_value(reply).map_err(unreadable)?))
    }
}
