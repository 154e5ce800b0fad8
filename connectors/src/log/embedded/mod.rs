//! The embedded log: all channels in one run of files, so that a tick's sync covers the parts before it.
//!
//! One thread writes. Readers see only synced bytes. A write that finds the disk full waits for space.
//! Any other failure, and any failed sync, stops the log until it is opened again, because the kernel may
//! have dropped pages that it could not write.
//!
//! A trim takes effect in memory at once, and costs I/O only when it frees a whole file.

mod cursor;
mod disk_full;
mod index;
mod segment;
mod trimmed;
mod writer;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};

use async_trait::async_trait;
use bytes::Bytes;
use parking_lot::Mutex;
use ticklane_core::message::{Channel, Offset};
use ticklane_core::{Error, Result, bail, err};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};

use self::cursor::EmbeddedCursor;
use self::disk_full::DiskFullWait;
use self::index::Index;
use self::segment::Appender;
use self::trimmed::Trimmed;
use self::writer::{Job, ROLL_BYTES};
use super::{Cursor, Log};
use crate::{Signal, blocking};

const FILE_BYTES_MAX: u64 = 64 << 20;
const QUEUE_BYTES_MAX: usize = 64 << 20;
const CACHE_BYTES_MAX: usize = 64 << 20;

/// The writer's queue. Offsets are assigned under its lock, so each channel's jobs are in their order.
struct Queue {
    next_offsets: BTreeMap<Channel, Offset>,
    jobs: mpsc::Sender<Job>,
}

/// Channels in a folder.
pub struct EmbeddedLog {
    folder: Arc<PathBuf>,
    message_bytes_max: usize,
    /// A permit for each byte that the queue may hold.
    queue_room: Arc<Semaphore>,
    disk_full: Arc<DiskFullWait>,
    index: Arc<Signal<Index>>,
    /// As last saved, until the log is closed. It is locked while files are being freed.
    trimmed: Arc<Mutex<Option<Trimmed>>>,
    queue: Mutex<Option<Queue>>,
    writer: Mutex<Option<JoinHandle<()>>>,
}

impl EmbeddedLog {
    /// Opens or creates the log of a cluster, checking all of it. The caller must keep others out of the folder.
    pub fn open(folder: &Path, cluster: u64, message_bytes_max: usize) -> Result<Self> {
        Self::with_file_size(folder, cluster, message_bytes_max, FILE_BYTES_MAX)
    }

    fn with_file_size(folder: &Path, cluster: u64, message_bytes_max: usize, file_bytes_max: u64) -> Result<Self> {
        let trimmed = Trimmed::load(folder)?;
        let mut index = Index::new(&trimmed.starts, CACHE_BYTES_MAX);
        let (appender, files) =
            Appender::open(folder, cluster, file_bytes_max, &trimmed, |channel, offset, location| {
                if offset == index.end(channel) {
                    index.push(channel, location, None);
                } else if offset >= index.start(channel) {
                    bail!(Damaged, "offset {} of {channel} is missing from {}", index.end(channel), folder.display());
                }
                Ok(())
            })?;
        index.files = files.into_iter().collect();
        index.last_file_bytes = appender.length;
        let next_offsets = index.channels().map(|channel| (channel, index.end(channel))).collect();
        let index = Arc::new(Signal::new(index));
        let (jobs, queued) = mpsc::channel();
        let disk_full = appender.disk_full.clone();
        disk_full.set_waiting_allowed(true);
        let writer = thread::Builder::new().name("log-writer".into()).spawn({
            let index = index.clone();
            move || writer::run(appender, &queued, &index)
        });
        Ok(Self {
            folder: Arc::new(folder.to_owned()),
            message_bytes_max: message_bytes_max.min(QUEUE_BYTES_MAX),
            queue_room: Arc::new(Semaphore::new(QUEUE_BYTES_MAX)),
            disk_full,
            index,
            trimmed: Arc::new(Mutex::new(Some(trimmed))),
            queue: Mutex::new(Some(Queue { next_offsets, jobs })),
            writer: Mutex::new(Some(writer.map_err(|error| err!(Io, "cannot start the log's thread: {error}"))?)),
        })
    }

    /// Bounds the new messages that are kept in memory for their first reader. The default is 64 MiB.
    #[must_use]
    pub fn with_cache(self, bytes: usize) -> Self {
        self.index.lock().cache_bytes_max = bytes;
        self
    }

    /// Refuses further appends, and waits for those under way. After this the folder may be opened again.
    pub fn close(&self) {
        self.queue.lock().take();
        self.disk_full.set_waiting_allowed(false);
        if let Some(writer) = self.writer.lock().take() {
            _ = writer.join();
        }
        let mut saved = self.trimmed.lock();
        if let Some(mut trimmed) = saved.take()
            && let Err(error) = delete_obsolete_files(&self.folder, &self.index, &mut trimmed)
        {
            tracing::warn!("the log's last trim is not saved: {error}");
        }
    }

    /// Gives a message its offset, and queues it for the writer. `None` means that the writer has stopped.
    fn enqueue(
        &self,
        channel: Channel,
        message: Bytes,
        synced: Option<oneshot::Sender<()>>,
        permit: OwnedSemaphorePermit,
    ) -> Option<Offset> {
        let mut queue = self.queue.lock();
        let queue = queue.as_mut()?;
        let next = queue.next_offsets.entry(channel).or_default();
        let offset = *next;
        *next += 1;
        queue.jobs.send(Job::Append { channel, offset, message, synced, _permit: permit }).ok()?;
        Some(offset)
    }

    fn failure(&self) -> Error {
        self.index.lock().failure.clone().unwrap_or_else(|| err!(Unavailable, "the log is closed"))
    }
}

impl Drop for EmbeddedLog {
    fn drop(&mut self) {
        self.close();
    }
}

/// Saves where the channels start, and only then deletes the files that hold nothing from there on.
fn delete_obsolete_files(folder: &Path, index: &Signal<Index>, saved: &mut Trimmed) -> Result<()> {
    let mut trimmed = saved.clone();
    let obsolete = {
        let index = index.lock();
        let starts = index.channels().map(|channel| (channel, index.start(channel)));
        trimmed.starts = starts.filter(|(_, start)| *start > 0).collect();
        index.obsolete_files()
    };
    for file in &obsolete {
        trimmed.add_gap(file.clone());
    }
    if trimmed != *saved {
        trimmed.save(folder)?;
        *saved = trimmed;
    }
    for file in obsolete {
        segment::remove(folder, file.start)?;
        index.lock().files.remove(&file.start);
    }
    Ok(())
}

#[async_trait]
impl Log for EmbeddedLog {
    fn message_bytes_max(&self) -> usize {
        self.message_bytes_max
    }

    fn check_space(&self) -> Result<()> {
        self.disk_full.check()
    }

    async fn append(&self, channel: Channel, message: Bytes) -> Result<Offset> {
        super::check_size(&message, self.message_bytes_max)?;
        self.disk_full.check()?;
        let permit =
            self.disk_full.unless_full(self.queue_room.clone().acquire_many_owned(message.len() as u32)).await?;
        let permit = permit.map_err(|_| self.failure())?;
        let (synced, sync) = (channel == Channel::Ticks).then(oneshot::channel).unzip();
        let offset = self.enqueue(channel, message, synced, permit).ok_or_else(|| self.failure())?;
        if let Some(sync) = sync
            && self.disk_full.unless_full(sync).await?.is_err()
        {
            // The writer may drop a waiter a moment before it records why.
            return Err(self.index.until(|index| index.failure.clone()).await);
        }
        Ok(offset)
    }

    fn read(&self, channel: Channel, from: Offset) -> Result<Box<dyn Cursor>> {
        Ok(Box::new(EmbeddedCursor::new(self.folder.clone(), self.index.clone(), channel, from)))
    }

    async fn end(&self, channel: Channel) -> Result<Offset> {
        Ok(self.index.lock().end(channel))
    }

    async fn start(&self, channel: Channel) -> Result<Offset> {
        Ok(self.index.lock().start(channel))
    }

    async fn trim(&self, channel: Channel, before: Offset) -> Result<()> {
        self.index.lock().trim(channel, before);
        if self.index.lock().last_file_bytes > ROLL_BYTES {
            let (rolled, roll) = oneshot::channel();
            let sent = self.queue.lock().as_ref().map(|queue| queue.jobs.send(Job::Roll(rolled)));
            if !matches!(sent, Some(Ok(()))) {
                return Err(self.failure());
            }
            self.disk_full.unless_full(roll).await?.map_err(|_| self.failure())?;
        }
        if self.index.lock().obsolete_files().is_empty() {
            return Ok(());
        }
        let folder = self.folder.clone();
        let index = self.index.clone();
        let trimmed = self.trimmed.clone();
        blocking(move || match trimmed.lock().as_mut() {
            Some(trimmed) => delete_obsolete_files(&folder, &index, trimmed),
            None => bail!(Unavailable, "the log is closed"),
        })
        .await
    }
}

#[cfg(test)]
mod tests;
