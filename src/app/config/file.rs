//! The TOML file. Its values become the defaults of the flags with the same names.

use std::collections::BTreeMap;
use std::error::Error as _;
use std::path::Path;

use clap::error::ContextKind;
use clap::{Arg, ArgAction, ArgGroup, Args, Command, ValueHint};
use toml::{Spanned, Value};

use super::Options;
use crate::net::text_file::read_text;
use crate::util::error::{Error, Result};
use crate::util::text::{NOT_TEXT, STRAY};

const MAX_FILE: u64 = 4 << 20;

/// The group of the flags that stand for a node's settings. Another flag may have the name of a setting
/// and mean something else, as `blocklist add --name` does.
pub const SETTINGS: &str = "settings";

/// The ids of the flags of `command` that the file and the environment may set.
pub fn settings_of(command: &Command) -> Vec<clap::Id> {
    let groups = command.get_groups().filter(|group| group.get_id() == SETTINGS);
    groups.flat_map(ArgGroup::get_args).cloned().collect()
}

/// Checks the file against the flags of `serve`, and sets its values as the defaults of the
/// matching settings of `command`. Also returns the file's keys.
pub fn apply_file(mut command: Command, path: &Path) -> Result<(Command, Vec<String>)> {
    let text = read_text(path, MAX_FILE)?;
    let at = |offset: usize, cause: String| {
        Error::line(path, 1 + text[..text.floor_char_boundary(offset)].matches('\n').count(), cause)
    };
    let table: BTreeMap<Spanned<String>, Value> = toml::from_str(&text).map_err(|error| {
        let span = error.span().unwrap_or(0..0);
        if text.get(span.start..).is_some_and(|rest| rest.starts_with(STRAY)) {
            return at(span.start, NOT_TEXT.into());
        }
        at(span.start, error.message().trim().replace('\n', "; "))
    })?;
    let mut entries: Vec<_> = table.into_iter().collect();
    entries.sort_by_key(|(key, _)| key.span().start);

    let schema = schema();
    let keys = entries.iter().map(|(key, _)| key.get_ref().clone()).collect();
    for (key, value) in entries {
        let name = key.get_ref();
        let values = values_for(&schema, name, value, path.parent().unwrap_or(Path::new("")))
            .map_err(|cause| at(key.span().start, cause))?;
        command = with_default(command, name, &values);
    }
    Ok((command, keys))
}

/// Takes only the settings of `command` from a file that [`apply_file`] has refused, so that a mistake
/// elsewhere does not keep a command from the node. Returns `None` if one of those may be at fault.
pub fn salvage_file(mut command: Command, path: &Path) -> Option<Command> {
    let (text, schema) = (read_text(path, MAX_FILE).ok()?, schema());
    let settings = settings_of(&command);
    let needed = command.get_arguments().filter(|arg| settings.contains(arg.get_id()));
    let needed = Vec::from_iter(needed.filter_map(Arg::get_long).map(String::from));
    for name in needed.iter().filter(|name| settable(&schema).any(|(known, _)| known == *name)) {
        let sets_it = |line: &&str| {
            let key = line.split('=').next().unwrap_or_default().trim().trim_matches(['"', '\'']);
            key.split_whitespace().next().is_some_and(|key| {
                key.trim_end_matches(':').to_lowercase().replace('_', "-") == *name
            })
        };
        let lines = Vec::from_iter(text.lines().filter(sets_it)).join("\n");
        for (key, value) in toml::from_str::<BTreeMap<String, Value>>(&lines).ok()? {
            let values = values_for(&schema, &key, value, path.parent()?).ok()?;
            command = with_default(command, name, &values);
        }
    }
    Some(command)
}

fn with_default(command: Command, name: &str, values: &[String]) -> Command {
    let settings = settings_of(&command);
    command.mut_args(|arg| {
        let is_meant = arg.get_long() == Some(name) && settings.contains(arg.get_id());
        if is_meant && !values.is_empty() { arg.default_values(values.to_vec()) } else { arg }
    })
}

pub(super) fn schema() -> Command {
    Options::augment_args(Command::new("serve").no_binary_name(true))
}

/// Why clap has refused a value.
pub(super) fn cause_of(error: &clap::Error) -> String {
    let choices = || Some(format!("expected one of {}", error.get(ContextKind::ValidValue)?));
    let choices = || choices().filter(|text| !text.ends_with(' '));
    error
        .source()
        .map(ToString::to_string)
        .or_else(choices)
        .unwrap_or_else(|| error.kind().to_string())
}

pub(super) fn nearest_key<'a>(schema: &'a Command, key: &str) -> &'a str {
    let likeness = |name: &str| strsim::jaro_winkler(&key.to_lowercase(), name);
    let names = settable(schema).map(|(name, _)| name);
    names.max_by(|a, b| likeness(a).total_cmp(&likeness(b))).unwrap_or_default()
}

pub(super) fn settable(schema: &Command) -> impl Iterator<Item = (&str, &Arg)> {
    schema
        .get_arguments()
        .filter_map(|arg| Some((arg.get_long()?, arg)))
        .filter(|(name, _)| *name != "config")
}

/// The values of one key, as they would be written on the command line. Relative paths are resolved
/// against `folder`, so that their meaning does not depend on the working directory.
fn values_for(
    schema: &Command,
    key: &str,
    value: Value,
    folder: &Path,
) -> Result<Vec<String>, String> {
    let Some((_, arg)) = settable(schema).find(|(name, _)| *name == key) else {
        return Err(match value {
            Value::Table(_) => {
                format!("unknown table `[{key}]`; every key belongs at the top level")
            }
            _ => format!(
                "unknown key `{key}`; the nearest known key is `{}`",
                nearest_key(schema, key)
            ),
        });
    };
    let items = match value {
        Value::Array(items) if items.is_empty() && !arg.get_default_values().is_empty() => {
            return Err(format!(
                "`{key}` is empty; give it a value, or leave it out for the default"
            ));
        }
        Value::Array(items) if matches!(arg.get_action(), ArgAction::Append) => items,
        Value::Array(_) => return Err(format!("`{key}` takes one value, not a list")),
        single => vec![single],
    };
    let spell = |item: Value| {
        let text = match item {
            Value::String(text) if text.contains(STRAY) => return Err(NOT_TEXT.into()),
            Value::String(text)
                if arg.get_value_hint() == ValueHint::AnyPath
                    && !matches!(&*text, "" | "-")
                    && !text.contains("://") =>
            {
                folder.join(text).to_string_lossy().into_owned()
            }
            Value::String(text) => text,
            Value::Integer(number) => number.to_string(),
            Value::Float(number) => number.to_string(),
            Value::Boolean(truth) => truth.to_string(),
            other => return Err(format!("`{key}` cannot be a {}", other.type_str())),
        };
        match schema.clone().try_get_matches_from([format!("--{key}={text}")]) {
            Ok(_) => Ok(text),
            Err(error) => Err(format!("invalid value `{text}` for `{key}`: {}", cause_of(&error))),
        }
    };
    items.into_iter().map(spell).collect()
}
