//! Plain names, `*.name`, and the rules in AdBlock's syntax that DNS can carry out.

use std::borrow::Cow;

use super::collect::{Collector, shape_of, to_ascii};
use super::modifiers::Effect;
use super::syntax::{self, Dialect, Syntax};
use super::{
    ADDRESS, BROWSER, LOCAL, Reason, TOO_WIDE, UNREADABLE, expression, has_dot, is_comment,
    is_local,
};
use crate::core::policy::patterns::{Pattern, Shape};
use crate::core::policy::qualifier::Qualifier;
use crate::core::policy::rule::{Extent, RuleSet};

pub enum Match<'a> {
    Name(Cow<'a, str>, Extent),
    Pattern(Shape),
}

/// Where a pattern has to start.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Start {
    Name,
    Label,
    Anywhere,
}

/// A pattern, taken apart at its anchors.
#[derive(Clone, Copy)]
struct Anchored<'a> {
    start: Start,
    body: &'a str,
    is_ended: bool,
}

pub fn read_line(line: &str, dialect: Dialect, rules: &mut Collector) -> Result<(), Reason> {
    let (word, rest) = line.split_once(char::is_whitespace).unwrap_or((line, ""));
    let (is_exception, word) = word.strip_prefix("@@").map_or((false, word), |word| (true, word));
    let (syntax, modifiers) = syntax::split(word, dialect)?;
    let mut effect = Effect::new(is_exception, modifiers);
    let (found, wider) = match syntax {
        Syntax::Expression(text) => {
            (expression::read(text, effect.as_mut().map_err(|it| *it)?)?, None)
        }
        Syntax::Pattern(text) => {
            let anchored = Anchored::new(text);
            let found = read_pattern(anchored, dialect)?;
            (found, is_exception.then(|| anchored.as_substring()).flatten())
        }
    };
    let effect = effect?;
    if !is_comment(rest.trim_start()) && !word.contains('#') {
        return Err(UNREADABLE);
    }

    let (priority, cancels) = (effect.priority(), effect.cancels);
    let qualifier = Some(effect.qualifier).filter(|it| *it != Qualifier::default()).map(Box::new);
    let pattern = |shape| Pattern { shape, priority, cancels, qualifier: qualifier.clone() };
    match found {
        Match::Name(name, extent) if qualifier.is_none() => {
            let set = RuleSet::of(priority, extent);
            rules.add_name(&name, if cancels { set.cancelling() } else { set })
        }
        Match::Name(name, extent) => rules.add_pattern(pattern(shape_of(&name, extent)?)),
        Match::Pattern(shape) => rules.add_pattern(pattern(shape)),
    }?;
    wider.into_iter().for_each(|shape| rules.add_widening(pattern(shape)));
    Ok(())
}

impl<'a> Anchored<'a> {
    fn new(pattern: &'a str) -> Self {
        // A spreadsheet adds quotes and separators.
        let pattern = pattern.trim_end_matches([',', ';']).trim_matches('"');
        let starts = [("||", Start::Label), ("://", Start::Name), ("|", Start::Name)];
        let anchored = |(mark, start)| Some((start, pattern.strip_prefix(mark)?));
        let (start, rest) =
            starts.into_iter().find_map(anchored).unwrap_or((Start::Anywhere, pattern));
        let ended = ["^|", "^", "|"].into_iter().find_map(|mark| rest.strip_suffix(mark));
        Self { start, body: ended.unwrap_or(rest), is_ended: ended.is_some() }
    }

    /// All that the pattern matches if a missing anchor lets it begin or end inside a name. A block is
    /// read more narrowly, as whole labels, but to read an exception so would widen what is blocked.
    fn as_substring(self) -> Option<Shape> {
        let Self { start, body, is_ended } = self;
        let has_start = start != Start::Anywhere || body.starts_with('.') || body.starts_with("*.");
        let end = if is_ended { "" } else { "*" };
        (!has_start || !is_ended).then(|| wildcard(start, &format!("{body}{end}")).ok()).flatten()
    }
}

fn read_pattern(anchored: Anchored<'_>, dialect: Dialect) -> Result<Match<'_>, Reason> {
    let Anchored { start, body, is_ended } = anchored;
    let name = |name, extent| Ok(Match::Name(Cow::Borrowed(name), extent));
    let pattern = |body: &str| wildcard(start, body).map(Match::Pattern);
    if body.parse::<std::net::IpAddr>().is_ok() {
        return Err(ADDRESS);
    }
    if body.contains(['/', '^', '|', '?', '&', '=', ':', '%']) {
        return Err(BROWSER);
    }
    if body.chars().all(|c| matches!(c, '*' | '.')) {
        // With a qualifier, a rule for every name can be of use. Without one it is refused later.
        return match body {
            "*" => Ok(Match::Pattern(Shape::Wildcard("*".into()))),
            _ => Err(if body.contains('*') { TOO_WIDE } else { UNREADABLE }),
        };
    }
    if is_local(body.trim_start_matches('.')) {
        return Err(LOCAL);
    }
    if start == Start::Anywhere && !is_ended {
        return read_plain(body, dialect);
    }

    // Without its `^`, a whole name would also match longer ones. It is read as if it had one.
    let is_open = !is_ended && (body.ends_with(['.', '-', '_']) || !has_dot(body));
    let below = if start == Start::Name { None } else { body.strip_prefix('.') };
    match (body.strip_prefix("*.").or(below), start) {
        _ if is_open => pattern(&format!("{body}*")),
        // To a browser, `.zip|` is a file's extension, and not a whole top-level domain.
        (Some(parent), Start::Anywhere) if !has_dot(parent) => Err(BROWSER),
        (Some(parent), _) if !parent.contains('*') => name(parent, Extent::Below),
        _ if body.contains('*') => pattern(body),
        (_, Start::Name) => name(body, Extent::Name),
        (_, Start::Anywhere) if body.starts_with(['-', '_']) => pattern(body),
        (_, Start::Anywhere) if !has_dot(body) => Err(BROWSER),
        _ => name(body, Extent::Subtree),
    }
}

/// Reads a pattern that has none of AdBlock's anchors.
fn read_plain(body: &str, dialect: Dialect) -> Result<Match<'_>, Reason> {
    let is_adblock = dialect == Dialect::Adblock;
    let name = |name, extent| Ok(Match::Name(Cow::Borrowed(name), extent));
    let extent = if is_adblock { Extent::Below } else { Extent::Subtree };
    match (body.strip_prefix("*."), body.strip_prefix('.')) {
        (Some(parent), _) if !parent.contains('*') && (has_dot(parent) || !is_adblock) => {
            name(parent, extent)
        }
        // In a browser's list, these are pieces of a URL, such as `-advert-`, `.adserver.` and `.swf`.
        _ if (body.starts_with('-') && (is_adblock || body.contains('*')))
            || body.ends_with(['-', '_']) =>
        {
            Err(BROWSER)
        }
        (_, Some(parent)) if parent.ends_with('.') => Err(BROWSER),
        (_, Some(top)) if !has_dot(top) && (dialect != Dialect::Unknown || !is_top_level(top)) => {
            Err(BROWSER)
        }
        (_, Some(parent)) => name(parent, extent),
        _ if is_adblock && (body.ends_with('.') || !has_dot(body.trim_start_matches("*."))) => {
            Err(BROWSER)
        }
        (Some(rest), _) => wildcard(Start::Label, rest).map(Match::Pattern),
        _ if body.contains('*') => wildcard(Start::Name, body).map(Match::Pattern),
        _ if has_dot(body) => name(body, Extent::Name),
        _ => Err(UNREADABLE),
    }
}

fn is_top_level(label: &str) -> bool {
    label.starts_with("xn--") || !label.contains(|c: char| c.is_ascii() && !c.is_alphabetic())
}

fn wildcard(start: Start, body: &str) -> Result<Shape, Reason> {
    let mut labels = Vec::new();
    for label in body.strip_suffix('.').unwrap_or(body).split('.') {
        // Part of an international label does not appear in its ASCII form.
        if label.contains('*') && !label.is_ascii() {
            return Err(UNREADABLE);
        }
        labels.push(to_ascii(label)?.to_ascii_lowercase());
    }
    let body = labels.join(".");
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.*".contains(&byte);
    if body.len() > 253 || !body.bytes().all(is_plain) || body.contains("..") {
        return Err(UNREADABLE);
    }
    if !body.contains(|c: char| c.is_ascii_alphabetic()) {
        return Err(ADDRESS);
    }
    let lead = match start {
        Start::Name => ".",
        Start::Label => "*.",
        // The dot before the whole name must not match a dot in the pattern.
        Start::Anywhere if body.starts_with(['.', '*']) => ".*",
        Start::Anywhere => "*",
    };
    let mut text = format!("{lead}{body}");
    while text.contains("**") {
        text = text.replace("**", "*");
    }
    Ok(Shape::Wildcard(text))
}
