//! A run that has been written, and how the blocks of its files are read and verified.

use std::ops::{Range, RangeInclusive};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use ticklane_core::{Error, Result, err};

use super::block::Block;
use super::record::{Record, read_number};
use crate::cache::Cache;
use crate::file::{Access, RunBytes};

/// How much of its last key a run's summary keeps.
pub(super) const LAST_KEY_BYTES_MAX: usize = 32;

/// What a manifest says of a run, beside its files.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct RunSummary {
    /// The start of its last key.
    pub last_key: Vec<u8>,
    /// How many records it has.
    pub records: u64,
    /// How many of those take away something that an older run has.
    pub removals: u64,
}

/// The files of a run, in key order.
#[derive(Clone, Default)]
pub struct SortedRun {
    /// After a rescale, these are only the files that have some of the owner's key groups.
    pub files: Vec<Arc<RunFile>>,
    /// It describes the whole run.
    pub summary: RunSummary,
}

impl SortedRun {
    pub(super) fn size_in_bytes(&self) -> u64 {
        self.files.iter().map(|file| file.bytes.size()).sum()
    }

    /// Whether all its keys are lower than this one.
    #[inline]
    pub(super) fn ends_before(&self, key: &[u8]) -> bool {
        self.files.is_empty() || key[..key.len().min(LAST_KEY_BYTES_MAX)] > *self.summary.last_key
    }
}

/// What a manifest says of one file of a run, so that a look-up opens no other.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct RunFileLayout {
    /// It is no higher than the file's first key, and higher than all keys of the file before.
    pub start: Vec<u8>,
    /// The lowest and the highest key group of its records.
    pub groups: RangeInclusive<u16>,
    /// The size of the block with which it ends.
    pub footer_bytes: u64,
}

/// One file of a run. Nothing is read until it is needed.
pub struct RunFile {
    /// Its contents.
    pub bytes: Arc<dyn RunBytes>,
    /// Its place in the run.
    pub layout: RunFileLayout,
    /// Tells its pages from others in the cache.
    number: u64,
    footer: OnceLock<Block>,
}

impl RunFile {
    /// Opens a file, and reads nothing.
    pub fn new(bytes: Arc<dyn RunBytes>, layout: RunFileLayout) -> Arc<Self> {
        static NEXT_NUMBER: AtomicU64 = AtomicU64::new(0);
        Arc::new(Self { bytes, layout, number: NEXT_NUMBER.fetch_add(1, Relaxed), footer: OnceLock::new() })
    }

    #[cold]
    fn damaged(&self) -> Error {
        err!(Damaged, "the checkpoint's file {} is damaged; restore it from a backup", self.bytes.name())
    }

    fn read_verified(&self, range: Range<u64>, access: Access) -> Result<Bytes> {
        if range.is_empty() || range.end > self.bytes.size() {
            return Err(self.damaged());
        }
        let bytes = self.bytes.read(range, access)?;
        if Block::has_right_checksum(&bytes) { Ok(bytes) } else { Err(self.damaged()) }
    }

    fn parse(&self, bytes: Bytes) -> Result<Block> {
        Block::parse(bytes).ok_or_else(|| self.damaged())
    }

    #[inline]
    pub(super) fn footer(&self, access: Access) -> Result<&Block> {
        if let Some(footer) = self.footer.get() {
            return Ok(footer);
        }
        let size = self.bytes.size();
        let bytes = self.read_verified(size.saturating_sub(self.layout.footer_bytes)..size, access)?;
        // It is copied, as it may be a slice of the whole file.
        let footer = self.parse(Bytes::copy_from_slice(&bytes))?;
        Ok(self.footer.get_or_init(|| footer))
    }

    /// The block that a record of the footer or of an index page points to.
    pub(super) fn block(&self, pointer: Record<'_>, access: Access) -> Result<Block> {
        self.parse(self.read_verified(range_of(pointer), access)?)
    }

    /// The same for an index page, which is cached unless the file is read in sequence.
    #[inline]
    pub(super) fn index_page(&self, pointer: Record<'_>, access: Access, cache: &Cache) -> Result<Block> {
        if access == Access::Sequential {
            return self.block(pointer, access);
        }
        let range = range_of(pointer);
        self.parse(cache.page((self.number, range.start), || self.read_verified(range, access))?)
    }
}

/// A pointer's value is an offset and a size.
#[inline]
fn range_of(pointer: Record<'_>) -> Range<u64> {
    let mut value = pointer.value.unwrap_or_default();
    let [offset, size] = [(); 2].map(|()| read_number(&mut value).unwrap_or(0));
    offset..offset.saturating_add(size)
}
