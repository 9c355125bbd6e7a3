//! Tells a regular expression from a rule in AdBlock's syntax, before either is read.
//!
//! The two share `^`, `|`, `$` and `*`, with other meanings. Read as an expression, the rule
//! `^ad=$domain=a.example|b.example` would match b.example.

use super::{BROWSER, Reason};
use crate::core::policy::patterns::modifiers_at;

/// What separates a site from a rule that changes its pages.
const COSMETIC: [&str; 7] = ["##", "#@", "#?#", "#$", "#%#", "$$", "$@$"];

/// What the lines so far have shown of the list's own syntax.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Dialect {
    #[default]
    Unknown,
    /// It has had a browser's rule, or a comment that starts with `!`.
    LikeAdblock,
    /// It has an `[Adblock …]` header.
    Adblock,
}

pub enum Syntax<'a> {
    Expression(&'a str),
    /// A name, a wildcard, or a pattern with AdBlock's anchors.
    Pattern(&'a str),
}

/// Whether the first word of a line makes it a rule for the elements of a page.
pub fn is_cosmetic(word: &str) -> bool {
    word.contains(['#', '$']) && COSMETIC.iter().any(|mark| word.contains(mark))
}

/// Splits a rule, without its `@@`, into what it matches and its modifiers.
pub fn split(rule: &str, dialect: Dialect) -> Result<(Syntax<'_>, &str), Reason> {
    if let Some(after) = rule.strip_prefix('/') {
        let (text, tail) = after.rsplit_once('/').ok_or(BROWSER)?;
        let modifiers =
            if tail.is_empty() { tail } else { tail.strip_prefix('$').ok_or(BROWSER)? };
        // Whoever writes `/ads/` in a browser's list means a folder, and not roads.example.
        let is_folder = dialect == Dialect::Adblock
            && !text.contains(['\\', '^', '$', '[', '(', '*', '|', '+']);
        return if is_folder { Err(BROWSER) } else { Ok((Syntax::Expression(text), modifiers)) };
    }
    let rule = rule.split('#').next().unwrap_or_default();
    if modifiers_at(rule).is_none() && is_bare_expression(rule, dialect) {
        return Ok((Syntax::Expression(rule), ""));
    }
    let (pattern, modifiers) = rule.split_once('$').unwrap_or((rule, ""));
    Ok((Syntax::Pattern(if pattern.is_empty() { "*" } else { pattern }), modifiers))
}

/// Whether this is a regular expression without slashes around it, as Pi-hole's lists have them. The
/// more the list looks like a browser's, the plainer the signs must be.
fn is_bare_expression(rule: &str, dialect: Dialect) -> bool {
    if rule.starts_with('|') || rule.ends_with(['^', '|']) {
        return false;
    }
    let has_operator = rule.contains(['\\', '[', '(', '{', '+']);
    let is_anchored = ["^", "(^|", "(.|^)"].iter().any(|start| rule.starts_with(start));
    let starts_open = rule.starts_with(".*") || rule.starts_with(".+");
    rule.contains(r"\.")
        || match dialect {
            Dialect::Adblock => false,
            Dialect::LikeAdblock => {
                is_anchored && (has_operator || rule.ends_with('$') || rule.contains(".*"))
            }
            Dialect::Unknown => {
                let has_choice = rule.contains('|') && rule.contains('(') && rule.contains(')');
                let repeats_class = ["]+", "]*", "]{"].iter().any(|it| rule.contains(it));
                let is_ended = rule.ends_with('$') && (has_operator || !rule.contains('.'));
                is_anchored || starts_open || has_choice || repeats_class || is_ended
            }
        }
}
