//! Reading a folder's zone files, and its records that lie in no zone.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Component, Path};

use super::mistakes::Mistakes;
use super::{Folder, RECORDS_FILE};
use crate::app::config::is_no_zone_file;
use crate::core::config::check_unreserved;
use crate::core::zones::text::{self, DEFAULT_TTL, Problem};
use crate::core::zones::{Content, LooseRecords};
use crate::dns::Name;

/// A parser stops at its first mistake, so it is run again without that line, up to this many times.
const MAX_ATTEMPTS: usize = 10;

#[derive(Default)]
pub(super) struct Records {
    pub zones: Vec<Content>,
    pub loose: LooseRecords,
    /// Every file that has been read.
    pub used: BTreeSet<String>,
}

/// Returns the result, or else each mistake that the file `path` is found to have.
fn parse_on<T>(
    path: &str,
    mut text: Vec<u8>,
    mut parse: impl FnMut(&[u8]) -> Result<T, Problem>,
) -> Result<T, Vec<Problem>> {
    let mut problems = Vec::<Problem>::new();
    while problems.len() < MAX_ATTEMPTS {
        let problem = match parse(&text) {
            Ok(parsed) if problems.is_empty() => return Ok(parsed),
            Err(problem) if problems.last().is_none_or(|last| problem.line > last.line) => problem,
            _ => break,
        };
        let line = text.split_mut(|byte| *byte == b'\n').nth(problem.line.saturating_sub(1));
        // Other lines depend on a directive, an SOA, and a record that takes several lines.
        let stands_alone = |line: &&mut [u8]| {
            let line = String::from_utf8_lossy(line).to_uppercase();
            !line.contains(['(', ')', '$'])
                && !line.contains("SOA")
                && !line.starts_with([' ', '\t'])
        };
        let line = line.filter(stands_alone).filter(|_| problem.file == Path::new(path));
        problems.push(problem);
        let Some(line) = line else { break };
        line.fill(b' ');
    }
    Err(problems)
}

/// The path within the folder, without any `.` or `..`.
fn normal(path: &Path) -> Option<String> {
    let mut parts = Vec::new();
    for component in path.components() {
        match component {
            Component::Normal(part) => parts.push(part.to_str()?),
            Component::ParentDir => _ = parts.pop()?,
            Component::CurDir => {}
            _ => return None,
        }
    }
    Some(parts.join("/"))
}

impl Records {
    pub fn read(folder: &Folder, mistakes: &mut Mistakes) -> Self {
        let mut records = Self::default();
        let origins = records.read_zones(folder, mistakes);
        records.read_loose(folder, &origins, mistakes);
        records
    }

    pub fn is_empty(&self) -> bool {
        self.zones.is_empty() && self.loose.is_empty()
    }

    /// Returns the file of each zone.
    fn read_zones(&mut self, folder: &Folder, mistakes: &mut Mistakes) -> BTreeMap<Name, String> {
        let is_zone = |path: &&String| {
            path.strip_prefix("zones/").is_some_and(|it| !it.contains('/') && !is_no_zone_file(it))
        };
        let mut included = BTreeSet::new();
        let mut include = |path: &Path| {
            let found = normal(path).and_then(|path| Some((folder.decoded(&path)?, path)));
            let (text, path) = found.ok_or_else(|| {
                format!("{} is not in this folder's zones/ or files/", path.display())
            })?;
            included.insert(path);
            Ok(text)
        };
        let parse = |path: &String| {
            let text = folder.decoded(path).unwrap_or_default();
            (
                path.clone(),
                parse_on(path, text, |text| text::parse(text, Path::new(path), None, &mut include)),
            )
        };
        let files = Vec::from_iter(folder.0.keys().filter(is_zone).map(parse));

        let mut origins = BTreeMap::new();
        for (path, parsed) in files {
            self.used.insert(path.clone());
            match parsed {
                // A part that another file includes is no zone by itself.
                Err(problems)
                    if included.contains(&path)
                        && !problems.iter().any(|it| it.cause.starts_with("$INCLUDE")) => {}
                Err(problems) => problems
                    .iter()
                    .for_each(|it| mistakes.add(&it.file.to_string_lossy(), it.line, &it.cause)),
                Ok(_) if included.contains(&path) => {}
                Ok(text::Parsed { content, warnings }) => {
                    warnings.iter().for_each(|it| {
                        mistakes.pass_over(&it.file.to_string_lossy(), it.line, &it.cause)
                    });
                    if let Some(other) = origins.insert(content.origin.clone(), path.clone()) {
                        mistakes.add(
                            &path,
                            1,
                            format!("the zone {} is also in {other}", content.origin),
                        );
                    }
                    check_unreserved(&content.origin)
                        .unwrap_or_else(|error| mistakes.add(&path, 1, error));
                    self.zones.push(content);
                }
            }
        }
        self.used.extend(included);
        origins
    }

    fn read_loose(
        &mut self,
        folder: &Folder,
        origins: &BTreeMap<Name, String>,
        mistakes: &mut Mistakes,
    ) {
        let Some(text) = folder.decoded(RECORDS_FILE) else { return };
        let parse = |text: &[u8]| {
            text::parse_records(text, DEFAULT_TTL).map_err(|(line, cause)| Problem {
                file: RECORDS_FILE.into(),
                line,
                cause,
            })
        };
        let records = parse_on(RECORDS_FILE, text, parse).unwrap_or_else(|problems| {
            problems.iter().for_each(|it| mistakes.add(RECORDS_FILE, it.line, &it.cause));
            Vec::new()
        });
        for (line, record) in records {
            let file = record
                .name
                .lineage()
                .take_while(|_| !origins.is_empty())
                .find_map(|it| origins.get(&it));
            let added = match file {
                Some(file) => {
                    Err(format!("{} lies in a zone, so its records belong in {file}", record.name))
                }
                None => self.loose.add(record),
            };
            added.unwrap_or_else(|cause| mistakes.add(RECORDS_FILE, line, cause));
        }
    }
}
