//! Decodes some of a fetch's records into rows of the collection, on one thread. Tombstones are left out.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use arrow_array::{Array, ArrayRef, RecordBatch, UInt32Array, new_null_array};
use arrow_select::take::{take, take_record_batch};
use ticklane_core::catalog::ColumnComputer;
use ticklane_core::message::SchemaHashes;
use ticklane_core::schema::{Column, quote, size_in_bytes, value_sizes};
use ticklane_core::{Error, Result, err};

use super::columns::ColumnDecoder;
use super::defaults::Defaults;
use super::layout::RecordLayout;
use super::metadata_columns::metadata_column;
use crate::format::{DecodedBatch, SchemaLookups};
use crate::topic::FetchedRecords;

/// Hardly any value grows more than this many times when it is decoded.
pub(super) const DECODED_GROWTH_MAX: usize = 64;

pub(super) type BadRecords = BTreeMap<usize, Error>;

/// For each record that has any, the collection's columns whose values Debezium has left out. They are NULL so far.
pub(super) type Unchanged = BTreeMap<u32, Vec<usize>>;

/// The good rows of some records, and the errors of the others.
pub(super) struct DecodedRows {
    pub rows: RecordBatch,
    /// For each row, its record.
    pub records: Vec<u32>,
    /// For each row, whether it is a delete. Empty without Debezium's envelope.
    pub deletes: Vec<bool>,
    pub unchanged: Unchanged,
    pub bad: BadRecords,
    pub schemas: SchemaLookups,
}

/// The decoded values and keys of the records that are no tombstones.
struct DecodedRecords {
    /// For each row, its record.
    records: Vec<u32>,
    values: Option<DecodedBatch>,
    /// It has no row for a record whose key is missing or bad.
    keys: Option<DecodedBatch>,
    unchanged: Unchanged,
}

impl DecodedRecords {
    /// Whether a row is a delete in Debezium's envelope.
    fn is_delete(&self, row: usize) -> bool {
        self.values.as_ref().is_some_and(|values| values.deletes.get(row) == Some(&true))
    }

    fn unchanged_columns(&self, row: usize) -> &[usize] {
        self.unchanged.get(&self.records[row]).map_or(&[], Vec::as_slice)
    }
}

pub(super) struct RowDecoder {
    layout: Arc<RecordLayout>,
    value_decoder: Option<ColumnDecoder>,
    key_decoder: Option<ColumnDecoder>,
    pub computer: Option<Arc<ColumnComputer>>,
}

impl RowDecoder {
    pub fn new(layout: &Arc<RecordLayout>) -> Result<Self> {
        Ok(Self {
            layout: layout.clone(),
            value_decoder: layout.value_decoder()?,
            key_decoder: layout.key_decoder()?,
            computer: None,
        })
    }

    /// Makes a record bad if it names a schema that is not among these.
    pub fn limit_schemas(&mut self, schemas: Option<&SchemaHashes>) {
        for decoder in self.value_decoder.iter_mut().chain(&mut self.key_decoder) {
            decoder.decoder.limit_schemas(schemas);
        }
    }

    pub async fn decode(
        &mut self,
        fetched: &FetchedRecords,
        records: Range<usize>,
        defaults: &Defaults,
    ) -> Result<DecodedRows> {
        let mut with_values = Vec::with_capacity(records.len());
        with_values.extend(records.filter(|&record| fetched.records[record].value.is_some()).map(|it| it as u32));
        let mut bad = BadRecords::new();
        let decoded = self.decode_values_and_keys(fetched, with_values, &mut bad).await?;
        let mut rows = self.assemble_rows(fetched, &decoded, defaults, &mut bad)?;
        self.reject_large_rows(fetched, &decoded.records, &rows, &mut bad)?;

        let DecodedRecords { mut records, values, keys, mut unchanged } = decoded;
        let (mut deletes, mut schemas) = values.map(|values| (values.deletes, values.schemas)).unwrap_or_default();
        schemas.merge(keys.map(|keys| keys.schemas).unwrap_or_default())?;
        if !bad.is_empty() {
            let is_good = |&row: &u32| !bad.contains_key(&(records[row as usize] as usize));
            let good: Vec<_> = (0..records.len() as u32).filter(is_good).collect();
            unchanged.retain(|&record, _| !bad.contains_key(&(record as usize)));
            rows = take_rows(&rows, &good)?;
            records = gather(&records, &good);
            deletes = good.iter().filter_map(|&row| deletes.get(row as usize).copied()).collect();
        }
        Ok(DecodedRows { rows, records, deletes, unchanged, bad, schemas })
    }

    /// Decodes the values of `records`, and then the keys of those whose values are good.
    async fn decode_values_and_keys(
        &mut self,
        fetched: &FetchedRecords,
        records: Vec<u32>,
        bad: &mut BadRecords,
    ) -> Result<DecodedRecords> {
        let mut decoded = DecodedRecords { records, values: None, keys: None, unchanged: Unchanged::new() };
        if let Some(decoder) = &mut self.value_decoder {
            let mut values = decoder.decode(&decoded.records, |record| fetched.value(record)).await?;
            bad.extend(values.bad.drain(..));
            decoded.records = std::mem::take(&mut values.records);
            for &(row, column) in &values.unchanged {
                decoded.unchanged.entry(decoded.records[row]).or_default().push(decoder.columns[column]);
            }
            decoded.values = Some(values);
        }
        if let Some(decoder) = &mut self.key_decoder {
            let mut keys = decoder.decode(&decoded.records, |record| fetched.key(record)).await?;
            bad.extend(keys.bad.drain(..).map(|(record, error)| (record, error.at("its key"))));
            decoded.keys = Some(keys);
        }
        Ok(decoded)
    }

    /// A row for each decoded record, with defaults and computed columns. A record that has no such row is added to `bad`.
    fn assemble_rows(
        &self,
        fetched: &FetchedRecords,
        decoded: &DecodedRecords,
        defaults: &Defaults,
        bad: &mut BadRecords,
    ) -> Result<RecordBatch> {
        let RecordLayout { collection, filled, .. } = &*self.layout;
        let mut arrays = vec![None; collection.columns.len()];
        for &number in filled.iter().filter(|&&number| !collection.is_computed(number)) {
            let column = &collection.columns[number];
            let mut array = self.column(fetched, decoded, number)?;
            // In a Debezium change, NULL is a value and not a missing field.
            let keeps_nulls = self.layout.is_debezium() && column.nullable;
            if !keeps_nulls && self.layout.projection.field(&column.name).is_some() {
                array = defaults.fill(column, array)?;
            }
            if !column.nullable
                && let Some(nulls) = array.nulls()
            {
                for row in (!nulls.inner()).set_indices() {
                    // A delete needs only its primary key.
                    let is_left_out = decoded.is_delete(row) || decoded.unchanged_columns(row).contains(&number);
                    if !is_left_out || collection.key.contains(&number) {
                        bad.entry(decoded.records[row] as usize).or_insert_with(|| missing_value(column));
                    }
                }
            }
            arrays[number] = Some(array);
        }
        let or_nulls = |(array, column): (Option<_>, &Column)| {
            array.unwrap_or_else(|| new_null_array(&column.data_type.to_arrow(), decoded.records.len()))
        };
        let mut arrays: Vec<_> = arrays.into_iter().zip(&collection.columns).map(or_nulls).collect();
        if let Some(computer) = &self.computer {
            computer.compute(&mut arrays, &mut |row, error| {
                // A row that lacks values is computed again once it has them.
                if !decoded.is_delete(row) && decoded.unchanged_columns(row).is_empty() {
                    bad.entry(decoded.records[row] as usize).or_insert(error);
                }
                Ok(())
            })?;
        }
        let columns = filled.iter().map(|&number| (&collection.columns[number].name, arrays[number].clone(), true));
        Ok(RecordBatch::try_from_iter_with_nullable(columns)?)
    }

    /// The collection's column `number`: from the records' values, their keys or their metadata.
    fn column(&self, fetched: &FetchedRecords, decoded: &DecodedRecords, number: usize) -> Result<ArrayRef> {
        if let (Some(decoder), Some(values)) = (&self.value_decoder, &decoded.values)
            && let Some(array) = decoder.column(values, number)
        {
            return Ok(array);
        }
        if let (Some(decoder), Some(keys)) = (&self.key_decoder, &decoded.keys)
            && let Some(array) = decoder.column(keys, number)
        {
            let key_row = |record| keys.records.binary_search(record).ok().map(|row| row as u32);
            let key_rows: UInt32Array = decoded.records.iter().map(key_row).collect();
            return Ok(take(&array, &key_rows, None)?);
        }
        let column = &self.layout.collection.columns[number];
        let field = self.layout.metadata[&number];
        metadata_column(&self.layout.options.topic, fetched, &decoded.records, field, column)
    }

    /// Adds to `bad` the records whose rows are too large. Only likely ones are measured.
    fn reject_large_rows(
        &self,
        fetched: &FetchedRecords,
        records: &[u32],
        rows: &RecordBatch,
        bad: &mut BadRecords,
    ) -> Result<()> {
        let bytes_max = self.layout.row_bytes_max;
        // A computed value can be far larger than its record.
        let computes_large = self.computer.is_some()
            && size_in_bytes(rows) > bytes_max
            && rows
                .columns()
                .iter()
                .any(|values| value_sizes(values).into_iter().any(|size| size > bytes_max / rows.num_columns()));
        let keeps_headers = self.layout.has_headers_column();
        for (row, &record) in records.iter().enumerate() {
            let record = record as usize;
            let has_headers = keeps_headers && fetched.headers.get(record).is_some_and(|headers| !headers.is_empty());
            let may_be_large = computes_large
                || fetched.payload_bytes(record) * DECODED_GROWTH_MAX > bytes_max
                || (has_headers && fetched.size_in_bytes() > bytes_max / 2);
            if !may_be_large {
                continue;
            }
            let bytes = size_in_bytes(&take_rows(rows, &[row as u32])?);
            if bytes > bytes_max {
                bad.entry(record).or_insert_with(|| self.layout.row_too_large(bytes));
            }
        }
        Ok(())
    }
}

fn missing_value(column: &Column) -> Error {
    err!(Invalid, "column {} is NOT NULL, but the record has no value for it", quote(&column.name))
}

pub(super) fn take_rows(rows: &RecordBatch, indices: &[u32]) -> Result<RecordBatch> {
    Ok(take_record_batch(rows, &UInt32Array::from(indices.to_vec()))?)
}

pub(super) fn gather(values: &[u32], indices: &[u32]) -> Vec<u32> {
    indices.iter().map(|&index| values[index as usize]).collect()
}
