//! [`CachedFile`]: one file, which is in the store, has a local copy, or both.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use parking_lot::{Mutex, RwLock};
use ticklane_core::{Result, bail};
use ticklane_storage::{Access, RunBytes};

use super::FileCache;
use super::local::LocalFile;
use crate::files::StoredFile;

/// A file of up to this size is kept in memory, where it needs no descriptor.
const SMALL_BYTES_MAX: u64 = 32 << 10;
/// A file of up to this size is fetched whole, as that takes no longer than a part.
const WHOLE_BYTES_MAX: u64 = 1 << 20;

enum LocalCopy {
    Memory(Bytes),
    Disk(LocalFile),
}

pub(crate) struct CachedFile {
    pub(super) cache: Arc<FileCache>,
    /// It is unique in its cache.
    pub number: u64,
    size: u64,
    /// Set once the store has it.
    pub(super) stored: OnceLock<StoredFile>,
    copy: RwLock<Option<LocalCopy>>,
    /// Held while it is fetched whole, so that only one thread does.
    fetching: Mutex<()>,
    /// The cache's count of files at its last read, which orders evictions well enough.
    pub(super) last_used: AtomicU64,
    /// How many readers need its copy to stay.
    pub(super) pins: AtomicUsize,
    /// How many ranges have been fetched since it last had a copy.
    misses: AtomicU64,
}

impl CachedFile {
    pub(super) fn new(cache: Arc<FileCache>, number: u64, size: u64) -> Self {
        let (stored, copy, fetching, pins, misses) = Default::default();
        Self { cache, number, size, stored, copy, fetching, last_used: number.into(), pins, misses }
    }

    /// Its description, once the store has it.
    pub fn stored(&self) -> Option<&StoredFile> {
        self.stored.get()
    }

    /// Keeps a copy: on the disk if there is room, and else in memory.
    pub(super) fn keep(&self, bytes: Bytes) {
        let copy = if self.size <= SMALL_BYTES_MAX {
            LocalCopy::Memory(Bytes::copy_from_slice(&bytes))
        } else {
            self.cache.write_to_disk(&bytes).map_or(LocalCopy::Memory(bytes), LocalCopy::Disk)
        };
        self.last_used.store(self.cache.next_number(), Relaxed);
        self.set_copy(Some(copy));
    }

    pub(super) fn drop_copy(&self) {
        self.misses.store(0, Relaxed);
        self.set_copy(None);
    }

    fn set_copy(&self, new: Option<LocalCopy>) {
        let mut copy = self.copy.write();
        if let Some(total) = self.total_of(copy.as_ref()) {
            total.fetch_sub(self.size, Relaxed);
        }
        if let Some(total) = self.total_of(new.as_ref()) {
            total.fetch_add(self.size, Relaxed);
        }
        *copy = new;
    }

    /// The total of the cache that a copy counts towards.
    fn total_of(&self, copy: Option<&LocalCopy>) -> Option<&AtomicU64> {
        match copy? {
            LocalCopy::Disk(_) => Some(&self.cache.disk_bytes),
            LocalCopy::Memory(_) => (self.size > SMALL_BYTES_MAX).then_some(&self.cache.overflow_bytes),
        }
    }

    /// Whether its copy counts towards this total of the cache.
    pub(super) fn counts_towards(&self, total: &AtomicU64) -> bool {
        self.total_of(self.copy.read().as_ref()).is_some_and(|own| std::ptr::eq(own, total))
    }

    /// Reads from its copy, if it has one. A copy that cannot be read is dropped if the store has the file.
    pub fn read_copy(&self, range: Range<u64>) -> Result<Option<Bytes>> {
        self.last_used.store(self.cache.numbers.load(Relaxed), Relaxed);
        let error = match &*self.copy.read() {
            None => return Ok(None),
            Some(LocalCopy::Memory(bytes)) => return Ok(Some(bytes.slice(range.start as usize..range.end as usize))),
            Some(LocalCopy::Disk(file)) => match file.read(range) {
                Ok(bytes) => return Ok(Some(bytes)),
                Err(error) => error,
            },
        };
        let folder = self.cache.settings.folder.display();
        if self.stored().is_none() {
            // The workers start over from the last checkpoint.
            bail!(
                Unavailable,
                "a file in the cache folder {folder} cannot be read, and no checkpoint has it yet: {error}"
            );
        }
        tracing::warn!("a file in the cache folder {folder} cannot be read, and is fetched again: {error}");
        self.drop_copy();
        Ok(None)
    }

    /// Reads a range, and fetches the whole file if it has no copy.
    pub fn read_fetching_all(&self, range: Range<u64>) -> Result<Bytes> {
        if let Some(bytes) = self.read_copy(range.clone())? {
            return Ok(bytes);
        }
        let fetching = self.fetching.lock();
        if let Some(bytes) = self.read_copy(range.clone())? {
            return Ok(bytes);
        }
        let whole = self.cache.fetch(self, None)?;
        let wanted = Bytes::copy_from_slice(&whole[range.start as usize..range.end as usize]);
        self.keep(whole);
        drop(fetching);
        self.cache.trim();
        Ok(wanted)
    }

    #[cfg(test)]
    pub(super) fn damage_copy(&self) {
        let Some(LocalCopy::Disk(file)) = &*self.copy.read() else { panic!("it is not on the disk") };
        file.damage();
    }
}

impl RunBytes for CachedFile {
    fn name(&self) -> &str {
        self.stored().map_or("that is yet to be stored", |stored| &stored.name)
    }

    fn size(&self) -> u64 {
        self.size
    }

    fn read(&self, range: Range<u64>, access: Access) -> Result<Bytes> {
        // With no disk, whole files would push each other out of memory between two blocks.
        let is_worth_fetching = self.size <= WHOLE_BYTES_MAX || access == Access::Sequential;
        if self.size <= SMALL_BYTES_MAX || (is_worth_fetching && self.cache.has_disk()) {
            return self.read_fetching_all(range);
        }
        if let Some(bytes) = self.read_copy(range.clone())? {
            return Ok(bytes);
        }
        self.cache.record_miss(self, self.misses.fetch_add(1, Relaxed) + 1);
        self.cache.fetch(self, Some(range))
    }
}

impl Drop for CachedFile {
    fn drop(&mut self) {
        self.set_copy(None);
        self.cache.forget(self);
    }
}

/// Keeps a file's copy from being evicted, once it has one.
pub(crate) struct PinnedFile(pub Arc<CachedFile>);

impl PinnedFile {
    pub fn new(file: Arc<CachedFile>) -> Self {
        file.pins.fetch_add(1, Relaxed);
        Self(file)
    }
}

impl Drop for PinnedFile {
    fn drop(&mut self) {
        self.0.pins.fetch_sub(1, Relaxed);
    }
}
