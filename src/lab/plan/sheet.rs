//! Reads a CSV file saved by a spreadsheet, allowing for various encodings and separators, and for
//! title rows above the header.

use std::cell::RefCell;
use std::path::{Path, PathBuf};

use icu_normalizer::ComposingNormalizerBorrowed;

use super::number::{self, Cell, DecimalMark};
use crate::net::text_file::read_unicode;
use crate::util::error::{Error, Result};

const MAX_FILE: u64 = 128 << 20;
const SEPARATORS: [u8; 4] = *b",;\t|";
/// The header is looked for among this many rows.
const HEAD_ROWS: usize = 50;
/// If several columns match, one whose title contains one of these words is preferred.
const AVERAGES: [&str; 5] = ["avg", "average", "mean", "median", "p50"];
const FORMULA_ERRORS: [&str; 6] = ["REF!", "N/A", "NAME?", "VALUE!", "NULL!", "DIV/0!"];

pub(super) struct Column {
    /// The accepted titles, in lower case and without punctuation. The first is the documented one.
    pub titles: &'static [&'static str],
    /// Text that a title must also contain if it only starts with one of `titles`.
    pub also: &'static str,
}

/// A row that is not blank. Its cells have been through [`tidy`], and the last is not empty.
pub(super) struct Row {
    pub line: usize,
    pub cells: Vec<String>,
    /// Whether a quoted cell in the row contains a line break.
    spans_lines: bool,
}

pub(super) struct Sheet {
    pub path: PathBuf,
    pub rows: Vec<Row>,
    pub warnings: RefCell<Vec<String>>,
    separator: u8,
}

impl Row {
    pub fn cell(&self, column: usize) -> &str {
        self.cells.get(column).map_or("", String::as_str)
    }

    /// Finds the cells that equal one of `titles`, ignoring case and punctuation. Failing that, it
    /// finds cells whose first word is one of `titles` and that contain `also`. The likeliest match
    /// comes first.
    fn columns(&self, Column { titles, also }: &Column) -> Option<Vec<usize>> {
        let cells: Vec<_> = self.cells.iter().map(|cell| words(cell)).collect();
        let find = |fits: &dyn Fn(&[String], &str) -> bool| {
            let titled = |title| (0..cells.len()).filter(|at| fits(&cells[*at], title)).collect();
            titles.iter().copied().map(titled).find(|found: &Vec<_>| !found.is_empty())
        };
        let mut found = find(&|words, title| words.concat() == title).or_else(|| {
            find(&|words, title| {
                words.first().is_some_and(|first| first == title) && words.concat().contains(also)
            })
        })?;
        found.sort_by_key(|at| !cells[*at].iter().any(|word| AVERAGES.contains(&word.as_str())));
        Some(found)
    }

    fn has_number(&self) -> bool {
        self.cells.iter().any(|cell| starts_with_digit(cell))
    }
}

/// If the first of `rows` is a header, returns the candidate columns for each of `wanted`. The last
/// of `wanted` must be the column that holds numbers.
pub(super) fn header(rows: &[Row], wanted: &[Column]) -> Option<Vec<Vec<usize>>> {
    let find = |row: &Row| wanted.iter().map(|each| row.columns(each)).collect::<Option<Vec<_>>>();
    let found = find(rows.first()?)?;
    // A title row can look like a header. Reject this row if another header follows before the
    // first number.
    let figures = found.last()?[0];
    let mut above_data = rows[1..].iter().take_while(|row| !number::is_one(row.cell(figures)));
    above_data.all(|row| row.has_number() || find(row).is_none()).then_some(found)
}

impl Sheet {
    /// Reads the file and finds its header. `recognise` is called with the rows from each possible
    /// start in turn, and returns `Some` if the first row is a header. Rows above the header are
    /// dropped.
    pub fn read<T>(
        path: &Path,
        expected: &str,
        recognise: impl Fn(&[Row]) -> Option<T>,
    ) -> Result<(Self, T)> {
        let bytes = read_unicode(path, MAX_FILE)?;
        if bytes.starts_with(b"PK\x03\x04") || bytes.starts_with(b"\xd0\xcf\x11\xe0") {
            return Err(Error::content(path, "this is a workbook; save the sheet as CSV"));
        }
        let (text, warning) = match String::from_utf8(bytes) {
            Ok(text) => (text, None),
            Err(error) => (
                encoding_rs::WINDOWS_1252.decode(error.as_bytes()).0.into_owned(),
                Some(format!("{} is not UTF-8, and was read as Windows-1252", path.display())),
            ),
        };
        for separator in SEPARATORS {
            let head: Vec<_> = rows(&text, separator).take(HEAD_ROWS).collect();
            if let Some((start, layout)) =
                (0..head.len()).find_map(|start| Some((start, recognise(&head[start..])?)))
            {
                let rows: Vec<_> = rows(&text, separator).skip(start).collect();
                if let Some(open) =
                    rows.iter().find(|row| row.spans_lines && text.matches('"').count() % 2 == 1)
                {
                    return Err(Error::line(path, open.line, "a quote is not closed"));
                }
                return Ok((
                    Self {
                        path: path.into(),
                        rows,
                        warnings: Vec::from_iter(warning).into(),
                        separator,
                    },
                    layout,
                ));
            }
        }
        let line = rows(&text, b',').next().map_or(1, |row| row.line);
        Err(Error::line(path, line, format!("found no header; expected {expected}")))
    }

    /// Returns the first of the candidate `columns`, and warns if there is more than one.
    pub fn pick(&self, columns: &[usize]) -> usize {
        let head = &self.rows[0];
        if let [used, other, ..] = *columns {
            let [used, other] = [used, other].map(|column| head.cell(column));
            self.warn(head.line, format!("used the column `{used:.60}`, and not `{other:.60}`"));
        }
        columns[0]
    }

    /// Returns the rows under the header, except for comments and repeats of the header. A row that
    /// starts with `#` is a comment, unless that cell satisfies `is_site`, or the row has a figure
    /// and the cell is a number such as `#4` or a formula error such as `#REF!`.
    pub fn body(&self, is_site: impl Fn(&str) -> bool) -> Result<Vec<&Row>> {
        let head = &self.rows[0];
        let is_comment = |row: &&Row| {
            let Some(rest) = row.cell(0).strip_prefix('#') else { return false };
            let word = rest.split(' ').next().unwrap_or_default();
            let is_data = word.parse::<u32>().is_ok() || FORMULA_ERRORS.contains(&rest);
            !((is_data && row.has_number()) || is_site(row.cell(0)))
        };
        let (comments, rows): (Vec<_>, Vec<_>) =
            self.rows[1..].iter().filter(|row| row.cells != head.cells).partition(is_comment);
        if let Some(row) = comments.iter().find(|row| row.has_number()) {
            self.warn(row.line, "rows that start with `#`, as this one does, are left out".into());
        }
        if let Some(long) = rows.iter().find(|row| row.cells.len() > head.cells.len()) {
            let split = self.separator == b',' && starts_with_digit(long.cell(head.cells.len()));
            let advice = if split {
                "a number with a comma needs quotes"
            } else {
                "give each column a title"
            };
            return Err(
                self.fault(long.line, format!("it has more cells than the header; {advice}"))
            );
        }
        if rows.is_empty() {
            Err(self.fault(head.line, "there is no row under this header"))
        } else {
            Ok(rows)
        }
    }

    /// Warns if an unquoted comma may have split a number in `column` across two cells.
    pub fn watch_for_spill(&self, rows: &[&Row], column: usize) {
        let whole = |text: &str| !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
        let is_text = self.separator == b','
            && rows.iter().any(|row| !starts_with_digit(row.cell(column + 1)));
        if let Some(row) = rows
            .iter()
            .find(|row| is_text && whole(row.cell(column)) && whole(row.cell(column + 1)))
        {
            self.warn(
                row.line,
                format!(
                    "read {}; if the next cell belongs to it, put quotes around both",
                    row.cell(column)
                ),
            );
        }
    }

    /// Parses `cells` as numbers. `fallback` is the decimal mark to use if the cells are ambiguous.
    pub fn numbers(&self, cells: &[Cell], fallback: Option<DecimalMark>) -> Result<Vec<f64>> {
        let mark = number::evident_mark(cells).or(fallback);
        let mut warned = false;
        let read = |&(line, text): &Cell| match number::read(text, mark) {
            // Where commas separate the cells, a point is most likely the decimal mark.
            Err(doubt) if mark.is_none() && self.separator == b',' && !text.contains(',') => {
                let number = number::read(text, Some(DecimalMark::Point))
                    .map_err(|cause| self.fault(line, cause))?;
                if !std::mem::replace(&mut warned, true) {
                    self.warn(line, format!("took the point for a decimal mark, but {doubt}"));
                }
                Ok(number)
            }
            read => read.map_err(|cause| self.fault(line, cause)),
        };
        cells.iter().map(read).collect()
    }

    pub fn warn(&self, line: usize, cause: String) {
        self.warnings.borrow_mut().push(self.fault(line, cause).to_string());
    }

    pub fn fault(&self, line: usize, cause: impl ToString) -> Error {
        Error::line(&self.path, line, cause)
    }
}

/// Splits a cell into lower-case words, dropping punctuation.
pub(super) fn words(cell: &str) -> Vec<String> {
    let words = cell.split(|c: char| !c.is_alphanumeric()).filter(|word| !word.is_empty());
    words.map(str::to_lowercase).collect()
}

/// Whether `text` is empty or a placeholder for a missing number.
pub(super) fn is_blank(text: &str) -> bool {
    text.chars().all(|c| matches!(c, '-' | '–' | '—'))
        || ["n/a", "na", "#n/a"].iter().any(|blank| blank.eq_ignore_ascii_case(text))
}

pub(super) fn starts_with_digit(text: &str) -> bool {
    text.starts_with(|c: char| c.is_ascii_digit())
}

fn rows(text: &str, separator: u8) -> impl Iterator<Item = Row> {
    let reader = csv::ReaderBuilder::new()
        .delimiter(separator)
        .has_headers(false)
        .flexible(true)
        .from_reader(text.as_bytes());
    reader.into_records().flatten().filter_map(|record| {
        let mut cells: Vec<_> = record.iter().map(tidy).collect();
        cells.truncate(cells.iter().rposition(|cell| !cell.is_empty())? + 1);
        // The csv crate's position for a record is the start of any blank lines before it.
        let start = record.position()?;
        let blank = text.as_bytes()[start.byte() as usize..]
            .iter()
            .take_while(|byte| **byte == b'\n')
            .count();
        Some(Row {
            line: start.line() as usize + blank,
            cells,
            spans_lines: record.as_slice().contains('\n'),
        })
    })
}

/// Normalises a cell: converts it to NFC, collapses whitespace and removes invisible characters. It
/// also strips surrounding quotes, which the CSV parser leaves in if a space precedes them.
pub(super) fn tidy(cell: &str) -> String {
    if cell.bytes().all(|byte| byte.is_ascii_graphic() && byte != b'"') {
        return cell.into();
    }
    let visible = ComposingNormalizerBorrowed::new_nfc().normalize(cell).replace(
        |c: char| {
            matches!(c, '\u{feff}' | '\u{200b}'..='\u{200f}')
                || (c.is_control() && !c.is_whitespace())
        },
        "",
    );
    let text = visible.split_whitespace().collect::<Vec<_>>().join(" ");
    text.strip_prefix('"')
        .and_then(|rest| rest.strip_suffix('"'))
        .map_or_else(|| text.clone(), String::from)
}
