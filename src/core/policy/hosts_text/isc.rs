//! The leases and reservations of ISC's dhcpd, which are blocks in braces.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::UNIX_EPOCH;

use super::leases::Lease;
use super::{Line, Reader, Reason, UNREADABLE};

/// No statement that matters here has more words.
const MAX_WORDS: usize = 8;

/// A `lease`, `iaaddr` or `host` block that has been opened.
#[derive(Default)]
struct Block<'a> {
    depth: usize,
    /// What a `host` block is called. A later block with the same title replaces it.
    title: Option<&'a str>,
    addrs: Vec<IpAddr>,
    lease: Lease<'a>,
    is_free: bool,
    fault: Option<Reason>,
}

/// Whether only dhcpd writes such a line.
pub fn opens_block(line: &str) -> bool {
    let first = line.split_whitespace().next().unwrap_or_default();
    matches!(first, "authoring-byte-order" | "server-duid" | "fixed-address" | "client-hostname")
        || (matches!(first, "lease" | "ia-na" | "host") && line.contains('{'))
}

/// The words of a line, with each of `;`, `{` and `}` as a word. A string keeps its first quote, so
/// that it cannot be taken for one of those.
fn words(mut rest: &str) -> impl Iterator<Item = &str> {
    std::iter::from_fn(move || {
        rest =
            rest.trim_start_matches(|c: char| c.is_whitespace() || matches!(c, ',' | '\u{feff}'));
        let is_end = |c: char| c.is_whitespace() || matches!(c, ';' | '{' | '}' | ',' | '"' | '#');
        let (len, skipped) = match rest.chars().next()? {
            '#' => return None,
            ';' | '{' | '}' => (1, 0),
            '"' => {
                let mut is_escaped = true;
                let closes = |c| {
                    let was_escaped = is_escaped;
                    is_escaped = c == '\\' && !was_escaped;
                    c == '"' && !was_escaped
                };
                rest.find(closes).map_or((rest.len(), 0), |end| (end, 1))
            }
            _ => (rest.find(is_end).unwrap_or(rest.len()), 0),
        };
        let word = &rest[..len];
        rest = &rest[len + skipped..];
        Some(word)
    })
}

/// `None` stands for never.
fn read_time(words: &[&str]) -> Result<Option<u64>, Reason> {
    match words {
        ["never"] => Ok(None),
        ["epoch", seconds] => seconds.parse().map(Some).map_err(|_| UNREADABLE),
        [_weekday, day, time] | [_weekday, day, time, "UTC"] => {
            let time = humantime::parse_rfc3339(&format!("{}T{time}Z", day.replace('/', "-")));
            let since = time.ok().and_then(|time| time.duration_since(UNIX_EPOCH).ok());
            since.map(|since| Some(since.as_secs())).ok_or(UNREADABLE)
        }
        _ => Err(UNREADABLE),
    }
}

impl<'a> Block<'a> {
    fn open(words: &[&'a str], line: Line<'a>, depth: usize) -> Option<Self> {
        let mut block =
            Self { depth, lease: Lease { line, ..Lease::default() }, ..Self::default() };
        match *words {
            ["lease" | "iaaddr", addr] => block.fault = block.add_address(addr).err(),
            ["host", name] => (block.title, block.lease.name) = (Some(name), unquoted(name)),
            _ => return None,
        }
        Some(block)
    }

    fn add_address(&mut self, text: &str) -> Result<(), Reason> {
        text.parse().map(|addr| self.addrs.push(addr)).map_err(|_| UNREADABLE)
    }

    fn read(&mut self, words: &[&'a str]) -> Result<(), Reason> {
        let lease = &mut self.lease;
        match *words {
            ["ends", ref time @ ..] => lease.expires = read_time(time)?,
            ["starts" | "cltt", ref time @ ..] => {
                lease.renewed = lease.renewed.max(read_time(time)?)
            }
            ["binding", "state", state] => self.is_free = !matches!(state, "active" | "bootp"),
            ["abandoned" | "deleted"] => self.is_free = true,
            ["hardware", _, addr] => lease.hardware = addr,
            ["uid", id] => lease.client_id = id,
            ["client-hostname", name] | ["option", "host-name", name] => {
                lease.name = unquoted(name)
            }
            ["set", "ddns-fwd-name", "=", name] if lease.name.is_empty() => {
                lease.name = unquoted(name)
            }
            ["fixed-address" | "fixed-address6", ref addrs @ ..] => {
                addrs.iter().try_for_each(|addr| self.add_address(addr))?
            }
            _ => {}
        }
        Ok(())
    }
}

fn unquoted(word: &str) -> &str {
    word.strip_prefix('"').unwrap_or(word)
}

/// A block that is not closed is left out, since dhcpd is still writing it.
pub fn read<'a>(text: &'a str, reader: &mut Reader<'a>) {
    let mut reservations = BTreeMap::new();
    let mut statement = Vec::new();
    let mut open = None::<Block>;
    let mut depth = 0_usize;
    let lines = (1..).zip(text.lines());
    for (line, word) in lines.flat_map(|line| words(line.1).map(move |word| (line, word))) {
        match word {
            "{" => {
                depth += 1;
                open = open.or_else(|| Block::open(&statement, line, depth));
            }
            ";" => {
                if let Some(block) = open.as_mut().filter(|block| block.depth == depth) {
                    block.fault = block.read(&statement).err().or(block.fault);
                }
            }
            "}" => {
                match open.take_if(|block| block.depth == depth) {
                    Some(Block { fault: Some(it), lease, .. }) => reader.note(lease.line, Err(it)),
                    Some(block) if block.title.is_some() => {
                        reservations.insert(block.title, block);
                    }
                    Some(Block { addrs, lease, is_free, .. }) => addrs
                        .iter()
                        .for_each(|it| reader.leases.set(*it, (!is_free).then_some(lease))),
                    None => {}
                }
                depth = depth.saturating_sub(1);
            }
            _ if statement.len() < MAX_WORDS => {
                statement.push(word);
                continue;
            }
            _ => continue,
        }
        statement.clear();
    }
    for Block { addrs, lease, .. } in reservations.into_values().filter(|block| !block.is_free) {
        for addr in addrs {
            let result = reader.add_static(addr, &[lease.name]);
            reader.note(lease.line, result);
        }
    }
}
