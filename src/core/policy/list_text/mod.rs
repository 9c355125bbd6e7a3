//! Reading a blocklist. Each line's format is recognised on its own, so formats may be mixed.
//!
//! A rule that DNS cannot carry out exactly is skipped or narrowed, so that it never blocks more than
//! its publisher meant.

mod adblock;
mod collect;
mod expression;
mod modifiers;
mod rpz;
mod servers;
mod syntax;
mod title;
mod write;

use std::borrow::Cow;
use std::net::IpAddr;
use std::sync::Arc;

use self::collect::Collector;
use self::rpz::Rpz;
use self::syntax::Dialect;
pub(super) use self::write::write_rules;
use super::Report;
use super::patterns::Pattern;
use super::rule::{Extent, Priority, RuleSet};
use super::table::Table;
use crate::util::text;

pub const MAX_LIST_BYTES: usize = 256 << 20;
const MAX_LINE: usize = 64 << 10;
/// The names that hosts files have for the machine itself.
const LOCAL_NAMES: [&str; 6] = [
    "localhost",
    "localhost.localdomain",
    "localhost4.localdomain4",
    "localhost6.localdomain6",
    "local",
    "broadcasthost",
];

/// Why a line is skipped.
type Reason = &'static str;

const ADDRESS: Reason = "an address, not a name";
const BROWSER: Reason = "only a browser can apply it";
const CUT: Reason = "the download may have been cut short in this line";
const LOCAL: Reason = "a name of the machine itself, or one without a dot";
const REDIRECT: Reason = "it redirects a name instead of blocking it";
const TOO_WIDE: Reason = "it would match every name";
const UNREADABLE: Reason = "not a name or a rule";

pub struct Parsed {
    pub(super) names: Table,
    pub(super) patterns: Vec<Arc<Pattern>>,
    pub(super) is_allowlist: bool,
    /// Its title, if that says that it is an allowlist.
    allowlist_title: Option<String>,
    pub report: Report,
}

#[derive(Default)]
struct Parser {
    rules: Collector,
    rpz: Rpz,
    dialect: Dialect,
    has_had_comment: bool,
    allowlist_title: Option<String>,
}

/// What is known of a list before it is read.
#[derive(Clone, Copy, Default)]
pub struct Reading {
    /// If so, a last line without an end is skipped: half a rule can match far more than the whole.
    pub may_be_cut: bool,
    pub is_allowlist: bool,
}

/// Fails only if this is some other kind of file. A list may have no rules.
pub fn parse_list(bytes: Vec<u8>) -> Result<Parsed, String> {
    parse_received(bytes, Reading::default())
}

pub fn parse_received(bytes: Vec<u8>, reading: Reading) -> Result<Parsed, String> {
    let bytes = text::decode(bytes);
    if let Some(kind) = other_kind(&bytes) {
        return Err(format!("it is {kind}"));
    }
    let mut parser = Parser::default();
    parser.rules.is_allowlist = reading.is_allowlist;
    let mut report = Report::default();
    for (number, line) in (1..).zip(bytes.split_inclusive(|byte| *byte == b'\n')) {
        parser.rules.line = number;
        let is_cut = reading.may_be_cut && !line.ends_with(b"\n");
        let line = line.strip_suffix(b"\n").unwrap_or(line);
        let text = match str::from_utf8(line) {
            Ok(text) => Cow::Borrowed(text),
            Err(_) => encoding_rs::WINDOWS_1252.decode_without_bom_handling(line).0,
        };
        let before = parser.rules.added;
        match if is_cut { Err(CUT) } else { parser.read_line(&text) } {
            Err(reason) => {
                if reason == BROWSER {
                    parser.dialect = parser.dialect.max(Dialect::LikeAdblock);
                }
                report.note_skipped(number, &text, reason);
            }
            Ok(()) if parser.rules.added > before => report.note_taken(number, &text),
            Ok(()) => {}
        }
    }
    drop(bytes);
    Ok(Parsed { allowlist_title: parser.allowlist_title, ..parser.rules.finish(report) })
}

fn other_kind(bytes: &[u8]) -> Option<&'static str> {
    let start = bytes[..bytes.len().min(4_096)].to_ascii_lowercase();
    let opens_page = |line: &[u8]| {
        [&b"<!doctype"[..], b"<html", b"<head", b"<body"].iter().any(|tag| line.starts_with(tag))
    };
    let mut lines = start.split(|byte| *byte == b'\n').map(<[u8]>::trim_ascii);
    match bytes {
        [0x1f, 0x8b, ..]
        | [b'P', b'K', 3, 4, ..]
        | [0x28, 0xb5, 0x2f, 0xfd, ..]
        | [0xfd, b'7', b'z', ..] => Some("compressed, and must be plain text"),
        _ if start.trim_ascii().starts_with(b"<") || lines.any(opens_page) => {
            Some("a web page, not a list")
        }
        _ if start.iter().filter(|byte| **byte == 0).count() > 8 => Some("not a text file"),
        _ => None,
    }
}

/// Whether this address, given for a name, is a way to block it.
fn is_null_address(text: &str) -> bool {
    text == "0" || text.parse().is_ok_and(|ip: IpAddr| ip.is_unspecified() || ip.is_loopback())
}

fn is_comment(text: &str) -> bool {
    text.is_empty() || text.starts_with(['#', '!', ';']) || text.starts_with("//")
}

impl Parser {
    fn read_line(&mut self, whole: &str) -> Result<(), Reason> {
        // Lists that were joined with `cat` have byte-order marks in the middle.
        let is_blank = |c: char| c.is_whitespace() || matches!(c, '\u{feff}' | '\u{200b}' | '\x1a');
        let line = whole.trim_matches(is_blank);
        if line.len() > MAX_LINE {
            return Err(UNREADABLE);
        }
        if is_comment(line) {
            self.read_comment(line);
            return Ok(());
        }
        if line.get(..8).is_some_and(|start| start.eq_ignore_ascii_case("[adblock")) {
            self.dialect = Dialect::Adblock;
            return Ok(());
        }
        let line = &*expression::without_comments(line);
        let (first, rest) = line.split_once(char::is_whitespace).unwrap_or((line, ""));
        let address = first.split('%').next().unwrap_or_default();
        if self.rpz.continues_record() {
            self.rpz.read_line(whole, &mut self.rules)
        } else if !rest.is_empty() && (address == "0" || address.parse::<IpAddr>().is_ok()) {
            self.read_hosts_line(address, rest)
        } else if syntax::is_cosmetic(first) {
            Err(BROWSER)
        } else if self.rpz.recognises(first, rest) {
            self.rpz.read_line(whole, &mut self.rules)
        } else if let Some(result) = servers::read_line(line, &mut self.rules) {
            result
        } else {
            adblock::read_line(line, self.dialect, &mut self.rules)
        }
    }

    fn read_comment(&mut self, comment: &str) {
        if comment.starts_with('!') {
            self.dialect = self.dialect.max(Dialect::LikeAdblock);
        }
        if self.rules.line <= title::HEAD_LINES && comment.contains(char::is_alphabetic) {
            let is_first = !std::mem::replace(&mut self.has_had_comment, true);
            let title = title::of_allowlist(comment, is_first && self.rules.added == 0);
            self.allowlist_title = self.allowlist_title.take().or(title);
        }
    }

    fn read_hosts_line(&mut self, address: &str, rest: &str) -> Result<(), Reason> {
        let rest = rest.split(['#', ';']).next().unwrap_or_default();
        let before = self.rules.added;
        let mut result = Err(ADDRESS);
        for name in rest.split_whitespace().take_while(|word| !is_comment(word)) {
            let (bare, extent) = match name.strip_prefix("*.") {
                Some(bare) => (bare, Extent::Subtree),
                None => (name, Extent::Name),
            };
            result = if is_local(bare) || (extent == Extent::Name && !has_dot(bare)) {
                Err(LOCAL)
            } else if is_null_address(address) {
                self.rules.add_name(bare, RuleSet::of(Priority::Block, extent))
            } else {
                Err(REDIRECT)
            };
        }
        if self.rules.added > before { Ok(()) } else { result }
    }
}

fn has_dot(name: &str) -> bool {
    name.trim_end_matches('.').contains(['.', '。'])
}

fn is_local(name: &str) -> bool {
    LOCAL_NAMES.iter().any(|local| name.trim_end_matches('.').eq_ignore_ascii_case(local))
}
