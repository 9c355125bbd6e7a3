//! The two files that describe the sites: round trips, and demand.

use std::collections::BTreeMap;
use std::path::Path;

use super::sheet::{Row, Sheet, tidy};
use super::{DecimalMark, Distances};
use crate::error::{Error, Result};

const MAX_SITES: usize = 2_000;
/// A longer round trip is a slip, or in another unit.
const MAX_MS: f64 = 1e6;
const NAMED_AT_MOST: usize = 10;
/// Titles of columns, without case or punctuation. The first of each is the documented one.
const FROM: [&str; 4] = ["from", "source", "src", "origin"];
const TO: [&str; 4] = ["to", "destination", "dst", "target"];
const RTT: [&str; 6] = ["rttms", "rtt", "latencyms", "latency", "roundtripms", "ms"];
const SITE: [&str; 4] = ["site", "office", "location", "name"];
const QUERIES: [&str; 4] = ["queries", "demand", "qps", "queriespersecond"];
const NOT_MEASURED: [&str; 7] = ["", "-", "–", "—", "n/a", "na", "#n/a"];

/// In the order of their names, so that the order of a file's rows changes nothing.
pub struct Sites {
    pub names: Vec<String>,
    pub distances: Distances,
    pub demand: Vec<f64>,
    pub warnings: Vec<String>,
}

enum Layout {
    /// The columns `from`, `to` and `rtt_ms`.
    List([usize; 3]),
    /// With the rows' names in this column.
    Matrix(usize),
}

/// A line, two sites, and the text of their round trip.
type Pair<'a> = (usize, &'a str, &'a str, &'a str);

fn key(name: &str) -> String {
    name.to_lowercase()
}

fn layout(rows: &[Row]) -> Option<Layout> {
    let head = rows.first()?;
    if let [Some(from), Some(to), Some(rtt)] =
        [&FROM[..], &TO, &RTT].map(|titles| head.column(titles))
    {
        return Some(Layout::List([from, to, rtt]));
    }
    // A row of a matrix is named like one of its columns, and has no other name in it.
    let is_value = |cell: &String| {
        cell.starts_with(|c: char| c.is_ascii_digit()) || NOT_MEASURED.contains(&&*key(cell))
    };
    rows[1..].iter().take(3).find_map(|row| {
        let column = row.cells.iter().position(|cell| !cell.is_empty())?;
        let named =
            head.cells.iter().skip(column + 1).any(|cell| key(cell) == key(row.cell(column)));
        (named && row.cells[column + 1..].iter().take(2).all(is_value))
            .then_some(Layout::Matrix(column))
    })
}

fn pairs<'a>(sheet: &'a Sheet, layout: &Layout) -> Result<Vec<Pair<'a>>> {
    let (head, mut pairs) = (&sheet.rows[0], Vec::new());
    for row in sheet.body()? {
        match *layout {
            Layout::List([from, to, rtt]) => {
                pairs.push((row.line, row.cell(from), row.cell(to), row.cell(rtt)))
            }
            Layout::Matrix(names) => {
                let from = row.cell(names);
                if !head.cells[names + 1..].iter().any(|to| key(to) == key(from)) {
                    return Err(
                        sheet.fault(row.line, format!("the matrix has no column for `{from:.60}`"))
                    );
                }
                pairs.extend(
                    (names + 1..head.cells.len())
                        .map(|column| (row.line, from, head.cell(column), row.cell(column))),
                );
            }
        }
    }
    match pairs.iter().find(|(_, from, to, _)| from.is_empty() || to.is_empty()) {
        Some((line, ..)) => Err(sheet.fault(*line, "the name of a site is missing")),
        None => Ok(pairs),
    }
}

impl Sites {
    pub fn read(latency: &Path, demand: &Path, mark: Option<DecimalMark>) -> Result<Self> {
        let mut sites = Self::read_latency(latency, mark)?;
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

    /// A pair that is given more than once, in either direction, gets its mean.
    fn read_latency(path: &Path, mark: Option<DecimalMark>) -> Result<Self> {
        let expected = "the columns `from,to,rtt_ms`, or a square matrix with the sites' names along both edges";
        let (sheet, layout) = Sheet::read(path, expected, layout)?;
        let (mut pairs, mut names) = (pairs(&sheet, &layout)?, BTreeMap::new());
        for (line, name) in pairs.iter().flat_map(|(line, from, to, _)| [(line, from), (line, to)])
        {
            names.entry(key(name)).or_insert(*name);
            if names.len() > MAX_SITES {
                return Err(sheet.fault(
                    *line,
                    format!("there are more than {MAX_SITES} sites, which is the limit"),
                ));
            }
        }
        pairs.retain(|(.., text)| {
            !NOT_MEASURED.iter().any(|blank| blank.eq_ignore_ascii_case(text))
        });
        let cells: Vec<_> = pairs
            .iter()
            .map(|(line, .., text)| (*line, text.trim_end_matches("ms").trim_end()))
            .collect();
        // Not every round trip takes a second, so a mark that all of them have is not for thousands.
        let in_all =
            |mark| cells.iter().all(|(_, text)| text.matches(mark).count() == 1 || *text == "0");
        let evident = match [in_all('.'), in_all(',')] {
            [true, false] => Some(DecimalMark::Point),
            [false, true] => Some(DecimalMark::Comma),
            _ => None,
        };
        let numbers: BTreeMap<_, _> = names.keys().zip(0..).collect();
        let (mut distances, mut counts) =
            (Distances::unknown(names.len()), vec![0.0; names.len().pow(2)]);
        for ((line, from, to, _), ms) in pairs.iter().zip(sheet.numbers(&cells, mark.or(evident))?)
        {
            let (a, b): (usize, usize) = (numbers[&key(from)], numbers[&key(to)]);
            if ms > MAX_MS {
                return Err(sheet.fault(*line, format!("{ms} ms is too long for a round trip")));
            }
            let count = &mut counts[a.min(b) * names.len() + a.max(b)];
            *count += 1.0;
            let before = if *count > 1.0 { distances.between(a, b) } else { ms };
            distances.set(a, b, if a == b { 0.0 } else { before + (ms - before) / *count });
        }
        let (demand, warnings) = (vec![0.0; names.len()], Vec::from_iter(sheet.warning.clone()));
        Ok(Self {
            names: names.into_values().map(String::from).collect(),
            distances,
            demand,
            warnings,
        })
    }

    fn read_demand(
        &mut self,
        path: &Path,
        latency: &Path,
        mark: Option<DecimalMark>,
    ) -> Result<()> {
        let columns = |rows: &[Row]| rows[0].column(&SITE).zip(rows[0].column(&QUERIES));
        let (sheet, (site, queries)) = Sheet::read(path, "the columns `site,queries`", columns)?;
        let (rows, mut seen) = (sheet.body()?, BTreeMap::new());
        if let Some(row) =
            rows.iter().find(|row| row.cell(site).is_empty() || row.cell(queries).is_empty())
        {
            return Err(sheet.fault(row.line, "expected a site and its queries"));
        }
        let cells: Vec<_> = rows.iter().map(|row| (row.line, row.cell(queries))).collect();
        for (row, queries) in rows.iter().zip(sheet.numbers(&cells, mark)?) {
            let unknown = |cause| {
                sheet.fault(
                    row.line,
                    format!("{cause} in {}, so it cannot be reached", latency.display()),
                )
            };
            let number = self.number(row.cell(site)).map_err(unknown)?;
            if let Some(first) = seen.insert(number, row.line) {
                let (file, name) = (path.display(), &self.names[number]);
                self.warnings.push(format!(
                    "{file}:{}: {name} is also on line {first}; the two are added",
                    row.line
                ));
            }
            self.demand[number] += queries;
        }
        self.warnings.extend(sheet.warning.clone());
        if self.demand.iter().sum::<f64>() > 0.0 {
            Ok(())
        } else {
            Err(Error::content(path, "no site has any queries"))
        }
    }

    /// An error says that there is no such site, and which may be meant.
    pub fn number(&self, name: &str) -> Result<usize, String> {
        let wanted = key(&tidy(name));
        self.names.binary_search_by_key(&wanted, |known| key(known)).map_err(|_| {
            let likeness = |known: &&String| strsim::jaro_winkler(&key(known), &wanted);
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
