//! Encodes segments and their deletes as Parquet.
//!
//! A segment has its collection's columns, and then `_row`: the shard's number times 2^48, plus the row's id. A file of
//! deletes has only that column. So an anti join on `_row` yields the whole table.

use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::Int64Type;
use arrow_array::{ArrayRef, BooleanArray, Int64Array, RecordBatch};
use arrow_buffer::BooleanBufferBuilder;
use arrow_schema::{DataType, Field, Fields, Schema};
use arrow_select::filter::filter_record_batch;
use bytes::Bytes;
use parquet::arrow::ArrowWriter;
use parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;
use parquet::basic::{Compression, Encoding};
use parquet::file::properties::{EnabledStatistics, WriterProperties};
use ticklane_core::catalog::Collection;
use ticklane_core::{Error, Result, err};
use ticklane_storage::table::{AddedColumns, RowId, RowSlice};

const ID_BITS: u32 = 48;
/// The size of the batches that a segment is read back as.
const BATCH_BYTES: i64 = 1 << 20;

/// Encodes batches, each given as its columns and its rows' ids.
fn encode(
    schema: &Schema,
    shard: usize,
    batches: impl Iterator<Item = Result<(Vec<ArrayRef>, Vec<RowId>)>>,
    bytes_hint: usize,
) -> Result<Bytes> {
    let parquet_error = |error| err!(Internal, "cannot write Parquet: {error}");
    let mut name = "_row".to_owned();
    while schema.fields().iter().any(|field| field.name().eq_ignore_ascii_case(&name)) {
        name.push('_');
    }
    let fields = schema.fields().iter().cloned().chain([Arc::new(Field::new(&name, DataType::Int64, false))]);
    let schema = Arc::new(Schema::new(fields.collect::<Fields>()));
    // Files are written far more often than they are read, so dictionaries and statistics are not worth their time.
    let properties = WriterProperties::builder()
        .set_compression(Compression::SNAPPY)
        .set_dictionary_enabled(false)
        .set_statistics_enabled(EnabledStatistics::None)
        .set_column_encoding(name.into(), Encoding::DELTA_BINARY_PACKED);
    let mut writer = ArrowWriter::try_new(Vec::with_capacity(bytes_hint), schema.clone(), Some(properties.build()))
        .map_err(parquet_error)?;
    for batch in batches {
        let (mut columns, ids) = batch?;
        let shard_bits = (shard << ID_BITS) as i64;
        columns.push(Arc::new(Int64Array::from_iter_values(ids.iter().map(|&id| shard_bits | id as i64))));
        writer.write(&RecordBatch::try_new(schema.clone(), columns)?).map_err(parquet_error)?;
    }
    Ok(writer.into_inner().map_err(parquet_error)?.into())
}

fn unreadable(error: impl std::fmt::Display) -> Error {
    err!(Damaged, "the Parquet file cannot be read: {error}")
}

/// Returns each batch without its `_row` column, and the row ids from that column. None has over `rows_max` rows.
fn decode(bytes: Bytes, rows_max: usize) -> Result<impl Iterator<Item = Result<(RecordBatch, Vec<RowId>)>>> {
    let builder = ParquetRecordBatchReaderBuilder::try_new(bytes).map_err(unreadable)?;
    let size: i64 = builder.metadata().row_groups().iter().map(|group| group.total_byte_size()).sum();
    let rows = builder.metadata().file_metadata().num_rows() / (1 + size / BATCH_BYTES);
    let batches = builder.with_batch_size(rows_max.min(1 + rows as usize)).build().map_err(unreadable)?;
    Ok(batches.map(|rows| {
        let mut rows = rows.map_err(unreadable)?;
        let last = rows.num_columns().checked_sub(1).map(|last| rows.remove_column(last));
        let ids = last.as_ref().and_then(|last| last.as_primitive_opt::<Int64Type>());
        let ids = ids.ok_or_else(|| unreadable("its rows have no ids"))?.values().iter();
        Ok((rows, ids.map(|&id| id as RowId & ((1 << ID_BITS) - 1)).collect()))
    }))
}

pub(crate) fn encode_segment(schema: &Schema, shard: usize, slices: &[RowSlice]) -> Result<Bytes> {
    let batches = slices.iter().map(|slice| Ok((slice.read(None)?.into_parts().1, slice.ids())));
    encode(schema, shard, batches, slices.iter().map(RowSlice::size_in_bytes).sum::<usize>() * 17 / 16)
}

/// Decodes the rows whose ids are not in `deleted`, which is sorted. They get any columns that have been added since.
pub(crate) fn decode_segment(
    bytes: Bytes,
    collection: &Collection,
    added: &AddedColumns,
    deleted: &[RowId],
) -> Result<Vec<RowSlice>> {
    let mut slices = Vec::new();
    for batch in decode(bytes, added.rows_max())? {
        let (mut rows, mut ids) = batch?;
        let live = live_mask(&ids, deleted);
        if live.true_count() < ids.len() {
            rows = filter_record_batch(&rows, &live)?;
            ids = live.values().set_indices().map(|row| ids[row]).collect();
        }
        let (rows, _) = added.share(added.fill(&rows, collection).map_err(unreadable)?)?;
        slices.push(RowSlice::new(rows, ids));
    }
    Ok(slices)
}

/// For each of `ids`, whether it is absent from `deleted`. Both are sorted.
fn live_mask(ids: &[RowId], deleted: &[RowId]) -> BooleanArray {
    let mut next = deleted.partition_point(|id| Some(id) < ids.first());
    let mut live = BooleanBufferBuilder::new(ids.len());
    for id in ids {
        while deleted.get(next).is_some_and(|dead| dead < id) {
            next += 1;
        }
        live.append(deleted.get(next) != Some(id));
    }
    BooleanArray::new(live.finish(), None)
}

pub(crate) fn encode_deletes(shard: usize, mut ids: Vec<RowId>) -> Result<Bytes> {
    ids.sort_unstable();
    encode(&Schema::empty(), shard, [Ok((Vec::new(), ids))].into_iter(), 0)
}

pub(crate) fn decode_deletes(bytes: Bytes) -> Result<Vec<RowId>> {
    let mut deleted = Vec::new();
    for batch in decode(bytes, usize::MAX)? {
        let (_, ids) = batch?;
        deleted.extend(ids);
    }
    Ok(deleted)
}
