//! Keeps signature checks cheap: sets that have been verified are remembered, and checks that could
//! take long run on threads of their own.

use std::sync::Arc;

use parking_lot::Mutex;
use ring::digest::{Context, SHA256};
use tokio::sync::Semaphore;
use tokio::task::spawn_blocking;

use super::verify::Set;
use crate::dns::{Record, Type};
use crate::util::recent::Recent;

const MAX_REMEMBERED: usize = 16_384;
/// Heavy checks get a thread for each core, and at least this many.
const MIN_THREADS: usize = 4;
/// Records within these limits take at most about a millisecond to check.
const LIGHT_RECORDS: usize = 24;
const LIGHT_SIGNATURES: usize = 4;
const LIGHT_BYTES: usize = 400;
const LIGHT_ITERATIONS: u16 = 10;
const P384: u8 = 14;

pub(super) type Fingerprint = [u8; 32];

/// A collision-resistant hash of `set` and `context`. It leaves out the TTLs, as signatures do.
pub(super) fn fingerprint(context: &[u8], set: &Set) -> Fingerprint {
    let mut hash = Context::new(&SHA256);
    hash.update(context);
    for record in &set.0 {
        hash.update(record.name.wire());
        hash.update(&record.rtype.0.to_be_bytes());
        hash.update(&(record.data.len() as u32).to_be_bytes());
        hash.update(&record.data);
    }
    hash.finish().as_ref().try_into().expect("SHA-256 gives 32 bytes")
}

/// The place of the valid signature in each set that has been verified. A parent sends the same few
/// NSEC3 records with all its unsigned delegations, and the same SOA with all its denials.
pub(super) struct Verified(Mutex<Recent<Fingerprint, usize>>);

impl Default for Verified {
    fn default() -> Self {
        Self(Mutex::new(Recent::new(MAX_REMEMBERED)))
    }
}

impl Verified {
    pub fn get(&self, set: &Fingerprint) -> Option<usize> {
        self.0.lock().get(set).copied()
    }

    pub fn insert(&self, set: Fingerprint, signature: usize) {
        self.0.lock().insert(set, signature);
    }
}

/// Whether checking `records` is quick, unless the zone's keys are costly.
pub(super) fn is_light<'a>(records: impl IntoIterator<Item = &'a Record>) -> bool {
    let mut signatures = 0;
    records.into_iter().enumerate().all(|(place, record)| {
        let is_quick = match (record.rtype, &*record.data) {
            (Type::RRSIG, [_, _, algorithm, ..]) => {
                signatures += 1;
                *algorithm != P384
            }
            (Type::NSEC3, [_, _, high, low, ..]) => {
                u16::from_be_bytes([*high, *low]) <= LIGHT_ITERATIONS
            }
            _ => true,
        };
        is_quick
            && place < LIGHT_RECORDS
            && signatures <= LIGHT_SIGNATURES
            && record.data.len() <= LIGHT_BYTES
    })
}

/// The threads for heavy checks. A zone that is expensive to verify competes with other fetches for
/// the CPU, but none waits in line behind it.
pub(super) struct HeavyWork(Arc<Semaphore>);

impl HeavyWork {
    pub fn new() -> Self {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        Self(Arc::new(Semaphore::new(cores.max(MIN_THREADS))))
    }

    /// `None` if the work panicked.
    pub async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Option<T> {
        let turn = Arc::clone(&self.0).acquire_owned().await;
        spawn_blocking(move || (work(), turn).0).await.ok()
    }
}
