//! Regular expressions, as AdGuard and Pi-hole write them.

use std::borrow::Cow;

use super::adblock::Match;
use super::modifiers::Effect;
use super::{BROWSER, Reason};
use crate::core::policy::patterns::{Shape, modifiers_at};
use crate::core::policy::rule::Extent;

/// The ways to begin an expression that goes on with a fixed name and `$`. Pi-hole stores each of its
/// wildcard entries in the first.
const NAME_STARTS: [(&str, Extent); 15] = [
    (r"(\.|^)", Extent::Subtree),
    (r"(^|\.)", Extent::Subtree),
    (r"(?:^|\.)", Extent::Subtree),
    (r"(.*\.|^)", Extent::Subtree),
    (r"(^|.*\.)", Extent::Subtree),
    (r"(^|^.*\.)", Extent::Subtree),
    (r"^(.*\.)?", Extent::Subtree),
    (r"^(.+\.)?", Extent::Subtree),
    (r"^(.+\.)*", Extent::Subtree),
    (r"^.*\.", Extent::Below),
    (r"^.+\.", Extent::Below),
    (r".*\.", Extent::Below),
    (r".+\.", Extent::Below),
    (r"\.", Extent::Below),
    ("^", Extent::Name),
];
/// The letters that have a meaning after a backslash. Pi-hole takes any other as the letter itself.
const ESCAPES: &str = "aAbBdDEfnpPQrsStuUvwWxz";

/// Removes each `(?#…)`. This comes before all else, since such a comment may have spaces in it.
pub fn without_comments(line: &str) -> Cow<'_, str> {
    let mut pieces = line.split("(?#");
    let mut line = Cow::Borrowed(pieces.next().unwrap_or_default());
    for piece in pieces {
        match piece.split_once(')') {
            Some((_, after)) => line.to_mut().push_str(after),
            None => line.to_mut().extend(["(?#", piece]),
        }
    }
    line
}

pub fn read(text: &str, effect: &mut Effect) -> Result<Match<'static>, Reason> {
    let mut parts = text.split(';');
    let text = parts.next().unwrap_or_default();
    let has_scheme = ["https?", "wss?", "^http.*"].iter().any(|scheme| text.contains(scheme));
    if has_scheme || modifiers_at(text).is_some() {
        return Err(BROWSER);
    }
    let text = translate(text)?;
    parts.try_for_each(|option| effect.add_option(option))?;
    let name = fixed_name(&text).filter(|_| !effect.qualifier.is_inverted);
    Ok(name.unwrap_or(Match::Pattern(Shape::Regex(text))))
}

/// An expression that only spells out a name needs no automaton, and so counts against no limit.
fn fixed_name(text: &str) -> Option<Match<'static>> {
    let text = text.strip_suffix('$')?;
    let is_plain = |c: char| c.is_alphanumeric() || matches!(c, '-' | '_');
    NAME_STARTS.into_iter().find_map(|(start, extent)| {
        let name = text.strip_prefix(start)?.replace(r"\-", "-").replace(r"\_", "_");
        let is_name = name.split(r"\.").all(|it| !it.is_empty() && it.chars().all(is_plain));
        is_name.then(|| Match::Name(name.replace('\\', "").into(), extent))
    })
}

/// Rewrites what only Pi-hole's engine takes. It fails if the expression wants a character that a URL
/// can have and a name cannot.
fn translate(text: &str) -> Result<String, Reason> {
    let mut out = String::with_capacity(text.len());
    let mut rest = text;
    // Whether there is anything for a `*` to repeat.
    let mut has_operand = false;
    while let Some(c) = rest.chars().next() {
        let mut piece = &rest[..c.len_utf8()];
        match (c, rest[piece.len()..].chars().next()) {
            ('\\', Some('/' | '?' | '=' | '&' | ':' | '%')) => return Err(BROWSER),
            ('\\', Some(next)) if next.is_ascii_alphabetic() && !ESCAPES.contains(next) => {
                rest = &rest[1..];
                continue;
            }
            ('\\', Some(next)) => piece = &rest[..1 + next.len_utf8()],
            ('[', _) => piece = bracket(rest)?,
            ('(', Some('?')) => piece = rest.split_inclusive([':', ')']).next().unwrap_or(piece),
            ('{', _) => piece = rest.split_inclusive('}').next().unwrap_or(piece),
            ('*' | '+' | '?', _) if !has_operand => {
                rest = &rest[1..];
                continue;
            }
            ('/' | '=' | '&' | ':' | '%' | ',' | '@' | '~', _) => return Err(BROWSER),
            // To a browser, a caret after a word is the separator that ends it.
            ('^', _) if out.ends_with(char::is_alphanumeric) => return Err(BROWSER),
            _ => {}
        }
        rest = &rest[piece.len()..];
        has_operand = !matches!(c, '(' | '|');
        match piece.strip_prefix("{,") {
            Some(most) => out.extend(["{0,", most]),
            None => out.push_str(piece),
        }
    }
    Ok(out)
}

/// The bracket expression that `text` starts with, or all of `text` if that never ends.
fn bracket(text: &str) -> Result<&str, Reason> {
    let is_negated = text.starts_with("[^");
    let first = 1 + usize::from(is_negated);
    let is_end = |(at, _): &(usize, &str)| {
        let before = &text[..*at];
        let ends_class = before.ends_with(':') && before.contains("[:");
        *at > first && !before.ends_with('\\') && !ends_class
    };
    let bracket = text.match_indices(']').find(is_end).map_or(text, |(at, _)| &text[..=at]);
    // A slash belongs to a URL, unless it is only being excluded.
    if bracket.contains('/') && !is_negated { Err(BROWSER) } else { Ok(bracket) }
}
