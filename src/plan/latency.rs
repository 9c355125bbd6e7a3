//! The file of round trips: a list of pairs, or a matrix.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use super::input::{BLANKS, site_key};
use super::sheet::{Row, Sheet, starts_with_digit};
use super::{DecimalMark, Distances, Sites};
use crate::error::Result;

const MAX_SITES: usize = 2_000;
/// A longer round trip is a slip, or in another unit.
const MAX_MS: f64 = 1e6;
/// Titles of columns, without case or punctuation. The first of each is the documented one.
const FROM: [&str; 4] = ["from", "source", "src", "origin"];
const TO: [&str; 4] = ["to", "destination", "dst", "target"];
const RTT: [&str; 6] = ["rttms", "rtt", "latencyms", "latency", "roundtripms", "ms"];

enum Layout {
    /// The columns `from`, `to` and `rtt_ms`.
    List([usize; 3]),
    /// With the rows' names in this column.
    Matrix(usize),
}

/// A line, two sites, and the text of their round trip.
type Pair<'a> = (usize, &'a str, &'a str, &'a str);

fn is_blank(text: &str) -> bool {
    BLANKS.iter().any(|blank| blank.eq_ignore_ascii_case(text))
}

fn layout(rows: &[Row]) -> Option<Layout> {
    let head = rows.first()?;
    if let [Some(from), Some(to), Some(rtt)] =
        [head.column(&FROM, ""), head.column(&TO, ""), head.column(&RTT, "ms")]
    {
        return Some(Layout::List([from, to, rtt]));
    }
    // A row of a matrix is named like one of its columns, and has a number or nothing in that one.
    let titled = head.cells.iter().zip(0..).filter(|(title, _)| !title.is_empty());
    let titles: BTreeMap<_, _> = titled.map(|(title, column)| (site_key(title), column)).collect();
    rows[1..].iter().take(3).find_map(|row| {
        let first = row.cells.iter().position(|cell| !cell.is_empty())?;
        let is_name = |column: &usize| {
            let own = titles.get(&site_key(row.cell(*column))).filter(|own| *own != column);
            own.is_some_and(|own| starts_with_digit(row.cell(*own)) || is_blank(row.cell(*own)))
        };
        // Further right, a number is a round trip and no name.
        let texts = (first + 1..row.cells.len()).filter(|at| !starts_with_digit(row.cell(*at)));
        [first].into_iter().chain(texts).find(is_name).map(Layout::Matrix)
    })
}

fn matrix<'a>(sheet: &'a Sheet, names: usize) -> Result<Vec<Pair<'a>>> {
    let (head, rows) = (&sheet.rows[0], sheet.body());
    let cornerless = sheet.rows.get(1).is_some_and(|row| {
        row.cells.len() > head.cells.len() && row.cell(names) == head.cell(names)
    });
    if cornerless {
        return Err(sheet.fault(
            head.line,
            "the header needs a cell, which may be empty, above the rows' names",
        ));
    }
    let titled = (0..head.cells.len()).filter(|at| *at != names && !head.cell(*at).is_empty());
    let (rows, columns) =
        (rows?, BTreeSet::from_iter(titled.clone().map(|at| site_key(head.cell(at)))));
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

fn list(sheet: &Sheet, [from, to, rtt]: [usize; 3]) -> Result<Vec<Pair<'_>>> {
    let rows = sheet.body()?;
    if let Some(row) = rows.iter().find(|row| row.cell(from).is_empty() || row.cell(to).is_empty())
    {
        return Err(sheet.fault(row.line, "the name of a site is missing"));
    }
    sheet.watch_for_spill(&rows, rtt);
    Ok(rows.iter().map(|row| (row.line, row.cell(from), row.cell(to), row.cell(rtt))).collect())
}

/// The sites, without demand. A pair that is given more than once, in either direction, gets its mean.
pub(super) fn read(path: &Path, mark: Option<DecimalMark>) -> Result<Sites> {
    let expected =
        "the columns `from,to,rtt_ms`, or a square matrix with the sites' names along both edges";
    let (sheet, layout) = Sheet::read(path, expected, layout)?;
    let mut pairs = match layout {
        Layout::List(columns) => list(&sheet, columns)?,
        Layout::Matrix(names) => matrix(&sheet, names)?,
    };
    let (mut keys, mut names) = (foldhash::HashMap::default(), BTreeMap::new());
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

    pairs.retain(|(.., text)| !is_blank(text));
    let cells: Vec<_> = pairs
        .iter()
        .map(|(line, .., text)| (*line, text.trim_end_matches("ms").trim_end()))
        .collect();
    // Not every round trip takes a second, so a mark that all of them have is not for thousands.
    let in_all = |sign| cells.iter().all(|(_, text)| text.contains(sign) || *text == "0");
    let common = [('.', DecimalMark::Point), (',', DecimalMark::Comma)]
        .into_iter()
        .find(|(sign, _)| in_all(*sign));
    let (mut distances, mut counts) =
        (Distances::unknown(names.len()), vec![0.0; names.len().pow(2)]);
    for ((line, from, to, _), ms) in
        pairs.iter().zip(sheet.numbers(&cells, common.map(|(_, mark)| mark).or(mark))?)
    {
        let (a, b) = (keys[from], keys[to]);
        if ms > MAX_MS {
            return Err(sheet.fault(*line, format!("{ms} ms is too long for a round trip")));
        }
        // A formula gives 0 for an empty cell, so that counts only where there is nothing else.
        let count = &mut counts[a.min(b) * names.len() + a.max(b)];
        let before = if *count > 0.0 { distances.between(a, b) } else { 0.0 };
        *count += f64::from(ms > 0.0);
        distances.set(
            a,
            b,
            if ms > 0.0 && a != b { before + (ms - before) / *count } else { before },
        );
    }
    let (demand, warnings) = (vec![0.0; names.len()], sheet.warnings.take());
    Ok(Sites {
        names: names.into_values().map(String::from).collect(),
        distances,
        demand,
        warnings,
    })
}
