//! [`Cache`]: what the tables and the operators of one process share: their files, their limits, and the threads that merge.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};

use bytes::Bytes;
use parking_lot::Mutex;
use quick_cache::Weighter;
use ticklane_core::Result;

use crate::file::{FileStore, MemoryFiles};
use crate::priority::lower_thread_priority;

/// Two, so that a long merge does not hold up the short ones.
const BACKGROUND_THREADS_MAX: usize = 2;
/// The most state, as stored, that a start loads at once. The rest is loaded key by key.
const PRELOAD_BYTES_MAX: usize = 16 << 20;
/// The usual size of an index page, from which the cache estimates how many it will hold.
const PAGE_BYTES: usize = 4 << 10;

/// How much of its rows and state a process keeps in memory.
#[derive(Clone)]
pub struct CacheLimits {
    /// Past this, rows and state are evicted.
    pub bytes_max: usize,
    /// The same for the index pages of runs.
    pub page_bytes_max: usize,
    /// About the size of the largest file. One is held in memory while it is written or fetched.
    pub file_bytes_max: usize,
    /// Whether the process is near its budget, whatever the estimates of its state add up to. If it is, asking also has the
    /// allocator give back its free memory.
    pub is_memory_tight: Arc<dyn Fn() -> bool + Send + Sync>,
}

impl CacheLimits {
    /// Limits for state of `bytes_max`, in a process whose memory is not watched.
    pub fn of(bytes_max: usize) -> Self {
        Self { bytes_max, page_bytes_max: 1 << 20, file_bytes_max: 32 << 20, is_memory_tight: Arc::new(|| false) }
    }
}

/// A file's number in this process, and an offset in it.
type PageId = (u64, u64);

#[derive(Clone)]
struct PageWeighter;

impl Weighter<PageId, Bytes> for PageWeighter {
    fn weight(&self, _: &PageId, page: &Bytes) -> u64 {
        (page.len() + 128) as u64
    }
}

#[derive(Default)]
struct Jobs {
    waiting: VecDeque<Box<dyn FnOnce() + Send>>,
    threads: usize,
}

/// The files of one process, and the limits of what it keeps of them in memory.
pub struct Cache {
    pub(crate) files: Arc<dyn FileStore>,
    pub(crate) limits: CacheLimits,
    pages: quick_cache::sync::Cache<PageId, Bytes, PageWeighter>,
    preload_bytes_left: AtomicUsize,
    jobs: Mutex<Jobs>,
    is_closed: AtomicBool,
}

impl Cache {
    /// A cache over these files.
    pub fn new(files: Arc<dyn FileStore>, limits: CacheLimits) -> Arc<Self> {
        let page_bytes = limits.page_bytes_max;
        Arc::new(Self {
            files,
            pages: quick_cache::sync::Cache::with_weighter(page_bytes / PAGE_BYTES, page_bytes as u64, PageWeighter),
            // State takes several times more in memory than in its files.
            preload_bytes_left: PRELOAD_BYTES_MAX.min(limits.bytes_max / 16).into(),
            limits,
            jobs: Mutex::default(),
            is_closed: AtomicBool::new(false),
        })
    }

    /// A cache whose files are in memory too.
    pub fn in_memory(limits: CacheLimits) -> Arc<Self> {
        Self::new(Arc::new(MemoryFiles), limits)
    }

    /// How much rows and state may take just now, given what they do take.
    #[inline]
    pub fn bytes_max(&self, bytes: usize) -> usize {
        let tight_bytes_max = self.limits.bytes_max / 4;
        if bytes > tight_bytes_max / 4 && (self.limits.is_memory_tight)() {
            tight_bytes_max
        } else {
            self.limits.bytes_max
        }
    }

    /// Called between the steps of work that allocates and frees much, so that what it has freed does not add up.
    pub(crate) fn release_if_tight(&self) {
        (self.limits.is_memory_tight)();
    }

    /// The most that one shard or operator may hold, even in the middle of a tick.
    pub(crate) fn holder_bytes_max(&self) -> usize {
        self.limits.bytes_max / 2
    }

    /// The memory that the index pages of runs take.
    pub fn page_bytes(&self) -> usize {
        self.pages.weight() as usize
    }

    /// Ends the merges that are under way, and starts no more.
    pub fn close(&self) {
        self.is_closed.store(true, Relaxed);
        let waiting = std::mem::take(&mut self.jobs.lock().waiting);
        drop(waiting);
    }

    pub(crate) fn is_closed(&self) -> bool {
        self.is_closed.load(Relaxed)
    }

    /// Whether state whose files have this size may be loaded whole at the start.
    pub(crate) fn may_preload(&self, bytes: u64) -> bool {
        self.preload_bytes_left.fetch_update(Relaxed, Relaxed, |left| left.checked_sub(bytes as usize)).is_ok()
    }

    /// A page from the cache, or else from `read`.
    #[inline]
    pub(crate) fn page(&self, id: PageId, read: impl FnOnce() -> Result<Bytes>) -> Result<Bytes> {
        if let Some(page) = self.pages.get(&id) {
            return Ok(page);
        }
        // It is copied, as it may be a slice of a whole file.
        let page = Bytes::copy_from_slice(&read()?);
        self.pages.insert(id, page.clone());
        Ok(page)
    }

    /// Runs a job on another thread. The threads end when there is nothing to do.
    pub(crate) fn run_in_background(self: &Arc<Self>, job: impl FnOnce() + Send + 'static) {
        let mut jobs = self.jobs.lock();
        jobs.waiting.push_back(Box::new(job));
        if jobs.threads < BACKGROUND_THREADS_MAX {
            let cache = self.clone();
            let thread = std::thread::Builder::new().name("merge".to_owned());
            // Without a thread the job waits for a later one.
            jobs.threads += usize::from(thread.spawn(move || cache.run_jobs()).is_ok());
        }
    }

    fn run_jobs(&self) {
        lower_thread_priority();
        loop {
            let mut jobs = self.jobs.lock();
            let Some(job) = jobs.waiting.pop_front() else {
                jobs.threads -= 1;
                return;
            };
            drop(jobs);
            job();
        }
    }
}
