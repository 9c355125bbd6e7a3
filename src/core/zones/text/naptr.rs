//! The substitution expression of a NAPTR record (RFC 3402 §3.2): `!pattern!replacement!flags`.
//!
//! The pattern is a POSIX extended regular expression. This module only checks its syntax, which
//! differs from that of Rust's regex crates.

type Fault = &'static str;

const MAX_REPEAT: u32 = 255;
const CLASSES: [&[u8]; 12] = [
    b"alnum", b"alpha", b"blank", b"cntrl", b"digit", b"graph", b"lower", b"print", b"punct",
    b"space", b"upper", b"xdigit",
];

pub(super) fn check(expression: &[u8]) -> Result<(), Fault> {
    let Some((&delimiter, mut rest)) = expression.split_first() else { return Ok(()) };
    if matches!(delimiter, b'0'..=b'9' | b'\\' | b'i') || expression.contains(&0) {
        return Err("the delimiter cannot be a digit, a backslash or `i`, and no byte can be zero");
    }
    let pattern = part(&mut rest, delimiter)?;
    let replacement = part(&mut rest, delimiter)?;
    if rest.iter().any(|flag| *flag != b'i') {
        return Err("only the flag `i` can follow the third delimiter");
    }
    let groups = groups(pattern)?;
    let mut rest = replacement;
    while let Some(byte) = rest.split_off_first() {
        if *byte == b'\\'
            && let Some(digit @ b'0'..=b'9') = rest.split_off_first()
            && !(1..=groups).contains(&(digit - b'0'))
        {
            return Err("the replacement refers to a group that the pattern does not have");
        }
    }
    Ok(())
}

/// Removes and returns the bytes before the next unescaped `delimiter`, and skips the delimiter.
fn part<'a>(rest: &mut &'a [u8], delimiter: u8) -> Result<&'a [u8], Fault> {
    let mut end = 0;
    loop {
        match rest.get(end) {
            None => return Err("the form is `!pattern!replacement!`, with three delimiters"),
            Some(byte) if *byte == delimiter => break,
            Some(b'\\') => end += 2,
            Some(_) => end += 1,
        }
    }
    let part = &rest[..end];
    *rest = &rest[end + 1..];
    Ok(part)
}

/// The kind of the previous token in the pattern.
#[derive(Clone, Copy, PartialEq)]
enum Last {
    Start,
    Open,
    Bar,
    Atom,
    Repeat,
}

/// Checks the syntax of `pattern`, and returns the number of its groups.
fn groups(mut pattern: &[u8]) -> Result<u8, Fault> {
    let mut groups = 0u8;
    let mut depth = 0u8;
    let mut last = Last::Start;
    while let Some(&byte) = pattern.split_off_first() {
        let bound = byte == b'{' && pattern.first().is_some_and(u8::is_ascii_digit);
        last = match byte {
            b'*' | b'+' | b'?' | b'{' if byte != b'{' || bound => {
                if last != Last::Atom {
                    return Err("a repetition has nothing to repeat");
                }
                if bound {
                    skip_bound(&mut pattern).ok_or("a repetition's bounds are not well formed")?;
                }
                Last::Repeat
            }
            b'|' if matches!(last, Last::Atom | Last::Repeat) => Last::Bar,
            b'|' => return Err("an alternative is empty"),
            b')' if last == Last::Bar && depth > 0 => return Err("an alternative is empty"),
            b'(' => {
                groups = groups.saturating_add(1);
                depth = depth.saturating_add(1);
                Last::Open
            }
            b')' => {
                depth = depth.saturating_sub(1);
                Last::Atom
            }
            b'^' | b'$' => Last::Repeat,
            b'[' => {
                skip_brackets(&mut pattern).ok_or("a bracket expression is not well formed")?;
                Last::Atom
            }
            b'\\' => match pattern.split_off_first() {
                Some(digit @ b'1'..=b'9') if digit - b'0' > groups => {
                    return Err("the pattern refers to a group that it does not have");
                }
                _ => Last::Atom,
            },
            _ => Last::Atom,
        };
    }
    match last {
        _ if depth > 0 => Err("a `(` is never closed"),
        Last::Start | Last::Bar => Err("the pattern or an alternative is empty"),
        _ => Ok(groups),
    }
}

/// Checks and skips the rest of `{m}`, `{m,}` or `{m,n}`. The `{` has already been consumed.
fn skip_bound(pattern: &mut &[u8]) -> Option<()> {
    let inside = pattern.split_off(..pattern.iter().position(|byte| *byte == b'}')?)?;
    pattern.split_off_first();
    let text = std::str::from_utf8(inside).ok().filter(|text| !text.contains('+'))?;
    let (least, most) = text.split_once(',').unwrap_or((text, ""));
    let most = if most.is_empty() { MAX_REPEAT } else { most.parse().ok()? };
    (least.parse::<u32>().ok()? <= most && most <= MAX_REPEAT).then_some(())
}

/// Checks and skips the rest of a bracket expression. The `[` has already been consumed.
fn skip_brackets(pattern: &mut &[u8]) -> Option<()> {
    *pattern = pattern.strip_prefix(b"^").unwrap_or(pattern);
    let mut first = true;
    loop {
        if !std::mem::take(&mut first) && pattern.starts_with(b"]") {
            return pattern.split_off_first().map(drop);
        }
        let start = element(pattern)?;
        if pattern.starts_with(b"-") && !pattern.starts_with(b"-]") {
            pattern.split_off_first();
            let ascending = !pattern.starts_with(b"[") && start? <= element(pattern)??;
            // The end of a range cannot start another.
            (ascending && (!pattern.starts_with(b"-") || pattern.starts_with(b"-]")))
                .then_some(())?;
        }
    }
}

/// Takes one element of a bracket expression, and gives its byte if it can be an end of a range.
fn element(pattern: &mut &[u8]) -> Option<Option<u8>> {
    let [b'[', kind @ (b':' | b'.' | b'='), rest @ ..] = *pattern else {
        return pattern.split_off_first().map(|byte| Some(*byte));
    };
    let name = &rest[..rest.windows(2).position(|pair| pair == [*kind, b']'])?];
    *pattern = &rest[name.len() + 2..];
    match (kind, name) {
        (b':', _) => CLASSES.contains(&name).then_some(None),
        (b'.', [byte]) => Some(Some(*byte)),
        _ => (!name.is_empty()).then_some(None),
    }
}
