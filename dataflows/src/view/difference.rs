//! The difference between the rows of two versions of a view, in bounded memory.
//!
//! Rows are counted by their digests. If there are too many, the range of digests is split, and each part takes a pass.

use std::ops::RangeInclusive;

use arrow_array::{ArrayRef, RecordBatch, new_null_array};
use hashbrown::HashMap;
use ticklane_core::Result;
use ticklane_core::batch::ChangeBatch;
use ticklane_core::catalog::Collection;
use ticklane_core::codec::encode;
use ticklane_storage::table::LazySlice;
use xxhash_rust::xxh3::xxh3_128;

use crate::operator::OperatorContext;

/// The most digests that one pass counts.
const DIGESTS_MAX: usize = 1 << 20;
/// The memory that a changed row takes on its way into a view, beside its encoding.
const BYTES_PER_CHANGE: usize = 64;

/// For each row whose digest is in a range, how many more copies the new version has than the old.
pub struct RowCounts {
    range: RangeInclusive<u128>,
    /// With each count, the size of the row.
    counts: HashMap<u128, (i64, usize)>,
    /// The parts that have been split off the range.
    rest: Vec<RangeInclusive<u128>>,
    digests_max: usize,
}

impl Default for RowCounts {
    fn default() -> Self {
        Self { range: 0..=u128::MAX, counts: HashMap::new(), rest: Vec::new(), digests_max: DIGESTS_MAX }
    }
}

/// Rows of any version, with NULL in the columns that `view` has gained since.
fn padded(rows: &RecordBatch, view: &Collection) -> Vec<ArrayRef> {
    let added = view.columns.iter().skip(rows.num_columns());
    let nulls = added.map(|column| new_null_array(&column.data_type.to_arrow(), rows.num_rows()));
    rows.columns().iter().cloned().chain(nulls).collect()
}

impl RowCounts {
    /// Counts rows of the new version with the `sign` 1, and those of the old with -1.
    pub fn add(&mut self, rows: &RecordBatch, sign: i64, new_version: &Collection) -> Result<()> {
        for row in encode(&padded(rows, new_version), rows.num_rows())?.iter() {
            let digest = xxh3_128(row);
            if self.range.contains(&digest) {
                self.counts.entry(digest).or_insert((0, row.len())).0 += sign;
            }
        }
        while self.counts.len() > self.digests_max {
            let (start, end) = self.range.clone().into_inner();
            let middle = start.midpoint(end);
            self.rest.push(middle + 1..=end);
            self.range = start..=middle;
            self.counts.retain(|digest, _| *digest <= middle);
        }
        Ok(())
    }

    /// About how much memory the whole difference takes in one tick. The first pass is a fair sample of it.
    pub fn estimate_bytes(&self) -> usize {
        let bytes =
            self.counts.values().map(|&(count, size)| count.unsigned_abs() as usize * (size + BYTES_PER_CHANGE));
        bytes.sum::<usize>().saturating_mul(1 << self.rest.len())
    }

    /// The changes among some rows that have been counted. Each is given once.
    fn take_changes(&mut self, rows: &RecordBatch, view: &Collection) -> Result<ChangeBatch> {
        let columns = padded(rows, view);
        let encoded = encode(&columns, rows.num_rows())?;
        let diffs: Vec<_> = encoded.iter().map(|row| self.counts.remove(&xxh3_128(row)).map_or(0, |it| it.0)).collect();
        let changes = ChangeBatch::unordered(view.schema(), columns, diffs)?;
        changes.filter(|row| changes.diff(row) != 0)
    }
}

/// The rows of one shard, in the old version and in the new.
pub(crate) struct ShardVersions {
    pub old: Vec<LazySlice>,
    pub new: Vec<LazySlice>,
}

impl ShardVersions {
    fn rows(&self) -> impl Iterator<Item = Result<(RecordBatch, i64)>> {
        let with_sign = |slices: &[LazySlice], sign| {
            LazySlice::load_all(slices.to_vec()).map(move |slice| Ok((slice?.read(None)?, sign)))
        };
        with_sign(&self.old, -1).chain(with_sign(&self.new, 1))
    }

    /// Emits the changes that make the old rows into the new.
    pub async fn emit_difference(&self, view: &Collection, cx: &mut OperatorContext<'_>) -> Result<()> {
        self.emit_in_passes(RowCounts::default(), view, cx).await
    }

    async fn emit_in_passes(
        &self,
        mut counts: RowCounts,
        view: &Collection,
        cx: &mut OperatorContext<'_>,
    ) -> Result<()> {
        loop {
            for rows in self.rows() {
                let (rows, sign) = rows?;
                counts.add(&rows, sign, view)?;
                cx.yield_if_due().await;
            }
            counts.counts.retain(|_, (count, _)| *count != 0);
            for rows in self.rows() {
                if counts.counts.is_empty() {
                    break;
                }
                cx.emit(counts.take_changes(&rows?.0, view)?);
                cx.yield_if_due().await;
            }
            let Some(range) = counts.rest.pop() else { return Ok(()) };
            counts.range = range;
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;
    use std::task::{Context, Poll, Waker};
    use std::time::Duration;

    use arrow_array::Int64Array;
    use arrow_array::cast::AsArray;
    use arrow_array::types::Int64Type;
    use ticklane_core::Timestamp;
    use ticklane_core::catalog::{CollectionKind, Definition};
    use ticklane_core::placement::WorkerIndex;
    use ticklane_core::schema::{Column, Type};
    use ticklane_storage::table::{RowSlice, Tables};

    use super::*;
    use crate::operator::{CallOutput, TickContext};

    #[test]
    fn more_rows_than_one_pass_counts_give_the_same_difference() {
        let columns = vec![Column::new("n", Type::Int64, true)];
        let view = Collection::draft(Definition::new("v", CollectionKind::View, columns, 1)).unwrap();
        let slices = |values: Vec<i64>| {
            let slice = |values: &[i64]| {
                let rows =
                    RecordBatch::try_new(view.schema().clone(), vec![Arc::new(Int64Array::from(values.to_vec()))]);
                RowSlice::new(rows.unwrap(), (0..values.len() as u64).collect()).into()
            };
            values.chunks(70).map(slice).collect()
        };
        let versions =
            ShardVersions { old: slices((0..1000).collect()), new: slices((3..1002).chain([7, 7]).collect()) };

        let (edits, catalog, watermarks) = Default::default();
        let tick = TickContext { time: Timestamp::MIN, edits, catalog, watermarks };
        let (tables, output) = (Tables::new(Duration::ZERO, Timestamp::MIN), CallOutput::new(1));
        output.yield_at.set(std::time::Instant::now() + Duration::from_secs(3600));
        let mut cx = OperatorContext::new(&tick, true, &tables, WorkerIndex(0), &output);
        let counts = RowCounts { digests_max: 50, ..RowCounts::default() };
        let call = std::pin::pin!(versions.emit_in_passes(counts, &view, &mut cx));
        assert!(matches!(call.poll(&mut Context::from_waker(Waker::noop())), Poll::Ready(Ok(()))));

        let mut changes = Vec::new();
        for batch in output.take().remove(0).into_iter().map(|chunk| chunk.rows.into_batch().unwrap()) {
            let values = batch.columns()[0].as_primitive::<Int64Type>();
            changes.extend((0..batch.len()).map(|row| (values.value(row), batch.diff(row))));
        }
        changes.sort_unstable();
        assert_eq!(changes, [(0, -1), (1, -1), (2, -1), (7, 2), (1000, 1), (1001, 1)]);
    }
}
