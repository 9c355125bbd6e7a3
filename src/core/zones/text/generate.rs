//! BIND's `$GENERATE`: a range, and a record in which `$` stands for each number in it.

use std::fmt::Write;

use super::lexer::Word;

/// The maximum number of records that one directive may generate.
pub(super) const MAX_RANGE: usize = 1 << 20;
const MAX_WIDTH: usize = 127;

/// `START-STOP` or `START-STOP/STEP`.
pub(super) fn range(word: Word) -> Result<impl ExactSizeIterator<Item = u32> + use<>, String> {
    let text = word.as_str();
    let read = || {
        let (ends, step) = text.split_once('/').unwrap_or((&text, "1"));
        let (start, stop) = ends.split_once('-')?;
        let start = start.parse::<u64>().ok()?;
        let stop = stop.parse::<u64>().ok()?;
        let step = step.parse::<u64>().ok()?;
        Some((start, stop, step, stop.checked_sub(start)?.checked_div(step)?.saturating_add(1)))
    };
    match read() {
        Some((.., count)) if count > MAX_RANGE as u64 => Err(format!(
            "the range {} has more than {MAX_RANGE} steps, which is the limit",
            word.shown()
        )),
        Some((start, stop, step, count)) if stop <= u32::MAX.into() => {
            Ok((0..count as u32).map(move |index| (start + u64::from(index) * step) as u32))
        }
        _ => Err(format!("{} is not a range such as 1-254 or 0-100/10", word.shown())),
    }
}

/// Appends `template` with `$` and `${OFFSET,WIDTH,BASE}` replaced. `$$` and `\$` are a plain `$`.
pub(super) fn expand(mut template: &str, number: u32, out: &mut String) -> Result<(), String> {
    while let Some(at) = template.find(['$', '\\']) {
        let (before, rest) = template.split_at(at);
        out.push_str(before);
        let mut used = 1;
        if let Some(escaped) = rest.strip_prefix('\\') {
            used += escaped.chars().next().map_or(0, char::len_utf8);
            out.push_str(&rest[..used]);
        } else if rest.starts_with("$$") {
            used = 2;
            out.push_str("\\$");
        } else if let Some(braced) = rest.strip_prefix("${") {
            let bad = || {
                format!(
                    "{} is not a modifier such as ${{-1,3,d}}",
                    Word::bare(rest.as_bytes()).shown()
                )
            };
            let (modifier, _) = braced.split_once('}').ok_or_else(bad)?;
            used = modifier.len() + 3;
            out.push_str(&modified(modifier, number).ok_or_else(bad)?);
        } else {
            _ = write!(out, "{number}");
        }
        template = &rest[used..];
    }
    out.push_str(template);
    Ok(())
}

fn modified(modifier: &str, number: u32) -> Option<String> {
    let mut parts = modifier.splitn(3, ',');
    let number = number.checked_add_signed(parts.next()?.parse().ok()?)?;
    let width = parts
        .next()
        .map_or(Some(0), |width| width.parse().ok())
        .filter(|width| *width <= MAX_WIDTH)?;
    // The nibble format is reversed and dotted, for ip6.arpa. The width includes the dots.
    let nibbles = |digits: String| {
        let mut dotted = digits.chars().rev().map(String::from).collect::<Vec<_>>().join(".");
        dotted.extend(['.', '0'].into_iter().cycle().take(width.saturating_sub(dotted.len())));
        dotted
    };
    Some(match parts.next().unwrap_or("d") {
        "d" => format!("{number:0width$}"),
        "o" => format!("{number:0width$o}"),
        "x" => format!("{number:0width$x}"),
        "X" => format!("{number:0width$X}"),
        "n" => nibbles(format!("{number:x}")),
        "N" => nibbles(format!("{number:X}")),
        _ => return None,
    })
}
