//! Decodes a source's Kafka records into the rows and deletes of its collection, on several threads.
//!
//! Every record becomes one row, one delete or one bad record; or it is a tombstone with nothing to delete, or is
//! superseded by a later record with its key. The collection accepts every row that this returns, and the outcome is the
//! same on any number of threads.

mod columns;
mod defaults;
mod layout;
mod metadata_columns;
mod rows;
mod stored;
mod tombstones;
mod unchanged;

use std::mem::take;
use std::ops::Range;
use std::sync::Arc;

use arrow_array::RecordBatch;
use arrow_select::concat::concat_batches;
use futures::future::try_join_all;
use ticklane_core::catalog::{Collection, ColumnComputer};
use ticklane_core::message::SchemaHashes;
use ticklane_core::projection::Projection;
use ticklane_core::{Error, Result};

use self::columns::{ColumnDecoder, primary_keys};
pub use self::defaults::Defaults;
use self::layout::RecordLayout;
use self::rows::{BadRecords, DecodedRows, RowDecoder, Unchanged, gather, take_rows};
use self::stored::EarlierRows;
pub use self::stored::StoredRows;
use self::unchanged::{Changes, Completion, NewKeys};
use super::{FetchedRecords, TopicOptions};
use crate::compute::{compute, threads_for};
use crate::format::SchemaLookups;

/// The changes that some fetched records make to a collection.
#[derive(Default)]
pub struct DeserializedBatch {
    /// The rows to insert or upsert, in at least one batch.
    pub rows: Vec<RecordBatch>,
    /// The record that each row comes from.
    pub records: Vec<u32>,
    /// The primary keys to delete, if there are any. No row has one of them.
    pub deletes: Option<RecordBatch>,
    /// The bad records, in order, each with its first error.
    pub bad: Vec<(usize, Error)>,
    /// The schemas in the registry that records were decoded with.
    pub schemas: SchemaHashes,
    /// The first record that is left for the next batch, because the rows before it have grown too large.
    pub end: Option<usize>,
}

impl DeserializedBatch {
    /// The rows that some records have given. The collection must have no key, so that they are in the records' order.
    pub fn rows_of(&self, records: &Range<usize>) -> Range<usize> {
        let first_row = |record: usize| self.records.partition_point(|&other| (other as usize) < record);
        first_row(records.start)..first_row(records.end)
    }

    /// All rows in one batch.
    pub fn concat_rows(&self) -> Result<RecordBatch> {
        Ok(concat_batches(self.rows[0].schema_ref(), &self.rows)?)
    }
}

/// Deserializes the records of one source.
pub struct RecordDeserializer {
    layout: Arc<RecordLayout>,
    computer: Option<Arc<ColumnComputer>>,
    threads: usize,
    /// One for each thread that has been needed.
    decoders: Vec<RowDecoder>,
    tombstone_decoders: Vec<ColumnDecoder>,
    new_key_decoder: Option<ColumnDecoder>,
    earlier: EarlierRows,
}

impl RecordDeserializer {
    /// Fails if the topic's records could not fit the collection. It makes no request.
    ///
    /// Columns and fields outside `projection` are not decoded and are NULL, unless they are NOT NULL.
    pub fn new(
        collection: Arc<Collection>,
        options: &TopicOptions,
        projection: &Projection,
        message_bytes_max: usize,
        threads: usize,
    ) -> Result<Self> {
        let layout = Arc::new(RecordLayout::new(collection, options, projection.clone(), message_bytes_max)?);
        let tombstone_decoders = layout.tombstone_decoders()?;
        Ok(Self {
            computer: None,
            threads,
            decoders: vec![RowDecoder::new(&layout)?],
            tombstone_decoders,
            new_key_decoder: layout.new_key_decoder()?,
            earlier: EarlierRows::default(),
            layout,
        })
    }

    /// Makes it fill the collection's computed columns. A record for which one fails is bad.
    #[must_use]
    pub fn computing(self, computer: Option<ColumnComputer>) -> Self {
        Self { computer: computer.map(Arc::new), ..self }
    }

    /// Lets it take the values that Debezium leaves out from the table's rows.
    #[must_use]
    pub fn completing_from(mut self, stored: Arc<dyn StoredRows>) -> Self {
        self.earlier.stored = Some(stored);
        self
    }

    /// Names the batch before the next, if that may not have committed. All before it must have.
    pub fn set_uncommitted(&mut self, batch: Option<&DeserializedBatch>) {
        let batch = batch.filter(|_| self.layout.is_debezium());
        self.earlier.uncommitted_rows = batch.map(|batch| batch.rows.clone()).unwrap_or_default();
        self.earlier.uncommitted_deletes = batch.and_then(|batch| batch.deletes.clone());
    }

    /// Whether it reads the records' headers.
    pub fn wants_headers(&self) -> bool {
        self.layout.has_headers_column() || self.new_key_decoder.is_some()
    }

    /// Decodes records into rows and deletes. With `only_schemas`, a record that names any other schema is bad.
    ///
    /// An error is an outage, such as the schema registry's, and says nothing about any record.
    pub async fn deserialize(
        &mut self,
        fetched: &Arc<FetchedRecords>,
        defaults: &Defaults,
        only_schemas: Option<&SchemaHashes>,
    ) -> Result<DeserializedBatch> {
        let mut batch = DeserializedBatch::default();
        let mut is_delete = Vec::new();
        let mut unchanged = Unchanged::new();
        let mut bad = BadRecords::new();
        let mut schemas = SchemaLookups::default();
        for mut share in self.decode_side_by_side(fetched, defaults, only_schemas).await? {
            batch.rows.push(share.rows);
            batch.records.append(&mut share.records);
            is_delete.append(&mut share.deletes);
            unchanged.append(&mut share.unchanged);
            bad.append(&mut share.bad);
            schemas.merge(share.schemas)?;
        }
        if self.layout.is_debezium() {
            self.complete_rows(fetched, &mut batch, &mut is_delete, &unchanged, &mut bad).await?;
        }
        if !self.tombstone_decoders.is_empty() {
            self.apply_deletes(fetched, &mut batch, &is_delete, &mut bad).await?;
        }
        Ok(DeserializedBatch { bad: bad.into_iter().collect(), schemas: schemas.found, ..batch })
    }

    /// Gives each thread an equal share of the records.
    async fn decode_side_by_side(
        &mut self,
        fetched: &Arc<FetchedRecords>,
        defaults: &Defaults,
        only_schemas: Option<&SchemaHashes>,
    ) -> Result<Vec<DecodedRows>> {
        let shares = threads_for(fetched.size_in_bytes(), self.threads);
        let mut decoding = Vec::new();
        for share in 0..shares {
            let mut decoder = self.decoders.pop().map_or_else(|| RowDecoder::new(&self.layout), Ok)?;
            decoder.limit_schemas(only_schemas);
            decoder.computer.clone_from(&self.computer);
            let records = fetched.len() * share / shares..fetched.len() * (share + 1) / shares;
            let (fetched, defaults) = (fetched.clone(), defaults.clone());
            let decode = async move { Ok((decoder.decode(&fetched, records, &defaults).await?, decoder)) };
            decoding.push(async move { if shares == 1 { decode.await } else { compute(decode).await } });
        }
        let (decoded, decoders): (Vec<_>, Vec<_>) = try_join_all(decoding).await?.into_iter().unzip();
        self.decoders.extend(decoders);
        Ok(decoded)
    }

    /// Gives Debezium's rows the values that it has left out.
    async fn complete_rows(
        &mut self,
        fetched: &FetchedRecords,
        batch: &mut DeserializedBatch,
        is_delete: &mut Vec<bool>,
        unchanged: &Unchanged,
        bad: &mut BadRecords,
    ) -> Result<()> {
        let mut new_keys = None;
        if let Some(decoder) = &mut self.new_key_decoder {
            let deletes = batch.records.iter().zip(&*is_delete).filter(|(_, is_delete)| **is_delete);
            let deletes: Vec<_> = deletes.map(|(&record, _)| record).collect();
            new_keys = NewKeys::decode(decoder, fetched, &deletes).await?;
        }
        if unchanged.is_empty() && new_keys.is_none() {
            return Ok(());
        }
        let changes =
            Changes { rows: batch.concat_rows()?, records: take(&mut batch.records), is_delete: take(is_delete) };
        let computer = self.computer.as_deref();
        let completion = Completion { layout: &self.layout, computer, earlier: &self.earlier, unchanged, new_keys };
        let (changes, end) = completion.run(&changes, bad).await?;
        bad.retain(|&record, _| end.is_none_or(|end| record < end));
        (batch.rows, batch.records, batch.end) = (vec![changes.rows], changes.records, end);
        *is_delete = changes.is_delete;
        Ok(())
    }

    /// Moves Debezium's deletes out of the batch's rows, and adds the keys of tombstones to them.
    ///
    /// A write has no order between its rows and its deletes, so only the last record of each key is kept.
    async fn apply_deletes(
        &mut self,
        fetched: &FetchedRecords,
        batch: &mut DeserializedBatch,
        is_delete: &[bool],
        bad: &mut BadRecords,
    ) -> Result<()> {
        let end = batch.end.unwrap_or(fetched.len());
        let tombstones: Vec<_> = (0..end as u32).filter(|&record| fetched.value(record as usize).is_none()).collect();
        if tombstones.is_empty() && !is_delete.contains(&true) {
            return Ok(());
        }
        let RecordLayout { collection, filled, .. } = &*self.layout;
        let rows = batch.concat_rows()?;
        let (deleted, upserted): (Vec<_>, Vec<_>) =
            (0..rows.num_rows() as u32).partition(|&row| is_delete.get(row as usize) == Some(&true));

        // The keys are listed with those of upserts first, then Debezium's deletes, then tombstones.
        let changed = [&upserted[..], &deleted[..]].concat();
        let mut keys = vec![take_rows(&primary_keys(collection, filled, &rows)?, &changed)?];
        let mut records = gather(&batch.records, &changed);
        let found = tombstones::decode_keys(&mut self.tombstone_decoders, collection, fetched, tombstones).await?;
        keys.extend(found.keys);
        records.extend(found.records);
        // With Debezium, the record before a tombstone has already said what is deleted.
        if !self.layout.is_debezium() {
            for (record, error) in found.failures {
                bad.insert(record, error.at("a tombstone's key (option key_format)"));
            }
        }

        let keys = concat_batches(keys[0].schema_ref(), &keys)?;
        let last = tombstones::last_row_of_each_key(&keys, &records)?;
        let (last_upserts, last_deletes) = last.split_at(last.partition_point(|&row| row < upserted.len() as u32));
        let upserted = gather(&upserted, last_upserts);
        batch.rows = vec![take_rows(&rows, &upserted)?];
        batch.records = gather(&batch.records, &upserted);
        if !last_deletes.is_empty() {
            batch.deletes = Some(take_rows(&keys, last_deletes)?);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests;
