//! Downloading the chunks of a zone version that this node lacks. The previous version is served
//! until the last chunk has arrived.

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use super::ZoneSync;
use super::reply::fill_reply;
use crate::core::node::context::Context;
use crate::core::node::timer::{SyncTimer, Timer};
use crate::core::ring::Peer;
use crate::core::wire::{OwnMessage, Ticket};
use crate::core::zones::{Chunk, ChunkId, Item, Merged, Seen};
use crate::dns::Name;

const CHUNKS_PER_REQUEST: usize = 256;
const TIMEOUT: Duration = Duration::from_secs(1);
const MAX_TRIES: u8 = 4;
/// The most download jobs that may be queued. Further zone versions are skipped, and a later
/// comparison of digests finds them again.
const MAX_JOBS: usize = 256;
/// The most bytes that one job may download, which is twice the size of the largest zone.
const MAX_JOB_BYTES: usize = 1 << 30;

/// How this node heard of a zone version.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Via {
    Broadcast,
    Comparison,
}

/// Zone versions to be fetched from one peer.
struct Job {
    source: Peer,
    via: Via,
    items: Vec<Item>,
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
    origins: BTreeSet<Name>,
}

fn origins(items: &[Item]) -> impl Iterator<Item = &Name> {
    items.iter().filter_map(|item| {
        if let Item::ZoneVersion(zone_version) = item { Some(&zone_version.origin) } else { None }
    })
}

impl Downloads {
    pub fn is_idle(&self) -> bool {
        self.jobs.is_empty()
    }

    /// Whether any queued job came from a comparison, in which case another comparison would only
    /// find the same zone versions. A job from a broadcast must not delay comparisons: it may be
    /// for a version that its source has since replaced, and be retried over and over.
    pub fn follows_comparison(&self) -> bool {
        self.jobs.iter().any(|job| job.via == Via::Comparison)
    }

    pub fn awaits(&self, origin: &[u8]) -> bool {
        self.origins.contains(origin)
    }

    pub fn includes(&self, items: &[Item]) -> bool {
        origins(items).any(|origin| self.origins.contains(origin))
    }
}

impl ZoneSync {
    pub(super) fn download(&mut self, cx: &mut Context, source: Peer, via: Via, items: Vec<Item>) {
        let downloads = &mut self.downloads;
        if items.is_empty() || downloads.jobs.len() >= MAX_JOBS {
            return;
        }
        downloads.origins.extend(origins(&items).cloned());
        let unchecked = items.iter().filter_map(Item::root).collect();
        downloads.jobs.push_back(Job {
            source,
            via,
            items,
            unchecked,
            asked: BTreeSet::new(),
            tries: 0,
            bytes: 0,
        });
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
        let downloads = &mut self.downloads;
        let Some(job) = downloads.jobs.pop_front() else { return };
        origins(&job.items).for_each(|origin| _ = downloads.origins.remove(origin));
        downloads.ticket = None;
        let learnt = self.merge_items(&job.items, Seen::NOTHING, 0).contains(&Merged::Taken);
        self.save(cx);
        self.clear_stage();
        if !self.downloads.is_idle() {
            self.resume_downloads(cx, Duration::ZERO);
        } else if learnt && self.broadcasts.is_empty() {
            self.announce_digest(cx);
        }
        if learnt {
            self.advance_broadcasts(cx);
        }
        self.advance_attempts(cx);
    }

    pub(super) fn clear_stage(&mut self) {
        if self.downloads.jobs.front().is_none_or(|job| job.bytes == 0) {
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
        // on to a later zone version.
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
