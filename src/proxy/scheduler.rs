//! Admission control: the proxy's queues for DDL, writes and queries. Each is bounded and first in, first out.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use futures::stream::{self, BoxStream, StreamExt};
use ticklane_core::{Result, bail};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, timeout_at};

use crate::settings::Settings;

pub(super) struct Scheduler {
    pub ddl: Arc<Queue>,
    /// Its weights are bytes.
    pub writes: Arc<Queue>,
    /// Where a large `UPDATE` waits before it is a write. Its weights are the MiB that it sets.
    pub updates: Arc<Queue>,
    pub queries: Arc<Queue>,
}

impl Scheduler {
    pub fn new(settings: &Settings) -> Self {
        let length_max = settings.queue_length_max;
        Self {
            ddl: Queue::new("DDL", 1, length_max),
            writes: Queue::new("writes", settings.write_bytes_max, length_max),
            updates: Queue::new("large updates", settings.update_bytes_max >> 20, length_max),
            queries: Queue::new("queries", settings.read_concurrency, length_max),
        }
    }
}

impl fmt::Display for Scheduler {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}; {}; {}", self.ddl, self.writes, self.queries)
    }
}

pub(super) struct Queue {
    name: &'static str,
    /// The total weight of the requests that may run at once.
    capacity: usize,
    semaphore: Arc<Semaphore>,
    length_max: usize,
    /// How many requests wait or run.
    length: AtomicUsize,
    done: AtomicU64,
    /// Each answer that is still being made holds a clone.
    answers: Arc<()>,
}

impl Queue {
    fn new(name: &'static str, capacity: usize, length_max: usize) -> Arc<Self> {
        let semaphore = Arc::new(Semaphore::new(capacity));
        let (length, done, answers) = Default::default();
        Arc::new(Self { name, capacity, semaphore, length_max, length, done, answers })
    }

    /// Waits until a request of this weight may run. One that is heavier than the capacity runs alone.
    pub async fn admit(self: &Arc<Self>, weight: usize, deadline: Instant) -> Result<Permit> {
        // Made first, so that its `Drop` shortens the queue however this call ends.
        let mut permit = Permit { queue: self.clone(), acquired: None };
        if self.length.fetch_add(1, Relaxed) >= self.length_max {
            bail!(Unavailable, "the queue for {} is full (setting queue.length_max); try again later", self.name);
        }
        let acquire = self.semaphore.clone().acquire_many_owned(weight.min(self.capacity) as u32);
        let Ok(Ok(acquired)) = timeout_at(deadline, acquire).await else {
            bail!(Unavailable, "the queue for {} did not move in time", self.name)
        };
        permit.acquired = Some(acquired);
        Ok(permit)
    }

    /// Makes the rest of a request's answer. Only while it makes an item does the request count as running, so a client that
    /// does not read holds up nobody.
    pub fn resume<T: Send + 'static>(&self, items: BoxStream<'static, T>) -> BoxStream<'static, T> {
        let next = |(mut items, semaphore, answer): (BoxStream<'static, T>, Arc<Semaphore>, Arc<()>)| async move {
            let running = semaphore.acquire().await;
            let item = items.next().await?;
            drop(running);
            Some((item, (items, semaphore, answer)))
        };
        stream::unfold((items, self.semaphore.clone(), self.answers.clone()), next).fuse().boxed()
    }
}

impl fmt::Display for Queue {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {} queued, {} done", self.name, self.length.load(Relaxed), self.done.load(Relaxed))?;
        match Arc::strong_count(&self.answers) - 1 {
            0 => Ok(()),
            open => write!(f, ", {open} still answering"),
        }
    }
}

/// A request's place in its queue, and then its right to run.
pub(super) struct Permit {
    queue: Arc<Queue>,
    acquired: Option<OwnedSemaphorePermit>,
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.queue.length.fetch_sub(1, Relaxed);
        if self.acquired.is_some() {
            self.queue.done.fetch_add(1, Relaxed);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::settings::SettingsBuilder;

    #[tokio::test(start_paused = true)]
    async fn a_full_queue_rejects_at_once_and_leaves_the_others_alone() {
        let scheduler =
            Scheduler::new(&Settings { queue_length_max: 2, ..SettingsBuilder::default().settings().unwrap() });
        let deadline = Instant::now() + Duration::from_secs(1);
        let running = scheduler.ddl.admit(1, deadline).await.unwrap();
        let (timed_out, rejected) =
            tokio::join!(biased; scheduler.ddl.admit(1, deadline), scheduler.ddl.admit(1, deadline));
        assert!(timed_out.err().unwrap().to_string().contains("did not move"));
        assert!(rejected.err().unwrap().to_string().contains("queue.length_max"));
        drop(scheduler.writes.admit(usize::MAX, deadline).await.unwrap());
        drop(running);
        assert_eq!(scheduler.to_string(), "DDL: 0 queued, 1 done; writes: 0 queued, 1 done; queries: 0 queued, 0 done");
    }
}
