//! Collects a zone file's records compactly, and checks that together they make a valid zone.

use std::path::{Path, PathBuf};

use super::{Parsed, Problem};
use crate::core::zones::content::Builder;
use crate::core::zones::path;
use crate::core::zones::set::{self, Set};
use crate::dns::{Name, Type};

const MAX_RECORDS: usize = 4_000_000;
const MAX_WARNINGS: usize = 20;

pub(super) const ROOT_UNSAID: &str = "this SOA would make the file the root zone, and every public name \
    NXDOMAIN; write the zone's name in place of each `@`, or `.` if the root is meant";

/// How the zone's name was chosen, when the file does not state it. Such a name may be wrong, so it
/// is checked against the file's records.
#[derive(Clone, Copy)]
pub(super) enum Doubt {
    FromFileName,
    FromFlag,
    NotTheRoot,
}

/// Where a record was written.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Place {
    pub file: u16,
    pub line: u32,
}

/// A record whose path and data are stored consecutively in the arena.
struct Entry {
    start: u32,
    path_len: u16,
    data_len: u16,
    rtype: Type,
    ttl: u32,
    place: Place,
}

#[derive(Default)]
pub(super) struct Collector {
    files: Vec<PathBuf>,
    arena: Vec<u8>,
    entries: Vec<Entry>,
    soa: Option<(Name, Place)>,
    doubt: Option<Doubt>,
    notes: Vec<(Place, String)>,
}

impl Entry {
    fn key<'a>(&self, arena: &'a [u8]) -> (&'a [u8], Type) {
        (&arena[self.start as usize..][..self.path_len.into()], self.rtype)
    }

    fn data<'a>(&self, arena: &'a [u8]) -> &'a [u8] {
        &arena[self.start as usize + usize::from(self.path_len)..][..self.data_len.into()]
    }
}

impl Collector {
    /// Returns the file's number.
    pub fn open(&mut self, file: &Path) -> u16 {
        self.files.push(file.into());
        self.files.len() as u16 - 1
    }

    pub fn files(&self) -> usize {
        self.files.len()
    }

    pub fn has_soa(&self) -> bool {
        self.soa.is_some()
    }

    /// Records a warning about how the file was interpreted.
    pub fn note(&mut self, place: Place, note: String) {
        // Half of the room is left for the records that are ignored.
        if self.notes.len() < MAX_WARNINGS / 2 {
            self.notes.push((place, note));
        }
    }

    pub fn doubt_origin(&mut self, doubt: Doubt) {
        self.doubt = Some(doubt);
    }

    pub fn reserve(&self, records: usize) -> Result<(), String> {
        if self.entries.len() + records > MAX_RECORDS {
            return Err(format!(
                "the zone has more than {MAX_RECORDS} records, which is the limit"
            ));
        }
        if self.arena.len() > super::MAX_BYTES {
            return Err(format!(
                "the zone's records come to more than {} MB, which is the limit",
                super::MAX_BYTES >> 20
            ));
        }
        Ok(())
    }

    pub fn add(
        &mut self,
        owner: &Name,
        rtype: Type,
        ttl: u32,
        data: &[u8],
        place: Place,
    ) -> Result<(), String> {
        self.reserve(1)?;
        let data_len =
            data.len().try_into().map_err(|_| "the record does not fit a DNS message")?;
        if rtype == Type::SOA && self.soa.get_or_insert((owner.clone(), place)).0 != *owner {
            return Err(format!("this is a second SOA, for {owner}; a file holds one zone"));
        }
        let start = self.arena.len() as u32;
        let path = path::of(owner.wire());
        self.arena.extend_from_slice(&path);
        self.arena.extend_from_slice(data);
        self.entries.push(Entry {
            start,
            path_len: path.len() as u16,
            data_len,
            rtype,
            ttl,
            place,
        });
        Ok(())
    }

    pub fn finish(self) -> Result<Parsed, Problem> {
        let Self { files, arena, mut entries, soa, doubt, notes } = self;
        let problem = |place: Place, cause| Problem {
            file: files[usize::from(place.file)].clone(),
            line: place.line.max(1) as usize,
            cause,
        };
        let no_soa = || problem(Place::default(), "the zone has no SOA record".into());
        let (origin, soa_place) = soa.ok_or_else(no_soa)?;
        let apex = path::of(origin.wire());
        let outside =
            entries.iter().filter(|entry| !entry.key(&arena).0.starts_with(&apex)).count();
        let inside = entries.iter().filter(|entry| entry.rtype != Type::SOA).count() - outside;
        if let Some(cause) = misnamed(&origin, doubt, inside, outside) {
            return Err(problem(soa_place, cause));
        }
        entries.sort_unstable_by(|a, b| (a.key(&arena), a.place).cmp(&(b.key(&arena), b.place)));

        let mut warnings: Vec<_> =
            notes.into_iter().map(|(place, note)| problem(place, note)).collect();
        let mut builder = Builder::new();
        let mut records = 0;
        let mut items = Vec::new();
        for here in entries.chunk_by(|a, b| a.key(&arena).0 == b.key(&arena).0) {
            let path = here[0].key(&arena).0;
            let name = || path::name(path).unwrap_or_else(Name::root);
            if !path.starts_with(&apex) {
                if warnings.len() < MAX_WARNINGS {
                    warnings.push(problem(
                        here[0].place,
                        format!("{} is outside the zone {origin}, and is ignored", name()),
                    ));
                }
                continue;
            }
            let alias = here.iter().find(|entry| entry.rtype == Type::CNAME);
            if let Some((alias, other)) =
                alias.zip(here.iter().find(|entry| !set::goes_with_alias(entry.rtype)))
            {
                let cause = format!(
                    "{} has both a CNAME and {} records, and a CNAME must stand alone",
                    name(),
                    other.rtype
                );
                return Err(problem(alias.place.max(other.place), cause));
            }
            for same in here.chunk_by(|a, b| a.rtype == b.rtype) {
                let rtype = same[0].rtype;
                let place = same[same.len() - 1].place;
                items.clear();
                items.extend(same.iter().map(|entry| (entry.ttl, entry.data(&arena))));
                let too_large = || {
                    problem(
                        place,
                        format!("the {rtype} records of {} do not fit a DNS message", name()),
                    )
                };
                let data = set::pack(rtype, &mut items);
                if set::count_that_fit(items.iter().map(|(_, data)| *data)) < items.len() {
                    return Err(too_large());
                }
                if set::is_singleton(rtype) && items.len() > 1 {
                    return Err(problem(
                        place,
                        format!("{} has a second, different {rtype}", name()),
                    ));
                }
                records += items.len();
                builder.push(Set { path, rtype, data: &data });
            }
        }
        let mut content = builder.finish(origin).ok_or_else(no_soa)?;
        content.records = records;
        if content.get(&apex, Type::NS).is_none() {
            warnings.push(problem(
                soa_place,
                format!("the zone {} has no NS record at its origin", content.origin),
            ));
        }
        Ok(Parsed { content, warnings })
    }
}

/// Returns an error message if `origin` is unlikely to be the file's zone. `inside` and `outside`
/// count the records within and outside that zone, excluding the SOA.
fn misnamed(origin: &Name, doubt: Option<Doubt>, inside: usize, outside: usize) -> Option<String> {
    match doubt {
        Some(Doubt::NotTheRoot) if outside > 0 || inside == 0 => Some(ROOT_UNSAID.into()),
        Some(Doubt::FromFileName) if outside >= inside.max(1) => Some(format!(
            "the file's name makes this the zone {origin}, but {outside} of its records lie outside \
             that; add an $ORIGIN line, or give --origin"
        )),
        Some(Doubt::FromFlag) if inside > 0 && outside > inside => Some(format!(
            "the origin is given as {origin}, but {outside} of the file's records lie outside that, \
             and only {inside} inside"
        )),
        _ if inside == 0 && outside > 0 => {
            Some(format!("this SOA is for {origin}, but no other record lies in that zone"))
        }
        _ => None,
    }
}
