//! Runs futures that do much CPU work between their awaits, off the async threads and on a bounded number of others.
//!
//! Each poll waits its turn for one of those threads. A future that waits has no thread, so any number can wait for a
//! slow broker or registry while the others go on.

use std::io;
use std::num::NonZero;
use std::sync::{Arc, LazyLock};
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;

use ticklane_core::{Error, Result, err};
use tokio::runtime::{Builder, Handle, Runtime};
use tokio::sync::Notify;
use tokio::task::JoinError;
use tokio_util::task::TaskTracker;

/// Even with few cores, a short poll should not have to wait for the long ones of one busy source and its sink.
const THREADS_MIN: usize = 12;
/// Less work than this does not pay for waking another thread.
const SHARE_BYTES_MIN: usize = 128 << 10;
/// Nested values are decoded recursively, so this is the stack of the server's other threads.
const STACK_BYTES: usize = 32 << 20;

/// Only its blocking threads are used, which start when they are needed and end when they are idle.
static THREADS: LazyLock<io::Result<Runtime>> = LazyLock::new(|| {
    let mut builder = Builder::new_current_thread();
    builder.max_blocking_threads(threads_max()).thread_name("compute").thread_stack_size(STACK_BYTES).build()
});
static RUNNING: LazyLock<TaskTracker> = LazyLock::new(TaskTracker::new);

fn threads_max() -> usize {
    cores().max(THREADS_MIN)
}

pub(crate) fn cores() -> usize {
    static CORES: LazyLock<usize> = LazyLock::new(|| std::thread::available_parallelism().map_or(1, NonZero::get));
    *CORES
}

/// Among how many threads the decoding or encoding of so many bytes is worth sharing.
pub(crate) fn threads_for(bytes: usize, threads_max: usize) -> usize {
    (bytes / SHARE_BYTES_MIN).clamp(1, threads_max.max(1))
}

/// Runs `work` to its end, even if the caller stops waiting. It must not block its thread on I/O.
pub async fn compute<T: Send + 'static>(work: impl Future<Output = Result<T>> + Send + 'static) -> Result<T> {
    RUNNING.spawn(poll_on_threads(work)).await.map_err(task_error)?
}

/// The same for work that takes too little CPU time to be worth another thread.
pub(crate) async fn compute_in_place<T: Send + 'static>(
    work: impl Future<Output = Result<T>> + Send + 'static,
) -> Result<T> {
    RUNNING.spawn(work).await.map_err(task_error)?
}

fn task_error(error: JoinError) -> Error {
    err!(Internal, "a background task failed: {error}")
}

/// Waits at most `time_max` for all that [`compute`] has started, such as a transaction, before the runtime ends it.
pub async fn finish_computing(time_max: Duration) {
    RUNNING.close();
    _ = tokio::time::timeout(time_max, RUNNING.wait()).await;
}

#[derive(Default)]
struct Wakeup(Notify);

impl Wake for Wakeup {
    fn wake(self: Arc<Self>) {
        self.0.notify_one();
    }
}

async fn poll_on_threads<T: Send + 'static>(work: impl Future<Output = Result<T>> + Send + 'static) -> Result<T> {
    let threads = THREADS.as_ref().map_err(|error| err!(Unavailable, "cannot set up threads: {error}"))?;
    let mut work = Box::pin(work);
    let wakeup = Arc::new(Wakeup::default());
    loop {
        let waker = Waker::from(wakeup.clone());
        let runtime = Handle::current();
        let polling = threads.spawn_blocking(move || {
            // Sockets, timers and tasks belong to the caller's runtime.
            let _entered = runtime.enter();
            let poll = work.as_mut().poll(&mut Context::from_waker(&waker));
            (work, poll)
        });
        let (polled, poll) = polling.await.map_err(task_error)?;
        if let Poll::Ready(outcome) = poll {
            return outcome;
        }
        work = polled;
        wakeup.0.notified().await;
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use futures::future::try_join_all;
    use tokio::sync::Barrier;

    use super::*;

    #[tokio::test]
    async fn any_number_of_futures_wait_at_once_on_few_threads() {
        let count = 4 * threads_max();
        let barrier = Arc::new(Barrier::new(count));
        let futures = (0..count).map(|_| {
            let barrier = barrier.clone();
            compute(async move {
                barrier.wait().await;
                compute(async {
                    std::thread::sleep(Duration::from_millis(20));
                    Ok(std::thread::current().id())
                })
                .await
            })
        });
        let threads = tokio::time::timeout(Duration::from_secs(120), try_join_all(futures)).await.unwrap().unwrap();
        assert!(HashSet::<_>::from_iter(threads).len() <= threads_max());
    }
}
