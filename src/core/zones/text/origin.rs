//! Infers which zone a file describes. Providers' exports do not always state it in the standard
//! way.

use std::path::Path;

use crate::dns::Name;

/// The prefixes and suffixes that commonly surround the origin in a zone file's name.
const NAME_PREFIXES: [&str; 2] = ["db.", "zone."];
const NAME_SUFFIXES: [&str; 8] =
    [".txt", ".signed", ".zone", ".db", ".dns", ".hosts", ".axfr", ".rev"];

pub(super) fn from_file_name(file: &Path) -> Option<Name> {
    let name = file.file_name()?.to_str()?.to_lowercase();
    let mut stem =
        NAME_SUFFIXES.iter().fold(&*name, |stem, suffix| stem.strip_suffix(suffix).unwrap_or(stem));
    if stem.len() == name.len() {
        stem = NAME_PREFIXES.iter().find_map(|prefix| stem.strip_prefix(prefix)).unwrap_or(stem);
    }
    // A name such as `db.192.0.2` suggests a reverse zone, but does not give its origin.
    let plausible = stem.rsplit('.').next()?.contains(char::is_alphabetic) && !stem.contains(' ');
    if plausible { stem.parse().ok() } else { None }
}

/// Whether an SOA owner without a trailing dot was meant as the absolute name `written`. `origin`
/// is the origin that it would otherwise be relative to. `guessed` is true if that origin was only
/// inferred, for example from the file's name.
pub(super) fn lacks_only_its_dot(written: &Name, origin: Option<&Name>, guessed: bool) -> bool {
    match origin {
        None => true,
        Some(origin) if origin.is_root() => false,
        Some(origin) => written.is_within(origin) || (guessed && written.lineage().count() > 2),
    }
}

/// Whether the file's name, such as `export.txt`, may well have nothing to do with its zone.
pub(super) fn is_vague(file: &Path) -> bool {
    let name = file.file_name().unwrap_or_default().to_string_lossy().to_lowercase();
    !NAME_PREFIXES.iter().any(|prefix| name.starts_with(prefix))
        && !NAME_SUFFIXES.iter().any(|suffix| *suffix != ".txt" && name.ends_with(suffix))
}

/// Windows names the zone only in a comment at the top: `;  Database file FILE for ZONE zone.`,
/// or in later versions `… for Default zone scope in zone ZONE.`
pub(super) fn from_header(text: &[u8]) -> Option<Name> {
    let top = String::from_utf8_lossy(&text[..text.len().min(1_024)]);
    top.split(['\r', '\n']).find_map(|line| {
        let comment = line.strip_prefix(';')?.trim().strip_prefix("Database file ")?;
        let zone = match comment.split_once(" zone scope in zone ") {
            Some((_, zone)) => zone,
            None => comment.strip_suffix(" zone.")?.rsplit(' ').next()?,
        };
        zone.parse().ok().filter(|zone: &Name| !zone.is_root())
    })
}
