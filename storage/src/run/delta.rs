//! [`Delta`]: changes in the order in which they are made, until they are sorted into a run.

use std::hint::black_box;

use ticklane_core::placement::KeyGroup;

use super::record::{Record, RunKind, read_count, read_number, write_count, write_number, write_prefix};
use super::sorted::SortedRun;
use super::writer::RunWriter;
use crate::cache::Cache;

const PREFETCH_CHANGES: usize = 32;

/// One buffer that doubled would take up to three times its contents, just when memory is short.
const CHUNK_BYTES: usize = 256 << 10;

/// Where a change starts: its chunk, and its offset there.
type Position = (u32, u32);
/// The start of a change's key as a number, and its position.
type SortEntry = ([u64; 2], Position);

/// Changes of one [kind](RunKind). Of those to one entry, the later counts as the newer.
#[derive(Debug, Default)]
pub struct Delta {
    /// For each change: its flags, and then its key and its value, each after its length. No change spans two chunks.
    chunks: Vec<Vec<u8>>,
    bytes: usize,
    len: usize,
    is_whole: bool,
    /// Buffers that each change reuses.
    key: Vec<u8>,
    count: Vec<u8>,
}

impl Delta {
    /// A delta with no runs under it, so that an operator has to write all of its state to it.
    pub fn whole() -> Self {
        Self { is_whole: true, ..Self::default() }
    }

    /// Whether it has no runs under it.
    pub fn is_whole(&self) -> bool {
        self.is_whole
    }

    /// Whether it has no changes.
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// The memory that it takes.
    #[inline]
    pub fn size_in_bytes(&self) -> usize {
        self.bytes
    }

    /// Its changes, and then those of `later`.
    pub(crate) fn followed_by(mut self, later: Self) -> Self {
        self.chunks.extend(later.chunks);
        Self { bytes: self.bytes + later.bytes, len: self.len + later.len, ..self }
    }

    /// Sets an entry.
    pub fn put(&mut self, group: KeyGroup, key: &[u8], entry: &[u8], value: &[u8]) {
        self.push_entry(group, key, entry, Some(value), false);
    }

    /// Removes an entry.
    pub fn remove(&mut self, group: KeyGroup, key: &[u8], entry: &[u8]) {
        self.push_entry(group, key, entry, None, false);
    }

    /// Removes all entries of a key.
    pub fn clear(&mut self, group: KeyGroup, key: &[u8]) {
        self.push_entry(group, key, &[], None, true);
    }

    /// Leaves a key with just the entry that has the empty name. A look-up then reads no older run.
    pub fn replace(&mut self, group: KeyGroup, key: &[u8], value: &[u8]) {
        self.push_entry(group, key, &[], Some(value), true);
    }

    /// Adds to the count of an entry.
    pub fn add_count(&mut self, group: KeyGroup, key: &[u8], entry: &[u8], diff: i64) {
        let mut count = std::mem::take(&mut self.count);
        count.clear();
        write_count(diff, &mut count);
        self.put(group, key, entry, &count);
        self.count = count;
    }

    /// Has a key looked at when its clock reaches a deadline.
    pub(crate) fn add_timer(&mut self, deadline: u64, group: KeyGroup, key: &[u8]) {
        self.key.clear();
        self.key.extend(deadline.to_be_bytes());
        self.key.extend((group.index() as u16).to_be_bytes());
        self.key.extend_from_slice(key);
        self.push(Some(&[]), false);
    }

    #[inline]
    fn push_entry(&mut self, group: KeyGroup, key: &[u8], entry: &[u8], value: Option<&[u8]>, clears: bool) {
        self.key.clear();
        write_prefix(group, key, &mut self.key);
        self.key.extend_from_slice(entry);
        self.push(value, clears);
    }

    #[inline]
    fn push(&mut self, value: Option<&[u8]>, clears: bool) {
        let strings = [&self.key, value.unwrap_or_default()];
        // A length takes at most ten bytes.
        let bytes_max = 21 + strings[0].len() + strings[1].len();
        if self.chunks.last().is_none_or(|chunk| chunk.len() + bytes_max > chunk.capacity()) {
            self.chunks.push(Vec::with_capacity(self.bytes.min(CHUNK_BYTES).max(bytes_max)));
        }
        let last = self.chunks.len() - 1;
        let chunk = &mut self.chunks[last];
        let start = chunk.len();
        chunk.push(Record::flags(value.is_some(), clears));
        for string in strings {
            write_number(string.len() as u64, chunk);
            chunk.extend_from_slice(string);
        }
        self.bytes += chunk.len() - start;
        self.len += 1;
    }

    /// The change at a position, and how many bytes of its chunk follow it.
    #[inline]
    fn change_at(&self, (chunk, offset): Position) -> (Record<'_>, usize) {
        let change = &self.chunks[chunk as usize][offset as usize..];
        let mut rest = &change[1..];
        let [key, value] = [(); 2].map(|()| {
            let length = read_number(&mut rest).unwrap_or(0);
            rest.split_off(..length as usize).unwrap_or_default()
        });
        (Record::with_flags(change[0], key, value), rest.len())
    }

    /// An entry for each change. They are sorted by key, and then oldest first.
    fn sorted_entries(&self) -> Vec<SortEntry> {
        let mut entries = Vec::with_capacity(self.len);
        for (number, chunk) in (0..).zip(&self.chunks) {
            let mut rest = chunk.len();
            while rest > 0 {
                let position = (number, (chunk.len() - rest) as u32);
                let (Record { key, .. }, following) = self.change_at(position);
                let mut start = [[0; 8]; 2];
                let length = key.len().min(size_of_val(&start));
                start.as_flattened_mut()[..length].copy_from_slice(&key[..length]);
                entries.push((start.map(u64::from_be_bytes), position));
                rest = following;
            }
        }
        // Most keys differ in their start, which is compared without a look at the changes.
        entries.sort_unstable_by_key(|&(start, _)| start);
        for alike in entries.chunk_by_mut(|a, b| a.0 == b.0) {
            alike.sort_unstable_by_key(|&(_, position)| (self.change_at(position).0.key, position));
        }
        entries
    }

    /// Reads the start of some changes into the processor's cache. They lie all over, and so their cache misses overlap.
    fn prefetch(&self, entries: &[SortEntry]) {
        black_box(
            entries.iter().fold(0, |all, &(_, (chunk, offset))| all | self.chunks[chunk as usize][offset as usize]),
        );
    }

    pub(super) fn into_run(self, kind: RunKind, cache: &Cache) -> SortedRun {
        let change = |&(_, position): &SortEntry| self.change_at(position).0;
        let mut writer = RunWriter::new(cache, kind);
        // The prefix that was cleared last, and the position of that change.
        let mut cleared: (&[u8], Position) = Default::default();
        let mut sum = Vec::new();
        let entries = self.sorted_entries();
        let mut unfetched = entries.chunks(PREFETCH_CHANGES);
        let mut fetched_ahead = 0;
        for of_entry in entries.chunk_by(|a, b| a.0 == b.0 && change(a).key == change(b).key) {
            while fetched_ahead <= of_entry.len()
                && let Some(next) = unfetched.next()
            {
                self.prefetch(next);
                fetched_ahead += next.len();
            }
            fetched_ahead -= of_entry.len();
            let newest = &of_entry[of_entry.len() - 1];
            let mut record = change(newest);
            if kind == RunKind::Counts {
                let counts = of_entry.iter().map(|one| read_count(change(one).value.unwrap_or_default()));
                let count = counts.fold(0, i64::wrapping_add);
                if count == 0 {
                    continue;
                }
                sum.clear();
                write_count(count, &mut sum);
                record.value = Some(&sum);
            } else if let Some(clearing) = of_entry.iter().rfind(|one| change(one).clears) {
                cleared = (change(clearing).key, clearing.1);
                record.clears = true;
            } else if newest.1 < cleared.1 && record.key.starts_with(cleared.0) {
                continue;
            }
            writer.push(record);
        }
        writer.finish()
    }
}
