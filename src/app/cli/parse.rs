//! Merging flags, the environment and the config file into one parsed command.

use std::io::{Write, stderr};
use std::path::PathBuf;

use clap::error::{ContextKind, ErrorKind};
use clap::{Arg, Args, Command, CommandFactory, FromArgMatches};

use super::Cli;
use crate::app::config::{Options, apply_file, salvage_file, settings_of};
use crate::util::error::{Error, Result};

pub(super) const SOURCES: &str = "Each flag is also a key in the --config file (cache-size = \"1GB\") and a variable \
(BEEHIVE_CACHE_SIZE=1GB; commas separate repeats). Flags win over variables, variables over the file, \
and the file over what `beehive config set` has given the ring.";

pub(super) fn parse() -> Result<Cli> {
    let mut command = with_environment(Cli::command());
    let mut matches = command.clone().try_get_matches().map_err(usage_error)?;
    let mut path = Vec::new();
    let mut leaf = &matches;
    while let Some((name, below)) = leaf.subcommand() {
        path.push(name.to_owned());
        leaf = below;
    }
    let mut in_file = Vec::new();
    if let Ok(Some(file)) = leaf.try_get_one::<PathBuf>("config") {
        let target =
            path.iter().try_fold(&mut command, |parent, name| parent.find_subcommand_mut(name));
        if let Some(target) = target {
            let talks_to_node = target.get_arguments().any(|arg| arg.get_id() == "token_file");
            (*target, in_file) = apply_file(target.clone(), file).or_else(|error| {
                match talks_to_node.then(|| salvage_file(target.clone(), file)).flatten() {
                    Some(salvaged) => {
                        _ = writeln!(stderr(), "warning: {error}");
                        Ok((salvaged, Vec::new()))
                    }
                    None => Err(error),
                }
            })?;
        }
        matches = command.try_get_matches().map_err(usage_error)?;
    }
    let mut cli = Cli::from_arg_matches(&matches).map_err(usage_error)?;
    if let (super::Command::Serve(options) | super::Command::Check(options), Some((_, given))) =
        (&mut cli.command, matches.subcommand())
    {
        options.note_own(given, &in_file);
    }
    Ok(cli)
}

fn variable(flag: &str) -> String {
    format!("BEEHIVE_{}", flag.replace('-', "_").to_uppercase())
}

/// Binds each setting of `serve`, and `--token-file`, to its environment variable, in every command
/// that has that setting.
fn with_environment(command: Command) -> Command {
    let serve = Options::augment_args(Command::new("serve"));
    let shared = |flag: &&str| {
        *flag == "token-file" || serve.get_arguments().any(|arg| arg.get_long() == Some(flag))
    };
    let settings = settings_of(&command);
    let bind = |arg: Arg| {
        // Compose files and unit files often define a variable as empty to mean unset.
        let set = |name: &String| {
            settings.contains(arg.get_id())
                && std::env::var_os(name).is_some_and(|value| !value.is_empty())
        };
        match arg.get_long().filter(shared).map(variable).filter(set) {
            Some(name) => arg.env(name),
            None => arg,
        }
    };
    command.mut_args(bind).mut_subcommands(with_environment)
}

/// Turns an invalid value into a one-line error. For any other error, clap prints its own help or
/// usage and exits.
fn usage_error(error: clap::Error) -> Error {
    if error.kind() != ErrorKind::ValueValidation {
        error.exit();
    }
    let text = error.to_string();
    let cause = text.lines().next().unwrap_or_default().trim_start_matches("error: ");
    let arg = error.get(ContextKind::InvalidArg).map(ToString::to_string).unwrap_or_default();
    let flag = arg.split(' ').next().unwrap_or_default();
    let name = variable(flag.trim_start_matches('-'));
    let from_environment = std::env::var_os(&name).is_some()
        && !std::env::args_os().any(|word| word.to_string_lossy().starts_with(flag));
    Error::Usage(if from_environment { format!("{name}: {cause}") } else { cause.into() })
}
