//! The thread that saves own records, and what the operator is told about the data directory.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::mpsc::{self as blocking, RecvTimeoutError};
use std::thread::JoinHandle;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio::task::spawn_blocking;
use tokio::time::timeout;
use tracing::{error, info, warn};

use crate::app::admin::{Concern, Status};
use crate::core::node::{Node, SaveFault};
use crate::core::zones::Writes;
use crate::net::data_dir::{DataDir, Records, damaged_files};
use crate::util::error::{Error, Result};
use crate::util::time::Time;
use crate::util::values::format_some;

const CLOSE_TIMEOUT: Duration = Duration::from_secs(2);
/// The thread looks this often whether the database is still there.
const LOOK_EVERY: Duration = Duration::from_secs(10);
/// While there are damaged files, it looks this often whether the operator has deleted them.
const WATCH_EVERY: Duration = Duration::from_secs(2);
/// A database that has gone leaves no file to delete, so it is reported for this long.
const LOSS_SHOWN_FOR: Duration = Duration::from_secs(86_400);

struct Findings {
    damaged: Vec<PathBuf>,
    /// Says that the database has been deleted, and why it cannot be written again.
    gone: Option<String>,
}

pub(super) struct Disk {
    saves: blocking::Sender<Arc<Writes>>,
    results: mpsc::Receiver<Result<(), SaveFault>>,
    writer: JoinHandle<()>,
    findings: Arc<Mutex<Findings>>,
    /// What the start has found to be lost, and when.
    loss: Option<(String, Time)>,
    has_had_damaged_files: bool,
    is_failing: bool,
}

impl Disk {
    pub fn start(
        now: Time,
        mut records: Records,
        dir: Arc<DataDir>,
        loss: Option<String>,
    ) -> Result<Self> {
        // The node asks for one save at a time, which bounds this channel.
        let (saves, wanted) = blocking::channel::<Arc<Writes>>();
        let (done, results) = mpsc::channel(1);
        let findings =
            Arc::new(Mutex::new(Findings { damaged: damaged_files(dir.path()), gone: None }));
        let found = Arc::clone(&findings);
        let write = move || {
            loop {
                let is_watching = !found.lock().damaged.is_empty();
                let writes =
                    wanted.recv_timeout(if is_watching { WATCH_EVERY } else { LOOK_EVERY });
                let result = writes.as_ref().ok().map(|writes| records.save(writes));
                if !matches!(result, Some(Err(_))) {
                    dir.save_unsaved();
                    let gone = records
                        .restore_if_gone()
                        .and_then(|it| it.map(|text| warn!("{text}")).err());
                    found.lock().gone = gone;
                }
                if is_watching || writes.as_ref().is_ok_and(|writes| writes.is_whole) {
                    let files = damaged_files(dir.path());
                    found.lock().damaged = files;
                }
                if matches!(writes, Err(RecvTimeoutError::Disconnected)) {
                    return;
                }
                _ = result.map(|result| done.blocking_send(result));
            }
        };
        let writer = std::thread::Builder::new()
            .name("disk".into())
            .spawn(write)
            .map_err(Error::system("start a thread"))?;
        let loss = loss.map(|loss| (loss, now));
        Ok(Self {
            saves,
            results,
            writer,
            findings,
            loss,
            has_had_damaged_files: false,
            is_failing: false,
        })
    }

    pub fn save(&self, writes: Arc<Writes>) {
        _ = self.saves.send(writes);
    }

    pub async fn next_result(&mut self) -> Option<Result<(), SaveFault>> {
        self.results.recv().await
    }

    /// Logs when saves begin to fail or to hang, and when they succeed again.
    pub fn tend(&mut self, now: Time, node: &Node) {
        let fault = node.disk_fault().or_else(|| self.findings.lock().gone.clone());
        match (std::mem::replace(&mut self.is_failing, fault.is_some()), fault) {
            (false, Some(cause)) => {
                error!("{cause}; own records are served from memory, and saving is retried")
            }
            (true, None) => info!("own records are saved again"),
            _ => {}
        }
        let has_files = !self.findings.lock().damaged.is_empty();
        let are_deleted =
            std::mem::replace(&mut self.has_had_damaged_files, has_files) && !has_files;
        self.loss.take_if(|(_, at)| are_deleted || (!has_files && now - *at >= LOSS_SHOWN_FOR));
    }

    pub fn add_to_status(&self, status: &mut Status) {
        let files = format_some(self.findings.lock().damaged.iter().map(|path| path.display()));
        let kept = files.map(|files| format!("what was damaged has been set aside as {files}"));
        let parts = Vec::from_iter(self.loss.iter().map(|(loss, _)| loss.clone()).chain(kept));
        status.warn(Concern::Damage, (!parts.is_empty()).then(|| parts.join("; ")));
        status.warn(Concern::Disk, self.findings.lock().gone.clone());
    }

    /// Waits for the thread to close the database, so that the next start does not treat this exit as a
    /// crash.
    pub async fn close(self) {
        drop((self.saves, self.results));
        _ = timeout(CLOSE_TIMEOUT, spawn_blocking(|| self.writer.join())).await;
    }
}
