//! The proxy's three queues, for DDL, writes and queries. Each is bounded, and served first come, first served.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use ticklane_core::{Result, bail, err};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, timeout_at};

use crate::settings::Settings;

/// What a write counts for at least, which bounds how many run at once.
const WRITE_BYTES_MIN: usize = 64 << 10;

pub(super) struct Scheduler {
    pub ddl: Arc<Queue>,
    /// Weighed in bytes.
    writes: Arc<Queue>,
    pub queries: Arc<Queue>,
}

impl Scheduler {
    pub fn new(settings: &Settings) -> Self {
        let queue = |name, capacity| {
            let (room, length_max) = (Arc::new(Semaphore::new(capacity)), settings.queue_length_max);
            Arc::new(Queue { name, capacity, room, length_max, length: AtomicUsize::new(0), done: AtomicU64::new(0) })
        };
        Self {
            ddl: queue("DDL", 1),
            writes: queue("writes", settings.write_bytes_max),
            queries: queue("queries", settings.read_concurrency),
        }
    }

    pub async fn admit_write(&self, bytes: usize, deadline: Instant) -> Result<Turn> {
        self.writes.admit(bytes.max(WRITE_BYTES_MIN), deadline).await
    }
}

impl fmt::Display for Scheduler {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let describe = |queue: &Arc<Queue>| {
            format!("{}: {} queued, {} done", queue.name, queue.length.load(Relaxed), queue.done.load(Relaxed))
        };
        f.write_str(&[&self.ddl, &self.writes, &self.queries].map(describe).join("; "))
    }
}

pub(super) struct Queue {
    name: &'static str,
    capacity: usize,
    room: Arc<Semaphore>,
    length_max: usize,
    /// Requests that wait or run.
    length: AtomicUsize,
    done: AtomicU64,
}

/// A request's place in its queue, and then its right to run.
pub(super) struct Turn {
    queue: Arc<Queue>,
    permit: Option<OwnedSemaphorePermit>,
}

impl Queue {
    pub async fn admit(self: &Arc<Self>, weight: usize, deadline: Instant) -> Result<Turn> {
        let mut turn = Turn { queue: self.clone(), permit: None };
        if self.length.fetch_add(1, Relaxed) >= self.length_max {
            bail!(Unavailable, "the queue for {} is full (setting queue.length_max); try again later", self.name);
        }
        let permit = timeout_at(deadline, self.room.clone().acquire_many_owned(weight.min(self.capacity) as u32)).await;
        turn.permit = Some(
            permit
                .ok()
                .and_then(Result::ok)
                .ok_or_else(|| err!(Unavailable, "the queue for {} did not move in time", self.name))?,
        );
        Ok(turn)
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        self.queue.length.fetch_sub(1, Relaxed);
        self.queue.done.fetch_add(self.permit.is_some().into(), Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::settings::Table;

    #[tokio::test(start_paused = true)]
    async fn a_full_queue_refuses_at_once_and_leaves_the_others_alone() {
        let scheduler = Scheduler::new(&Settings { queue_length_max: 2, ..Table::default().settings().unwrap() });
        let deadline = Instant::now() + Duration::from_secs(1);
        let running = scheduler.ddl.admit(1, deadline).await.unwrap();
        let (waited, refused) =
            tokio::join!(biased; scheduler.ddl.admit(1, deadline), scheduler.ddl.admit(1, deadline));
        assert!(waited.err().unwrap().to_string().contains("did not move"));
        assert!(refused.err().unwrap().to_string().contains("queue.length_max"));
        drop((running, scheduler.admit_write(usize::MAX, deadline).await.unwrap()));
        assert_eq!(scheduler.to_string(), "DDL: 0 queued, 1 done; writes: 0 queued, 1 done; queries: 0 queued, 0 done");
    }
}
