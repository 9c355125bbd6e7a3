//! The tables of Pi-hole's database, whether they come as SQLite, as the JSON of version 5's Teleporter, or as
//! the text files of the versions before.

use std::collections::BTreeMap;

use rusqlite::types::ValueRef;
use rusqlite::{Connection, MAIN_DB, OpenFlags};
use serde_json::{Map, Value, json};

use super::files::{DATABASE, Files};
use crate::util::error::Result;

const MAX_ROWS: usize = 2_000_000;
const NAMES: [&str; 7] = [
    "group",
    "adlist",
    "domainlist",
    "client",
    "adlist_by_group",
    "domainlist_by_group",
    "client_by_group",
];
/// The files that Teleporter splits `domainlist` into, by the value of `type`.
const DOMAIN_FILES: [&str; 4] = [
    "whitelist.exact.json",
    "blacklist.exact.json",
    "whitelist.regex.json",
    "blacklist.regex.json",
];

pub struct Row(Map<String, Value>);

#[derive(Default)]
pub struct Tables(BTreeMap<&'static str, Vec<Row>>);

impl Row {
    /// PHP writes numbers as strings in some releases.
    pub fn number(&self, column: &str) -> Option<i64> {
        let value = self.0.get(column)?;
        value
            .as_i64()
            .or_else(|| value.as_bool().map(i64::from))
            .or_else(|| value.as_str()?.parse().ok())
    }

    pub fn text(&self, column: &str) -> &str {
        self.0.get(column).and_then(Value::as_str).unwrap_or_default().trim()
    }

    pub fn is_enabled(&self) -> bool {
        self.number("enabled") != Some(0)
    }
}

fn select(database: &Connection, table: &str) -> rusqlite::Result<Option<Vec<Row>>> {
    // A view of that name could run for ever.
    if !database
        .prepare("SELECT 1 FROM sqlite_master WHERE type = 'table' AND name = ?")?
        .exists([table])?
    {
        return Ok(None);
    }
    let mut query =
        database.prepare(&format!("SELECT * FROM \"{table}\" LIMIT {}", MAX_ROWS + 1))?;
    let columns = Vec::from_iter(query.column_names().map(String::from));
    let rows = query.query_map([], |row| {
        let cell = |(place, column): (usize, &String)| match row.get_ref(place) {
            Ok(ValueRef::Integer(number)) => (column.clone(), number.into()),
            Ok(ValueRef::Text(text)) => (column.clone(), String::from_utf8_lossy(text).into()),
            _ => (column.clone(), Value::Null),
        };
        Ok(Row(columns.iter().enumerate().map(cell).collect()))
    });
    rows?.collect::<Result<_, _>>().map(Some)
}

fn open(files: &Files) -> rusqlite::Result<Option<Connection>> {
    if let Some(path) = &files.database {
        return Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_ONLY).map(Some);
    }
    let Some(mut bytes) = files.bytes(DATABASE).filter(|it| !it.is_empty()).map(<[u8]>::to_vec)
    else {
        return Ok(None);
    };
    // These two bytes ask for a write-ahead log, which a database in memory cannot have.
    bytes.iter_mut().skip(18).take(2).for_each(|version| *version = 1);
    let mut database = Connection::open_in_memory()?;
    database.deserialize_read_exact(MAIN_DB, &*bytes, bytes.len(), true)?;
    Ok(Some(database))
}

impl Tables {
    /// `None` if the files have none.
    pub fn read(files: &Files) -> Result<Option<Self>> {
        let mut tables = Self::default();
        let unreadable = |cause: rusqlite::Error| {
            files.fault(DATABASE, 0, format!("cannot read it as Pi-hole's database: {cause}"))
        };
        if let Some(database) = open(files).map_err(unreadable)? {
            for name in NAMES {
                tables
                    .0
                    .extend(select(&database, name).map_err(unreadable)?.map(|rows| (name, rows)));
            }
        }
        if tables.0.values().any(|rows| rows.len() > MAX_ROWS) {
            return Err(files.fault(DATABASE, 0, format!("a table has more than {MAX_ROWS} rows")));
        }
        if tables.0.is_empty() {
            tables.read_json(files)?;
        }
        if tables.0.is_empty() {
            tables.read_text(files);
        }
        Ok((!tables.0.is_empty()).then_some(tables))
    }

    fn read_json(&mut self, files: &Files) -> Result<()> {
        let whole = NAMES.map(|name| (name, format!("{name}.json"), None));
        let split = DOMAIN_FILES
            .into_iter()
            .zip(0..)
            .map(|(file, kind)| ("domainlist", file.into(), Some(kind)));
        for (table, file, kind) in whole.into_iter().chain(split) {
            let Some(text) = files.text(&file) else { continue };
            let rows: Vec<Map<String, Value>> =
                serde_json::from_str(&text).map_err(|it| files.fault(&file, it.line(), &it))?;
            let with_kind = |mut row: Map<_, _>| {
                row.extend(kind.map(|kind: i64| ("type".into(), kind.into())));
                Row(row)
            };
            self.0.entry(table).or_default().extend(rows.into_iter().map(with_kind));
        }
        Ok(())
    }

    fn read_text(&mut self, files: &Files) {
        for (table, file, kind) in [
            ("adlist", "adlists.list", 0),
            ("domainlist", "whitelist.txt", 0),
            ("domainlist", "blacklist.txt", 1),
            ("domainlist", "regex.list", 3),
        ] {
            let Some(text) = files.text(file) else { continue };
            let lines = text
                .lines()
                .map(str::trim)
                .filter(|line| !line.is_empty() && !line.starts_with('#'));
            let rows = lines.filter_map(|line| {
                json!({ "address": line, "domain": line, "type": kind }).as_object().cloned()
            });
            self.0.entry(table).or_default().extend(rows.map(Row));
        }
    }

    pub fn has(&self, table: &str) -> bool {
        self.0.contains_key(table)
    }

    pub fn rows(&self, table: &str) -> &[Row] {
        self.0.get(table).map_or(&[], Vec::as_slice)
    }
}
