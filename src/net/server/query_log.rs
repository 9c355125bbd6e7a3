//! The optional log of every query: a line of JSON each, written by a thread of its own.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::net::IpAddr;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::time::{Duration, SystemTime};

use tracing::warn;

use super::stats::Origin;
use crate::core::policy::{Block, Grounds};
use crate::dns::{Ede, Query, Rcode, SavedQuery, Transport, format_labels};
use crate::net::throttle::Throttle;
use crate::util::error::{Error, Result};
use crate::util::mac::Mac;
use crate::util::time::Time;

/// The most lines that may wait to be written. Further lines are dropped, so that logging never
/// delays an answer.
const QUEUE: usize = 16_384;

/// How one query went.
#[derive(Clone)]
pub struct Line {
    pub client: IpAddr,
    pub hardware: Option<Mac>,
    pub transport: Transport,
    pub origin: Origin,
    pub rcode: Rcode,
    pub ede: Option<Ede>,
    pub asked: Time,
    pub took: Duration,
    pub block: Option<Block>,
}

/// A handle to the log. The writer thread ends when the last handle is dropped.
#[derive(Clone, Debug)]
pub struct QueryLog(SyncSender<(SystemTime, SavedQuery, Line)>);

impl QueryLog {
    /// Appends to `path`, or with `-` writes to standard output.
    pub fn open(path: &Path) -> Result<Self> {
        let out: Box<dyn Write + Send> = match path.to_str() {
            Some("-") => Box::new(io::stdout()),
            _ => Box::new(
                File::options()
                    .append(true)
                    .create(true)
                    .mode(0o600)
                    .open(path)
                    .map_err(Error::file("write", path))?,
            ),
        };
        let (sender, lines) = sync_channel(QUEUE);
        let thread = std::thread::Builder::new().name("query-log".into());
        thread
            .spawn(move || write_all(&lines, BufWriter::new(out)))
            .map_err(Error::system("start a thread"))?;
        Ok(Self(sender))
    }

    /// Whether `open` would succeed. It leaves no file behind.
    pub fn check(path: &Path) -> Result<()> {
        let missing = path.symlink_metadata().is_err();
        if path != Path::new("-") {
            File::options()
                .append(true)
                .create(true)
                .open(path)
                .map_err(Error::file("write", path))?;
            _ = missing.then(|| std::fs::remove_file(path));
        }
        Ok(())
    }

    /// Queues a line, or returns false if the queue is full.
    pub(super) fn push(&self, query: &Query, line: Line) -> bool {
        self.0.try_send((SystemTime::now(), query.save(), line)).is_ok()
    }
}

fn write_all(lines: &Receiver<(SystemTime, SavedQuery, Line)>, mut out: impl Write) {
    let log = Throttle::new();
    while let Ok(first) = lines.recv() {
        let written = std::iter::once(first).chain(lines.try_iter()).try_for_each(|(time, query, line)| {
            let question = query.query().question().ok();
            let mut entry = serde_json::json!({
                "time": humantime::format_rfc3339_micros(time).to_string(),
                "client": line.client.to_canonical(),
                "transport": line.transport.label(),
                "name": question.as_ref().map(|question| format_labels(question.key.name_wire())),
                "type": question.as_ref().map(|question| question.rtype.to_string()),
                "rcode": line.rcode.to_string(),
                "source": line.origin.label(),
                "ms": line.took.as_micros() as f64 / 1e3,
            });
            if let Some(block) = &line.block {
                let Grounds { rule, list, group, alias } = block.grounds(query.query().name_wire());
                for (field, value) in [("rule", rule), ("list", list), ("group", group), ("alias", alias)] {
                    entry[field] = value.into();
                }
            }
            writeln!(out, "{entry}")
        });
        if let Err(cause) = written.and_then(|()| out.flush())
            && log.allows(())
        {
            warn!("cannot write the query log: {cause}");
        }
    }
}
