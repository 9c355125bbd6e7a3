//! Runs long computations where they do not delay queries.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::oneshot;

/// Makes the calling thread give way to the threads that answer queries.
pub fn give_way() {
    // On Linux this applies to the calling thread alone.
    #[cfg(target_os = "linux")]
    let _ = rustix::process::nice(10);
}

/// Runs `work` on a thread of its own, which gives way to the threads that answer queries. If no
/// thread can be started, it runs on the caller's.
pub async fn run<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    let (reply, result) = oneshot::channel();
    let job = Arc::new(Mutex::new(Some(move || _ = reply.send(work()))));
    let theirs = Arc::clone(&job);
    let thread = std::thread::Builder::new().name("background".into()).spawn(move || {
        give_way();
        theirs.lock().take().into_iter().for_each(|job| job());
        super::memory::give_back();
    });
    if thread.is_err() {
        job.lock().take().into_iter().for_each(|job| job());
    }
    result.await.expect("the work has run")
}
