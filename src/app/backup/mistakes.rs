//! What is wrong or doubtful in a folder, each with its file and line.

use std::fmt::Display;

const MAX_SHOWN: usize = 100;

pub(super) struct Mistakes<'a> {
    /// What messages put before each file's name.
    folder: &'a str,
    errors: Vec<(String, usize, String)>,
    warnings: Vec<(String, usize, String)>,
    /// The places of those warnings that are about something which has been passed over.
    oversights: Vec<usize>,
}

impl<'a> Mistakes<'a> {
    pub fn new(folder: &'a str) -> Self {
        Self { folder, errors: Vec::new(), warnings: Vec::new(), oversights: Vec::new() }
    }

    /// Line 0 stands for the whole file.
    pub fn add(&mut self, file: &str, line: usize, cause: impl Display) {
        self.errors.push((file.into(), line, cause.to_string()));
    }

    pub fn warn(&mut self, file: &str, line: usize, cause: impl Display) {
        self.warnings.push((file.into(), line, cause.to_string()));
    }

    /// Warns of something that pruning would delete from the ring because it has not been read.
    pub fn pass_over(&mut self, file: &str, line: usize, cause: impl Display) {
        self.oversights.push(self.warnings.len());
        self.warn(file, line, cause);
    }

    pub fn oversights(&self) -> Vec<String> {
        self.oversights
            .iter()
            .take(MAX_SHOWN)
            .map(|place| self.line(&self.warnings[*place]))
            .collect()
    }

    fn line(&self, (file, line, cause): &(String, usize, String)) -> String {
        let path = std::path::Path::new(self.folder).join(file);
        let line = if *line == 0 { String::new() } else { format!(":{line}") };
        format!("{}{line}: {cause}", path.display()).replace(char::is_control, " ")
    }

    pub fn is_empty(&self) -> bool {
        self.errors.is_empty()
    }

    /// Returns the warnings, or else one message with a line for each mistake.
    pub fn finish(mut self) -> Result<Vec<String>, String> {
        let is_sound = self.is_empty();
        let mut all = std::mem::take(if is_sound { &mut self.warnings } else { &mut self.errors });
        all.sort();
        all.dedup();
        let more = (all.len() > MAX_SHOWN).then(|| format!("and {} more", all.len() - MAX_SHOWN));
        let lines = Vec::from_iter(all.iter().take(MAX_SHOWN).map(|it| self.line(it)).chain(more));
        if is_sound { Ok(lines) } else { Err(lines.join("\n")) }
    }
}
