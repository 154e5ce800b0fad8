//! Decodes the keys, or the values, of fetched records into some of a collection's columns.

use arrow_array::{ArrayRef, RecordBatch};
use ticklane_core::Result;
use ticklane_core::catalog::Collection;
use ticklane_core::schema::Column;

use crate::format::{DecodedBatch, RecordDecoder, RecordFormat};
use crate::topic::TopicOptions;

pub(super) struct ColumnDecoder {
    /// The collection's numbers for the columns that are decoded.
    pub columns: Vec<usize>,
    pub decoder: RecordDecoder,
}

impl ColumnDecoder {
    pub fn new(
        collection: &Collection,
        columns: &[usize],
        format: &RecordFormat,
        topic: &TopicOptions,
    ) -> Result<Self> {
        // NOT NULL is checked later, once defaults are filled in.
        let nullable: Vec<_> =
            columns.iter().map(|&number| Column { nullable: true, ..collection.columns[number].clone() }).collect();
        Ok(Self { decoder: RecordDecoder::new(format, &nullable, topic.registry.clone())?, columns: columns.to_vec() })
    }

    /// Decodes those of `records` for which `bytes_of` has bytes. The result names records by their index in the fetch.
    pub async fn decode<'a>(
        &mut self,
        records: &[u32],
        bytes_of: impl Fn(usize) -> Option<&'a [u8]>,
    ) -> Result<DecodedBatch> {
        let mut found = (Vec::with_capacity(records.len()), Vec::with_capacity(records.len()));
        found.extend(records.iter().filter_map(|&record| Some((record, bytes_of(record as usize)?))));
        let (present, bytes) = found;
        let mut decoded = self.decoder.decode(&bytes).await?;
        for record in &mut decoded.records {
            *record = present[*record as usize];
        }
        for (record, _) in &mut decoded.bad {
            *record = present[*record] as usize;
        }
        Ok(decoded)
    }

    /// The collection's column `number` in what was decoded, if this decoder fills it.
    pub fn column(&self, decoded: &DecodedBatch, number: usize) -> Option<ArrayRef> {
        let index = self.columns.iter().position(|&column| column == number)?;
        Some(decoded.rows.column(index).clone())
    }
}

/// The primary keys of `rows`, which hold these `columns` of the collection.
pub(super) fn primary_keys(collection: &Collection, columns: &[usize], rows: &RecordBatch) -> Result<RecordBatch> {
    let indices: Vec<_> =
        collection.key.iter().filter_map(|key| columns.iter().position(|column| column == key)).collect();
    Ok(rows.project(&indices)?)
}
