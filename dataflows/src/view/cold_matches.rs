//! Fetches the rows that some of a join's updates match from the runs of an arrangement, a bounded part at a time.

use arrow_schema::DataType;
use ticklane_core::Result;
use ticklane_core::codec::{Encoded, prefix};
use ticklane_storage::run::RunsSnapshot;

use super::emit::{BATCH_BYTES_MAX, BATCH_ROWS_MAX};
use super::keys::key_group_of;
use super::trace::Update;

/// The rows in the runs for each distinct key of some updates, in their order.
#[derive(Default)]
pub(super) struct ColdMatches {
    rows: Encoded,
    counts: Vec<i64>,
    /// For each key, the number of rows up to and including its own.
    ends: Vec<usize>,
}

impl ColdMatches {
    /// Fetches for the first keys of `updates`, whose equal keys must be adjacent. Also returns how many updates have them.
    pub fn fetch(
        runs: &RunsSnapshot,
        key_types: &[DataType],
        key_groups: usize,
        updates: &[Update<'_>],
    ) -> Result<(Self, usize)> {
        let mut matches = Self::default();
        let mut reader = runs.reader();
        let mut covered = 0;
        while let Some(((_, row), _)) = updates.get(covered)
            && matches.ends.len() < BATCH_ROWS_MAX
            && matches.rows.bytes.len() < BATCH_BYTES_MAX
        {
            let key = prefix(key_types, row)?;
            reader.for_each_count(key_group_of(key, key_groups), key, |rest, count| {
                matches.rows.bytes.extend_from_slice(key);
                matches.rows.push(rest);
                matches.counts.push(count);
            })?;
            matches.ends.push(matches.counts.len());
            covered += updates[covered..].iter().take_while(|((_, row), _)| row.starts_with(key)).count();
        }
        Ok((matches, covered))
    }

    /// For one key after the other, its rows and their counts.
    pub fn by_key(&self) -> impl Iterator<Item = impl Iterator<Item = (&[u8], i64)>> {
        let starts = [0].into_iter().chain(self.ends.iter().copied());
        starts.zip(&self.ends).map(|(start, &end)| (start..end).map(|row| (self.rows.get(row), self.counts[row])))
    }
}
