//! The ring's whole configuration as a folder of files, for `export`, `diff`, `apply` and the importers.
//!
//! | File | Holds |
//! |---|---|
//! | `ring.toml` | Settings, addresses, groups, lists, rules and pools |
//! | `secrets.toml` | The URLs that `ring.toml` has only masked, and the tokens, users and keys |
//! | `records.zone` | The records that lie in no zone |
//! | `zones/` | A master file for each zone |
//! | `lists/` | The rules of each list that was uploaded |
//! | `files/` | The files that settings name |
//!
//! A [`Setup`] is what those files say. `write` and `read` turn it into a [`Folder`] and back, and `plan`
//! compares it with a ring. A folder travels as a zip archive (`archive`). Only `disk` does any I/O.

mod archive;
mod credentials;
mod disk;
mod fields;
mod mistakes;
mod plan;
mod read;
mod read_records;
mod setup;
mod shown;
#[cfg(test)]
mod tests;
mod write;

use std::collections::BTreeMap;

pub use self::archive::unzip;
pub use self::disk::{load, save};
pub use self::plan::{Action, Difference, Plan, Ring, plan};
pub use self::setup::{List, Setup};
pub use self::write::{Writer, export};

const RING_FILE: &str = "ring.toml";
const SECRETS_FILE: &str = "secrets.toml";
const RECORDS_FILE: &str = "records.zone";
const SUBFOLDERS: [&str; 3] = ["zones", "lists", "files"];

/// The content of each file, by its path within the folder.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Folder(pub BTreeMap<String, Vec<u8>>);
