//! Decodes a source's Kafka records into the rows and deletes of its collection.
//!
//! Every record becomes one row, one delete or one bad record; or it is a tombstone with nothing to delete, or is
//! superseded by a later record with its key. The collection accepts every row that this returns.

mod columns;
mod metadata_columns;
mod tombstones;

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow_array::{Array, ArrayRef, BooleanArray, RecordBatch, Scalar, UInt32Array};
use arrow_select::concat::concat_batches;
use arrow_select::take::{take, take_record_batch};
use arrow_select::zip::zip;
use ticklane_core::catalog::{Collection, CollectionKind, MetadataField};
use ticklane_core::schema::{Column, Type, convert, quote, size_in_bytes};
use ticklane_core::{Error, Result, bail, err};

use self::columns::{ColumnDecoder, primary_keys};
use self::metadata_columns::metadata_column;
use super::{FetchedRecords, TopicOptions};
use crate::format::{DecodedBatch, RecordFormat};

/// What a log message holds for each column apart from its values, with room to spare.
const COLUMN_OVERHEAD_BYTES: usize = 512;
/// Hardly any value grows more than this many times when it is decoded.
const DECODED_GROWTH_MAX: usize = 64;

/// The changes that some fetched records make to a collection.
pub struct DeserializedBatch {
    /// The rows to insert or upsert.
    pub rows: RecordBatch,
    /// The record that each row comes from.
    pub records: Vec<u32>,
    /// The primary keys to delete, if there are any. No row has one of them.
    pub deletes: Option<RecordBatch>,
    /// The bad records, in order, each with its first error.
    pub bad: Vec<(usize, Error)>,
}

type BadRecords = BTreeMap<usize, Error>;

/// The decoded values and keys of the records that are no tombstones.
struct DecodedRecords {
    /// For each row, its record.
    records: Vec<u32>,
    values: Option<DecodedBatch>,
    /// It has no row for a record whose key is missing or bad.
    keys: Option<DecodedBatch>,
}

impl DecodedRecords {
    /// Whether a row is a delete in Debezium's envelope.
    fn is_delete(&self, row: usize) -> bool {
        self.values.as_ref().is_some_and(|values| values.deletes.get(row) == Some(&true))
    }
}

/// Deserializes the records of one source.
pub struct RecordDeserializer {
    collection: Arc<Collection>,
    topic: String,
    /// The columns that records fill: all but those that Ticklane generates.
    filled: Vec<usize>,
    metadata: BTreeMap<usize, MetadataField>,
    value_decoder: Option<ColumnDecoder>,
    key_decoder: Option<ColumnDecoder>,
    /// The decoders to try on a tombstone's key, in order. With none, tombstones are ignored.
    tombstone_decoders: Vec<ColumnDecoder>,
    is_debezium: bool,
    row_bytes_max: usize,
}

impl RecordDeserializer {
    /// Fails if the topic's records could not fit the collection. It makes no request.
    pub fn new(collection: Arc<Collection>, options: &TopicOptions, message_bytes_max: usize) -> Result<Self> {
        let TopicOptions { topic, format, key_format, .. } = options;
        let metadata: BTreeMap<_, _> =
            collection.connector.iter().flat_map(|connector| connector.metadata.iter().copied()).collect();
        let primary_key: &[usize] = if collection.automatic_key { &[] } else { &collection.key };
        if format.is_debezium() && (collection.kind != CollectionKind::Table || primary_key.is_empty()) {
            bail!(Invalid, "Debezium's changes are applied by key, so they need a table with a PRIMARY KEY");
        }

        let is_generated = |number: usize| {
            Some(number) == collection.partition_column()
                || (primary_key.is_empty() && collection.key.contains(&number))
        };
        let filled: Vec<_> = (0..collection.columns.len()).filter(|&number| !is_generated(number)).collect();
        let filled_from = |field: Option<MetadataField>| -> Vec<_> {
            filled.iter().copied().filter(|number| metadata.get(number).copied() == field).collect()
        };
        let value_columns = filled_from(None);
        let key_columns = filled_from(Some(MetadataField::Key));
        let key_columns_format = match key_format {
            Some(given) => given.clone(),
            None if fits_raw_bytes(&collection, &key_columns) => RecordFormat::raw(),
            None => format.for_keys(),
        };

        let decoder =
            |columns: &[usize], format: &RecordFormat| ColumnDecoder::new(&collection, columns, format, options);
        let decoder_of_keys =
            |columns: &[usize], format: &RecordFormat| decoder(columns, format).map_err(|error| error.at("key"));
        let tombstone_decoders = if primary_key.is_empty() {
            Vec::new()
        } else if primary_key.iter().all(|number| key_columns.contains(number)) {
            vec![decoder_of_keys(&key_columns, &key_columns_format)?]
        } else if let Some(given) = key_format {
            vec![decoder_of_keys(primary_key, given)?]
        } else {
            // Nothing says how keys are written, so each format that could hold the primary key is tried.
            let structured = decoder(primary_key, &format.for_keys()).ok();
            let raw =
                decoder(primary_key, &RecordFormat::raw()).ok().filter(|_| fits_raw_bytes(&collection, primary_key));
            structured.into_iter().chain(raw).collect()
        };
        let value_decoder = if value_columns.is_empty() { None } else { Some(decoder(&value_columns, format)?) };
        let key_decoder =
            if key_columns.is_empty() { None } else { Some(decoder_of_keys(&key_columns, &key_columns_format)?) };

        // Filling the metadata columns for no records checks their types.
        for (&number, &field) in &metadata {
            if field != MetadataField::Key {
                metadata_column(topic, &FetchedRecords::default(), &[], field, &collection.columns[number])?;
            }
        }
        let overhead_bytes = (filled.len() + 2) * COLUMN_OVERHEAD_BYTES;
        Ok(Self {
            topic: topic.clone(),
            is_debezium: format.is_debezium(),
            row_bytes_max: message_bytes_max.saturating_sub(overhead_bytes).max(message_bytes_max / 2),
            collection,
            filled,
            metadata,
            value_decoder,
            key_decoder,
            tombstone_decoders,
        })
    }

    /// Whether a column holds the records' headers.
    pub fn wants_headers(&self) -> bool {
        self.metadata.values().any(|&field| field == MetadataField::Headers)
    }

    /// Decodes records into rows and deletes. `default` gives a column's default value, as one row.
    ///
    /// An error is an outage, such as the schema registry's, and says nothing about any record.
    pub async fn deserialize(
        &mut self,
        fetched: &FetchedRecords,
        default: impl Fn(&Column) -> Result<Option<ArrayRef>>,
    ) -> Result<DeserializedBatch> {
        let (with_values, tombstones): (Vec<_>, Vec<_>) =
            (0..fetched.len() as u32).partition(|&record| fetched.value(record as usize).is_some());
        let mut bad = BadRecords::new();
        let decoded = self.decode(fetched, with_values, &mut bad).await?;
        let rows = self.assemble_rows(fetched, &decoded, default, &mut bad)?;
        self.reject_large_rows(fetched, &decoded.records, &rows, &mut bad)?;

        let is_good = |&row: &u32| bad.is_empty() || !bad.contains_key(&(decoded.records[row as usize] as usize));
        let good_rows = (0..decoded.records.len() as u32).filter(is_good);
        let (deleted, mut upserted): (Vec<_>, Vec<_>) = good_rows.partition(|&row| decoded.is_delete(row as usize));
        let mut deletes = None;
        if !self.tombstone_decoders.is_empty() && (!tombstones.is_empty() || !deleted.is_empty()) {
            // A write has no order between its rows and its deletes, so only the last record of each key is kept.
            // The keys are listed with those of upserts first, then Debezium's deletes, then tombstones.
            let changed = [&upserted[..], &deleted[..]].concat();
            let mut keys = vec![primary_keys(&self.collection, &self.filled, &take_rows(&rows, &changed)?)?];
            let mut records = gather(&decoded.records, &changed);
            let found =
                tombstones::decode_keys(&mut self.tombstone_decoders, &self.collection, fetched, tombstones).await?;
            keys.extend(found.keys);
            records.extend(found.records);
            // With Debezium, the record before a tombstone has already said what is deleted.
            if !self.is_debezium {
                for (record, error) in found.failures {
                    bad.insert(record, error.at("a tombstone's key (option key_format)"));
                }
            }

            let keys = concat_batches(keys[0].schema_ref(), &keys)?;
            let last = tombstones::last_row_of_each_key(&keys, &records)?;
            let (last_upserts, last_deletes) = last.split_at(last.partition_point(|&row| row < upserted.len() as u32));
            upserted = gather(&upserted, last_upserts);
            if !last_deletes.is_empty() {
                deletes = Some(take_rows(&keys, last_deletes)?);
            }
        }
        let rows = if upserted.len() == decoded.records.len() { rows } else { take_rows(&rows, &upserted)? };
        Ok(DeserializedBatch {
            rows,
            records: gather(&decoded.records, &upserted),
            deletes,
            bad: bad.into_iter().collect(),
        })
    }

    /// Decodes the values of `records`, and then the keys of those whose values are good.
    async fn decode(
        &mut self,
        fetched: &FetchedRecords,
        records: Vec<u32>,
        bad: &mut BadRecords,
    ) -> Result<DecodedRecords> {
        let mut decoded = DecodedRecords { records, values: None, keys: None };
        if let Some(decoder) = &mut self.value_decoder {
            let mut values = decoder.decode(&decoded.records, |record| fetched.value(record)).await?;
            bad.extend(values.bad.drain(..));
            decoded.records = std::mem::take(&mut values.records);
            decoded.values = Some(values);
        }
        if let Some(decoder) = &mut self.key_decoder {
            let mut keys = decoder.decode(&decoded.records, |record| fetched.key(record)).await?;
            bad.extend(keys.bad.drain(..).map(|(record, error)| (record, error.at("its key"))));
            decoded.keys = Some(keys);
        }
        Ok(decoded)
    }

    /// A row for each decoded record, with defaults filled in. A record that breaks NOT NULL is added to `bad`.
    fn assemble_rows(
        &self,
        fetched: &FetchedRecords,
        decoded: &DecodedRecords,
        default: impl Fn(&Column) -> Result<Option<ArrayRef>>,
        bad: &mut BadRecords,
    ) -> Result<RecordBatch> {
        let mut columns = Vec::new();
        for &number in &self.filled {
            let column = &self.collection.columns[number];
            let mut array = self.column(fetched, decoded, number)?;
            // In a Debezium change, NULL is a value and not a missing field.
            let keeps_nulls = self.is_debezium && column.nullable;
            if !keeps_nulls
                && let Some(nulls) = array.nulls()
                && nulls.null_count() > 0
                && let Some(default) = default(column)?
            {
                let is_valid = BooleanArray::new(nulls.inner().clone(), None);
                array = zip(&is_valid, &array, &Scalar::new(convert(&default, column)?))?;
            }
            if !column.nullable
                && let Some(nulls) = array.nulls()
            {
                for row in (!nulls.inner()).set_indices() {
                    // A delete needs only its primary key.
                    if !decoded.is_delete(row) || self.collection.key.contains(&number) {
                        bad.entry(decoded.records[row] as usize).or_insert_with(|| missing_value(column));
                    }
                }
            }
            columns.push((column.name.as_str(), array, true));
        }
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
        let column = &self.collection.columns[number];
        metadata_column(&self.topic, fetched, &decoded.records, self.metadata[&number], column)
    }

    /// Adds to `bad` the records whose rows would not fit in a log message. Only likely ones are measured.
    fn reject_large_rows(
        &self,
        fetched: &FetchedRecords,
        records: &[u32],
        rows: &RecordBatch,
        bad: &mut BadRecords,
    ) -> Result<()> {
        for (row, &record) in records.iter().enumerate() {
            let record = record as usize;
            let raw_bytes = fetched.key(record).map_or(0, <[u8]>::len) + fetched.value(record).map_or(0, <[u8]>::len);
            let has_headers = fetched.headers.get(record).is_some_and(|headers| !headers.is_empty());
            let may_be_large = raw_bytes * DECODED_GROWTH_MAX > self.row_bytes_max
                || (has_headers && fetched.size_in_bytes() > self.row_bytes_max / 2);
            if !may_be_large {
                continue;
            }
            let bytes = size_in_bytes(&take_rows(rows, &[row as u32])?);
            if bytes > self.row_bytes_max {
                bad.entry(record).or_insert(err!(
                    Invalid,
                    "its row takes {bytes} bytes, and must fit in one log message (setting log.message_bytes_max)"
                ));
            }
        }
        Ok(())
    }
}

/// Whether `columns` is a single column that can hold a key's bytes as they are.
fn fits_raw_bytes(collection: &Collection, columns: &[usize]) -> bool {
    let [only] = columns else { return false };
    matches!(collection.columns[*only].data_type, Type::Text | Type::Bytes | Type::Json)
}

fn missing_value(column: &Column) -> Error {
    err!(Invalid, "column {} is NOT NULL, but the record has no value for it", quote(&column.name))
}

fn take_rows(rows: &RecordBatch, indices: &[u32]) -> Result<RecordBatch> {
    Ok(take_record_batch(rows, &UInt32Array::from(indices.to_vec()))?)
}

fn gather(values: &[u32], indices: &[u32]) -> Vec<u32> {
    indices.iter().map(|&index| values[index as usize]).collect()
}

#[cfg(test)]
mod tests;
