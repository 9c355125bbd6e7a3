//! A compact sorted table from names to their rules, which is searched in its stored form.
//!
//! A name's *key* is its labels from the root down, so that neighbours share a long prefix. Keys are
//! written in 40 symbols, three of which fit in two bytes. An entry is the length of the prefix that
//! it shares with the entry before, the rest of its key, a zero, and its rules. A block of entries
//! starts with its length in bytes and with a whole key, so a lookup bisects the blocks and then
//! decodes only one. This layout is part of the data format.

use std::cmp::Ordering;

use super::rule::RuleSet;
use crate::core::zones::MAX_PART;
use crate::dns::suffixes;

/// The dot sorts first, so that the names below a name come straight after it.
const ALPHABET: &[u8; 40] = b"\0.-0123456789_abcdefghijklmnopqrstuvwxyz";
const BASE: u16 = ALPHABET.len() as u16;
pub const DOT: u8 = 1;
/// A number is written in digits of this base, lowest first. Each but the last has the base added.
const NUMBER_BASE: u32 = 20;
const MAX_KEY: usize = 253;
const BLOCK_ENTRIES: usize = 32;

/// The symbol for each byte of a label, or zero if it has none.
const SYMBOLS: [u8; 256] = {
    let mut symbols = [0; 256];
    let mut symbol = DOT + 1;
    while (symbol as usize) < ALPHABET.len() {
        symbols[ALPHABET[symbol as usize] as usize] = symbol;
        symbols[ALPHABET[symbol as usize].to_ascii_uppercase() as usize] = symbol;
        symbol += 1;
    }
    symbols
};

pub struct Key {
    symbols: [u8; MAX_KEY],
    len: usize,
}

impl Key {
    const EMPTY: Self = Self { symbols: [0; MAX_KEY], len: 0 };

    pub fn of_wire(wire: &[u8]) -> Option<Self> {
        let labels = suffixes(wire).map_while(|rest| rest.get(1..=usize::from(*rest.first()?)));
        Self::of_labels(labels.filter(|label| !label.is_empty()), wire.len().checked_sub(2)?)
    }

    /// `name` has no final dot.
    pub fn of_text(name: &str) -> Option<Self> {
        Self::of_labels(name.as_bytes().split(|byte| *byte == b'.'), name.len())
    }

    /// Fails unless the labels make a name of letters, digits, hyphens and underscores.
    fn of_labels<'a>(labels: impl Iterator<Item = &'a [u8]>, len: usize) -> Option<Self> {
        let mut key = Self { symbols: [DOT; MAX_KEY], len };
        let mut end = len;
        for label in labels {
            let start = end.checked_sub(label.len()).filter(|_| (1..64).contains(&label.len()))?;
            for (symbol, byte) in key.symbols.get_mut(start..end)?.iter_mut().zip(label) {
                *symbol = Some(SYMBOLS[usize::from(*byte)]).filter(|symbol| *symbol != 0)?;
            }
            end = start.saturating_sub(1);
        }
        Some(key)
    }

    pub fn symbols(&self) -> &[u8] {
        &self.symbols[..self.len]
    }
}

/// Replaces the content of `wire` with the name that has this key.
pub fn to_wire(key: &[u8], wire: &mut Vec<u8>) {
    wire.clear();
    for label in key.rsplit(|symbol| *symbol == DOT) {
        wire.push(label.len() as u8);
        wire.extend(label.iter().map(|symbol| ALPHABET[usize::from(*symbol) % ALPHABET.len()]));
    }
    wire.push(0);
}

/// The same as text, without the last dot.
pub fn to_text(key: &[u8], text: &mut String) {
    text.clear();
    for label in key.rsplit(|symbol| *symbol == DOT) {
        text.extend(
            label.iter().map(|symbol| char::from(ALPHABET[usize::from(*symbol) % ALPHABET.len()])),
        );
        text.push('.');
    }
    text.pop();
}

type Bytes = Box<dyn AsRef<[u8]> + Send + Sync>;

/// A damaged table gives wrong entries or too few, but never panics.
#[derive(Default)]
pub struct Table {
    parts: Vec<Bytes>,
    /// The part and the offset of each block.
    blocks: Vec<(u16, u16)>,
}

fn block_at(part: &[u8], offset: usize) -> Option<&[u8]> {
    let (len, rest) = part.get(offset..)?.split_first_chunk()?;
    rest.get(..u16::from_le_bytes(*len).into())
}

impl Table {
    pub fn new(parts: Vec<impl AsRef<[u8]> + Send + Sync + 'static>) -> Self {
        let mut blocks = Vec::new();
        for (number, part) in (0..=u16::MAX).zip(&parts) {
            let mut offset = 0;
            while let Some(block) = block_at(part.as_ref(), offset).filter(|it| !it.is_empty()) {
                blocks.push((number, offset as u16));
                offset += 2 + block.len();
            }
        }
        blocks.shrink_to_fit();
        Self { parts: parts.into_iter().map(|part| Box::new(part) as Bytes).collect(), blocks }
    }

    pub fn parts(&self) -> Vec<&[u8]> {
        self.parts.iter().map(|part| (**part).as_ref()).collect()
    }

    pub fn is_empty(&self) -> bool {
        self.blocks.is_empty()
    }

    /// The number of entries, rounded up to whole blocks.
    pub fn capacity(&self) -> usize {
        self.blocks.len() * BLOCK_ENTRIES
    }

    fn symbols(&self, (part, offset): (u16, u16)) -> Symbols<'_> {
        let block = block_at((*self.parts[usize::from(part)]).as_ref(), offset.into());
        Symbols { words: block.unwrap_or_default().as_chunks().0, word: 0, left: 0 }
    }

    pub fn get(&self, key: &[u8]) -> Option<RuleSet> {
        let starts_no_later = |block: &(u16, u16)| {
            let first = self.symbols(*block).skip(1).take_while(|symbol| *symbol != 0);
            first.le(key.iter().copied())
        };
        let block = self.blocks.partition_point(starts_no_later).checked_sub(1)?;
        let mut symbols = self.symbols(self.blocks[block]);
        let mut found = Key::EMPTY;
        loop {
            let rules = symbols.entry(&mut found)?;
            match found.symbols().cmp(key) {
                Ordering::Less => {}
                Ordering::Equal => return Some(rules),
                Ordering::Greater => return None,
            }
        }
    }

    pub fn for_each(&self, mut visit: impl FnMut(&[u8], RuleSet)) {
        let mut cursor = Cursor::new(self);
        while let Some(rules) = cursor.rules {
            visit(cursor.key.symbols(), rules);
            cursor.advance();
        }
    }

    /// Builds a table from each key that either table has. `choose` gets the rules in each of the
    /// two, and returns those to keep, if any.
    pub fn join(
        &self,
        other: &Self,
        mut choose: impl FnMut(&[u8], Option<RuleSet>, Option<RuleSet>) -> Option<RuleSet>,
    ) -> Self {
        let mut ours = Cursor::new(self);
        let mut theirs = Cursor::new(other);
        let mut writer = TableWriter::default();
        loop {
            let order = match (ours.rules, theirs.rules) {
                (None, None) => return writer.finish(),
                (Some(_), None) => Ordering::Less,
                (None, Some(_)) => Ordering::Greater,
                (Some(_), Some(_)) => ours.key.symbols().cmp(theirs.key.symbols()),
            };
            let key = if order.is_le() { &ours.key } else { &theirs.key }.symbols();
            let left = if order.is_le() { ours.rules } else { None };
            let right = if order.is_ge() { theirs.rules } else { None };
            if let Some(rules) = choose(key, left, right) {
                writer.push(key, rules);
            }
            if order.is_le() {
                ours.advance();
            }
            if order.is_ge() {
                theirs.advance();
            }
        }
    }
}

/// The symbols of one block.
struct Symbols<'a> {
    words: &'a [[u8; 2]],
    word: u16,
    left: u8,
}

impl Iterator for Symbols<'_> {
    type Item = u8;

    fn next(&mut self) -> Option<u8> {
        if self.left == 0 {
            self.word = u16::from_le_bytes(*self.words.split_off_first()?);
            self.left = 3;
        }
        self.left -= 1;
        let symbol = self.word % BASE;
        self.word /= BASE;
        Some(symbol as u8)
    }
}

impl Symbols<'_> {
    fn number(&mut self) -> Option<u32> {
        let mut number = 0;
        for place in 0..7 {
            let digit = u32::from(self.next()?);
            number += digit % NUMBER_BASE * NUMBER_BASE.pow(place);
            if digit < NUMBER_BASE {
                return Some(number);
            }
        }
        None
    }

    /// Reads the entry after the one that has `key`, and replaces that with the new key.
    fn entry(&mut self, key: &mut Key) -> Option<RuleSet> {
        key.len = key.len.min(self.number()? as usize);
        while let symbol @ 1.. = self.next()? {
            *key.symbols.get_mut(key.len)? = symbol;
            key.len += 1;
        }
        self.number().map(RuleSet)
    }
}

struct Cursor<'a> {
    table: &'a Table,
    blocks: &'a [(u16, u16)],
    symbols: Symbols<'a>,
    key: Key,
    /// `None` at the end.
    rules: Option<RuleSet>,
}

impl<'a> Cursor<'a> {
    fn new(table: &'a Table) -> Self {
        let symbols = Symbols { words: &[], word: 0, left: 0 };
        let mut cursor =
            Self { table, blocks: &table.blocks, symbols, key: Key::EMPTY, rules: None };
        cursor.advance();
        cursor
    }

    fn advance(&mut self) {
        self.rules = self.symbols.entry(&mut self.key);
        while self.rules.is_none()
            && let Some(block) = self.blocks.split_off_first()
        {
            self.symbols = self.table.symbols(*block);
            self.rules = self.symbols.entry(&mut self.key);
        }
    }
}

/// Builds a table from entries in order of their keys.
#[derive(Default)]
pub struct TableWriter {
    parts: Vec<Vec<u8>>,
    symbols: Vec<u8>,
    entries: usize,
    last: Vec<u8>,
}

impl TableWriter {
    pub fn push(&mut self, key: &[u8], rules: RuleSet) {
        let shared = key.iter().zip(&self.last).take_while(|(a, b)| a == b).count();
        self.number(shared as u32);
        self.symbols.extend_from_slice(&key[shared..]);
        self.symbols.push(0);
        self.number(rules.0);
        self.last.clear();
        self.last.extend_from_slice(key);
        self.entries += 1;
        if self.entries == BLOCK_ENTRIES {
            self.end_block();
        }
    }

    fn number(&mut self, mut number: u32) {
        while number >= NUMBER_BASE {
            self.symbols.push((NUMBER_BASE + number % NUMBER_BASE) as u8);
            number /= NUMBER_BASE;
        }
        self.symbols.push(number as u8);
    }

    fn end_block(&mut self) {
        if self.entries == 0 {
            return;
        }
        let len = 2 * self.symbols.len().div_ceil(3);
        let room = self.parts.pop_if(|part| part.len() + 2 + len <= MAX_PART);
        let mut part = room.unwrap_or_default();
        part.extend((len as u16).to_le_bytes());
        for three in self.symbols.chunks(3) {
            let word = three.iter().rfold(0, |word, symbol| word * BASE + u16::from(*symbol));
            part.extend(word.to_le_bytes());
        }
        self.parts.push(part);
        self.symbols.clear();
        self.last.clear();
        self.entries = 0;
    }

    pub fn finish(mut self) -> Table {
        self.end_block();
        Table::new(self.parts)
    }
}
