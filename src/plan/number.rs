//! Numbers as spreadsheets write them. Whether `1,234` is about one or about a thousand is settled
//! by the other numbers of its file, and never guessed.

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
    /// `None` unless `text` is a number from zero up, with any thousands in groups of three.
    fn read(self, text: &str) -> Option<f64> {
        let (mark, other) = if self == Self::Point { ('.', ',') } else { (',', '.') };
        let (whole, fraction) = text.split_once(mark).unwrap_or((text, ""));
        let groups: Vec<_> = whole.split([other, ' ', '\'', '’']).collect();
        let grouped = |first: &str| (1..=3).contains(&first.len()) && !first.starts_with('0');
        // India's groups have two digits, but for the last.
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

/// Reads `cells`, each given with its line. `usual` is the mark to take where only it is at stake.
/// An error is a line and a cause.
pub(super) fn read_all(
    cells: &[(usize, &str)],
    given: Option<DecimalMark>,
    usual: Option<DecimalMark>,
) -> Result<Vec<f64>, (usize, String)> {
    let readings = |text| [DecimalMark::Point, DecimalMark::Comma].map(|mark| mark.read(text));
    let telling = |(_, text): &(usize, &str)| match [DecimalMark::Point, DecimalMark::Comma]
        .map(|mark| mark.read(text))
    {
        [Some(_), None] => Some(DecimalMark::Point),
        [None, Some(_)] => Some(DecimalMark::Comma),
        _ => None,
    };
    let mark = given.or_else(|| cells.iter().find_map(telling));
    let read = |&(line, text): &(usize, _)| {
        let mark = mark.or(usual.filter(|_| !str::contains(text, ',')));
        let cause = match (mark.and_then(|mark| mark.read(text)), readings(text)) {
            (Some(number), _) => return Ok(number),
            (_, [None, None]) => format!("`{text:.40}` is not a number that is 0 or more"),
            _ if mark.is_some() => {
                format!("`{text}` has another decimal mark than the rest of the file")
            }
            (_, [Some(a), Some(b)]) if a != b => {
                format!("`{text}` may be {a} or {b}; say which with --decimal-mark point or comma")
            }
            (_, [a, b]) => return Ok(a.or(b).unwrap_or_default()),
        };
        Err((line, cause))
    };
    cells.iter().map(read).collect()
}
