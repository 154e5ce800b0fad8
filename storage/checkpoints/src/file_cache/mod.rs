//! The files of one generation in one process: those in the store, and those that no checkpoint has stored yet.
//!
//! A new file goes to the local disk, or stays in memory if the disk takes none. Once the store has a file, its copy
//! can be evicted, and is fetched again when it is needed. So losing the local disk loses nothing that a checkpoint has.

mod file;
mod local;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::path::PathBuf;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use bytes::Bytes;
pub(crate) use file::{CachedFile, PinnedFile};
use parking_lot::Mutex;
use ticklane_connectors::objects::ObjectStore;
use ticklane_connectors::retry::Retry;
use ticklane_connectors::{Signal, blocking};
use ticklane_core::{Error, ErrorKind, Result, bail, err};
use ticklane_storage::RunBytes;
use tokio::runtime::Handle;

use self::local::LocalFile;
use crate::files::StoredFile;

/// How long a read waits for a store that is away. Then it fails, and a generation that needs the file starts over.
const FETCH_TIME_MAX: Duration = Duration::from_secs(60);
/// How often a thread that waits for the store looks whether the generation has ended.
const POLL_INTERVAL: Duration = Duration::from_millis(50);
/// Fetching a range costs about as much as fetching this many more bytes.
const MISS_BYTES: u64 = 256 << 10;

/// Where local copies go, and how much room they get.
#[derive(Clone, Debug)]
pub struct FileCacheSettings {
    /// Its file system holds the copies. They have no names in it.
    pub folder: PathBuf,
    /// The most that copies of stored files take. `None` is half of the room that the file system has for them.
    pub disk_bytes_max: Option<u64>,
}

/// What a [`FileCache`] holds, and what it has fetched.
#[derive(Clone, Debug, Default)]
pub struct FileCacheUsage {
    /// The size of the copies on the local disk.
    pub disk_bytes: u64,
    /// The size of the files that are in memory because the disk did not take them.
    pub overflow_bytes: u64,
    /// Why the disk did not take the last file.
    pub disk_error: Option<Error>,
    /// How many reads have gone to the store.
    pub fetches: u64,
    /// The file that a thread has been waiting for longest, and for how long.
    pub waiting_for: Option<(String, Duration)>,
}

#[derive(Default)]
struct Registry {
    by_number: BTreeMap<u64, Weak<CachedFile>>,
    by_name: BTreeMap<String, Weak<CachedFile>>,
}

/// The files of one generation in one process.
pub struct FileCache {
    store: Arc<dyn ObjectStore>,
    runtime: Handle,
    settings: FileCacheSettings,
    /// Dropping a file takes this lock, so no handle may be upgraded under it.
    registry: Mutex<Registry>,
    numbers: AtomicU64,
    disk_bytes: AtomicU64,
    overflow_bytes: AtomicU64,
    disk_error: Mutex<Option<Error>>,
    fetches: AtomicU64,
    /// The fetches under way, oldest first.
    waits: Mutex<BTreeMap<u64, (String, Instant)>>,
    /// The files to fetch whole in the background.
    missed: Signal<VecDeque<Weak<CachedFile>>>,
    is_closed: AtomicBool,
}

impl FileCache {
    /// An empty cache over a store. It fetches on the current runtime.
    pub fn new(store: Arc<dyn ObjectStore>, settings: FileCacheSettings) -> Arc<Self> {
        let (registry, numbers, disk_bytes, overflow_bytes, disk_error, fetches, waits, missed, is_closed) =
            Default::default();
        let runtime = Handle::current();
        Arc::new(Self {
            store,
            runtime,
            settings,
            registry,
            numbers,
            disk_bytes,
            overflow_bytes,
            disk_error,
            fetches,
            waits,
            missed,
            is_closed,
        })
    }

    /// What it holds now.
    pub fn usage(&self) -> FileCacheUsage {
        FileCacheUsage {
            disk_bytes: self.disk_bytes.load(Relaxed),
            overflow_bytes: self.overflow_bytes(),
            disk_error: self.disk_error.lock().clone(),
            fetches: self.fetches.load(Relaxed),
            waiting_for: self.waits.lock().values().next().map(|(name, since)| (name.clone(), since.elapsed())),
        }
    }

    /// The size of the files that are in memory because the disk did not take them.
    pub fn overflow_bytes(&self) -> u64 {
        self.overflow_bytes.load(Relaxed)
    }

    /// Fails the reads that wait for the store, and all later ones that would.
    pub fn close(&self) {
        self.is_closed.store(true, Relaxed);
    }

    /// Fetches, one after the other, the files of which ranges keep being read from the store. It never returns.
    pub async fn fetch_missed_files(&self) -> std::convert::Infallible {
        loop {
            let Some(file) = self.missed.until(VecDeque::pop_front).await.upgrade() else { continue };
            // Whoever reads the file meets the same error.
            _ = blocking(move || file.read_fetching_all(0..1)).await;
        }
    }

    fn next_number(&self) -> u64 {
        self.numbers.fetch_add(1, Relaxed) + 1
    }

    fn register(self: &Arc<Self>, size: u64) -> Arc<CachedFile> {
        let file = Arc::new(CachedFile::new(self.clone(), self.next_number(), size));
        self.registry.lock().by_number.insert(file.number, Arc::downgrade(&file));
        file
    }

    fn forget(&self, file: &CachedFile) {
        let mut registry = self.registry.lock();
        registry.by_number.remove(&file.number);
        if let Some(StoredFile { name, .. }) = file.stored()
            && registry.by_name.get(name).is_some_and(|known| std::ptr::eq(known.as_ptr(), file))
        {
            registry.by_name.remove(name);
        }
    }

    /// A new file, which the store does not have yet. It blocks while it writes to the disk.
    pub(crate) fn create(self: &Arc<Self>, bytes: Bytes) -> Arc<CachedFile> {
        let file = self.register(bytes.len() as u64);
        file.keep(bytes);
        self.trim();
        file
    }

    /// A file that the store has. Nothing is fetched yet.
    pub(crate) fn open(self: &Arc<Self>, stored: &StoredFile) -> Arc<CachedFile> {
        self.find(&stored.name).unwrap_or_else(|| {
            let file = self.register(stored.bytes);
            self.mark_stored(&file, stored.clone());
            file
        })
    }

    /// The file with a name, if anything in this process still uses it.
    pub(crate) fn find(&self, name: &str) -> Option<Arc<CachedFile>> {
        let known = self.registry.lock().by_name.get(name).cloned();
        known?.upgrade()
    }

    /// The names of all stored files that something in this process still uses.
    pub(crate) fn names_in_use(&self) -> Vec<String> {
        self.registry.lock().by_name.keys().cloned().collect()
    }

    fn mark_stored(&self, file: &Arc<CachedFile>, stored: StoredFile) {
        self.registry.lock().by_name.insert(stored.name.clone(), Arc::downgrade(file));
        file.stored.get_or_init(|| stored);
    }

    /// Stores a file under `name`, unless the store has it already.
    pub(crate) async fn upload(self: &Arc<Self>, file: &Arc<CachedFile>, name: String) -> Result<StoredFile> {
        if let Some(stored) = file.stored() {
            return Ok(stored.clone());
        }
        let Some(bytes) = Self::read_whole_copy(file).await? else { bail!(Internal, "a new file has no contents") };
        let stored = StoredFile::put(self.store.as_ref(), name, bytes).await?;
        self.mark_stored(file, stored.clone());
        let cache = self.clone();
        blocking(move || {
            cache.trim();
            Ok(stored)
        })
        .await
    }

    /// Writes a file that the store has lost or damaged again, and returns whether there was a copy to do that from.
    pub(crate) async fn upload_again(&self, name: &str) -> Result<bool> {
        let Some(file) = self.find(name) else { return Ok(false) };
        let Some(bytes) = Self::read_whole_copy(&file).await? else { return Ok(false) };
        self.store.put(name, bytes).await.map(|()| true)
    }

    async fn read_whole_copy(file: &Arc<CachedFile>) -> Result<Option<Bytes>> {
        let file = file.clone();
        // Its kind tells the checkpoint that trying again will not help.
        blocking(move || file.read_copy(0..file.size())).await.map_err(|error| err!(NotFound, "{error}"))
    }

    fn has_disk(&self) -> bool {
        self.disk_error.lock().is_none()
    }

    fn write_to_disk(&self, bytes: &[u8]) -> Option<LocalFile> {
        let folder = &self.settings.folder;
        let written = LocalFile::create(folder, bytes);
        let error = written
            .as_ref()
            .err()
            .map(|error| err!(Full, "cannot write to the cache folder {}: {error}", folder.display()));
        if let (Some(error), None) = (&error, std::mem::replace(&mut *self.disk_error.lock(), error.clone())) {
            tracing::warn!("{error}; files stay in memory until a checkpoint has stored them");
        }
        written.ok()
    }

    fn disk_bytes_max(&self) -> u64 {
        let room = || self.disk_bytes.load(Relaxed) + fs2::available_space(&self.settings.folder).unwrap_or(0);
        self.settings.disk_bytes_max.unwrap_or_else(|| room() / 2)
    }

    /// Evicts the copies of stored files that have gone unread longest, until the rest are within the limits.
    fn trim(&self) {
        /// A merge reads about this many files at once, which must not push each other out.
        const DISK_FILES_MIN: usize = 16;
        for (total, files_min) in [(&self.disk_bytes, DISK_FILES_MIN), (&self.overflow_bytes, 0)] {
            if total.load(Relaxed) == 0 {
                continue;
            }
            let bytes_max = if files_min == 0 { 0 } else { self.disk_bytes_max() };
            if total.load(Relaxed) <= bytes_max {
                continue;
            }
            let known: Vec<_> = self.registry.lock().by_number.values().cloned().collect();
            let mut files: Vec<_> = known.iter().filter_map(Weak::upgrade).collect();
            files.retain(|file| file.counts_towards(total) && file.stored().is_some() && file.pins.load(Relaxed) == 0);
            files.sort_by_cached_key(|file| file.last_used.load(Relaxed));
            files.truncate(files.len().saturating_sub(files_min));
            for file in files.iter().take_while(|_| total.load(Relaxed) > bytes_max) {
                file.drop_copy();
            }
        }
    }

    /// Has a file fetched whole: at its first miss if there is room, and else once its misses have cost as much as that.
    fn record_miss(&self, file: &CachedFile, misses: u64) {
        let has_room = || self.disk_bytes.load(Relaxed) + file.size() <= self.disk_bytes_max();
        if self.has_disk() && (misses == file.size().div_ceil(MISS_BYTES) || (misses == 1 && has_room())) {
            let known = self.registry.lock().by_number.get(&file.number).cloned();
            self.missed.update(|missed| missed.extend(known));
        }
    }

    /// Fetches a range of a stored file, or all of it. It blocks, and waits a bounded time for a store that is away.
    fn fetch(&self, file: &CachedFile, range: Option<Range<u64>>) -> Result<Bytes> {
        let Some(stored) = file.stored().cloned() else { bail!(Internal, "a file is neither local nor stored") };
        let wait = self.fetches.fetch_add(1, Relaxed);
        self.waits.lock().insert(wait, (stored.name.clone(), Instant::now()));
        let (sender, receiver) = mpsc::channel();
        let store = self.store.clone();
        let task = self.runtime.spawn(async move {
            let attempt = || fetch_once(store.as_ref(), &stored, range.clone());
            _ = sender.send(Retry::UPLOAD.call(tokio::time::Instant::now() + FETCH_TIME_MAX, attempt).await);
        });
        let fetched = loop {
            match receiver.recv_timeout(POLL_INTERVAL) {
                Ok(fetched) => break fetched,
                Err(RecvTimeoutError::Timeout) if !self.is_closed.load(Relaxed) => {}
                Err(_) => break Err(err!(Unavailable, "the workers have stopped")),
            }
        };
        task.abort();
        self.waits.lock().remove(&wait);
        fetched
    }
}

/// Every error but that of a damaged file is worth another attempt.
async fn fetch_once(store: &dyn ObjectStore, stored: &StoredFile, range: Option<Range<u64>>) -> Result<Bytes> {
    if let Some(range) = range.clone()
        && let Ok(bytes) = store.get_range(&stored.name, range.clone()).await
        && bytes.len() as u64 == range.end - range.start
    {
        return Ok(bytes);
    }
    // Only the whole file tells a store that is away from a file that is missing or cut short.
    match (stored.get(store).await, range) {
        (Ok(whole), Some(range)) => Ok(whole.slice(range.start as usize..range.end as usize)),
        (Err(error), _) if error.kind() != ErrorKind::Damaged => Err(err!(Unavailable, "{error}")),
        (whole_or_damaged, _) => whole_or_damaged,
    }
}
