//! The `export`, `diff` and `apply` commands.

use std::io::{Write, stderr};
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Args, ValueHint};
use serde_json::{Value, json};

use super::print;
use super::remote::Remote;
use crate::app::admin::{Applied, Body, Method};
use crate::app::backup::{self, Action, Difference, Folder};
use crate::core::zones::text::MAX_BYTES;
use crate::util::error::{Error, Result};
use crate::util::values::format_count;

/// `apply` lists this many additions and changes. It lists every deletion, and `diff` lists everything.
const MAX_LISTED: usize = 50;

#[derive(Args)]
pub(super) struct Export {
    /// The folder to write. It may have an earlier export in it
    #[arg(value_hint = ValueHint::DirPath)]
    dir: PathBuf,
    /// Also write the tokens, users and keys, and the passwords in URLs, to a file that only you can read
    #[arg(long)]
    secrets: bool,
    /// Leave out the records that dynamic updates have written
    #[arg(long)]
    skip_dynamic: bool,
    #[command(flatten)]
    remote: Remote,
}

#[derive(Args)]
pub(super) struct Diff {
    /// A folder as `export` writes it, or a zip archive of one
    #[arg(value_hint = ValueHint::AnyPath)]
    dir: PathBuf,
    /// Never prune the records that dynamic updates have written
    #[arg(long)]
    skip_dynamic: bool,
    #[command(flatten)]
    remote: Remote,
}

#[derive(Args)]
pub(super) struct Apply {
    /// Also delete what the folder lacks
    #[arg(long)]
    prune: bool,
    /// Apply settings and addresses even if their trial fails, and prune even if some input is not read
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    common: Diff,
}

fn truth(is_set: bool) -> &'static str {
    if is_set { "true" } else { "false" }
}

pub(super) fn export(Export { dir, secrets, skip_dynamic, remote }: &Export) -> Result<()> {
    let (archive, mut notes) = remote
        .client()?
        .export(&[("secrets", truth(*secrets)), ("skip_dynamic", truth(*skip_dynamic))])?;
    let folder = Folder::from_zip(&archive, 8 * MAX_BYTES)
        .map_err(|cause| Error::Failed(format!("cannot read the node's export: {cause}")))?;
    notes.extend(backup::save(&folder, dir)?);
    let done = format!("wrote {} to {}", format_count(folder.0.len(), "file"), dir.display());
    let reply = json!({ "files": Vec::from_iter(folder.0.keys()), "notes": notes });
    remote.show(reply, |_: Value| [vec![done], notes].concat().join("\n"))
}

impl Diff {
    fn archive(&self) -> Result<Vec<u8>> {
        backup::load(&self.dir)?.to_zip().map_err(Error::system("pack the folder"))
    }

    fn send(&self, archive: Vec<u8>, options: &[(&str, &str)]) -> Result<(Value, Applied)> {
        let folder = self.dir.to_string_lossy();
        let query =
            [&[("folder", &*folder), ("skip_dynamic", truth(self.skip_dynamic))], options].concat();
        let reply =
            self.remote.client()?.call(Method::POST, "/v1/apply", &query, Body::Bytes(archive))?;
        let applied = serde::Deserialize::deserialize(&reply);
        Ok((
            reply,
            applied
                .map_err(|cause| Error::Failed(format!("cannot read the node's reply: {cause}")))?,
        ))
    }
}

fn lines<'a>(differences: impl Iterator<Item = &'a Difference>) -> Vec<String> {
    differences.map(Difference::to_string).collect()
}

/// Exits as diff(1) does, so its caller gives 2 for an error.
pub(super) fn diff(args: &Diff) -> Result<ExitCode> {
    let (reply, Applied { differences, confirmed, .. }) =
        args.send(args.archive()?, &[("prune", "true"), ("dry_run", "true")])?;
    if args.remote.json {
        print(format_args!("{reply:#}"))?;
    } else {
        confirmed.notes.iter().for_each(|note| _ = writeln!(stderr(), "warning: {note}"));
        Some(lines(differences.iter()))
            .filter(|it| !it.is_empty())
            .map(|it| print(it.join("\n")))
            .transpose()?;
    }
    Ok(ExitCode::from(u8::from(!differences.is_empty())))
}

pub(super) fn apply(Apply { prune, force, common }: &Apply) -> Result<()> {
    let (archive, is_deletion) =
        (common.archive()?, |it: &&Difference| it.action == Action::Delete);
    let mut options = vec![("prune", truth(*prune)), ("force", truth(*force))];
    let preview = (*prune && !common.remote.json)
        .then(|| common.send(archive.clone(), &[("prune", "true"), ("dry_run", "true")]));
    let preview = preview.transpose()?.map(|(_, preview)| preview);
    if let Some(Applied { differences, deletions, folder_is_empty, .. }) = &preview {
        let doomed = lines(differences.iter().filter(is_deletion));
        if !doomed.is_empty() && !folder_is_empty {
            print(format_args!("to be deleted:\n{}", doomed.join("\n")))?;
        }
        options.push(("deletions", deletions));
    }
    let (reply, Applied { differences, confirmed, .. }) = common.send(archive, &options)?;
    if common.remote.json {
        return print(format_args!("{reply:#}"));
    }
    let (deleted, others): (Vec<_>, Vec<_>) = differences.iter().partition(is_deletion);
    let mut out = lines(
        deleted
            .into_iter()
            .filter(|_| preview.is_none())
            .chain(others.iter().copied().take(MAX_LISTED)),
    );
    out.extend(
        (others.len() > MAX_LISTED).then(|| format!("and {} more", others.len() - MAX_LISTED)),
    );
    let done = format!("made {}", format_count(differences.len(), "change"));
    out.push(super::own::describe_confirmed(
        confirmed,
        &done,
        "the ring matches the folder already",
    ));
    print(out.join("\n"))
}
