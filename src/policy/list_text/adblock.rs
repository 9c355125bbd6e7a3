//! Plain names, `*.name`, AdBlock's DNS rules, and regular expressions as Pi-hole writes them.

use super::collect::{Collector, to_ascii};
use super::{ADDRESS, BROWSER, LOCAL, Reason, TOO_WIDE, UNREADABLE, has_dot, is_comment, is_local};
use crate::policy::patterns::{Pattern, Shape};
use crate::policy::rule::{Extent, Priority, RuleSet};

const MODIFIER: Reason = "it has a modifier other than $important and $badfilter";
const REGEX_STARTS: [&str; 3] = ["^", r"(^|\.)", r"(\.|^)"];
/// What separates a site from a rule that changes its pages.
const COSMETIC: [&str; 7] = ["##", "#@", "#?#", "#$", "#%#", "$$", "$@$"];

/// What a rule does with the names that it matches.
#[derive(Clone, Copy)]
struct Effect {
    priority: Priority,
    cancels: bool,
}

enum Match<'a> {
    Name(&'a str, Extent),
    Pattern(Shape),
}

/// Where a pattern has to start.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Start {
    Name,
    Label,
    Anywhere,
}

pub fn read_line(line: &str, is_adblock: bool, rules: &mut Collector) -> Result<(), Reason> {
    let (word, rest) = line.split_once(char::is_whitespace).unwrap_or((line, ""));
    let (is_exception, word) = word.strip_prefix("@@").map_or((false, word), |word| (true, word));
    let (found, modifiers) = if is_bare_regex(word) {
        (regex(word)?, "")
    } else if let Some(after) = word.strip_prefix('/') {
        let (text, tail) = after.rsplit_once('/').ok_or(BROWSER)?;
        let modifiers =
            if tail.is_empty() { tail } else { tail.strip_prefix('$').ok_or(BROWSER)? };
        (regex(text)?, modifiers)
    } else {
        if word.contains(['#', '$']) && COSMETIC.iter().any(|mark| word.contains(mark)) {
            return Err(BROWSER);
        }
        let word = word.split('#').next().unwrap_or_default();
        let (pattern, modifiers) = word.split_once('$').unwrap_or((word, ""));
        (read_pattern(pattern, is_adblock)?, modifiers)
    };
    let Effect { priority, cancels } = effect(is_exception, modifiers)?;
    if !is_comment(rest.trim_start()) && !word.contains('#') {
        return Err(UNREADABLE);
    }
    match found {
        Match::Name(name, extent) => {
            let set = RuleSet::of(priority, extent);
            rules.add_name(name, if cancels { set.cancelling() } else { set })
        }
        Match::Pattern(shape) => rules.add_pattern(Pattern { shape, priority, cancels }),
    }
}

/// Whether this is a regular expression without slashes around it. No other rule has an escaped dot
/// before its modifiers.
fn is_bare_regex(word: &str) -> bool {
    let head = word.split(['#', '$']).next().unwrap_or_default();
    let is_whole = matches!(&word[head.len()..], "" | "$") || word.contains("$;");
    REGEX_STARTS.iter().any(|start| word.starts_with(start))
        || (head.contains(r"\.") && is_whole && !word.starts_with(['/', '|']))
}

fn effect(is_exception: bool, modifiers: &str) -> Result<Effect, Reason> {
    let mut is_important = false;
    let mut cancels = false;
    for modifier in modifiers.split_terminator(',') {
        match modifier.to_ascii_lowercase().as_str() {
            "important" => is_important = true,
            "badfilter" => cancels = true,
            _ => return Err(MODIFIER),
        }
    }
    let priority = Priority::ALL[2 * usize::from(is_important) + usize::from(is_exception)];
    Ok(Effect { priority, cancels })
}

fn regex(text: &str) -> Result<Match<'_>, Reason> {
    // Pi-hole's options, such as `;invert`, follow a semicolon.
    if text.contains(';') {
        return Err(MODIFIER);
    }
    // A slash belongs to a URL, unless it is only being excluded.
    if text.replace(r"[^\/", "").replace("[^/", "").contains('/') {
        return Err(BROWSER);
    }
    Ok(Match::Pattern(Shape::Regex(text.into())))
}

fn read_pattern(pattern: &str, is_adblock: bool) -> Result<Match<'_>, Reason> {
    // A spreadsheet adds quotes and separators.
    let pattern = pattern.trim_end_matches([',', ';']).trim_matches('"');
    let starts = [("||", Start::Label), ("://", Start::Name), ("|", Start::Name)];
    let anchored = |(mark, start)| Some((start, pattern.strip_prefix(mark)?));
    let (start, rest) = starts.into_iter().find_map(anchored).unwrap_or((Start::Anywhere, pattern));
    let ended = ["^|", "^", "|"].into_iter().find_map(|mark| rest.strip_suffix(mark));
    let body = ended.unwrap_or(rest);
    if body.parse::<std::net::IpAddr>().is_ok() {
        return Err(ADDRESS);
    }
    if body.contains(['/', '^', '|', '?', '&', '=', ':', '%']) {
        return Err(BROWSER);
    }
    if body.chars().all(|c| matches!(c, '*' | '.')) {
        return Err(if body.contains('*') { TOO_WIDE } else { UNREADABLE });
    }
    if is_local(body) {
        return Err(LOCAL);
    }
    if start == Start::Anywhere && ended.is_none() {
        return read_plain(body, is_adblock);
    }

    // Without its `^`, a whole name would also match longer ones. It is read as if it had one.
    let is_open = ended.is_none() && (body.ends_with(['.', '-', '_']) || !has_dot(body));
    let below = if start == Start::Anywhere { body.strip_prefix('.') } else { None };
    match (body.strip_prefix("*.").or(below), start) {
        _ if is_open => wildcard(start, &format!("{body}*")),
        // To a browser, `.zip|` is a file's extension, and not a whole top-level domain.
        (Some(name), Start::Anywhere) if !has_dot(name) => Err(BROWSER),
        (Some(name), _) if !name.contains('*') => Ok(Match::Name(name, Extent::Below)),
        _ if body.contains('*') => wildcard(start, body),
        (_, Start::Name) => Ok(Match::Name(body, Extent::Name)),
        (_, Start::Anywhere) if body.starts_with(['-', '_']) => wildcard(start, body),
        (_, Start::Anywhere) if !has_dot(body) => Err(BROWSER),
        _ => Ok(Match::Name(body, Extent::Subtree)),
    }
}

/// Reads a pattern that has none of AdBlock's anchors.
fn read_plain(body: &str, is_adblock: bool) -> Result<Match<'_>, Reason> {
    let extent = if is_adblock { Extent::Below } else { Extent::Subtree };
    match (body.strip_prefix("*."), body.strip_prefix('.')) {
        (Some(name), _) if !name.contains('*') && (has_dot(name) || !is_adblock) => {
            Ok(Match::Name(name, extent))
        }
        // In a browser's list, these are pieces of a URL, such as `-advert-` and `.adserver.`.
        _ if (body.starts_with('-') && (is_adblock || body.contains('*')))
            || body.ends_with(['-', '_']) =>
        {
            Err(BROWSER)
        }
        (_, Some(name)) if name.ends_with('.') || !has_dot(name) => Err(BROWSER),
        (_, Some(name)) => Ok(Match::Name(name, extent)),
        _ if is_adblock && (body.ends_with('.') || !has_dot(body.trim_start_matches("*."))) => {
            Err(BROWSER)
        }
        (Some(rest), _) => wildcard(Start::Label, rest),
        _ if body.contains('*') => wildcard(Start::Name, body),
        _ if has_dot(body) => Ok(Match::Name(body, Extent::Name)),
        _ => Err(UNREADABLE),
    }
}

fn wildcard(start: Start, body: &str) -> Result<Match<'static>, Reason> {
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
    Ok(Match::Pattern(Shape::Wildcard(text)))
}
