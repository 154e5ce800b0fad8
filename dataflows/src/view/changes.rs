//! What passes between a view's operators: columns, and for each row how many times it is gained or lost.
//!
//! Only the sum over a tick means anything. Within one, changes come in any order and may cancel.

use std::ops::Range;
use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::Int64Type;
use arrow_array::{ArrayRef, BooleanArray, Int64Array, RecordBatch, RecordBatchOptions, UInt32Array};
use arrow_buffer::{BooleanBufferBuilder, ScalarBuffer};
use arrow_schema::SchemaRef;
use arrow_select::filter::FilterBuilder;
use arrow_select::take::take_arrays;
use hashbrown::HashMap;
use ticklane_core::codec::encode;
use ticklane_core::{Result, err};

#[derive(Clone, Debug)]
pub(crate) struct Changes {
    pub columns: Vec<ArrayRef>,
    pub diffs: ScalarBuffer<i64>,
}

impl Changes {
    pub fn new(columns: Vec<ArrayRef>, diffs: impl Into<ScalarBuffer<i64>>) -> Self {
        Self { columns, diffs: diffs.into() }
    }

    pub fn len(&self) -> usize {
        self.diffs.len()
    }

    pub fn slice(&self, rows: Range<usize>) -> Self {
        let columns = self.columns.iter().map(|column| column.slice(rows.start, rows.len())).collect();
        Self { columns, diffs: self.diffs.slice(rows.start, rows.len()) }
    }

    /// The rows with these numbers, which may repeat.
    pub fn take(&self, rows: Vec<u32>) -> Result<Self> {
        let diffs = rows.iter().map(|&row| self.diffs[row as usize]).collect();
        Ok(Self { columns: take_arrays(&self.columns, &UInt32Array::from(rows), None)?, diffs })
    }

    /// The rows with these rising numbers.
    pub fn keep(self, rows: Vec<u32>) -> Result<Self> {
        if rows.len() == self.len() {
            return Ok(self);
        } else if rows.len() < self.len() * 4 / 5 {
            return self.take(rows);
        }
        // So many lie in long runs, which a filter copies at once.
        let mut mask = BooleanBufferBuilder::new(self.len());
        mask.append_n(self.len(), false);
        rows.iter().for_each(|&row| mask.set_bit(row as usize, true));
        let filter = FilterBuilder::new(&BooleanArray::new(mask.finish(), None)).optimize().build();
        Self::from_columns(self.into_columns().iter().map(|column| filter.filter(column)).collect::<Result<_, _>>()?)
    }

    /// Makes equal rows one, with the sum of their differences.
    pub fn combine(self) -> Result<Self> {
        let (rows, mut firsts, mut sums) =
            (encode(&self.columns, self.len())?, HashMap::new(), vec![0_i64; self.len()]);
        for (number, (row, &diff)) in rows.iter().zip(&self.diffs).enumerate() {
            let sum = &mut sums[*firsts.entry(row).or_insert(number)];
            *sum = sum.wrapping_add(diff);
        }
        let kept = (0..).zip(&sums).filter(|(_, sum)| **sum != 0).map(|(number, _)| number).collect();
        Self::new(self.columns, sums).keep(kept)
    }

    /// The columns alone, under the names of `schema`.
    pub fn rows(&self, schema: &SchemaRef) -> Result<RecordBatch> {
        let options = RecordBatchOptions::new().with_row_count(Some(self.len()));
        Ok(RecordBatch::try_new_with_options(schema.clone(), self.columns.clone(), &options)?)
    }

    /// The columns and then the differences, as they travel.
    pub fn into_columns(mut self) -> Vec<ArrayRef> {
        self.columns.push(Arc::new(Int64Array::new(self.diffs, None)));
        self.columns
    }

    /// Undoes [`Self::into_columns`].
    pub fn from_columns(mut columns: Vec<ArrayRef>) -> Result<Self> {
        let diffs = columns.pop().and_then(|last| Some(last.as_primitive_opt::<Int64Type>()?.values().clone()));
        Ok(Self { columns, diffs: diffs.ok_or_else(|| err!(Internal, "changes came without their differences"))? })
    }
}
