//! `unnest`, and so also sliding windows. However many items a row has, they are emitted in batches of bounded size.

use std::ops::Range;

use arrow_array::cast::AsArray;
use arrow_array::{Array, ArrayRef, ListArray, UInt32Array};
use arrow_schema::SchemaRef;
use arrow_select::take::take;
use async_trait::async_trait;
use hashbrown::HashMap;
use ticklane_core::batch::ChangeBatch;
use ticklane_core::codec::{can_encode, encode};
use ticklane_core::schema::array_bytes;
use ticklane_core::{Result, err};

use super::emit::{BATCH_BYTES_MAX, BATCH_ROWS_MAX};
use super::stateless::without_zeros;
use crate::operator::{Inputs, Operator, OperatorContext};

/// Merges equal rows into one, with the sum of their differences.
fn consolidate_batch(batch: &ChangeBatch) -> Result<ChangeBatch> {
    let rows = encode(batch.columns(), batch.len())?;
    let mut first_rows = HashMap::new();
    let mut sums = vec![0_i64; batch.len()];
    for (number, (row, &diff)) in rows.iter().zip(&batch.diffs()).enumerate() {
        let sum = &mut sums[*first_rows.entry(row).or_insert(number)];
        *sum = sum.wrapping_add(diff);
    }
    without_zeros(batch.rows.schema_ref(), batch.columns().to_vec(), sums)
}

/// Replaces lists with their items, side by side.
pub(super) struct Unnest {
    list_columns: Vec<usize>,
    /// Whether a NULL list gives one row.
    keeps_null: bool,
    /// Whether an empty list gives one row.
    keeps_empty: bool,
    output: SchemaRef,
    /// How many batches pass before it tries again to consolidate its input.
    backoff_batches: u32,
}

/// One output row of [`Unnest`]: an input row, and a position in its lists.
#[derive(Clone, Copy)]
struct Item {
    row: u32,
    position: i32,
}

impl Unnest {
    const BACKOFF_BATCHES: u32 = 32;

    pub fn new(list_columns: Vec<usize>, keeps_null: bool, keeps_empty: bool, output: &SchemaRef) -> Self {
        Self { list_columns, keeps_null, keeps_empty, output: output.clone(), backoff_batches: 0 }
    }

    /// Consolidates input for as long as that halves it. Under sliding windows, few rows are then left to multiply.
    fn consolidate(&mut self, batch: ChangeBatch) -> Result<ChangeBatch> {
        self.backoff_batches = self.backoff_batches.saturating_sub(1);
        if self.backoff_batches > 0 || !batch.columns().iter().all(|column| can_encode(column.data_type())) {
            return Ok(batch);
        }
        let consolidated = consolidate_batch(&batch)?;
        if consolidated.len() > batch.len() / 2 {
            self.backoff_batches = Self::BACKOFF_BATCHES;
        }
        Ok(consolidated)
    }

    fn item_count(&self, lists: &ListArray, row: usize) -> i32 {
        if lists.is_valid(row) { lists.value_length(row).max(self.keeps_empty.into()) } else { self.keeps_null.into() }
    }

    /// The bytes that are repeated for each item of these rows: those of the columns that are not unnested.
    fn repeated_bytes(&self, batch: &ChangeBatch, rows: Range<usize>) -> usize {
        let repeated = batch.columns().iter().enumerate().filter(|(number, _)| !self.list_columns.contains(number));
        repeated.map(|(_, column)| array_bytes(&column.slice(rows.start, rows.len()))).sum()
    }

    /// Emits the items, in as many batches as it takes to keep each within its bound in bytes.
    async fn emit_items(&self, batch: &ChangeBatch, mut items: &[Item], cx: &mut OperatorContext<'_>) -> Result<()> {
        while !items.is_empty() {
            let mut count = items.len();
            while count > 1 && self.expanded_bytes_max(batch, &items[..count]) > BATCH_BYTES_MAX {
                count /= 2;
            }
            cx.emit(self.expand(batch, &items[..count])?);
            cx.yield_if_due().await;
            items = &items[count..];
        }
        Ok(())
    }

    /// An upper bound on the bytes that expanding these items repeats: as if each row had as many items as any has.
    fn expanded_bytes_max(&self, batch: &ChangeBatch, items: &[Item]) -> usize {
        let (Some(first), Some(last)) = (items.first(), items.last()) else { return 0 };
        let most_items = items.chunk_by(|a, b| a.row == b.row).map(<[_]>::len).max().unwrap_or(0);
        self.repeated_bytes(batch, first.row as usize..last.row as usize + 1).saturating_mul(most_items)
    }

    fn expand(&self, batch: &ChangeBatch, items: &[Item]) -> Result<ChangeBatch> {
        let rows = UInt32Array::from_iter_values(items.iter().map(|item| item.row));
        let column = |(number, column): (usize, &ArrayRef)| {
            let Some(lists) = column.as_list_opt::<i32>().filter(|_| self.list_columns.contains(&number)) else {
                return Ok(take(column, &rows, None)?);
            };
            let indices = items.iter().map(|&Item { row, position }| {
                let has_item = lists.is_valid(row as usize) && position < lists.value_length(row as usize);
                has_item.then(|| (lists.value_offsets()[row as usize] + position) as u32)
            });
            Ok(take(lists.values(), &indices.collect::<UInt32Array>(), None)?)
        };
        let columns = batch.columns().iter().enumerate().map(column).collect::<Result<_>>()?;
        let diffs: Vec<_> = items.iter().map(|item| batch.diff(item.row as usize)).collect();
        ChangeBatch::unordered(&self.output, columns, diffs)
    }
}

#[async_trait(?Send)]
impl Operator for Unnest {
    async fn process(&mut self, inputs: Inputs, cx: &mut OperatorContext<'_>) -> Result<()> {
        for batch in inputs.batches()? {
            let batch = self.consolidate(batch)?;
            let lists: Option<Vec<&ListArray>> =
                self.list_columns.iter().map(|&number| batch.columns()[number].as_list_opt()).collect();
            let lists = lists.ok_or_else(|| err!(Internal, "a column to unnest is not a list"))?;
            let mut items = Vec::new();
            for row in 0..batch.len() {
                let count = lists.iter().map(|lists| self.item_count(lists, row)).max().unwrap_or(0);
                for position in 0..count {
                    items.push(Item { row: row as u32, position });
                    if items.len() == BATCH_ROWS_MAX {
                        self.emit_items(&batch, &items, cx).await?;
                        items.clear();
                    }
                }
            }
            self.emit_items(&batch, &items, cx).await?;
        }
        Ok(())
    }
}
