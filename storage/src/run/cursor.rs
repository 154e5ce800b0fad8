//! Reads the records of one run in order, from some key on.

use std::sync::Arc;

use ticklane_core::Result;

use super::block::Block;
use super::bloom;
use super::record::Record;
use super::sorted::{RunFile, SortedRun};
use crate::cache::Cache;
use crate::file::Access;

pub(super) struct Cursor<'a> {
    cache: &'a Cache,
    access: Access,
    /// The current file, and those after it. It is empty at the end.
    files: &'a [Arc<RunFile>],
    partition: usize,
    index: Block,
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
    ///
    /// If `key` is a prefix and comes with its hash, the result is `None` when the run surely has no such record.
    #[inline]
    pub fn seek(
        run: &'a SortedRun,
        key: &[u8],
        prefix_hash: Option<u64>,
        access: Access,
        cache: &'a Cache,
    ) -> Result<Option<Self>> {
        if run.ends_before(key) {
            return Ok(None);
        }
        let files = &run.files[run.files.partition_point(|file| *file.layout.start <= *key).saturating_sub(1)..];
        let footer = files[0].footer(access)?;
        let partition = child_with(footer, key);
        let index = files[0].index_page(footer.get(partition), access, cache)?;
        if prefix_hash.is_some_and(|hash| !bloom::may_contain(index.filter(), hash)) {
            return Ok(None);
        }
        let block_number = child_with(&index, key);
        let block = files[0].block(index.get(block_number), access)?;
        let record = block.partition_point(|other| other < key);
        let mut cursor = Self { cache, access, files, partition, index, block_number, block, record };
        if cursor.record == cursor.block.len() {
            cursor.next_block()?;
        }
        Ok(Some(cursor))
    }

    #[inline]
    pub fn current(&self) -> Option<Record<'_>> {
        (!self.files.is_empty()).then(|| self.block.get(self.record))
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
        if self.block_number == self.index.len() {
            self.block_number = 0;
            self.partition += 1;
            if self.partition == self.files[0].footer(self.access)?.len() {
                self.partition = 0;
                self.files = &self.files[1..];
            }
            let Some(file) = self.files.first() else { return Ok(()) };
            self.index = file.index_page(file.footer(self.access)?.get(self.partition), self.access, self.cache)?;
        }
        self.block = self.files[0].block(self.index.get(self.block_number), self.access)?;
        Ok(())
    }
}
