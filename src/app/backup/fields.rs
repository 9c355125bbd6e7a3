//! Taking values out of a TOML file, so that each complaint has its line and no key goes unnoticed.

use std::cell::RefCell;
use std::fmt::Display;

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::mistakes::Mistakes;
use crate::util::text::{NOT_TEXT, STRAY};

/// The parser goes on after an error, but what it finds then is soon only a result of the first.
const MAX_SYNTAX_ERRORS: usize = 10;

type Value<'a> = Spanned<DeValue<'a>>;

pub(super) struct TomlFile<'a> {
    name: &'a str,
    text: &'a str,
    /// The offset of each line.
    starts: Vec<usize>,
    faults: RefCell<Vec<(usize, String)>>,
}

/// One table. Whatever has not been asked for when it is [finished](Self::finish) is a mistake.
pub(super) struct Fields<'a> {
    file: &'a TomlFile<'a>,
    table: &'a DeTable<'a>,
    pub line: usize,
    asked: Vec<&'a str>,
    /// The number of the file's faults when the table was begun.
    faults_before: usize,
}

/// A value as text, whether it was written as a string, a number or a switch.
#[derive(Clone)]
pub(super) struct Text {
    pub text: String,
    pub line: usize,
}

impl<'a> TomlFile<'a> {
    pub fn new(name: &'a str, text: &'a str) -> Self {
        let starts =
            [0].into_iter().chain(text.match_indices('\n').map(|(at, _)| at + 1)).collect();
        Self { name, text, starts, faults: RefCell::default() }
    }

    fn line(&self, offset: usize) -> usize {
        self.starts.partition_point(|start| *start <= offset)
    }

    pub fn fault(&self, line: usize, cause: impl Display) {
        self.faults.borrow_mut().push((line, cause.to_string()));
    }

    /// `None` if it is not TOML.
    pub fn parse(&self) -> Option<DeTable<'a>> {
        let (table, errors) = DeTable::parse_recoverable(self.text);
        let mut last = 0;
        for error in errors.iter().take(MAX_SYNTAX_ERRORS) {
            let start = error.span().map_or(0, |span| span.start);
            let is_stray = self.text.get(start..).is_some_and(|rest| rest.starts_with(STRAY));
            let line = self.line(start);
            if std::mem::replace(&mut last, line) != line {
                self.fault(line, if is_stray { NOT_TEXT } else { error.message().trim() });
            }
        }
        errors.is_empty().then(|| table.into_inner())
    }

    pub fn fields(&'a self, table: &'a DeTable<'a>, line: usize) -> Fields<'a> {
        Fields {
            file: self,
            table,
            line,
            asked: Vec::new(),
            faults_before: self.faults.borrow().len(),
        }
    }

    pub fn report(&self, mistakes: &mut Mistakes) {
        self.faults
            .take()
            .into_iter()
            .for_each(|(line, cause)| mistakes.add(self.name, line, cause));
    }

    fn text_of(&self, key: &str, value: &Value) -> Option<Text> {
        let line = self.line(value.span().start);
        let text = match value.get_ref() {
            DeValue::String(text) if text.contains(STRAY) => Err(NOT_TEXT.into()),
            DeValue::String(text) => Ok(text.to_string()),
            DeValue::Integer(number) if number.radix() == 10 => Ok(number.as_str().into()),
            DeValue::Float(number) => Ok(number.as_str().into()),
            DeValue::Boolean(truth) => Ok(truth.to_string()),
            DeValue::Array(_) => Err(format!("`{key}` takes one value here, not a list")),
            other => {
                Err(format!("`{key}` cannot be this {}; put its value in quotes", other.type_str()))
            }
        };
        text.map(|text| Text { text, line }).map_err(|cause| self.fault(line, cause)).ok()
    }
}

impl<'a> Fields<'a> {
    fn take(&mut self, key: &'a str) -> Option<&'a Value<'a>> {
        self.asked.push(key);
        self.table.get(key)
    }

    pub fn fault(&self, line: usize, cause: impl Display) {
        self.file.fault(line, cause);
    }

    /// Notes an error as a mistake on this line.
    pub fn accept<T>(&self, line: usize, result: Result<T, impl Display>) -> Option<T> {
        result.map_err(|cause| self.fault(line, cause)).ok()
    }

    pub fn keys(&self) -> Vec<&'a str> {
        self.table.keys().map(|key| &**key.get_ref()).collect()
    }

    /// That of the table, if it lacks the key.
    pub fn line_of(&self, key: &str) -> usize {
        self.table.get(key).map_or(self.line, |value| self.file.line(value.span().start))
    }

    pub fn text(&mut self, key: &'a str) -> Option<Text> {
        self.file.text_of(key, self.take(key)?)
    }

    pub fn required(&mut self, key: &'a str) -> Option<Text> {
        self.require(key);
        self.text(key)
    }

    pub fn require(&self, key: &str) {
        if !self.table.contains_key(key) {
            self.fault(self.line, format!("`{key}` is missing"));
        }
    }

    /// A single value counts as a list of one.
    pub fn texts(&mut self, key: &'a str) -> Vec<Text> {
        let Some(value) = self.take(key) else { return Vec::new() };
        let items = value.get_ref().as_array().map_or(std::slice::from_ref(value), |items| items);
        items.iter().filter_map(|item| self.file.text_of(key, item)).collect()
    }

    pub fn parsed<T, E: Display>(
        &mut self,
        key: &'a str,
        parse: impl FnOnce(&str) -> Result<T, E>,
    ) -> Option<T> {
        let Text { text, line } = self.text(key)?;
        self.accept(
            line,
            parse(text.trim())
                .map_err(|cause| format!("invalid value `{text}` for `{key}`: {cause}")),
        )
    }

    pub fn switch(&mut self, key: &'a str) -> bool {
        self.parsed(key, |text| text.to_lowercase().parse().map_err(|_| "expected true or false"))
            .unwrap_or(false)
    }

    /// Calls `read` with each table under this key, whether that has one table or an array of them.
    pub fn tables(&mut self, key: &'a str, mut read: impl FnMut(&mut Fields<'a>)) {
        let Some(value) = self.take(key) else { return };
        for item in value.get_ref().as_array().map_or(std::slice::from_ref(value), |items| items) {
            let line = self.file.line(item.span().start);
            let Some(table) = item.get_ref().as_table() else {
                self.fault(line, format!("`{key}` must be a table"));
                continue;
            };
            let mut fields = self.file.fields(table, line);
            read(&mut fields);
            fields.finish();
        }
    }

    /// Whether there has been no mistake in this table so far.
    pub fn is_sound(&self) -> bool {
        self.file.faults.borrow().len() == self.faults_before
    }

    pub fn finish(self) {
        for key in self.table.keys().filter(|key| !self.asked.contains(&&**key.get_ref())) {
            let cause = format!(
                "unknown key `{}`; here there can be {}",
                key.get_ref(),
                self.asked.join(", ")
            );
            self.fault(self.file.line(key.span().start), cause);
        }
    }
}
