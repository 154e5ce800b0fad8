//! How the operators of views emit rows and failures, in batches of bounded size.

use std::sync::{Arc, LazyLock};

use arrow_array::{ArrayRef, StringArray};
use arrow_schema::{DataType, SchemaRef};
use ticklane_core::batch::ChangeBatch;
use ticklane_core::codec::{Encoded, decode};
use ticklane_core::schema::{Column, Type};
use ticklane_core::{Error, Result, err};

use crate::operator::{Chunk, OperatorContext, row_as_json};

/// The most rows in a batch that an operator makes.
pub(super) const BATCH_ROWS_MAX: usize = 8192;
/// The most encoded bytes in such a batch, apart from its last row.
pub(super) const BATCH_BYTES_MAX: usize = 4 << 20;

/// The number of the output that has an operator's failures.
pub(crate) const FAILURES: usize = 1;
/// The columns of that output: why a row fails, and the row as JSON.
pub(crate) static FAILURE_SCHEMA: LazyLock<SchemaRef> =
    LazyLock::new(|| Column::to_arrow(&["reason", "input"].map(|name| Column::new(name, Type::Text, false))));

pub(super) fn data_types(schema: &SchemaRef) -> Vec<DataType> {
    schema.fields().iter().map(|field| field.data_type().clone()).collect()
}

/// The error of a view in which a join has multiplied rows beyond 64 bits. No one row causes it.
#[cold]
pub(super) fn too_many_rows() -> Error {
    err!(Invalid, "it has more rows than a BIGINT can count; check the conditions of its joins")
}

/// Adds a difference to a count of rows.
#[inline]
pub(super) fn add_rows(count: &mut i64, diff: i64) -> Result<()> {
    *count = count.checked_add(diff).ok_or_else(too_many_rows)?;
    Ok(())
}

/// Cuts rows into slices that each make one batch.
pub(super) fn bounded_chunks<T>(mut rows: &[T], bytes_of: impl Fn(&T) -> usize) -> impl Iterator<Item = &[T]> {
    std::iter::from_fn(move || {
        let mut length = 0;
        let mut bytes = 0;
        while length < rows.len().min(BATCH_ROWS_MAX) && bytes < BATCH_BYTES_MAX {
            bytes += bytes_of(&rows[length]);
            length += 1;
        }
        rows.split_off(..length).filter(|chunk| !chunk.is_empty())
    })
}

/// Emits encoded rows of `schema`, each with its difference.
pub(super) fn emit_encoded(schema: &SchemaRef, changes: &[(&[u8], i64)], cx: &mut OperatorContext<'_>) -> Result<()> {
    for chunk in bounded_chunks(changes, |(row, _)| row.len()) {
        let (mut rows, diffs): (Vec<_>, Vec<_>) = chunk.iter().copied().unzip();
        cx.emit(ChangeBatch::unordered(schema, decode(&data_types(schema), &mut rows)?, diffs)?);
    }
    Ok(())
}

/// Encoded rows, each with its difference, that have yet to be passed on.
#[derive(Default)]
pub(super) struct PendingRows {
    pub rows: Encoded,
    pub diffs: Vec<i64>,
}

impl PendingRows {
    /// Adds a row that consists of these parts.
    #[inline]
    pub fn push(&mut self, parts: &[&[u8]], diff: i64) {
        parts.iter().for_each(|part| self.rows.bytes.extend_from_slice(part));
        self.rows.push(&[]);
        self.diffs.push(diff);
    }

    pub fn is_full(&self) -> bool {
        self.diffs.len() >= BATCH_ROWS_MAX || self.rows.bytes.len() >= BATCH_BYTES_MAX
    }

    /// Emits them as rows of `schema`, and yields if that is due.
    pub async fn flush(&mut self, schema: &SchemaRef, cx: &mut OperatorContext<'_>) -> Result<()> {
        let Self { rows, diffs } = std::mem::take(self);
        emit_encoded(schema, &rows.iter().zip(diffs).collect::<Vec<_>>(), cx)?;
        cx.yield_if_due().await;
        Ok(())
    }
}

/// Emits a failure for each of these rows of `batch`, with the row's own difference.
///
/// The same row fails in the same way when it is retracted, and so takes its dead letter away again. All failures go to
/// instance 0, which consolidates them.
pub(super) fn emit_failures(
    batch: &ChangeBatch,
    failed: &[(usize, Error)],
    cx: &mut OperatorContext<'_>,
) -> Result<()> {
    if failed.is_empty() {
        return Ok(());
    }
    let reasons = StringArray::from_iter_values(failed.iter().map(|(_, error)| error.to_string()));
    let inputs = StringArray::from_iter_values(failed.iter().map(|(row, _)| row_as_json(&batch.rows, *row)));
    let columns: Vec<ArrayRef> = vec![Arc::new(reasons), Arc::new(inputs)];
    let diffs: Vec<_> = failed.iter().map(|(row, _)| batch.diff(*row)).collect();
    cx.send(FAILURES, Chunk::new(0, ChangeBatch::unordered(&FAILURE_SCHEMA, columns, diffs)?));
    Ok(())
}
