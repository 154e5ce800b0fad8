//! What a tick logs of rows that stay in a source's topic, and how those rows become parts.
//!
//! A row's number and shard follow from the log alone. So a replay gives the same rows in the same order, however many
//! processes share the partitions.

use std::collections::BTreeMap;
use std::ops::Range;

use arrow_array::RecordBatch;
use serde::{Deserialize, Serialize};

use super::part::{Action, Part};
use crate::catalog::Collection;
use crate::expr::Constant;
use crate::{Result, Timestamp, bail};

/// Rows go to a shard in runs of at least this many, because tiny parts are mostly overhead. It is frozen.
const RUN_ROWS_MIN: u32 = 1024;

/// A hash of each writer's schema that some records were decoded with, by its id in the registry.
pub type SchemaHashes = BTreeMap<u32, u64>;

/// All that a replay needs to make the rows of one write again. The projection is that of the stream at the write's tick.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct InPlaceRead {
    /// The records, in the order of their rows. No partition has two entries, and one with no record has none.
    pub ranges: Vec<RecordRange>,
    /// The value of each default that was needed, by its column's name. It may have come from `now()`.
    pub defaults: BTreeMap<String, Constant>,
    /// A record that names any other schema was bad, and stays so.
    pub schemas: SchemaHashes,
    /// The earliest timestamp among the records, from which retention counts.
    pub oldest_ms: Option<i64>,
}

/// The committed records of one partition between two offsets.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RecordRange {
    /// The topic's partition.
    pub partition: u32,
    /// From the first record's offset to one above the last one's.
    pub offsets: Range<u64>,
    /// How many records there are. Markers and aborted records take offsets too.
    pub records: u32,
    /// How many of them gave a row.
    pub rows: u32,
    /// A hash of the records.
    pub hash: u64,
}

impl InPlaceRead {
    pub(super) fn max_encoded_bytes(&self) -> usize {
        let defaults: usize = self.defaults.iter().map(|(name, value)| 16 + name.len() + value.size_in_bytes()).sum();
        32 + 48 * self.ranges.len() + 16 * self.schemas.len() + defaults
    }

    /// How many rows the write has.
    pub fn rows(&self) -> u32 {
        self.ranges.iter().map(|range| range.rows).sum()
    }

    /// Makes parts of `rows`, which are those of the ranges for which `has_rows` holds, in order. Nothing is copied.
    pub fn parts(
        &self,
        stream: &Collection,
        time: Timestamp,
        has_rows: impl Fn(&RecordRange) -> bool,
        rows: &[RecordBatch],
    ) -> Result<Vec<Part>> {
        let shards = u32::from(stream.shards);
        let run_rows = self.rows().div_ceil(shards).max(RUN_ROWS_MIN);
        let first_shard = self.ranges.first().map_or(0, |range| range.hash as u16);
        let mut batches = rows.iter().filter(|batch| batch.num_rows() > 0).cloned();
        let mut unused = None;
        let mut parts = Vec::new();
        for mut numbers in self.row_numbers(has_rows) {
            while !numbers.is_empty() {
                let Some(batch) = unused.take().or_else(|| batches.next()) else {
                    bail!(Internal, "a write to {stream} has fewer rows than it has logged");
                };
                let run = numbers.start / run_rows;
                let end = numbers.end.min((run + 1) * run_rows).min(numbers.start + batch.num_rows() as u32);
                let length = (end - numbers.start) as usize;
                parts.push(Part {
                    time,
                    collection: stream.id,
                    shard: ((u32::from(first_shard) + run) % shards) as u16,
                    action: Action::Put,
                    rows: batch.slice(0, length),
                    row_numbers: (numbers.start..end).collect(),
                });
                unused = (length < batch.num_rows()).then(|| batch.slice(length, batch.num_rows() - length));
                numbers.start = end;
            }
        }
        Ok(parts)
    }

    /// The numbers of the rows of some ranges, with those of neighbours joined.
    fn row_numbers(&self, has_rows: impl Fn(&RecordRange) -> bool) -> Vec<Range<u32>> {
        let mut numbers: Vec<Range<u32>> = Vec::new();
        let mut start = 0;
        for range in &self.ranges {
            let end = start + range.rows;
            match numbers.last_mut() {
                _ if !has_rows(range) => {}
                Some(last) if last.end == start => last.end = end,
                _ => numbers.push(start..end),
            }
            start = end;
        }
        numbers
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use arrow_array::cast::AsArray;
    use arrow_array::types::UInt32Type;
    use arrow_array::{ArrayRef, UInt32Array};

    use super::*;
    use crate::catalog::tests::table;

    #[test]
    fn a_row_has_the_same_number_and_shard_whoever_reads_its_partition() {
        let counts = [3000, 0, 1, 5000, 700];
        let range = |(partition, rows)| RecordRange { partition, offsets: 0..1, records: rows, rows, hash: 7 };
        let read = InPlaceRead { ranges: (0..).zip(counts).map(range).collect(), ..InPlaceRead::default() };
        let placements = |processes: u32, batch_rows: usize| {
            let mut placed = Vec::new();
            for process in 0..processes {
                let is_own = |range: &RecordRange| range.partition % processes == process;
                // Each row holds its number in the write.
                let numbers: Vec<_> = read.row_numbers(is_own).into_iter().flatten().collect();
                let batch = |numbers: &[u32]| {
                    RecordBatch::try_from_iter([("n", Arc::new(UInt32Array::from(numbers.to_vec())) as ArrayRef)])
                };
                let rows: Vec<_> = numbers.chunks(batch_rows).map(|numbers| batch(numbers).unwrap()).collect();
                for part in read.parts(&table(&[]), Timestamp::MIN, is_own, &rows).unwrap() {
                    assert_eq!(part.rows.column(0).as_primitive::<UInt32Type>(), &part.row_numbers);
                    placed.extend(part.row_numbers.values().iter().map(|&number| (number, part.shard)));
                }
            }
            placed.sort_unstable();
            placed
        };
        let expected: Vec<_> = (0..8701).map(|number| (number, ((7 + number / 2176) % 4) as u16)).collect();
        for (processes, batch_rows) in [(1, 10_000), (2, 999), (3, 1), (7, 2176)] {
            assert_eq!(placements(processes, batch_rows), expected);
        }
    }
}
