//! Runs futures that do much CPU work between their awaits, off the async threads and on a bounded number of others.
//!
//! Each poll takes a permit and a blocking thread. A future that waits has neither, so any number can wait for a slow
//! broker or registry while the others go on. Permits are given in the order of asking.

use std::num::NonZero;
use std::sync::{Arc, LazyLock};
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;

use ticklane_core::{Result, err};
use tokio::sync::{Notify, Semaphore};
use tokio_util::task::TaskTracker;

use crate::blocking::blocking;

/// Even with few cores, a short poll should not have to wait for the long ones of one busy source and its sink.
const THREADS_MIN: usize = 12;

static PERMITS: LazyLock<Semaphore> = LazyLock::new(|| Semaphore::new(threads_max()));
static RUNNING: LazyLock<TaskTracker> = LazyLock::new(TaskTracker::new);

fn threads_max() -> usize {
    std::thread::available_parallelism().map_or(1, NonZero::get).max(THREADS_MIN)
}

/// Runs `work` to its end, even if the caller stops waiting. It must not block its thread on I/O.
pub async fn compute<T: Send + 'static>(work: impl Future<Output = Result<T>> + Send + 'static) -> Result<T> {
    // In a task of its own, a nested call never holds a permit that its caller needs in order to poll it.
    let task = RUNNING.spawn(poll_on_blocking_threads(work));
    task.await.map_err(|error| err!(Internal, "a background task failed: {error}"))?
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

async fn poll_on_blocking_threads<T: Send + 'static>(
    work: impl Future<Output = Result<T>> + Send + 'static,
) -> Result<T> {
    let mut work = Box::pin(work);
    let wakeup = Arc::new(Wakeup::default());
    loop {
        let waker = Waker::from(wakeup.clone());
        let permit = PERMITS.acquire().await;
        let (polled, poll) = blocking(move || {
            let poll = work.as_mut().poll(&mut Context::from_waker(&waker));
            Ok((work, poll))
        })
        .await?;
        drop(permit);
        if let Poll::Ready(outcome) = poll {
            return outcome;
        }
        work = polled;
        wakeup.0.notified().await;
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::AtomicUsize;
    use std::sync::atomic::Ordering::SeqCst;

    use futures::future::try_join_all;
    use tokio::sync::Barrier;

    use super::*;

    #[tokio::test]
    async fn any_number_of_futures_wait_at_once_and_few_run_at_once() {
        let count = 4 * threads_max();
        let barrier = Arc::new(Barrier::new(count));
        let running = Arc::new(AtomicUsize::new(0));
        let futures = (0..count).map(|_| {
            let (barrier, running) = (barrier.clone(), running.clone());
            compute(async move {
                barrier.wait().await;
                compute(async move {
                    let others = running.fetch_add(1, SeqCst);
                    std::thread::sleep(Duration::from_millis(20));
                    running.fetch_sub(1, SeqCst);
                    Ok(others)
                })
                .await
            })
        });
        let others = tokio::time::timeout(Duration::from_secs(120), try_join_all(futures)).await.unwrap().unwrap();
        assert!(others.iter().all(|&others| others < threads_max()), "{others:?}");
    }
}
