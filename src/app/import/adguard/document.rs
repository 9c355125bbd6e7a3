//! The YAML file, from which each setting is taken out as it is dealt with.

use std::path::Path;

use serde_json::{Map, Value};

use crate::net::text_file::read_text;
use crate::util::error::{Error, Result};

pub const MAX_FILE: u64 = 64 << 20;
/// Settings have moved between these from one schema version to the next, under the same names.
pub const SECTIONS: [&str; 3] = ["filtering", "dns", "coredns"];

pub struct Document {
    pub top: Map<String, Value>,
    pub schema: u64,
}

/// A scalar as text. YAML takes some names and addresses for numbers.
pub fn text(value: &Value) -> String {
    match value {
        Value::String(text) => text.trim().into(),
        Value::Number(_) | Value::Bool(_) => value.to_string(),
        _ => String::new(),
    }
}

/// A scalar counts as a list of one.
pub fn items(value: Value) -> Vec<Value> {
    match value {
        Value::Array(items) => items,
        Value::Null => Vec::new(),
        single => vec![single],
    }
}

pub fn texts(value: Value) -> Vec<String> {
    items(value).iter().map(text).filter(|it| !it.is_empty()).collect()
}

/// Whether a setting says anything. One with parts does if it is `enabled`, or names some `ids`.
pub fn is_set(value: &Value) -> bool {
    match value {
        Value::Object(parts) => match parts.get("enabled").or(parts.get("ids")) {
            Some(switch) => is_set(switch),
            None => parts.values().any(is_set),
        },
        Value::Array(items) => items.iter().any(is_set),
        scalar => !matches!(&*text(scalar), "" | "0" | "false"),
    }
}

impl Document {
    pub fn read(path: &Path) -> Result<Self> {
        let source = read_text(path, MAX_FILE)?;
        let value = serde_saphyr::from_str::<Value>(&source).map_err(|error| {
            let cause = error.without_snippet().to_string();
            let cause =
                format!("it is not valid YAML: {}", cause.lines().next().unwrap_or_default());
            error.location().map_or_else(
                || Error::content(path, &cause),
                |at| Error::line(path, at.line() as usize, &cause),
            )
        })?;
        let is_ours = |top: &Map<_, _>| {
            SECTIONS.iter().chain(&["filters", "user_rules"]).any(|key| top.contains_key(*key))
        };
        match value {
            Value::Object(mut top) if is_ours(&top) => {
                let schema =
                    top.shift_remove("schema_version").and_then(|it| it.as_u64()).unwrap_or(0);
                Ok(Self { top, schema })
            }
            _ => {
                Err(Error::content(path, "it has no `dns` section, so it is not AdGuardHome.yaml"))
            }
        }
    }

    pub fn take_top(&mut self, key: &str) -> Value {
        self.top.shift_remove(key).unwrap_or_default()
    }

    /// Takes a setting from whichever section has it.
    pub fn take(&mut self, key: &str) -> Value {
        let mut sections = SECTIONS.into_iter();
        sections
            .find_map(|name| self.top.get_mut(name)?.as_object_mut()?.shift_remove(key))
            .unwrap_or_default()
    }
}
