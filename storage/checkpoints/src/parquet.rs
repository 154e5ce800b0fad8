//! Encodes segments and their deletes as Parquet, and reads them.
//!
//! A segment has its collection's columns, and then `_row`: the shard's number times 2^48, plus the row's id. A file of
//! deletes has only that column. So an anti join on `_row` yields the whole table.

use std::io::Cursor;
use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::Int64Type;
use arrow_array::{ArrayRef, Int64Array, NullArray, RecordBatch, RecordBatchOptions};
use arrow_schema::{DataType, Field, Fields, Schema};
use bytes::Bytes;
use parking_lot::Mutex;
use parquet::arrow::arrow_reader::{
    ArrowReaderMetadata, ArrowReaderOptions, ParquetRecordBatchReaderBuilder, RowSelection, RowSelectionPolicy,
};
use parquet::arrow::{ArrowWriter, ProjectionMask};
use parquet::basic::{Compression, Encoding};
use parquet::errors::ParquetError;
use parquet::file::metadata::PageIndexPolicy;
use parquet::file::properties::{EnabledStatistics, WriterProperties};
use parquet::file::reader::{ChunkReader, Length};
use roaring::RoaringTreemap;
use ticklane_core::catalog::Collection;
use ticklane_core::{Error, Result, err};
use ticklane_storage::table::{AddedColumns, RowId, RowSlice};
use ticklane_storage::{RunBytes, SegmentRows, Slices};

use crate::file_cache::{CachedFile, PinnedFile};

const ID_BITS: u32 = 48;
/// The size of the batches that a segment is read back as.
const BATCH_BYTES: i64 = 1 << 20;
/// Reading one cold row decodes a page of each column, so pages are small.
const PAGE_BYTES: usize = 16 << 10;
/// No page is split between fewer rows than this many bytes' worth.
const WRITE_BYTES: usize = 4 * PAGE_BYTES;
/// What is read at once of a part whose length is not known, such as the header of a page.
const HEADER_BYTES_MAX: u64 = 4 << 10;

/// Encodes batches, each given as its columns and its rows' ids. They have about `bytes`, and `rows` rows.
fn encode(
    schema: &Schema,
    shard: usize,
    batches: impl Iterator<Item = Result<(Vec<ArrayRef>, Vec<RowId>)>>,
    (bytes, rows): (usize, usize),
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
        .set_data_page_size_limit(PAGE_BYTES)
        .set_data_page_row_count_limit(PAGE_BYTES / size_of::<RowId>())
        .set_write_batch_size((WRITE_BYTES * rows / bytes.max(1)).clamp(1, 1024))
        .set_column_encoding(name.into(), Encoding::DELTA_BINARY_PACKED);
    let file = Vec::with_capacity(bytes * 17 / 16);
    let mut writer = ArrowWriter::try_new(file, schema.clone(), Some(properties.build())).map_err(parquet_error)?;
    for batch in batches {
        let (mut columns, ids) = batch?;
        let shard_bits = (shard << ID_BITS) as i64;
        columns.push(Arc::new(Int64Array::from_iter_values(ids.iter().map(|&id| shard_bits | id as i64))));
        writer.write(&RecordBatch::try_new(schema.clone(), columns)?).map_err(parquet_error)?;
    }
    Ok(writer.into_inner().map_err(parquet_error)?.into())
}

pub(crate) fn encode_segment(schema: &Schema, shard: usize, slices: &[RowSlice]) -> Result<Bytes> {
    let batches = slices.iter().map(|slice| Ok((slice.read(None)?.into_parts().1, slice.ids())));
    let size = (slices.iter().map(RowSlice::size_in_bytes).sum(), slices.iter().map(RowSlice::num_rows).sum());
    encode(schema, shard, batches, size)
}

pub(crate) fn encode_deletes(shard: usize, ids: &RoaringTreemap) -> Result<Bytes> {
    let mut ids = ids.iter();
    let batch = || Some(ids.by_ref().take(1 << 16).collect::<Vec<_>>()).filter(|batch| !batch.is_empty());
    encode(&Schema::empty(), shard, std::iter::from_fn(batch).map(|ids| Ok((Vec::new(), ids))), (0, 1024))
}

fn unreadable(error: impl std::fmt::Display) -> Error {
    err!(Damaged, "the Parquet file cannot be read: {error}")
}

/// Takes the column `_row` off a batch, and returns the ids in it.
fn take_ids(rows: &mut RecordBatch) -> Result<Vec<RowId>> {
    let last = rows.num_columns().checked_sub(1).map(|last| rows.remove_column(last));
    let ids = last.as_ref().and_then(|last| last.as_primitive_opt::<Int64Type>());
    let ids = ids.ok_or_else(|| unreadable("its rows have no ids"))?.values().iter();
    Ok(ids.map(|&id| id as RowId & ((1 << ID_BITS) - 1)).collect())
}

pub(crate) fn decode_deletes(bytes: Bytes) -> Result<RoaringTreemap> {
    let builder = ParquetRecordBatchReaderBuilder::try_new(bytes).map_err(unreadable)?;
    let mut deleted = RoaringTreemap::new();
    for rows in builder.with_batch_size(1 << 16).build().map_err(unreadable)? {
        deleted.extend(take_ids(&mut rows.map_err(unreadable)?)?);
    }
    Ok(deleted)
}

/// The decoded footers of the segments that single rows have been read from, by the numbers of their files.
pub(crate) type FooterCache = quick_cache::sync::Cache<u64, ArrowReaderMetadata, FooterWeighter>;

#[derive(Clone)]
pub(crate) struct FooterWeighter;

impl quick_cache::Weighter<u64, ArrowReaderMetadata> for FooterWeighter {
    fn weight(&self, _: &u64, footer: &ArrowReaderMetadata) -> u64 {
        footer.metadata().memory_size() as u64
    }
}

/// A file as the Parquet reader wants it.
#[derive(Clone)]
struct Chunks {
    file: Arc<PinnedFile>,
    /// The reader turns errors into text, so the error of a read is kept here, with its kind.
    error: Arc<Mutex<Option<Error>>>,
}

impl Chunks {
    fn explain(&self, error: impl std::fmt::Display) -> Error {
        self.error.lock().take().unwrap_or_else(|| unreadable(error).at(self.file.0.name()))
    }
}

impl Length for Chunks {
    fn len(&self) -> u64 {
        self.file.0.size()
    }
}

impl ChunkReader for Chunks {
    type T = Cursor<Bytes>;

    fn get_read(&self, start: u64) -> parquet::errors::Result<Self::T> {
        self.get_bytes(start, HEADER_BYTES_MAX.min(self.len().saturating_sub(start)) as usize).map(Cursor::new)
    }

    fn get_bytes(&self, start: u64, length: usize) -> parquet::errors::Result<Bytes> {
        let Some(end) = start.checked_add(length as u64).filter(|&end| end <= self.len()) else {
            return Err(ParquetError::EOF("a part lies beyond its end".to_owned()));
        };
        let read = self.file.0.read_fetching_all(start..end);
        read.map_err(|error| ParquetError::General(self.error.lock().insert(error).to_string()))
    }
}

/// A segment file. It is fetched whole, as only then its checksum can be verified.
pub(crate) struct ParquetSegment {
    pub file: Arc<CachedFile>,
    pub footers: Arc<FooterCache>,
}

impl SegmentRows for ParquetSegment {
    fn read(
        &self,
        collection: &Arc<Collection>,
        columns: Option<&[usize]>,
        positions: Option<&[usize]>,
    ) -> Result<Slices> {
        let chunks = Chunks { file: Arc::new(PinnedFile::new(self.file.clone())), error: Arc::default() };
        let options = ArrowReaderOptions::new().with_offset_index_policy(PageIndexPolicy::Optional);
        let load_footer = || ArrowReaderMetadata::load(&chunks, options).map_err(|error| chunks.explain(error));
        let footer = match positions {
            Some(_) => self.footers.get_or_insert_with(&self.file.number, load_footer)?,
            None => load_footer()?,
        };
        let metadata = footer.metadata().clone();
        let row_count = metadata.file_metadata().num_rows();
        let size: i64 = metadata.row_groups().iter().map(|group| group.total_byte_size()).sum();
        let stored_columns = footer.schema().fields().len().saturating_sub(1);

        let is_wanted: Vec<_> =
            (0..collection.columns.len()).map(|column| columns.is_none_or(|wanted| wanted.contains(&column))).collect();
        let read_columns =
            (0..=stored_columns).filter(|&column| column == stored_columns || is_wanted.get(column) == Some(&true));
        let projection = ProjectionMask::roots(footer.parquet_schema(), read_columns);
        let added = AddedColumns::new(collection)?;
        let batch_rows = added.rows_max().min(1 + (row_count / (1 + size / BATCH_BYTES)) as usize);
        let mut builder = ParquetRecordBatchReaderBuilder::new_with_metadata(chunks.clone(), footer)
            .with_projection(projection)
            .with_batch_size(positions.map_or(batch_rows, |positions| batch_rows.min(positions.len().max(1))));
        if let Some(positions) = positions {
            let ranges = positions.iter().map(|&position| position..position + 1);
            builder = builder
                .with_row_selection(RowSelection::from_consecutive_ranges(ranges, row_count as usize))
                .with_row_selection_policy(RowSelectionPolicy::Selectors);
        }
        let batches = builder.build().map_err(|error| chunks.explain(error))?;
        let collection = collection.clone();
        Ok(Box::new(batches.map(move |rows| {
            let mut rows = rows.map_err(|error| chunks.explain(error))?;
            let ids = take_ids(&mut rows)?;
            let rows = widen(&rows, ids.len(), stored_columns, &is_wanted, &collection, &added);
            Ok(RowSlice::new(rows.map_err(|error| chunks.explain(error))?, ids))
        })))
    }
}

/// Gives the columns that were read their places among those of the collection. A file has only the first `stored_columns`.
fn widen(
    read: &RecordBatch,
    rows: usize,
    stored_columns: usize,
    is_wanted: &[bool],
    collection: &Collection,
    added: &AddedColumns,
) -> Result<RecordBatch> {
    if !is_wanted.contains(&false) {
        return Ok(added.share(added.fill(read, collection)?)?.0);
    }
    let unread: (_, ArrayRef) = (Arc::new(Field::new("", DataType::Null, true)), Arc::new(NullArray::new(rows)));
    let mut read = read.columns().iter().cloned();
    let (mut fields, mut columns) = (Vec::new(), Vec::new());
    for (column, field) in collection.schema().fields().iter().enumerate() {
        let (field, values) = match column {
            _ if !is_wanted[column] => unread.clone(),
            _ if column >= stored_columns.max(collection.original_column_count()) => {
                (field.clone(), collection.added_column(column, rows)?)
            }
            _ => (field.clone(), read.next().ok_or_else(|| unreadable("it lacks a column"))?),
        };
        fields.push(field);
        columns.push(values);
    }
    let options = RecordBatchOptions::new().with_row_count(Some(rows));
    Ok(RecordBatch::try_new_with_options(Arc::new(Schema::new(fields)), columns, &options)?)
}
