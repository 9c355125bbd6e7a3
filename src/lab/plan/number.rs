//! Parses numbers as spreadsheets write them. Where possible, the other numbers in the same file
//! decide whether `1,234` means 1.234 or 1234.

/// A line number, and the text of a number on that line.
pub(super) type Cell<'a> = (usize, &'a str);

/// Beyond this, sums could overflow.
const LARGEST: f64 = 1e18;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum DecimalMark {
    /// 1,234.5
    Point,
    /// 1.234,5
    Comma,
}

impl DecimalMark {
    /// Parses `text` with this decimal mark. Returns `None` unless it is a non-negative number
    /// whose thousands separators, if any, are correctly placed.
    fn read(self, text: &str) -> Option<f64> {
        let (mark, other) = if self == Self::Point { ('.', ',') } else { (',', '.') };
        let (whole, fraction) = text.split_once(mark).unwrap_or((text, ""));
        let groups: Vec<_> = whole.split([other, ' ', '\'', '’']).collect();
        let grouped = |first: &str| (1..=3).contains(&first.len()) && !first.starts_with('0');
        // In Indian notation, all groups except the last have two digits.
        let fits = match &groups[..] {
            [first, middle @ .., last] => {
                grouped(first)
                    && last.len() == 3
                    && middle.iter().all(|group| matches!(group.len(), 2 | 3))
            }
            _ => true,
        };
        let plain = if fraction.is_empty() {
            groups.concat()
        } else {
            format!("{}.{fraction}", groups.concat())
        };
        plain.parse().ok().filter(|number| fits && (0.0..=LARGEST).contains(number))
    }
}

/// The decimal mark of the first cell that can be read in only one way.
pub(super) fn evident_mark(cells: &[Cell]) -> Option<DecimalMark> {
    cells.iter().find_map(|(_, text)| match readings(text) {
        [Some(_), None] => Some(DecimalMark::Point),
        [None, Some(_)] => Some(DecimalMark::Comma),
        _ => None,
    })
}

/// Parses a number with `mark`, or with either mark if none is given. The error is a message for
/// the user.
pub(super) fn read(text: &str, mark: Option<DecimalMark>) -> Result<f64, String> {
    if let Some(number) = mark.and_then(|mark| mark.read(text)) {
        return Ok(number);
    }
    match readings(text) {
        [None, None] => Err(format!("`{text:.40}` is not a number that is 0 or more")),
        _ if mark.is_some() => {
            Err(format!("`{text}` has another decimal mark than the rest of the file"))
        }
        [Some(a), Some(b)] if a != b => {
            Err(format!("`{text}` may be {a} or {b}; say which with --decimal-mark point or comma"))
        }
        [a, b] => Ok(a.or(b).unwrap_or_default()),
    }
}

pub(super) fn is_one(text: &str) -> bool {
    readings(text.trim_end_matches("ms").trim_end()) != [None, None]
}

fn readings(text: &str) -> [Option<f64>; 2] {
    [DecimalMark::Point, DecimalMark::Comma].map(|mark| mark.read(text))
}
