//! The embedded log: all channels in one run of files, so that a tick's sync covers the parts before it.
//!
//! One thread writes. Readers see only synced bytes. A write that finds the disk full waits for [`Space`].
//! Any other failure, and any failed sync, stops the log until it is opened again, because the kernel may
//! have dropped pages that it could not write.
//!
//! A trim takes effect in memory at once, and costs I/O only when it frees a whole file.

mod index;
mod segment;
mod space;
mod trimmed;

use std::collections::{BTreeMap, VecDeque};
use std::path::{Path, PathBuf};
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};

use async_trait::async_trait;
use bytes::Bytes;
use parking_lot::Mutex;
use ticklane_core::message::{Channel, Offset};
use ticklane_core::{Error, Result, bail, err};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};

use self::index::Index;
use self::segment::{Appender, Location};
use self::space::Space;
use self::trimmed::Trimmed;
use super::{Cursor, Log};
use crate::{Signal, blocking};

const FILE_BYTES_MAX: u64 = 64 << 20;
/// A trim closes a file that is longer than this, so that a later trim can free it.
const ROLL_BYTES: u64 = 1 << 20;
const QUEUE_BYTES_MAX: usize = 64 << 20;
const CACHE_BYTES_MAX: usize = 64 << 20;
const READ_AHEAD_BYTES: usize = 1 << 20;

enum Job {
    Append {
        channel: Channel,
        offset: Offset,
        message: Bytes,
        synced: Option<oneshot::Sender<()>>,
        _room: OwnedSemaphorePermit,
    },
    Roll(oneshot::Sender<()>),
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
    space: Arc<Space>,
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
        (index.files, index.last_file_bytes) = (files.into_iter().collect(), appender.length);
        let next_offsets = index.channels().map(|channel| (channel, index.end(channel))).collect();
        let (index, (jobs, queued)) = (Arc::new(Signal::new(index)), mpsc::channel());
        let space = appender.space.clone();
        space.set_patient(true);
        let writer = thread::Builder::new().name("log-writer".into()).spawn({
            let index = index.clone();
            move || write(appender, &queued, &index)
        });
        Ok(Self {
            folder: Arc::new(folder.to_owned()),
            message_bytes_max: message_bytes_max.min(QUEUE_BYTES_MAX),
            room: Arc::new(Semaphore::new(QUEUE_BYTES_MAX)),
            space,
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
        self.space.set_patient(false);
        self.writer.lock().take().map(JoinHandle::join);
        let mut trimmed = self.trimmed.lock();
        if let Some(Err(error)) = trimmed.take().map(|mut trimmed| free(&self.folder, &self.index, &mut trimmed)) {
            tracing::warn!("the log's last trim is not saved: {error}");
        }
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
fn free(folder: &Path, index: &Signal<Index>, saved: &mut Trimmed) -> Result<()> {
    let mut trimmed = saved.clone();
    let spent = {
        let index = index.lock();
        let starts = index.channels().map(|channel| (channel, index.start(channel)));
        trimmed.starts = starts.filter(|(_, start)| *start > 0).collect();
        index.spent_files()
    };
    spent.iter().for_each(|file| trimmed.add_gap(file.clone()));
    if trimmed != *saved {
        trimmed.save(folder)?;
        *saved = trimmed;
    }
    spent
        .iter()
        .try_for_each(|file| segment::remove(folder, file.start).map(|()| _ = index.lock().files.remove(&file.start)))
}

fn write(mut appender: Appender, queued: &mpsc::Receiver<Job>, index: &Signal<Index>) {
    let (mut unsynced, mut unsynced_bytes) = (Vec::new(), 0);
    while let Ok(first) = queued.recv() {
        // The queue is taken as it stands, so that a steady flow of parts cannot put off a tick's sync.
        let jobs: Vec<_> = [first].into_iter().chain(queued.try_iter()).collect();
        let (mut waiters, cache_room) = (Vec::new(), index.lock().cache_room());
        let written = jobs.into_iter().try_for_each(|job| match job {
            Job::Append { channel, offset, message, synced, _room } => {
                waiters.extend(synced);
                let location = appender.append(channel, offset, &message)?;
                unsynced_bytes += message.len();
                unsynced.push((channel, location, (unsynced_bytes <= cache_room).then_some(message)));
                Ok(())
            }
            Job::Roll(rolled) => {
                waiters.push(rolled);
                if appender.length > ROLL_BYTES { appender.roll() } else { Ok(()) }
            }
        });
        if let Err(error) = written.and_then(|()| if waiters.is_empty() { Ok(()) } else { appender.sync() }) {
            let error = err!(Io, "{error}; the log takes no more writes until Ticklane is started again");
            return index.update(|index| index.failure = Some(error));
        }
        if waiters.is_empty() {
            continue;
        }
        index.update(|index| {
            unsynced.drain(..).for_each(|(channel, location, message)| index.push(channel, location, message));
            index.files.insert(appender.start);
            index.last_file_bytes = appender.length;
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

    fn check_space(&self) -> Result<()> {
        self.space.check()
    }

    async fn append(&self, channel: Channel, message: Bytes) -> Result<Offset> {
        super::check_size(&message, self.message_bytes_max)?;
        self.space.check()?;
        let room = self.space.unless_short(self.room.clone().acquire_many_owned(message.len() as u32)).await?;
        let room = room.map_err(|_| self.failure())?;
        let (synced, sync) = (channel == Channel::Ticks).then(oneshot::channel).unzip();
        let offset = self.queue.lock().as_mut().and_then(|queue| {
            let next = queue.next_offsets.entry(channel).or_default();
            let offset = std::mem::replace(next, *next + 1);
            queue.jobs.send(Job::Append { channel, offset, message, synced, _room: room }).ok().map(|()| offset)
        });
        let offset = offset.ok_or_else(|| self.failure())?;
        if let Some(sync) = sync
            && self.space.unless_short(sync).await?.is_err()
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

    async fn start(&self, channel: Channel) -> Result<Offset> {
        Ok(self.index.lock().start(channel))
    }

    async fn trim(&self, channel: Channel, before: Offset) -> Result<()> {
        self.index.lock().trim(channel, before);
        if self.index.lock().last_file_bytes > ROLL_BYTES {
            let (rolled, roll) = oneshot::channel();
            _ = self.queue.lock().as_ref().map(move |queue| queue.jobs.send(Job::Roll(rolled)));
            self.space.unless_short(roll).await?.map_err(|_| self.failure())?;
        }
        if self.index.lock().spent_files().is_empty() {
            return Ok(());
        }
        let (folder, index, trimmed) = (self.folder.clone(), self.index.clone(), self.trimmed.clone());
        blocking(move || match trimmed.lock().as_mut() {
            Some(trimmed) => free(&folder, &index, trimmed),
            None => bail!(Unavailable, "the log is closed"),
        })
        .await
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

impl EmbeddedCursor {
    fn check_start(&self) -> Result<()> {
        let (start, next, channel) = (self.index.lock().start(self.channel), self.next, self.channel);
        if next < start {
            bail!(
                Damaged,
                "offsets {next} to {} of {channel} have been trimmed from {}",
                start - 1,
                self.folder.display()
            );
        }
        Ok(())
    }
}

#[async_trait]
impl Cursor for EmbeddedCursor {
    async fn next(&mut self) -> Result<(Offset, Bytes)> {
        loop {
            if let Some(message) = self.ahead.pop_front() {
                self.next += 1;
                return Ok((self.next - 1, message));
            }
            self.check_start()?;
            let on_disk = self.index.until(|index| {
                if self.next < index.start(self.channel) {
                    return Some(Vec::new());
                }
                let first = index.locations(self.channel, self.next).next()?;
                if let Some(message) = index.take_cached(first) {
                    self.ahead.push_back(message);
                    return Some(Vec::new());
                }
                let mut bytes = 0;
                let fits = |location: &Location| {
                    let fits = bytes < READ_AHEAD_BYTES && !index.is_cached(*location);
                    bytes += 256 + location.length as usize;
                    fits
                };
                Some(index.locations(self.channel, self.next).take_while(fits).collect())
            });
            let (locations, folder) = (on_disk.await, self.folder.clone());
            if !locations.is_empty() {
                let messages = blocking(move || segment::read(&folder, &locations)).await;
                // A trim may have deleted the file meanwhile.
                self.check_start()?;
                self.ahead.extend(messages?);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use ticklane_core::ErrorKind;

    use super::*;

    fn files(folder: &Path) -> Vec<PathBuf> {
        let files = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
        let mut files: Vec<_> = files.filter(|path| path.extension().is_some()).collect();
        files.sort();
        files
    }

    /// A log of 20 ticks in several files, and the paths of those files.
    async fn filled(folder: &Path) -> Vec<PathBuf> {
        let log = EmbeddedLog::with_file_size(folder, 7, 1 << 20, 500).unwrap();
        for number in 0..20 {
            log.append(Channel::Ticks, vec![number; 100].into()).await.unwrap();
        }
        let files = files(folder);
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
    async fn trimmed_files_go_and_any_other_missing_file_is_damage() {
        let folder = tempfile::tempdir().unwrap();
        let open = || EmbeddedLog::with_file_size(folder.path(), 7, 1 << 20, 500);
        let log = open().unwrap();
        log.append(Channel::Data(0), "quiet".into()).await.unwrap();
        for number in 0..30 {
            log.append(Channel::Ticks, vec![number; 100].into()).await.unwrap();
        }
        let before = files(folder.path());
        let second = fs::read(&before[1]).unwrap();
        log.trim(Channel::Ticks, 22).await.unwrap();
        let kept = files(folder.path());
        assert_eq!(kept, [&before[..1], &before[4..]].concat(), "the quiet channel keeps only its own file");
        drop(log);

        for path in kept.iter().chain([&folder.path().join("trimmed")]) {
            let whole = fs::read(path).unwrap();
            fs::remove_file(path).unwrap();
            assert_eq!(open().err().unwrap().kind(), ErrorKind::Damaged, "without {path:?}");
            fs::write(path, &whole[..whole.len() - 1]).unwrap();
            assert_eq!(open().err().unwrap().kind(), ErrorKind::Damaged, "with {path:?} cut short");
            fs::write(path, whole).unwrap();
        }

        // As after a crash between saving the trim and deleting its files.
        fs::write(&before[1], second).unwrap();
        let log = open().unwrap();
        assert_eq!(files(folder.path()), kept);
        assert_eq!(log.read(Channel::Data(0), 0).unwrap().next().await, Ok((0, "quiet".into())));
        assert_eq!(log.read(Channel::Ticks, 22).unwrap().next().await, Ok((22, vec![22; 100].into())));
    }

    #[tokio::test]
    async fn a_log_that_is_all_trimmed_takes_no_space_and_its_offsets_go_on() {
        let folder = tempfile::tempdir().unwrap();
        for round in 0..3 {
            let log = EmbeddedLog::open(folder.path(), 7, 2 << 20).unwrap();
            assert_eq!(log.append(Channel::Data(0), vec![0; 2 << 20].into()).await, Ok(round));
            assert_eq!(log.append(Channel::Ticks, "tick".into()).await, Ok(round));
            log.trim(Channel::Data(0), round + 1).await.unwrap();
            log.trim(Channel::Ticks, round + 1).await.unwrap();
            assert_eq!(Vec::from_iter(files(folder.path()).iter().map(|path| path.metadata().unwrap().len())), [16]);
            // As in a crash, nothing more is saved.
            log.trimmed.lock().take();
        }
    }

    #[tokio::test]
    async fn the_cache_keeps_to_its_bound_and_the_rest_is_read_from_disk() {
        let folder = tempfile::tempdir().unwrap();
        let log = EmbeddedLog::open(folder.path(), 7, 1 << 20).unwrap().with_cache(250);
        for number in 0..5 {
            log.append(Channel::Ticks, vec![number; 100].into()).await.unwrap();
        }
        assert_eq!(log.index.lock().cache_room(), 50);
        log.trim(Channel::Ticks, 1).await.unwrap();
        assert_eq!(log.index.lock().cache_room(), 150);
        let mut cursor = log.read(Channel::Ticks, 1).unwrap();
        for number in 1..5 {
            assert_eq!(cursor.next().await, Ok((number.into(), vec![number; 100].into())));
        }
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
