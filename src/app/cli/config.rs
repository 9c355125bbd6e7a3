//! The `config` commands.

use std::path::Path;

use clap::Subcommand;
use serde_json::json;

use super::own::{describe_confirmed, show};
use super::remote::Remote;
use super::{row, table};
use crate::app::admin::{Adopted, Body, Method, SetSetting, SettingList, SettingRow};
use crate::app::config::ring::Key;
use crate::net::text_file::read_text;
use crate::util::error::{Error, Result};

const ROUTE: &str = "/v1/settings";
const MAX_FILE: u64 = 256 << 10;

#[derive(Subcommand)]
pub(super) enum Command {
    /// Give a setting to every node that has none of its own. It is tried on each node first
    #[command(after_help = "Examples:
  beehive config set upstream 9.9.9.9 tls://1.1.1.1#one.one.one.one
  beehive config set forward lan=192.168.1.1
  beehive config set dnssec true")]
    Set {
        /// A flag of `beehive serve`, without its dashes; `config list` shows them
        key: String,
        /// All its values, which replace those that it has. A file is read here and once
        #[arg(value_name = "VALUE", required = true, allow_negative_numbers = true)]
        values: Vec<String>,
        /// Set it even if the trial finds that it stops DNS
        #[arg(long)]
        force: bool,
        #[command(flatten)]
        remote: Remote,
    },
    /// Put a setting back to its default
    Unset {
        /// One of those that `config list` shows
        key: String,
        /// Do so even if the trial finds that this stops DNS
        #[arg(long)]
        force: bool,
        #[command(flatten)]
        remote: Remote,
    },
    /// Show each setting, where its value comes from, and the nodes that override it
    List(Remote),
    /// Give the ring the settings that all its nodes have alike in their own flags, variables or files
    Adopt(Remote),
}

pub(super) fn run(command: &Command) -> Result<()> {
    match command {
        Command::Set { key, values, force, remote } => {
            let key = Key::named(key).map_err(Error::Usage)?;
            let values = if key.is_file { read_files(key, values)? } else { values.clone() };
            let body =
                Body::Json(json!(SetSetting { name: key.name.clone(), values, force: *force }));
            let reply = remote.client()?.call(Method::PUT, ROUTE, &[], body)?;
            show(remote, reply, format!("stored the ring's {}", key.name), "nothing had to change")
        }
        Command::Unset { key, force, remote } => {
            let query = [("name", &**key), ("force", &force.to_string())];
            let reply = remote.client()?.call(Method::DELETE, ROUTE, &query, Body::None)?;
            show(remote, reply, format!("unset {key}"), &format!("the ring had no {key}"))
        }
        Command::List(remote) => remote.show(remote.client()?.get(ROUTE, &[])?, describe),
        Command::Adopt(remote) => {
            let reply =
                remote.client()?.call(Method::POST, "/v1/settings/adopt", &[], Body::None)?;
            remote.show(reply, describe_adopted)
        }
    }
}

fn read_files(key: &Key, paths: &[String]) -> Result<Vec<String>> {
    let read = |path: &str| {
        let text = read_text(Path::new(path), MAX_FILE)?;
        let at_path = |cause: String| Error::Failed(cause.replacen(&key.name, path, 1));
        key.setting(std::slice::from_ref(&text)).map(|_| text).map_err(at_path)
    };
    paths.iter().flat_map(|paths| paths.split(',')).map(read).collect()
}

fn describe(SettingList { settings, notes }: SettingList) -> String {
    let joined = |values: &[String]| if values.is_empty() { "-".into() } else { values.join(",") };
    let rows = settings.iter().map(|SettingRow { name, values, source, overrides, .. }| {
        let own = overrides.iter().map(|own| {
            let other = if own.name == *name { String::new() } else { format!("{} ", own.name) };
            format!("{} ({}: {other}{})", own.node, own.source.label(), joined(&own.values))
        });
        row![name, source, joined(values), Vec::from_iter(own).join(", ")]
    });
    let rows =
        Vec::from_iter([row!["SETTING", "FROM", "VALUE", "OVERRIDDEN ON"]].into_iter().chain(rows));
    notes.iter().fold(table(&rows), |text, note| format!("{text}\nwarning: {note}"))
}

fn describe_adopted(Adopted { settings, confirmed }: Adopted) -> String {
    let names = settings.join(", ");
    if settings.is_empty() {
        return describe_confirmed(confirmed, "", "there is no setting that all nodes have alike");
    }
    let done = describe_confirmed(
        confirmed,
        &format!("set {names}"),
        &format!("the ring has {names} already"),
    );
    format!(
        "{done}\neach node's own values still win; take these out of its settings, and run `beehive reload` there"
    )
}
