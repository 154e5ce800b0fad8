//! The embedded log: all channels in one run of files, so that a tick's sync covers the parts before it.
//!
//! One thread writes. Readers see only synced bytes. A failed write or sync stops the log until it is
//! opened again, because the kernel may have dropped pages that it could not write.

use std::collections::{BTreeMap, VecDeque};
use std::path::{Path, PathBuf};
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};

use async_trait::async_trait;
use bytes::Bytes;
use parking_lot::Mutex;
use ticklane_dataflows::message::{Channel, Offset};
use ticklane_dataflows::{Error, Result, bail, err};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};

use super::segment::{self, Appender, Location};
use super::{Cursor, Log};
use crate::{Signal, blocking};

const FILE_BYTES_MAX: u64 = 64 << 20;
const QUEUE_BYTES_MAX: usize = 64 << 20;
const CACHE_BYTES_MAX: usize = 64 << 20;
const READ_AHEAD_BYTES: usize = 1 << 20;

struct Job {
    channel: Channel,
    offset: Offset,
    message: Bytes,
    synced: Option<oneshot::Sender<()>>,
    _room: OwnedSemaphorePermit,
}

/// What is durable.
#[derive(Default)]
struct Index {
    channels: BTreeMap<Channel, Vec<Location>>,
    /// New messages by position, until their first reader takes them.
    cache: BTreeMap<u64, Bytes>,
    cache_bytes: usize,
    failure: Option<Error>,
}

impl Index {
    fn end(&self, channel: Channel) -> Offset {
        self.channels.get(&channel).map_or(0, |locations| locations.len() as Offset)
    }

    fn take_cached(&mut self, location: Location) -> Option<Bytes> {
        self.cache.remove(&location.position()).inspect(|message| self.cache_bytes -= message.len())
    }
}

struct Queue {
    next_offsets: BTreeMap<Channel, Offset>,
    jobs: mpsc::Sender<Job>,
}

/// Channels in a folder.
pub struct EmbeddedLog {
    folder: Arc<PathBuf>,
    message_bytes_max: usize,
    room: Arc<Semaphore>,
    index: Arc<Signal<Index>>,
    queue: Mutex<Option<Queue>>,
    writer: Mutex<Option<JoinHandle<()>>>,
}

impl EmbeddedLog {
    /// Opens or creates the log of a cluster, checking all of it. The caller must keep others out of the folder.
    pub fn open(folder: &Path, cluster: u64, message_bytes_max: usize) -> Result<Self> {
        Self::with_file_size(folder, cluster, message_bytes_max, FILE_BYTES_MAX)
    }

    fn with_file_size(folder: &Path, cluster: u64, message_bytes_max: usize, file_bytes_max: u64) -> Result<Self> {
        let mut index = Index::default();
        let appender = Appender::open(folder, cluster, file_bytes_max, |channel, offset, location| {
            if offset != index.end(channel) {
                bail!(Damaged, "offset {} of {channel} is missing from {}", index.end(channel), folder.display());
            }
            index.channels.entry(channel).or_default().push(location);
            Ok(())
        })?;
        let next_offsets = index.channels.keys().map(|&channel| (channel, index.end(channel))).collect();
        let (index, (jobs, queued)) = (Arc::new(Signal::new(index)), mpsc::channel());
        let writer = thread::Builder::new().name("log-writer".into()).spawn({
            let index = index.clone();
            move || write(appender, &queued, &index)
        });
        Ok(Self {
            folder: Arc::new(folder.to_owned()),
            message_bytes_max: message_bytes_max.min(QUEUE_BYTES_MAX),
            room: Arc::new(Semaphore::new(QUEUE_BYTES_MAX)),
            index,
            queue: Mutex::new(Some(Queue { next_offsets, jobs })),
            writer: Mutex::new(Some(writer.map_err(|error| err!(Io, "cannot start the log's thread: {error}"))?)),
        })
    }

    /// Refuses further appends, and waits for those under way. After this the folder may be opened again.
    pub fn close(&self) {
        self.queue.lock().take();
        self.writer.lock().take().map(JoinHandle::join);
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

fn write(mut appender: Appender, queued: &mpsc::Receiver<Job>, index: &Signal<Index>) {
    let (mut unsynced, mut unsynced_bytes) = (Vec::new(), 0);
    while let Ok(first) = queued.recv() {
        // The queue is taken as it stands, so that a steady flow of parts cannot put off a tick's sync.
        let jobs: Vec<_> = [first].into_iter().chain(queued.try_iter()).collect();
        let mut waiters = Vec::new();
        let written = jobs.into_iter().try_for_each(|job| {
            waiters.extend(job.synced);
            let location = appender.append(job.channel, job.offset, &job.message)?;
            unsynced_bytes += job.message.len();
            unsynced.push((job.channel, location, (unsynced_bytes <= CACHE_BYTES_MAX).then_some(job.message)));
            Ok(())
        });
        if let Err(error) = written.and_then(|()| if waiters.is_empty() { Ok(()) } else { appender.sync() }) {
            let error = err!(Io, "{error}; the log takes no more writes until Ticklane is started again");
            return index.update(|index| index.failure = Some(error));
        }
        if waiters.is_empty() {
            continue;
        }
        index.update(|index| {
            for (channel, location, message) in unsynced.drain(..) {
                index.channels.entry(channel).or_default().push(location);
                index.cache_bytes += message.as_ref().map_or(0, Bytes::len);
                index.cache.extend(message.map(|message| (location.position(), message)));
            }
            while index.cache_bytes > CACHE_BYTES_MAX {
                index.cache_bytes -= index.cache.pop_last().map_or(0, |(_, message)| message.len());
            }
        });
        unsynced_bytes = 0;
        waiters.into_iter().for_each(|waiter| _ = waiter.send(()));
    }
}

#[async_trait]
impl Log for EmbeddedLog {
    fn message_bytes_max(&self) -> usize {
        self.message_bytes_max
    }

    async fn append(&self, channel: Channel, message: Bytes) -> Result<Offset> {
        if message.len() > self.message_bytes_max {
            bail!(
                Invalid,
                "a message of {} bytes is over the log's limit of {}",
                message.len(),
                self.message_bytes_max
            );
        }
        let room = self.room.clone().acquire_many_owned(message.len() as u32).await.map_err(|_| self.failure())?;
        let (synced, sync) = (channel == Channel::Ticks).then(oneshot::channel).unzip();
        let offset = self.queue.lock().as_mut().and_then(|queue| {
            let next = queue.next_offsets.entry(channel).or_default();
            let offset = std::mem::replace(next, *next + 1);
            queue.jobs.send(Job { channel, offset, message, synced, _room: room }).ok().map(|()| offset)
        });
        let offset = offset.ok_or_else(|| self.failure())?;
        if let Some(sync) = sync
            && sync.await.is_err()
        {
            // The writer lets go of its waiters a moment before it says why.
            return Err(self.index.until(|index| index.failure.clone()).await);
        }
        Ok(offset)
    }

    fn read(&self, channel: Channel, from: Offset) -> Result<Box<dyn Cursor>> {
        Ok(Box::new(EmbeddedCursor {
            folder: self.folder.clone(),
            index: self.index.clone(),
            channel,
            next: from,
            ahead: VecDeque::new(),
        }))
    }

    async fn end(&self, channel: Channel) -> Result<Offset> {
        Ok(self.index.lock().end(channel))
    }
}

struct EmbeddedCursor {
    folder: Arc<PathBuf>,
    index: Arc<Signal<Index>>,
    channel: Channel,
    next: Offset,
    /// The messages from `next` on that have been read already.
    ahead: VecDeque<Bytes>,
}

#[async_trait]
impl Cursor for EmbeddedCursor {
    async fn next(&mut self) -> Result<(Offset, Bytes)> {
        loop {
            if let Some(message) = self.ahead.pop_front() {
                self.next += 1;
                return Ok((self.next - 1, message));
            }
            let on_disk = self.index.until(|index| {
                let first = *index.channels.get(&self.channel)?.get(self.next as usize)?;
                if let Some(message) = index.take_cached(first) {
                    self.ahead.push_back(message);
                    return Some(Vec::new());
                }
                let mut bytes = 0;
                let fits = |location: &&Location| {
                    let fits = bytes < READ_AHEAD_BYTES && !index.cache.contains_key(&location.position());
                    bytes += 256 + location.length as usize;
                    fits
                };
                Some(index.channels[&self.channel][self.next as usize..].iter().take_while(fits).copied().collect())
            });
            let (locations, folder) = (on_disk.await, self.folder.clone());
            if !locations.is_empty() {
                self.ahead.extend(blocking(move || segment::read(&folder, &locations)).await?);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    /// A log of 20 ticks in several files, and the paths of those files.
    async fn filled(folder: &Path) -> Vec<PathBuf> {
        let log = EmbeddedLog::with_file_size(folder, 7, 1 << 20, 500).unwrap();
        for number in 0..20 {
            log.append(Channel::Ticks, vec![number; 100].into()).await.unwrap();
        }
        let files = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
        let mut files: Vec<_> = files.filter(|path| path.extension().is_some()).collect();
        files.sort();
        assert!(files.len() > 2);
        files
    }

    #[tokio::test]
    async fn a_torn_tail_is_cut_and_the_log_goes_on() {
        let folder = tempfile::tempdir().unwrap();
        let last = filled(folder.path()).await.pop().unwrap();
        let whole = fs::read(&last).unwrap();
        for torn in [1, 17, 18, 60] {
            fs::write(&last, [&whole[..], &whole[16..][..torn]].concat()).unwrap();
            assert_eq!(EmbeddedLog::open(folder.path(), 7, 1 << 20).unwrap().end(Channel::Ticks).await, Ok(20));
        }
        EmbeddedLog::open(folder.path(), 7, 1 << 20).unwrap().append(Channel::Ticks, "new".into()).await.unwrap();
        let mut cursor = EmbeddedLog::open(folder.path(), 7, 1 << 20).unwrap().read(Channel::Ticks, 19).unwrap();
        assert_eq!(cursor.next().await, Ok((19, vec![19; 100].into())));
        assert_eq!(cursor.next().await, Ok((20, "new".into())));
    }

    #[tokio::test]
    async fn damage_to_synced_bytes_is_fatal_and_changes_nothing() {
        let folder = tempfile::tempdir().unwrap();
        for path in filled(folder.path()).await {
            let whole = fs::read(&path).unwrap();
            let mut flipped = whole.clone();
            *flipped.last_mut().unwrap() ^= 1;
            for damaged in [Some(flipped), Some(whole[..whole.len() - 1].to_vec()), None] {
                damaged.as_ref().map_or_else(|| fs::remove_file(&path), |bytes| fs::write(&path, bytes)).unwrap();
                let error = EmbeddedLog::open(folder.path(), 7, 1 << 20).err().unwrap();
                assert!(error.to_string().contains("the log is damaged or cut short"), "{error}");
                assert_eq!(fs::read(&path).ok(), damaged);
            }
            fs::write(&path, whole).unwrap();
        }
        assert!(EmbeddedLog::open(folder.path(), 8, 1 << 20).err().unwrap().to_string().contains("belongs to cluster"));
    }

    #[tokio::test]
    async fn parts_are_unseen_until_a_tick_syncs_them_and_a_failed_write_stops_the_log() {
        let folder = tempfile::tempdir().unwrap();
        let log = EmbeddedLog::with_file_size(&folder.path().join("log"), 7, 1 << 20, 50).unwrap();
        log.append(Channel::Data(0), "part".into()).await.unwrap();
        assert_eq!(log.end(Channel::Data(0)).await, Ok(0));
        log.append(Channel::Ticks, "tick".into()).await.unwrap();
        assert_eq!(log.end(Channel::Data(0)).await, Ok(1));

        // The next record needs a new file, which cannot be made while the folder is away.
        fs::rename(folder.path().join("log"), folder.path().join("away")).unwrap();
        assert!(log.append(Channel::Ticks, "tick".into()).await.is_err());
        fs::rename(folder.path().join("away"), folder.path().join("log")).unwrap();
        assert!(log.append(Channel::Ticks, "tick".into()).await.unwrap_err().to_string().contains("no more writes"));
    }
}
