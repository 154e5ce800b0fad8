//! Reads the records of one run in order, from some key on.

use std::sync::Arc;

use ticklane_core::Result;

use super::block::Block;
use super::bloom;
use super::record::Record;
use super::sorted::{RunFile, SortedRun};
use crate::cache::Cache;
use crate::file::Access;

/// One partition of a run, with its index page.
#[derive(Clone)]
pub(super) struct Partition<'a> {
    /// Its file, and those after it.
    files: &'a [Arc<RunFile>],
    number: usize,
    index: Block,
    /// It has the keys from this one on, up to the start of the next partition, if there is one.
    start: &'a [u8],
    end: Option<&'a [u8]>,
}

impl<'a> Partition<'a> {
    /// The partition that would have a key, unless the run ends before that.
    pub fn find(run: &'a SortedRun, key: &[u8], access: Access, cache: &Cache) -> Result<Option<Self>> {
        if run.ends_before(key) {
            return Ok(None);
        }
        let files = &run.files[run.files.partition_point(|file| *file.layout.start <= *key).saturating_sub(1)..];
        Self::open(files, child_with(files[0].footer(access)?, key), access, cache).map(Some)
    }

    fn open(files: &'a [Arc<RunFile>], number: usize, access: Access, cache: &Cache) -> Result<Self> {
        let footer = files[0].footer(access)?;
        let pointer = footer.get(number);
        let end = (number + 1 < footer.len()).then(|| footer.get(number + 1).key);
        let end = end.or_else(|| files.get(1).map(|next| &next.layout.start[..]));
        Ok(Self { files, number, index: files[0].index_page(pointer, access, cache)?, start: pointer.key, end })
    }

    fn next(&self, access: Access, cache: &Cache) -> Result<Option<Self>> {
        if self.number + 1 < self.files[0].footer(access)?.len() {
            return Self::open(self.files, self.number + 1, access, cache).map(Some);
        }
        (self.files.len() > 1).then(|| Self::open(&self.files[1..], 0, access, cache)).transpose()
    }

    #[inline]
    pub fn covers(&self, key: &[u8]) -> bool {
        self.end.is_none_or(|end| key < end) && self.start <= key
    }

    /// Whether it may have a record whose prefix has this hash.
    #[inline]
    pub fn may_contain(&self, prefix_hash: u64) -> bool {
        bloom::may_contain(self.index.filter(), prefix_hash)
    }

    fn block(&self, number: usize, access: Access) -> Result<Block> {
        self.files[0].block(self.index.get(number), access)
    }
}

pub(super) struct Cursor<'a> {
    cache: &'a Cache,
    access: Access,
    /// It is `None` at the end.
    partition: Option<Partition<'a>>,
    block_number: usize,
    block: Block,
    record: usize,
}

/// The last of the blocks that `index` lists which starts no later than `key`, or else the first.
#[inline]
fn child_with(index: &Block, key: &[u8]) -> usize {
    index.partition_point(|start| start <= key).saturating_sub(1)
}

impl<'a> Cursor<'a> {
    /// A cursor at the first record whose key is no lower than `key`.
    pub fn seek(run: &'a SortedRun, key: &[u8], access: Access, cache: &'a Cache) -> Result<Option<Self>> {
        let partition = Partition::find(run, key, access, cache)?;
        partition.map(|partition| Self::seek_in(partition, key, access, cache)).transpose()
    }

    /// The same, given the partition that would have the key.
    pub fn seek_in(partition: Partition<'a>, key: &[u8], access: Access, cache: &'a Cache) -> Result<Self> {
        let block_number = child_with(&partition.index, key);
        let block = partition.block(block_number, access)?;
        let record = block.partition_point(|other| other < key);
        let mut cursor = Self { cache, access, partition: Some(partition), block_number, block, record };
        if cursor.record == cursor.block.len() {
            cursor.next_block()?;
        }
        Ok(cursor)
    }

    #[inline]
    pub fn current(&self) -> Option<Record<'_>> {
        self.partition.as_ref().map(|_| self.block.get(self.record))
    }

    /// Moves past the current record.
    #[inline]
    pub fn advance(&mut self) -> Result<()> {
        self.record += 1;
        if self.record == self.block.len() { self.next_block() } else { Ok(()) }
    }

    fn next_block(&mut self) -> Result<()> {
        self.record = 0;
        self.block_number += 1;
        if let Some(ended) = self.partition.take_if(|partition| self.block_number == partition.index.len()) {
            (self.partition, self.block_number) = (ended.next(self.access, self.cache)?, 0);
        }
        if let Some(partition) = &self.partition {
            self.block = partition.block(self.block_number, self.access)?;
        }
        Ok(())
    }
}
