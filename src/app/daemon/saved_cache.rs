//! Loading the saved cache at the start, and saving it now and then and at a stop.
//!
//! Another thread does the file's I/O and encoding. The node's thread takes or gives one batch at a
//! time, between queries.

use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::sync::mpsc::{self, OwnedPermit};
use tokio::task::{JoinHandle, spawn_blocking};
use tokio::time::{Instant, sleep_until, timeout};
use tracing::{debug, info, warn};

use super::downtime::{Moment, keeps_time};
use super::fingerprint::Fingerprint;
use crate::app::config::Config;
use crate::core::node::{Downtime, Node, Save, SavedBatch};
use crate::core::ring::Id;
use crate::net::clock;
use crate::net::data_dir::cache_file::{self, CacheReader, CacheWriter};
use crate::net::upstream::Rules;
use crate::util::time::Time;
use crate::util::values::format_count;

const QUEUE: usize = 8;
const POLL: Duration = Duration::from_millis(5);
/// The pause between saves in the background starts at the first of these, and doubles to the second.
const PAUSES: [Duration; 2] = [Duration::from_secs(60), Duration::from_secs(3_600)];
/// To spare flash storage, a large cache is saved less often, so that no more than this many bytes
/// are written in a second. That is about 256 MB a day.
const BYTES_PER_SECOND: usize = 3_000;
/// An answer takes about this fraction of its memory in the file.
const FILE_SHARE: usize = 2;
/// A service manager kills a process that takes ten seconds to stop, and leaving the ring takes four.
const STOP_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Serialize, Deserialize)]
pub(super) struct Header {
    node: Id,
    upstreams: Fingerprint,
    saved: Moment,
}

pub(super) enum Event {
    Poll,
    Header(Header),
    Batch(SavedBatch),
    Loaded(io::Result<()>),
    Room(OwnedPermit<Option<SavedBatch>>),
    Saved(io::Result<()>),
}

enum State {
    Off,
    /// Purges that were made while the node was down have to arrive first.
    Waiting {
        poll_at: Instant,
    },
    Loading {
        events: mpsc::Receiver<Event>,
        began: Time,
        downtime: Option<Downtime>,
        count: usize,
    },
    Idle,
    /// The last batch is followed by `None`. Without that, the writer keeps the old file.
    Saving {
        batches: mpsc::Sender<Option<SavedBatch>>,
        save: Save,
        cursor: Option<u32>,
    },
    Finishing,
}

pub(super) struct SavedCache {
    path: PathBuf,
    /// The node's upstreams, and when they last changed.
    upstreams: (Fingerprint, Time),
    /// Whether the last run went on after the save that the file holds.
    has_crashed: bool,
    state: State,
    writer: Option<JoinHandle<io::Result<()>>>,
    /// When the last save began, and the number of queries and copies that the node had had by then.
    last: (Time, u64),
    pause: Duration,
}

impl SavedCache {
    pub fn new(path: PathBuf, config: &Config) -> Self {
        let is_on = config.save_cache;
        let upstreams = (Fingerprint::of(&config.rules, config.resolv_conf.is_some()), Time::ZERO);
        let state = match (is_on, path.symlink_metadata().is_ok()) {
            (true, true) => State::Waiting { poll_at: Instant::now() },
            (true, false) => State::Idle,
            (false, _) => State::Off,
        };
        // The file shows what clients have asked, so it does not stay once it is unwanted.
        if !is_on && cache_file::remove(&path).is_ok() {
            info!("removed {}, since --save-cache is off", path.display());
        }
        let has_crashed = !cache_file::unseal(&path).unwrap_or(false);
        Self {
            path,
            upstreams,
            has_crashed,
            state,
            writer: None,
            last: (clock::now(), 0),
            pause: PAUSES[0],
        }
    }

    pub fn set_rules(&mut self, rules: &Rules, follows_resolv_conf: bool) {
        let new = Fingerprint::of(rules, follows_resolv_conf);
        let (old, since) = &self.upstreams;
        let since = if new.is_like(old) { *since } else { clock::now() };
        self.upstreams = (new, since);
    }

    /// Starts a save in the background if one is due.
    pub fn tend(&mut self, now: Time, node: &Node) {
        let store = node.store();
        let to_spare = Duration::from_secs((store.bytes() / FILE_SHARE / BYTES_PER_SECOND) as u64);
        let counters = node.counters();
        let activity = || store.reader_hits() + counters.fetches + counters.copies_taken;
        if matches!(self.state, State::Idle)
            && now - self.last.0 >= self.pause.max(to_spare)
            && activity() != self.last.1
        {
            self.last = (now, activity());
            self.pause = PAUSES[1].min(2 * self.pause);
            self.start_save(node, false);
        }
    }

    fn start_save(&mut self, node: &Node, is_final: bool) {
        let (upstreams, upstreams_since) = self.upstreams.clone();
        let header = Header { node: node.ring().me().id, upstreams, saved: moment(node) };
        let save = Save { began: header.saved.monotonic, upstreams_since };
        let (batches, receiver) = mpsc::channel(QUEUE);
        self.state = State::Saving { batches, save, cursor: Some(0) };
        let path = self.path.clone();
        self.writer = Some(spawn_blocking(move || write(&path, &header, receiver, is_final)));
    }

    /// Waits until there is something for [`Self::handle`] to do.
    pub async fn next(&mut self) -> Event {
        match &mut self.state {
            State::Off | State::Idle => return std::future::pending().await,
            State::Waiting { poll_at } => {
                sleep_until(*poll_at).await;
                return Event::Poll;
            }
            State::Loading { events, .. } => {
                return events.recv().await.unwrap_or(Event::Loaded(Ok(())));
            }
            State::Saving { batches, .. } => {
                if let Ok(permit) = batches.clone().reserve_owned().await {
                    return Event::Room(permit);
                }
            }
            State::Finishing => {}
        }
        let Some(writer) = &mut self.writer else { return Event::Saved(Ok(())) };
        Event::Saved(writer.await.unwrap_or_else(|panic| Err(io::Error::other(panic))))
    }

    pub fn handle(&mut self, node: &mut Node, event: Event) {
        let now = clock::now();
        let path = self.path.display();
        match (event, &mut self.state) {
            (Event::Poll, State::Waiting { poll_at }) if !node.has_caught_up_since_start(now) => {
                *poll_at = Instant::now() + POLL;
            }
            (Event::Poll, _) => {
                let (sender, events) = mpsc::channel(QUEUE);
                let (path, id) = (self.path.clone(), node.ring().me().id);
                spawn_blocking(move || {
                    sender.blocking_send(Event::Loaded(read(&path, id, &sender))).is_ok()
                });
                self.state = State::Loading { events, began: now, downtime: None, count: 0 };
            }
            (Event::Header(header), State::Loading { downtime, .. }) => {
                let present = moment(node);
                let (at_least, mut is_certain) = present.since(&header.saved, keeps_time());
                let consequence = "so the saved answers serve only as stale data";
                if !header.upstreams.is_like(&self.upstreams.0) {
                    info!("the upstreams have changed, {consequence}");
                    is_certain = false;
                } else if !is_certain {
                    warn!("the clock does not show how long the node was down, {consequence}");
                }
                let (now, has_crashed) = (present.monotonic, self.has_crashed);
                *downtime = Some(Downtime { now, at_least, is_certain, has_crashed });
            }
            (Event::Batch(batch), State::Loading { downtime: Some(downtime), count, .. }) => {
                *count += node.load_cache(now, batch, *downtime);
            }
            (Event::Loaded(result), State::Loading { began, count, .. }) => {
                let seconds = (now - *began).as_secs_f64();
                let answers = format_count(*count, "answer");
                match result {
                    Ok(()) => info!("loaded {answers} from {path} in {seconds:.2} s"),
                    Err(cause) if *count == 0 => warn!("skipped {path}: {cause}"),
                    Err(cause) => warn!("skipped the rest of {path} after {answers}: {cause}"),
                }
                self.state = State::Idle;
            }
            (Event::Room(permit), State::Saving { save, cursor: cursor @ Some(_), .. }) => {
                let (batch, next) = node.save_cache(now, *save, cursor.unwrap_or_default());
                permit.send(Some(batch));
                *cursor = next;
            }
            (Event::Room(permit), _) => {
                permit.send(None);
                self.state = State::Finishing;
            }
            (Event::Saved(result), _) => {
                match result {
                    Ok(()) => debug!("saved the cache to {path}"),
                    Err(cause) => warn!("cannot save the cache to {path}: {cause}"),
                }
                self.writer = None;
                self.state = State::Idle;
            }
            _ => {}
        }
    }

    /// Saves the cache of a node that has stopped. If it has not loaded the old file, that stays.
    pub async fn close(mut self, node: &mut Node) {
        if !matches!(self.state, State::Idle | State::Saving { .. } | State::Finishing) {
            return;
        }
        let save = async {
            self.state = State::Idle;
            if let Some(earlier) = self.writer.take() {
                _ = earlier.await;
            }
            self.start_save(node, true);
            while self.writer.is_some() {
                let event = self.next().await;
                self.handle(node, event);
            }
        };
        if timeout(STOP_TIMEOUT, save).await.is_err() {
            warn!("gave up saving the cache after {} s", STOP_TIMEOUT.as_secs());
        }
    }
}

fn moment(node: &Node) -> Moment {
    Moment::now(node.clock_error().map_or(0, |error| error.correction))
}

fn read(path: &Path, id: Id, events: &mpsc::Sender<Event>) -> io::Result<()> {
    let send =
        |event| events.blocking_send(event).map_err(|_| io::Error::other("the node has stopped"));
    let mut reader = CacheReader::open(path)?;
    let header = reader.read::<Header>()?.filter(|header| header.node == id);
    send(Event::Header(header.ok_or(io::Error::other("it is another node's"))?))?;
    while let Some(batch) = reader.read()? {
        send(Event::Batch(batch))?;
    }
    Ok(())
}

fn write(
    path: &Path,
    header: &Header,
    mut batches: mpsc::Receiver<Option<SavedBatch>>,
    is_final: bool,
) -> io::Result<()> {
    let mut writer = CacheWriter::create(path)?;
    writer.write(header)?;
    while let Some(batch) = batches.blocking_recv() {
        let Some(batch) = batch else { return writer.finish(is_final) };
        writer.write(&batch)?;
    }
    Ok(())
}

#[test]
fn the_cache_that_a_released_node_saved_loads_whole() {
    use crate::core::zones::tests::lines;

    let id = Id(0x6cb9a08bfbdcf95b491978e4df5b9581);
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/pinned/cache-1");
    let (sender, mut events) = mpsc::channel(QUEUE);
    read(&path, id, &sender).unwrap();

    let me = crate::core::ring::Peer { id, addr: ([127, 0, 0, 1], 1).into(), run: 1 };
    let now = Time::ZERO + Duration::from_secs(86_400);
    let mut node =
        Node::new(me, crate::core::node::Settings::default(), 1, now, 1_798_194_544_000_000);
    let downtime = Downtime { now, at_least: Duration::ZERO, is_certain: true, has_crashed: false };
    while let Ok(event) = events.try_recv() {
        if let Event::Batch(batch) = event {
            node.load_cache(now, batch, downtime);
        }
    }
    let describe = |object: &crate::core::store::Object| {
        let (key, answer) = (object.key(), object.answer());
        let records = lines(answer.sections(false, 0).answers).join(", ");
        let minutes = (object.expires() - now).as_secs() / 60;
        format!("{} {} {} for {minutes} min: {records}", key.name(), key.rtype(), answer.rcode())
    };
    let mut held = Vec::from_iter(node.store().iter().map(describe));
    held.sort();
    let expected = [
        ". DELEGATION NOERROR for 59 min: . 0 NS root., root. 0 A 127.0.0.2",
        "cdn.example. A NOERROR for 59 min: cdn.example. 0 A 192.0.2.80",
        "cdn.example. TXT NOERROR for 59 min: ",
        "example. DELEGATION NOERROR for 59 min: example. 0 NS ns.example., ns.example. 0 A 127.0.0.3",
        "gone.example. A NXDOMAIN for 59 min: ",
        "www.example. A NOERROR for 59 min: www.example. 0 CNAME cdn.example., cdn.example. 0 A 192.0.2.80",
    ];
    assert_eq!(held, expected);
}
