//! Splitting a master file into entries, and those into words.

use std::borrow::Cow;

/// The limit on words in one entry. No record that fits in a message needs this many.
const MAX_WORDS: usize = 100_000;

/// Escapes are still in `text`, since names and strings treat them differently.
#[derive(Clone, Copy, Debug)]
pub(super) struct Word<'a> {
    pub text: &'a [u8],
    pub quoted: bool,
}

impl<'a> Word<'a> {
    pub fn bare(text: &'a [u8]) -> Self {
        Self { text, quoted: false }
    }

    pub fn as_str(&self) -> Cow<'a, str> {
        String::from_utf8_lossy(self.text)
    }

    /// Formats the word for an error message, cut to 80 characters.
    pub fn shown(&self) -> String {
        let text = self.as_str();
        format!(
            "`{}`",
            text.chars().take(80).map(|c| if c.is_control() { '?' } else { c }).collect::<String>()
        )
    }
}

/// One record or directive.
pub(super) struct Entry {
    pub line: usize,
    /// Whether the line starts with whitespace, and so inherits the previous record's owner.
    pub indented: bool,
}

pub(super) struct Lexer<'a> {
    rest: &'a [u8],
    line: usize,
}

/// A line number and a cause.
pub(super) type Fault = (usize, String);

impl<'a> Lexer<'a> {
    pub fn new(text: &'a [u8]) -> Self {
        Self { rest: text, line: 1 }
    }

    /// Reads the next entry, and fills `words` with its words.
    pub fn entry(&mut self, words: &mut Vec<Word<'a>>) -> Result<Option<Entry>, Fault> {
        words.clear();
        let mut open: Option<usize> = None;
        let mut entry = self.start_entry();
        loop {
            match self.rest.first() {
                None if open.is_some() => {
                    return Err((open.unwrap_or(self.line), "this `(` is never closed".into()));
                }
                None => return Ok((!words.is_empty()).then_some(entry)),
                Some(b'\n') => {
                    self.rest = &self.rest[1..];
                    self.line += 1;
                    if open.is_none() && !words.is_empty() {
                        return Ok(Some(entry));
                    } else if open.is_none() {
                        entry = self.start_entry();
                    }
                }
                Some(b';') => {
                    self.rest = &self.rest[self
                        .rest
                        .iter()
                        .position(|byte| *byte == b'\n')
                        .unwrap_or(self.rest.len())..]
                }
                Some(b' ' | b'\t' | b'\r' | 0x0c | 0x1a) => self.rest = &self.rest[1..],
                Some(b'(') => {
                    if let Some(line) = open.replace(self.line) {
                        return Err((line, "this `(` is not closed before the next".into()));
                    }
                    self.rest = &self.rest[1..];
                }
                Some(b')') => {
                    open.take()
                        .ok_or_else(|| (self.line, "a `)` has no `(` before it".to_owned()))?;
                    self.rest = &self.rest[1..];
                }
                Some(_) if words.len() >= MAX_WORDS => {
                    return Err((entry.line, "this record is too long; is a `)` missing?".into()));
                }
                Some(_) => words.push(self.word().map_err(|cause| (self.line, cause.into()))?),
            }
        }
    }

    fn start_entry(&self) -> Entry {
        Entry { line: self.line, indented: matches!(self.rest.first(), Some(b' ' | b'\t')) }
    }

    /// Reads one word. A quote may also open after `=`, as in `alpn="h2,h3"`, and then stays part
    /// of the word.
    fn word(&mut self) -> Result<Word<'a>, &'static str> {
        let quoted = self.rest[0] == b'"';
        let mut end = usize::from(quoted);
        let mut inside = quoted;
        loop {
            match self.rest.get(end) {
                None | Some(b'\n') if inside => {
                    return Err("a quoted string is not closed on its line");
                }
                Some(b'\\') if !matches!(self.rest.get(end + 1), None | Some(b'\n')) => end += 2,
                Some(b'"') if inside => break end += 1,
                Some(b'"') if self.rest[end - 1] == b'=' => (end, inside) = (end + 1, true),
                None | Some(b' ' | b'\t' | b'\r' | b'\n' | b';' | b'(' | b')' | b'"')
                    if !inside =>
                {
                    break;
                }
                _ => end += 1,
            }
        }
        let (whole, rest) = self.rest.split_at(end);
        self.rest = rest;
        let text = if quoted { &whole[1..end - 1] } else { whole };
        if !text.is_ascii() {
            check_unicode(text, quoted)?;
        }
        if !quoted && text.iter().any(u8::is_ascii_control) {
            return Err("there is a control character here; is this a text file?");
        }
        Ok(Word { text, quoted })
    }
}

/// Rejects invalid UTF-8, and the special spaces and quotes that word processors and web pages
/// leave in pasted text. They would otherwise silently become part of the data.
fn check_unicode(text: &[u8], quoted: bool) -> Result<(), &'static str> {
    let text = std::str::from_utf8(text)
        .map_err(|_| "this is not UTF-8; save the file as UTF-8, or write such bytes as \\DDD")?;
    if !quoted
        && text.contains(|c: char| {
            !c.is_ascii() && (c.is_whitespace() || matches!(c, '\u{200b}' | '\u{feff}'))
        })
    {
        return Err("there is a no-break or invisible space here; replace it with a plain one");
    }
    if !quoted && text.contains(['“', '”', '„', '‘', '’']) {
        return Err("there is a typographic quote here; replace it with a plain \"");
    }
    Ok(())
}
