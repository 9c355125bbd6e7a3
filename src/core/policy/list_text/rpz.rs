//! Response policy zones. Only the triggers on the asked name are used.
//!
//! The zone file reader is not used for these, because a list must survive its bad lines, and often
//! lacks an origin or an SOA.

use super::collect::Collector;
use super::{REDIRECT, Reason, TOO_WIDE, UNREADABLE, is_null_address};
use crate::core::policy::rule::{Extent, Priority, RuleSet};
use crate::dns::Type;

const OTHER_TRIGGER: Reason = "an RPZ trigger or action that is not about the name";
const OTHER_TRIGGERS: [&str; 4] = [".rpz-ip", ".rpz-client-ip", ".rpz-nsip", ".rpz-nsdname"];

/// Names are held in lower case, without their final dot.
#[derive(Default)]
pub struct Rpz {
    /// Whether a line so far has been a record or a directive.
    is_zone: bool,
    origin: String,
    /// The zone's own name, which each trigger has after it.
    apex: Option<String>,
    owner: String,
    is_in_parentheses: bool,
}

fn is_ttl_or_class(word: &str) -> bool {
    let is_ttl = word.starts_with(|c: char| c.is_ascii_digit()) && !word.contains('.');
    is_ttl || word.eq_ignore_ascii_case("in")
}

impl Rpz {
    pub fn continues_record(&self) -> bool {
        self.is_in_parentheses
    }

    /// Whether the line with this first word is part of a zone file.
    pub fn recognises(&self, first: &str, rest: &str) -> bool {
        let is_any = |word: &str, all: &[&str]| all.iter().any(|it| word.eq_ignore_ascii_case(it));
        let Some(next) = rest.split_whitespace().find(|word| !is_ttl_or_class(word)) else {
            return is_any(first, &["$ttl"]);
        };
        is_any(first, &["$ttl", "$origin"])
            || is_any(next, &["cname", "soa", "a", "aaaa"])
            || (self.is_zone && [first, next].iter().any(|word| word.parse::<Type>().is_ok()))
    }

    pub fn read_line(&mut self, line: &str, rules: &mut Collector) -> Result<(), Reason> {
        self.is_zone = true;
        let line = line.split([';', '#']).next().unwrap_or_default().to_lowercase();
        let line = line.trim_start_matches('\u{feff}');
        if self.is_in_parentheses {
            // An SOA that is never closed must not swallow the rules after it.
            self.is_in_parentheses = !line.contains(')') && !line.contains("cname");
            if !line.contains("cname") {
                return Ok(());
            }
        }
        self.is_in_parentheses = line.contains('(') && !line.contains(')') && line.contains("soa");
        let mut words = line.split_whitespace().peekable();
        let first = *words.peek().ok_or(UNREADABLE)?;
        let has_owner = !line.starts_with(char::is_whitespace)
            || !(is_ttl_or_class(first) || first.parse::<Type>().is_ok());
        match first {
            "$ttl" => return Ok(()),
            "$origin" => {
                self.set_origin(words.nth(1).ok_or(UNREADABLE)?);
                return Ok(());
            }
            _ if has_owner => self.owner = self.absolute(words.next().unwrap_or(first)),
            _ => {}
        }
        let rtype = words.find(|word| !is_ttl_or_class(word)).ok_or(UNREADABLE)?;
        if rtype == "soa" {
            self.apex = Some(self.owner.clone());
        }
        let apex = self.apex.get_or_insert_with(|| self.origin.clone());
        if self.owner == *apex {
            return Ok(());
        }
        let within = self.owner.strip_suffix(&**apex).and_then(|name| name.strip_suffix('.'));
        add_trigger(within.unwrap_or(&self.owner), rtype, words.next().unwrap_or_default(), rules)
    }

    /// A file often has `@ SOA` before it says what `@` is, and leaves that to the server's settings.
    /// The first absolute origin then gives the zone's name.
    fn set_origin(&mut self, name: &str) {
        self.origin = self.absolute(name);
        if name.ends_with('.') && self.apex.as_deref() == Some("") {
            self.apex = Some(self.origin.clone());
        }
    }

    fn absolute(&self, name: &str) -> String {
        match name.strip_suffix('.') {
            Some(name) => name.into(),
            None if name == "@" => self.origin.clone(),
            None if self.origin.is_empty() => name.into(),
            None => format!("{name}.{}", self.origin),
        }
    }
}

fn add_trigger(name: &str, rtype: &str, data: &str, rules: &mut Collector) -> Result<(), Reason> {
    if OTHER_TRIGGERS.iter().any(|suffix| name.ends_with(suffix)) {
        return Err(OTHER_TRIGGER);
    }
    let priority = match (rtype, data.strip_suffix('.').unwrap_or(data)) {
        (_, _) if data.is_empty() => return Err(UNREADABLE),
        ("cname", "" | "*" | "rpz-drop") => Priority::Block,
        ("cname", "rpz-passthru") => Priority::Allow,
        // This is the older way to write a passthru.
        ("cname", target) if target == name => Priority::Allow,
        ("cname", "rpz-tcp-only") => return Err(OTHER_TRIGGER),
        ("a" | "aaaa", address) if is_null_address(address) => Priority::Block,
        _ => return Err(REDIRECT),
    };
    rules.closest_wins |= priority == Priority::Allow;
    match name.strip_prefix("*.") {
        _ if name == "*" => Err(TOO_WIDE),
        Some(name) => rules.add_name(name, RuleSet::of(priority, Extent::Below)),
        None => rules.add_name(name, RuleSet::of(priority, Extent::Name)),
    }
}
