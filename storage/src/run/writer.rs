//! Writes sorted records as the files of a run. It holds one file in memory at a time.

use std::ops::RangeInclusive;

use super::block::BlockBuilder;
use super::bloom;
use super::record::{Record, RunKind, prefix_of, read_count, write_number};
use super::sorted::{LAST_KEY_BYTES_MAX, RunFile, RunFileLayout, SortedRun};
use crate::cache::Cache;

/// A look-up reads and verifies a whole block, so blocks are small.
const BLOCK_BYTES: usize = 4000;
/// It makes an index page about as large as a block.
const PARTITION_BYTES: usize = 32 * BLOCK_BYTES;

/// A block that is being filled, and the key under which the level above will list it.
#[derive(Default)]
struct OpenBlock {
    builder: BlockBuilder,
    start: Vec<u8>,
}

impl OpenBlock {
    /// Appends the block to `file`, and lists it in `parent`.
    fn finish(&mut self, filter: &[u8], file: &mut Vec<u8>, parent: &mut Self) {
        let offset = file.len();
        self.builder.finish(filter, file);
        let mut place = Vec::new();
        write_number(offset as u64, &mut place);
        write_number((file.len() - offset) as u64, &mut place);
        if parent.builder.is_empty() {
            parent.start.clone_from(&self.start);
        }
        parent.builder.push(Record { key: &self.start, value: Some(&place), clears: false });
    }
}

pub(super) struct RunWriter<'a> {
    cache: &'a Cache,
    kind: RunKind,
    run: SortedRun,
    file: Vec<u8>,
    groups: Option<RangeInclusive<u16>>,
    partition_offset: usize,
    data: OpenBlock,
    index: OpenBlock,
    footer: OpenBlock,
    /// Those of the partition's prefixes.
    hashes: Vec<u64>,
    last_key: Vec<u8>,
}

impl<'a> RunWriter<'a> {
    pub fn new(cache: &'a Cache, kind: RunKind) -> Self {
        let (run, file, data, index, footer, hashes, last_key) = Default::default();
        Self { cache, kind, run, file, groups: None, partition_offset: 0, data, index, footer, hashes, last_key }
    }

    /// Adds a record whose key is higher than all so far.
    #[inline]
    pub fn push(&mut self, record: Record<'_>) {
        if self.data.builder.is_empty() && self.run.summary.records > 0 {
            // The shortest key that tells this block from the one before.
            let common = self.last_key.iter().zip(record.key).take_while(|(a, b)| a == b).count();
            self.data.start = record.key.iter().take(common + 1).copied().collect();
        }
        self.data.builder.push(record);
        self.last_key.clear();
        self.last_key.extend_from_slice(record.key);

        let group = self.kind.group_of(record.key);
        let groups = self.groups.get_or_insert(group..=group);
        *groups = group.min(*groups.start())..=group.max(*groups.end());
        if self.kind != RunKind::Timers {
            let hash = bloom::hash(prefix_of(record.key));
            if self.hashes.last() != Some(&hash) {
                self.hashes.push(hash);
            }
        }
        let is_removal = record.value.is_none_or(|value| self.kind == RunKind::Counts && read_count(value) < 0);
        self.run.summary.records += 1;
        self.run.summary.removals += u64::from(is_removal);
        if self.data.builder.size_in_bytes() >= BLOCK_BYTES {
            self.end_block(false);
        }
    }

    /// Ends the data block, and with it the partition and the file if they are full or it `is_last`.
    fn end_block(&mut self, is_last: bool) {
        if !self.data.builder.is_empty() {
            self.data.finish(&[], &mut self.file, &mut self.index);
        }
        let is_file_full = is_last || self.file.len() >= self.cache.limits.file_bytes_max;
        if !self.index.builder.is_empty()
            && (is_file_full || self.file.len() - self.partition_offset >= PARTITION_BYTES)
        {
            self.index.finish(&bloom::build(&self.hashes), &mut self.file, &mut self.footer);
            self.hashes.clear();
            self.partition_offset = self.file.len();
        }
        if is_file_full && let Some(groups) = self.groups.take() {
            let offset = self.file.len();
            self.footer.builder.finish(&[], &mut self.file);
            let footer_bytes = (self.file.len() - offset) as u64;
            let layout = RunFileLayout { start: std::mem::take(&mut self.footer.start), groups, footer_bytes };
            let next_file = Vec::with_capacity(if is_last { 0 } else { self.file.len() + PARTITION_BYTES });
            let bytes = std::mem::replace(&mut self.file, next_file);
            self.run.files.push(RunFile::new(self.cache.files.create_run_file(bytes.into()), layout));
            self.partition_offset = 0;
            self.cache.release_if_tight();
        }
    }

    pub fn finish(mut self) -> SortedRun {
        self.end_block(true);
        self.run.summary.last_key = self.last_key.into_iter().take(LAST_KEY_BYTES_MAX).collect();
        self.run
    }
}
