//! Reads the demand file, and combines it with the latency file into the list of sites.

use std::collections::BTreeMap;
use std::path::Path;

use super::sheet::{Column, Row, Sheet, header, is_blank, tidy, words};
use super::{DecimalMark, Distances, latency};
use crate::util::error::{Error, Result};

const NAMED_AT_MOST: usize = 10;
const COLUMNS: [Column; 2] = [
    Column { titles: &["site", "office", "location", "name"], also: "" },
    Column { titles: &["queries", "demand", "qps"], also: "" },
];
const TOTALS: [&str; 5] = ["total", "totals", "sum", "grandtotal", "allsites"];

/// The sites, sorted by name so that the order of rows in the files does not affect the plan.
pub struct Sites {
    pub names: Vec<String>,
    pub distances: Distances,
    pub demand: Vec<f64>,
    pub warnings: Vec<String>,
}

/// Normalises a site's name so that different spellings compare equal. Converting to upper case
/// first turns ß into ss. The combining dot that lower-casing İ produces is removed.
pub fn site_key(name: &str) -> String {
    tidy(name).to_uppercase().to_lowercase().replace("i\u{307}", "i")
}

impl Sites {
    pub fn read(latency: &Path, demand: &Path, mark: Option<DecimalMark>) -> Result<Self> {
        let mut sites = latency::read(latency, mark)?;
        sites.read_demand(demand, latency, mark)?;
        sites.distances.complete();
        let reach =
            |site: &usize| sites.distances.from(*site).iter().filter(|ms| ms.is_finite()).count();
        let hub = (0..sites.names.len()).rev().max_by_key(reach).unwrap_or(0);
        let apart =
            sites.names.iter().zip(sites.distances.from(hub)).filter(|(_, ms)| ms.is_infinite());
        let apart: Vec<_> = apart.map(|(name, _)| name.as_str()).collect();
        if apart.is_empty() {
            return Ok(sites);
        }
        let cause = format!(
            "{} cannot be reached from {}; add a round trip that links them",
            some_of(&apart),
            sites.names[hub]
        );
        Err(Error::content(latency, cause))
    }

    fn read_demand(
        &mut self,
        path: &Path,
        latency: &Path,
        mark: Option<DecimalMark>,
    ) -> Result<()> {
        let (sheet, columns) =
            Sheet::read(path, "the columns `site,queries`", |rows| header(rows, &COLUMNS))?;
        let site = sheet.pick(&columns[0]);
        let queries = sheet.pick(&columns[1]);
        let is_site = |name: &str| self.position(name).is_some();
        let mut rows = sheet.body(is_site)?;
        let mut seen = BTreeMap::new();
        rows.retain(|row| {
            !TOTALS.contains(&&*words(row.cell(site)).concat()) || is_site(row.cell(site))
        });
        if let Some(row) = rows.iter().find(|row| row.cell(site).is_empty()) {
            return Err(sheet.fault(row.line, "the name of a site is missing"));
        }
        sheet.watch_for_spill(&rows, queries);
        let is_blank = |row: &Row| is_blank(row.cell(queries));
        let cells: Vec<_> = rows
            .iter()
            .map(|row| (row.line, if is_blank(row) { "0" } else { row.cell(queries) }))
            .collect();
        for (row, queries) in rows.iter().zip(sheet.numbers(&cells, mark)?) {
            let unknown = |cause| {
                let names = rows.iter().map(|row| row.cell(site));
                let others: Vec<_> =
                    names.filter(|name| self.position(name).is_none()).skip(1).collect();
                let mut cause =
                    format!("{cause} in {}, so it cannot be reached", latency.display());
                if !others.is_empty() {
                    cause += &format!("; nor can {}", some_of(&others));
                }
                sheet.fault(row.line, cause)
            };
            let number = self.number(row.cell(site)).map_err(unknown)?;
            if let Some(first) = seen.insert(number, row.line) {
                sheet.warn(
                    row.line,
                    format!("{} is also on line {first}; the two are added", self.names[number]),
                );
            }
            if is_blank(row) {
                sheet.warn(
                    row.line,
                    format!("{} has no figure, and counts as 0", self.names[number]),
                );
            }
            self.demand[number] += queries;
        }
        self.warnings.extend(sheet.warnings.take());
        // Leaving a site out may be deliberate, or its name may be misspelt in the latency file, so
        // only warn.
        let unlisted =
            self.names.iter().enumerate().filter(|(number, _)| !seen.contains_key(number));
        let unlisted: Vec<_> = unlisted.map(|(_, name)| name.as_str()).collect();
        if !unlisted.is_empty() {
            self.warnings.push(format!(
                "{} does not list {}; that counts as no demand",
                path.display(),
                some_of(&unlisted)
            ));
        }
        if self.demand.iter().sum::<f64>() > 0.0 {
            Ok(())
        } else {
            Err(Error::content(path, "no site has any queries"))
        }
    }

    fn position(&self, name: &str) -> Option<usize> {
        self.names.binary_search_by_key(&site_key(name), |known| site_key(known)).ok()
    }

    /// Returns the index of the named site. The error for an unknown site suggests a similar name.
    pub fn number(&self, name: &str) -> Result<usize, String> {
        self.position(name).ok_or_else(|| {
            let wanted = site_key(name);
            let likeness = |known: &&String| strsim::jaro_winkler(&site_key(known), &wanted);
            let similar = self
                .names
                .iter()
                .filter(|known| likeness(known) > 0.85)
                .max_by(|a, b| likeness(a).total_cmp(&likeness(b)));
            let hint =
                similar.map(|known| format!(" (did you mean `{known}`?)")).unwrap_or_default();
            format!("there is no site `{name:.60}`{hint}")
        })
    }
}

fn some_of(names: &[&str]) -> String {
    let shown = names[..names.len().min(NAMED_AT_MOST)].join(", ");
    if names.len() > NAMED_AT_MOST {
        format!("{shown} and {} more", names.len() - NAMED_AT_MOST)
    } else {
        shown
    }
}
