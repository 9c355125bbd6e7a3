//! The log of `serve`, on standard error.

use std::fs::File;
use std::io::{self, IsTerminal, Write, stderr};
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;

use tracing::level_filters::LevelFilter;
use tracing::{Level, Metadata};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::MakeWriter;
use tracing_subscriber::prelude::*;

use crate::app::config::LogFormat;

/// Libraries log only when the level is `trace`, because the node itself handles or explains the errors
/// that they report.
pub(super) fn start(level: LevelFilter, format: LogFormat) {
    let others = if level == LevelFilter::TRACE { LevelFilter::DEBUG } else { LevelFilter::OFF };
    let filter = Targets::new().with_default(others).with_target("beehive", level);
    let colour = stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none();
    let log = Log::new();
    let lines = tracing_subscriber::fmt::layer()
        .with_writer(log)
        .with_target(false)
        .log_internal_errors(false);
    let lines = match format {
        // The journal has the time of each line.
        LogFormat::Text if log.is_journal => lines.with_ansi(false).without_time().boxed(),
        LogFormat::Text => lines.with_ansi(colour).boxed(),
        LogFormat::Json => lines.json().flatten_event(true).boxed(),
    };
    tracing_subscriber::registry().with(lines).with(filter).init();
}

/// Standard error. If that leads to systemd's journal, each line starts with its priority.
#[derive(Clone, Copy)]
pub(super) struct Log {
    is_journal: bool,
    level: Level,
}

impl Log {
    /// For errors.
    pub fn new() -> Self {
        // The variable is inherited by programs whose output goes elsewhere, so it names the stream.
        let stream = stderr().as_fd().try_clone_to_owned().and_then(|fd| File::from(fd).metadata());
        let stream = stream.map(|it| format!("{}:{}", it.dev(), it.ino()));
        let is_journal = stream.is_ok_and(|it| std::env::var("JOURNAL_STREAM") == Ok(it));
        Self { is_journal, level: Level::ERROR }
    }
}

impl MakeWriter<'_> for Log {
    type Writer = Self;

    fn make_writer(&self) -> Self {
        *self
    }

    fn make_writer_for(&self, event: &Metadata) -> Self {
        Self { level: *event.level(), ..*self }
    }
}

impl Write for Log {
    /// `lines` must be whole lines.
    fn write(&mut self, lines: &[u8]) -> io::Result<usize> {
        let priority: &[u8] = match self.level {
            _ if !self.is_journal => b"",
            Level::ERROR => b"<3>",
            Level::WARN => b"<4>",
            Level::INFO => b"<6>",
            _ => b"<7>",
        };
        let marked = lines.split_inclusive(|byte| *byte == b'\n').flat_map(|line| [priority, line]);
        stderr().write_all(&Vec::from_iter(marked).concat()).map(|()| lines.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
