//! Downloading the chunks of the zones and documents that this node lacks. Whatever needs them is
//! merged only once the last chunk has arrived.

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use super::ZoneSync;
use super::reply::fill_reply;
use super::sync::Pulled;
use crate::core::node::context::Context;
use crate::core::node::timer::{SyncTimer, Timer};
use crate::core::ring::Peer;
use crate::core::wire::{OwnMessage, Ticket};
use crate::core::zones::{Chunk, ChunkId, Item, OwnRecords};
use crate::dns::Name;
use crate::util::time::Time;

const CHUNKS_PER_REQUEST: usize = 256;
const TIMEOUT: Duration = Duration::from_secs(1);
const MAX_TRIES: u8 = 4;
/// The most download jobs that may be queued. Further ones are skipped, and a later
/// comparison of digests finds their items again.
const MAX_JOBS: usize = 256;
/// The most bytes that one job may download, which is twice the size of the largest zone.
const MAX_JOB_BYTES: usize = 1 << 30;
/// What a failed job has downloaded is kept this long, for the next attempt to build on.
const KEEP_FOR: Duration = Duration::from_secs(60);

/// Trees of chunks to be fetched from one peer.
struct Job {
    source: Peer,
    roots: Vec<ChunkId>,
    /// The zones that are waiting for it.
    origins: BTreeSet<Name>,
    /// What is to be merged afterwards, or `None` if a broadcast is waiting for it.
    pulled: Option<Pulled>,
    /// Chunks that may be missing, or have missing ones below them.
    unchecked: Vec<ChunkId>,
    asked: BTreeSet<ChunkId>,
    tries: u8,
    bytes: usize,
}

#[derive(Default)]
pub(super) struct Downloads {
    /// The queue of jobs. Only the first is in progress.
    jobs: VecDeque<Job>,
    ticket: Option<Ticket>,
    keep_until: Option<Time>,
}

impl Job {
    fn new<'a>(
        own: &OwnRecords,
        source: Peer,
        items: impl Iterator<Item = &'a Item> + Clone,
    ) -> Self {
        let roots = Vec::from_iter(items.clone().flat_map(|item| own.missing_roots(item)));
        let origins = items.filter_map(|item| match item {
            Item::ZoneVersion(version) if !own.missing_roots(item).is_empty() => {
                Some(version.origin.clone())
            }
            _ => None,
        });
        let (origins, unchecked, asked) = (origins.collect(), roots.clone(), BTreeSet::new());
        Self { source, roots, origins, pulled: None, unchecked, asked, tries: 0, bytes: 0 }
    }
}

impl Downloads {
    pub fn is_idle(&self) -> bool {
        self.jobs.is_empty()
    }

    /// Whether any queued job came from a comparison, in which case another comparison would only
    /// find the same items. A job from a broadcast must not delay comparisons: it may be
    /// for a version that its source has since replaced, and be retried over and over.
    pub fn follows_comparison(&self) -> bool {
        self.jobs.iter().any(|job| job.pulled.is_some())
    }

    pub fn awaits(&self, origin: &[u8]) -> bool {
        self.jobs.iter().any(|job| job.origins.contains(origin))
    }
}

impl ZoneSync {
    pub(super) fn download_for_session(&mut self, cx: &mut Context, pulled: Pulled) {
        let job = Job::new(&self.own_records, pulled.peer, pulled.aside.values());
        self.queue(cx, Job { pulled: Some(pulled), ..job });
    }

    /// Does nothing while some job is fetching any of the same content.
    pub(super) fn download_for_broadcast(
        &mut self,
        cx: &mut Context,
        source: Peer,
        items: &[Item],
    ) {
        let job = Job::new(&self.own_records, source, items.iter());
        let mut queued = self.downloads.jobs.iter().flat_map(|queued| &queued.roots);
        if !queued.any(|root| job.roots.contains(root)) {
            self.queue(cx, job);
        }
    }

    fn queue(&mut self, cx: &mut Context, job: Job) {
        let downloads = &mut self.downloads;
        if downloads.jobs.len() >= MAX_JOBS {
            return;
        }
        downloads.jobs.push_back(job);
        if downloads.ticket.is_none() {
            self.resume_downloads(cx, Duration::ZERO);
        }
    }

    /// Schedules the next download step. This always uses a timer, so that a job that ends at once
    /// does not re-enter its caller.
    fn resume_downloads(&mut self, cx: &mut Context, after: Duration) -> Ticket {
        let ticket = cx.ticket();
        self.downloads.ticket = Some(ticket);
        cx.timers.set(cx.now + after, Timer::ZoneSync(SyncTimer::Download(ticket)));
        ticket
    }

    pub(super) fn on_download_timer(&mut self, cx: &mut Context, ticket: Ticket) {
        if self.downloads.ticket == Some(ticket) {
            self.continue_download(cx);
        }
    }

    fn continue_download(&mut self, cx: &mut Context) {
        let Some(job) = self.downloads.jobs.front_mut() else { return };
        let own_records = &self.own_records;
        while job.asked.len() < CHUNKS_PER_REQUEST
            && job.bytes < MAX_JOB_BYTES
            && let Some(id) = job.unchecked.pop()
        {
            // Count each visit against the byte limit, so that the loop ends even if a tree refers
            // to the same chunk over and over.
            job.bytes += size_of::<ChunkId>();
            match own_records.chunk(id) {
                None => _ = job.asked.insert(id),
                Some(staged) if own_records.held_chunk(id).is_none() => {
                    job.unchecked.extend(staged.children())
                }
                Some(_) => {}
            }
        }
        if job.asked.is_empty() || job.tries >= MAX_TRIES || job.bytes >= MAX_JOB_BYTES {
            return self.end_job(cx);
        }
        job.tries += 1;
        let source = job.source;
        let ids = job.asked.iter().copied().collect();
        let wait = TIMEOUT * job.tries.into();
        let ticket = self.resume_downloads(cx, wait);
        cx.send(source, OwnMessage::WantChunks { ticket, ids });
    }

    fn end_job(&mut self, cx: &mut Context) {
        let Some(job) = self.downloads.jobs.pop_front() else { return };
        let has_failed = !job.asked.is_empty() || !job.unchecked.is_empty();
        self.downloads.ticket = None;
        if !self.downloads.is_idle() {
            self.resume_downloads(cx, Duration::ZERO);
        }
        if has_failed && job.bytes < MAX_JOB_BYTES {
            self.downloads.keep_until.get_or_insert(cx.now + KEEP_FOR);
        }
        match job.pulled {
            Some(pulled) => self.take_in(cx, pulled),
            // The source may have moved on, and then it has what replaces that content.
            None if has_failed => self.pull_from(cx, job.source),
            None => self.advance_broadcasts(cx),
        }
        self.clear_stage(cx);
    }

    /// Frees the chunks that nothing holds, unless a download may need them.
    pub(super) fn clear_stage(&mut self, cx: &Context) {
        let downloads = &mut self.downloads;
        if downloads.jobs.front().is_none_or(|job| job.bytes == 0)
            && downloads.keep_until.is_none_or(|until| cx.now >= until)
        {
            downloads.keep_until = None;
            self.own_records.clear_stage();
        }
    }

    pub(super) fn on_want_chunks(
        &mut self,
        cx: &mut Context,
        from: Peer,
        ticket: Ticket,
        ids: &[ChunkId],
    ) {
        let held = ids.iter().filter_map(|id| self.own_records.held_chunk(*id).cloned());
        let chunks = fill_reply(held, |chunk| chunk.bytes().len());
        cx.send(from, OwnMessage::Chunks { ticket, chunks });
    }

    pub(super) fn on_chunks(&mut self, cx: &mut Context, ticket: Ticket, chunks: Vec<Chunk>) {
        if self.downloads.ticket != Some(ticket) {
            return;
        }
        let Some(job) = self.downloads.jobs.front_mut() else { return };
        // End the job unless the reply has a requested chunk. A source with none of them has moved
        // on to a later version.
        job.tries = MAX_TRIES;
        for chunk in chunks {
            if job.asked.remove(&chunk.id()) {
                job.tries = 0;
                job.bytes += chunk.bytes().len();
                job.unchecked.extend(chunk.children());
                self.own_records.stage(chunk);
            }
        }
        self.continue_download(cx);
    }
}
