//! [`KeyReader`]: looks keys up in runs. It stays where it is in each run, so keys cost least in [ascending order](run_order).

use std::cell::Cell;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use ticklane_core::Result;
use ticklane_core::placement::KeyGroup;

use super::bloom;
use super::cursor::{Cursor, Partition};
use super::merge::{MergeInput, merge};
use super::record::{Record, StateRecord, read_count, write_prefix};
use super::snapshot::RunsSnapshot;
use crate::file::Access;

/// Sorts keys as runs have them, or nearly so if they are long.
#[inline]
pub fn run_order(group: KeyGroup, key: &[u8]) -> impl Ord {
    (group, key.len(), key)
}

/// Looks keys up in one snapshot of runs.
pub struct KeyReader<'a> {
    runs: &'a RunsSnapshot,
    /// For each run, the partition that was looked at last.
    partitions: Vec<Option<Partition<'a>>>,
    prefix: Vec<u8>,
    inputs: Vec<MergeInput<'a>>,
}

impl RunsSnapshot {
    /// A reader of single keys.
    pub fn reader(&self) -> KeyReader<'_> {
        KeyReader { runs: self, partitions: vec![None; self.len()], prefix: Vec::new(), inputs: Vec::new() }
    }
}

impl KeyReader<'_> {
    /// Calls `visit` with the name and the value of each entry of a key, in the order of the names.
    #[inline]
    pub fn for_each_entry(&mut self, group: KeyGroup, key: &[u8], mut visit: impl FnMut(&[u8], &[u8])) -> Result<()> {
        self.read_entries(group, key, &[], |name, value| {
            visit(name, value);
            true
        })
    }

    /// The same from the name `start` on, until `visit` returns false.
    #[inline]
    pub fn read_entries(
        &mut self,
        group: KeyGroup,
        key: &[u8],
        start: &[u8],
        mut visit: impl FnMut(&[u8], &[u8]) -> bool,
    ) -> Result<()> {
        self.seek(group, key, start)?;
        let Self { runs, prefix, inputs, .. } = self;
        if inputs.is_empty() {
            return Ok(());
        }
        let goes_on = Cell::new(true);
        let visit_entry = |record: Record<'_>| {
            goes_on.set(record.value.is_none_or(|value| visit(&record.key[prefix.len()..], value)));
            Ok(())
        };
        merge(runs.kind, inputs, |other| goes_on.get() && other.starts_with(prefix), visit_entry)
    }

    /// Puts a cursor in `inputs` for each run that may have entries of a key from `start` on.
    fn seek(&mut self, group: KeyGroup, key: &[u8], start: &[u8]) -> Result<()> {
        let Self { runs, partitions, prefix, inputs } = self;
        let (runs, cache) = (*runs, &*runs.cache);
        runs.look_ups.fetch_add(1, Relaxed);
        prefix.clear();
        inputs.clear();
        write_prefix(group, key, prefix);
        let hash = bloom::hash(prefix);
        for (run, last_partition) in runs.iter().zip(partitions).rev() {
            if !run.groups.contains(group.index() as u32) || (runs.skips_unsorted && run.if_sorted().is_none()) {
                continue;
            }
            let sorted = run.sorted(cache);
            if last_partition.as_ref().is_none_or(|partition| !partition.covers(prefix)) {
                *last_partition = Partition::find(sorted, prefix, Access::Point, cache)?;
            }
            let Some(partition) = last_partition.as_ref().filter(|partition| partition.may_contain(hash)) else {
                continue;
            };
            let at_first = Cursor::seek_in(partition.clone(), prefix, Access::Point, cache)?;
            let hides_older_runs = at_first.current().is_some_and(|first| first.clears && first.key == *prefix);
            let cursor = match start {
                [] => Some(at_first),
                _ => Cursor::seek(sorted, &[prefix, start].concat(), Access::Point, cache)?,
            };
            inputs.extend(cursor.map(|cursor| MergeInput { cursor, groups: &run.groups }));
            if hides_older_runs {
                break;
            }
        }
        Ok(())
    }

    /// The same for runs of counts. No count is zero.
    pub fn for_each_count(&mut self, group: KeyGroup, key: &[u8], mut visit: impl FnMut(&[u8], i64)) -> Result<()> {
        self.for_each_entry(group, key, |entry, value| visit(entry, read_count(value)))
    }

    /// All that is stored for a key.
    pub fn get(&mut self, group: KeyGroup, key: &[u8]) -> Result<Option<StateRecord>> {
        self.get_up_to(group, key, usize::MAX)
    }

    /// The same with only its first entries.
    pub fn get_up_to(&mut self, group: KeyGroup, key: &[u8], entries_max: usize) -> Result<Option<StateRecord>> {
        let mut entries = Vec::new();
        self.read_entries(group, key, &[], |name, value| {
            entries.push((Bytes::copy_from_slice(name), Bytes::copy_from_slice(value)));
            entries.len() < entries_max
        })?;
        Ok((!entries.is_empty()).then(|| StateRecord { group, key: Bytes::copy_from_slice(key), entries }))
    }
}
