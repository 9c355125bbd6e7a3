//! A CSV file as a spreadsheet has saved it: in any encoding, with any separator, under any title.

use std::path::{Path, PathBuf};

use icu_normalizer::ComposingNormalizerBorrowed;

use super::number::{self, DecimalMark};
use crate::config::read_unicode;
use crate::error::{Error, Result};

const MAX_FILE: u64 = 128 << 20;
const SEPARATORS: [u8; 4] = *b",;\t|";
/// The header is looked for among this many rows.
const HEAD_ROWS: usize = 50;

/// Never blank. Its cells are tidied, and the last is not empty.
pub(super) struct Row {
    pub line: usize,
    pub cells: Vec<String>,
}

pub(super) struct Sheet {
    pub path: PathBuf,
    pub rows: Vec<Row>,
    pub warning: Option<String>,
    separator: u8,
}

impl Row {
    pub fn cell(&self, column: usize) -> &str {
        self.cells.get(column).map_or("", String::as_str)
    }

    /// The first cell that is one of `titles`, whatever its letter case and punctuation.
    pub fn column(&self, titles: &[&str]) -> Option<usize> {
        let bare = |cell: &String| cell.to_lowercase().replace(|c: char| !c.is_alphanumeric(), "");
        titles.iter().find_map(|title| self.cells.iter().position(|cell| bare(cell) == *title))
    }
}

impl Sheet {
    /// `recognise` is shown the rows from each of the first on, until it takes the first that it is
    /// shown for a header. The sheet then starts with that one.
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
                let rows = rows(&text, separator).skip(start).collect();
                return Ok((Self { path: path.into(), rows, warning, separator }, layout));
            }
        }
        let line = rows(&text, b',').next().map_or(1, |row| row.line);
        Err(Error::line(path, line, format!("found no header; expected {expected}")))
    }

    /// The rows under the header, without any that repeat it or are comments.
    pub fn body(&self) -> Result<Vec<&Row>> {
        let (head, rows) = (&self.rows[0], &self.rows[1..]);
        let rows: Vec<_> = rows
            .iter()
            .filter(|row| row.cells != head.cells && !row.cell(0).starts_with('#'))
            .collect();
        if let Some(long) = rows.iter().find(|row| row.cells.len() > head.cells.len()) {
            return Err(self.fault(
                long.line,
                "it has more cells than the header; a decimal comma needs quotes around it",
            ));
        }
        if rows.is_empty() {
            Err(self.fault(head.line, "there is no row under this header"))
        } else {
            Ok(rows)
        }
    }

    pub fn numbers(&self, cells: &[(usize, &str)], given: Option<DecimalMark>) -> Result<Vec<f64>> {
        // Where commas separate the cells, they are not the decimal mark.
        let usual = (self.separator == b',').then_some(DecimalMark::Point);
        number::read_all(cells, given, usual).map_err(|(line, cause)| self.fault(line, cause))
    }

    pub fn fault(&self, line: usize, cause: impl ToString) -> Error {
        Error::line(&self.path, line, cause)
    }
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
        // A record's position is that of the blank lines before it.
        let start = record.position()?;
        let blank = text.as_bytes()[start.byte() as usize..]
            .iter()
            .take_while(|byte| **byte == b'\n')
            .count();
        Some(Row { line: start.line() as usize + blank, cells })
    })
}

/// One Unicode form, single spaces, nothing invisible, and no quotes that a space before them has kept in.
pub(super) fn tidy(cell: &str) -> String {
    let visible = ComposingNormalizerBorrowed::new_nfkc().normalize(cell).replace(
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
