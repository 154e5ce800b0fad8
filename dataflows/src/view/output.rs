//! Splits a view's changes among workers and shards, and at the view's end consolidates them and puts them in order.

use arrow_array::RecordBatch;
use arrow_schema::SchemaRef;
use differential_dataflow::consolidation::consolidate;
use ticklane_core::batch::{ChangeBatch, Origins};
use ticklane_core::catalog::Collection;
use ticklane_core::codec::{decode, encode};
use ticklane_core::key::{Key, Keys, hash_range_of, scatter};
use ticklane_core::placement::GenerationLayout;
use ticklane_core::schema::quote;
use ticklane_core::{Result, Timestamp, err};

use super::emit::{BATCH_ROWS_MAX, bounded_chunks, data_types, emit_failures};
use super::keys::key_group_of;
use super::trace::encode_batches;
use crate::operator::OperatorContext;

/// Emits to each instance the rows whose numbers are listed for it.
fn emit_split(batch: &ChangeBatch, rows_by_instance: Vec<Vec<u32>>, cx: &mut OperatorContext<'_>) -> Result<()> {
    for (instance, rows) in rows_by_instance.into_iter().enumerate() {
        if !rows.is_empty() {
            cx.emit_to(instance, batch.select(rows)?);
        }
    }
    Ok(())
}

/// Emits each change to the worker that owns the key in its first `keys` columns.
pub(crate) fn split_by_key_group(
    batch: ChangeBatch,
    keys: usize,
    layout: GenerationLayout,
    cx: &mut OperatorContext<'_>,
) -> Result<()> {
    let worker_of = |key: &[u8]| layout.worker_of_group(key_group_of(key, layout.key_groups)).0;
    if keys == 0 {
        cx.emit_to(worker_of(&[]), batch);
        return Ok(());
    }
    let keys = encode(&batch.columns()[..keys], batch.len())?;
    emit_split(&batch, scatter(keys.iter().map(worker_of), layout.workers()), cx)
}

/// Emits each change to its shard: as a table's row would go if there is a key, and otherwise by all columns that the view was
/// created with. So a row stays where it is when the view gains a column.
pub(crate) fn split_by_shard(batch: ChangeBatch, view: &Collection, cx: &mut OperatorContext<'_>) -> Result<()> {
    let (key, shards) = (&view.key, usize::from(view.shards));
    if shards == 1 {
        cx.emit_to(0, batch);
        return Ok(());
    }
    let rows_by_shard = if key.is_empty() {
        let rows = encode(&batch.columns()[..view.original_column_count()], batch.len())?;
        scatter(rows.iter().map(|row| hash_range_of(Key::String(row).hash(), shards)), shards)
    } else {
        Keys::encode(&batch.rows, key)?.scatter(shards)
    };
    emit_split(&batch, rows_by_shard, cx)
}

/// Emits the rows that have a value in each of the view's NOT NULL columns. The others fail.
pub(crate) fn check_not_null(mut batch: ChangeBatch, view: &Collection, cx: &mut OperatorContext<'_>) -> Result<()> {
    for (index, column) in view.columns.iter().enumerate().filter(|(_, column)| !column.nullable) {
        let Some(nulls) = batch.columns()[index].logical_nulls().filter(|nulls| nulls.null_count() > 0) else {
            continue;
        };
        let error = err!(Invalid, "column {} was created NOT NULL, but the value is NULL", quote(&column.name));
        let errors: Vec<_> =
            (0..batch.len()).filter(|&row| nulls.is_null(row)).map(|row| (row, error.clone())).collect();
        emit_failures(&batch, &errors, cx)?;
        batch = batch.filter(|row| nulls.is_valid(row))?;
    }
    cx.emit(batch);
    Ok(())
}

/// The first bytes of an encoded row as a number. Most comparisons end within them, and numbers compare faster.
#[inline]
fn sort_prefix(row: &[u8]) -> u128 {
    match row.first_chunk() {
        Some(start) => u128::from_be_bytes(*start),
        None => u128::from_be_bytes(std::array::from_fn(|index| row.get(index).copied().unwrap_or(0))),
    }
}

/// Sums one shard's changes of one tick into ordered batches: the rows that it loses and then those that it gains, each
/// as many times as it does, in the order of their encodings. `source` is as for [`Origins::of_view_output`].
///
/// A difference can stand for any number of rows, so `check_size` is first given the rows and bytes that this makes.
pub(crate) fn consolidate_output(
    batches: &[ChangeBatch],
    schema: &SchemaRef,
    source: u32,
    shard: usize,
    tick: Timestamp,
    check_size: impl FnOnce(usize, usize) -> Result<()>,
) -> Result<Vec<ChangeBatch>> {
    let encoded = encode_batches(batches)?;
    let mut sums = Vec::with_capacity(batches.iter().map(ChangeBatch::len).sum());
    for (rows, batch) in encoded.iter().zip(batches) {
        sums.extend(rows.iter().zip(&batch.diffs()).map(|(row, &diff)| ((sort_prefix(row), row), diff)));
    }
    consolidate(&mut sums);
    let mut row_count = 0_usize;
    let mut bytes = 0_usize;
    for &((_, row), diff) in &sums {
        let copies = diff.unsigned_abs() as usize;
        row_count = row_count.saturating_add(copies);
        bytes = bytes.saturating_add(copies.saturating_mul(row.len()));
    }
    check_size(row_count, bytes)?;

    let types = data_types(schema);
    let mut ordered = Vec::new();
    for sign in [-1, 1] {
        let mut rows = sums.iter().flat_map(|&((_, row), diff)| (0..diff * sign).map(move |_| row)).peekable();
        let mut first_row = 0;
        while rows.peek().is_some() {
            let next_rows: Vec<_> = rows.by_ref().take(BATCH_ROWS_MAX).collect();
            for chunk in bounded_chunks(&next_rows, |row| row.len()) {
                let numbers = first_row..first_row + chunk.len() as u32;
                first_row = numbers.end;
                let columns = RecordBatch::try_new(schema.clone(), decode(&types, &mut chunk.to_vec())?)?;
                let batch = ChangeBatch::new(columns, Origins::of_view_output(source, shard, tick, sign > 0, numbers));
                ordered.push(if sign > 0 { batch } else { batch.retracted() });
            }
        }
    }
    Ok(ordered)
}
