//! Reads the latency file, which gives round trips as a list of pairs or as a matrix.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use super::input::site_key;
use super::sheet::{Column, Row, Sheet, header, is_blank, starts_with_digit, words};
use super::{DecimalMark, Distances, Sites};
use crate::util::error::Result;

const MAX_SITES: usize = 2_000;
/// A round trip longer than this must be a mistake, or in another unit.
const MAX_MS: f64 = 1e6;
/// Two figures for one pair of sites draw a warning if they differ by more than both this factor
/// and this many milliseconds.
const AT_ODDS: (f64, f64) = (5.0, 20.0);
const COLUMNS: [Column; 3] = [
    Column { titles: &["from", "source", "src", "origin"], also: "" },
    Column { titles: &["to", "destination", "dst", "target"], also: "" },
    Column { titles: &["rttms", "rtt", "latencyms", "latency", "roundtripms", "ms"], also: "ms" },
];

enum Layout {
    /// A list of pairs, with the candidate columns for each of `from`, `to` and `rtt_ms`.
    List(Vec<Vec<usize>>),
    /// A matrix, with the index of the column that holds the rows' names.
    Matrix(usize),
}

/// A line number, two site names, and the text of their round trip.
type Pair<'a> = (usize, &'a str, &'a str, &'a str);

/// Whether `text` is something that people write for a site's round trip to itself.
fn suits_diagonal(text: &str) -> bool {
    let marks = ["", "x", "xx", "xxx", "self", "local", "nan", "none", "null"];
    starts_with_digit(text) || is_blank(text) || marks.contains(&&*words(text).concat())
}

fn layout(rows: &[Row]) -> Option<Layout> {
    let head = rows.first()?;
    if let Some(columns) = header(rows, &COLUMNS) {
        return Some(Layout::List(columns));
    }
    // In a matrix, a row's name matches a column's title, and the cell where they meet holds a
    // number or a placeholder.
    let titled = head.cells.iter().zip(0..).filter(|(title, _)| !title.is_empty());
    let titles: BTreeMap<_, _> = titled.map(|(title, column)| (site_key(title), column)).collect();
    rows[1..].iter().take(3).find_map(|row| {
        let first = row.cells.iter().position(|cell| !cell.is_empty())?;
        let is_name = |column: &usize| {
            let own = titles.get(&site_key(row.cell(*column))).filter(|own| *own != column);
            own.is_some_and(|own| suits_diagonal(row.cell(*own)))
        };
        // After the first cell, a number is a round trip and cannot be the row's name.
        let texts = (first + 1..row.cells.len()).filter(|at| !starts_with_digit(row.cell(*at)));
        [first].into_iter().chain(texts).find(is_name).map(Layout::Matrix)
    })
}

fn matrix<'a>(sheet: &'a Sheet, names: usize) -> Result<Vec<Pair<'a>>> {
    let head = &sheet.rows[0];
    let rows = sheet.body(|name| head.cells.iter().any(|title| title == name));
    let cornerless = sheet.rows.get(1).is_some_and(|row| {
        let titles = (0..head.cells.len()).filter(|at| head.cell(*at) == row.cell(names));
        !row.cell(names).is_empty() && titles.eq([names])
    });
    if cornerless {
        return Err(sheet.fault(
            head.line,
            "the header needs a cell, which may be empty, above the rows' names",
        ));
    }
    let titled = (0..head.cells.len()).filter(|at| *at != names && !head.cell(*at).is_empty());
    let rows = rows?;
    let columns = BTreeSet::from_iter(titled.clone().map(|at| site_key(head.cell(at))));
    if let Some(row) = rows.iter().find(|row| !columns.contains(&site_key(row.cell(names)))) {
        return Err(sheet
            .fault(row.line, format!("the matrix has no column for `{:.60}`", row.cell(names))));
    }
    let sites = BTreeSet::from_iter(rows.iter().map(|row| site_key(row.cell(names))));
    let (square, other): (Vec<_>, _) =
        titled.partition(|column| sites.contains(&site_key(head.cell(*column))));
    for column in other {
        sheet.warn(
            head.line,
            format!("the column `{:.60}` has no row, and is left out", head.cell(column)),
        );
    }
    let pairs = |row: &&'a Row| {
        square
            .iter()
            .map(|column| (row.line, row.cell(names), head.cell(*column), row.cell(*column)))
            .collect::<Vec<_>>()
    };
    Ok(rows.iter().flat_map(pairs).collect())
}

fn list<'a>(sheet: &'a Sheet, columns: &[Vec<usize>]) -> Result<Vec<Pair<'a>>> {
    let [from, to, rtt] = [0, 1, 2].map(|which| sheet.pick(&columns[which]));
    let later = sheet.rows.iter().flat_map(|row| [row.cell(from.max(1)), row.cell(to.max(1))]);
    let hashed: BTreeSet<_> = later.filter(|name| name.starts_with('#')).collect();
    let rows = sheet.body(|name| hashed.contains(name))?;
    if let Some(row) = rows.iter().find(|row| row.cell(from).is_empty() || row.cell(to).is_empty())
    {
        return Err(sheet.fault(row.line, "the name of a site is missing"));
    }
    sheet.watch_for_spill(&rows, rtt);
    Ok(rows.iter().map(|row| (row.line, row.cell(from), row.cell(to), row.cell(rtt))).collect())
}

/// Reads the sites and their round trips, and leaves demand at zero. A pair that is given more than
/// once, in either direction, gets the mean of its figures.
pub(super) fn read(path: &Path, mark: Option<DecimalMark>) -> Result<Sites> {
    let expected =
        "the columns `from,to,rtt_ms`, or a square matrix with the sites' names along both edges";
    let (sheet, layout) = Sheet::read(path, expected, layout)?;
    let mut pairs = match layout {
        Layout::List(columns) => list(&sheet, &columns)?,
        Layout::Matrix(names) => matrix(&sheet, names)?,
    };
    let mut keys = foldhash::HashMap::default();
    let mut names = BTreeMap::new();
    for (line, name) in pairs.iter().flat_map(|(line, from, to, _)| [(*line, *from), (*line, *to)])
    {
        keys.entry(name).or_insert_with(|| {
            names.entry(site_key(name)).or_insert(name);
            0
        });
        if names.len() > MAX_SITES {
            return Err(sheet.fault(
                line,
                format!("there are more than {MAX_SITES} sites, which is the limit"),
            ));
        }
    }
    let order: Vec<_> = names.keys().collect();
    keys.iter_mut()
        .for_each(|(name, number)| *number = order.partition_point(|key| **key < site_key(name)));

    pairs.retain(|(_, from, to, text)| keys[from] != keys[to] && !is_blank(text));
    let cells: Vec<_> = pairs
        .iter()
        .map(|(line, .., text)| (*line, text.trim_end_matches("ms").trim_end()))
        .collect();
    // It is implausible that every round trip takes a second or more, so a mark that appears in all
    // of them is the decimal mark and not a thousands separator.
    let in_all = |sign| cells.iter().all(|(_, text)| text.contains(sign) || *text == "0");
    let common = [('.', DecimalMark::Point), (',', DecimalMark::Comma)]
        .into_iter()
        .find(|(sign, _)| in_all(*sign));
    let times = sheet.numbers(&cells, mark.or(common.map(|(_, mark)| mark)))?;
    let distances = combine(&sheet, &pairs, &times, |name| keys[name], names.len())?;
    let demand = vec![0.0; names.len()];
    let warnings = sheet.warnings.take();
    Ok(Sites {
        names: names.into_values().map(String::from).collect(),
        distances,
        demand,
        warnings,
    })
}

/// Averages the `times` given for each pair. Warns once about conflicting figures and once about
/// zeros, since both are probably mistakes.
fn combine(
    sheet: &Sheet,
    pairs: &[Pair],
    times: &[f64],
    number: impl Fn(&str) -> usize,
    sites: usize,
) -> Result<Distances> {
    let mut distances = Distances::unknown(sites);
    let mut counts = vec![0.0; sites.pow(2)];
    let mut at_odds = None;
    for (&(line, from, to, _), &ms) in pairs.iter().zip(times) {
        let a = number(from);
        let b = number(to);
        if ms > MAX_MS {
            return Err(sheet.fault(line, format!("{ms} ms is too long for a round trip")));
        }
        // A spreadsheet formula gives 0 for an empty cell, so use a 0 only if the pair has no other
        // figure.
        let count = &mut counts[a.min(b) * sites + a.max(b)];
        let before = if *count > 0.0 { distances.between(a, b) } else { 0.0 };
        *count += f64::from(ms > 0.0);
        distances.set(a, b, if ms > 0.0 { before + (ms - before) / *count } else { before });
        let low = before.min(ms);
        let high = before.max(ms);
        if low > 0.0 && high > (low * AT_ODDS.0).max(low + AT_ODDS.1) {
            at_odds.get_or_insert((line, from, to, ms, before));
        }
    }
    if let Some((line, from, to, ms, before)) = at_odds {
        let cause = format!("{from} to {to} is {ms} ms here and {before:.1} above; took the mean");
        sheet.warn(line, cause);
    }
    let is_zero = |(_, from, to, _): &&Pair| distances.between(number(from), number(to)) == 0.0;
    if let Some((line, from, to, _)) = pairs.iter().find(is_zero) {
        let advice = "leave a round trip empty if it is not known";
        sheet.warn(*line, format!("0 ms puts {from} and {to} in the same place; {advice}"));
    }
    Ok(distances)
}
