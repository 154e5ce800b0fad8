//! Finds the primary keys that tombstones delete, and which record of each key in a fetch is the last.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashSet};

use arrow_array::{Array, BooleanArray, RecordBatch};
use arrow_select::filter::filter_record_batch;
use ticklane_core::catalog::Collection;
use ticklane_core::key::Keys;
use ticklane_core::{Error, Result, err};

use super::columns::{ColumnDecoder, primary_keys};
use crate::topic::FetchedRecords;

#[derive(Default)]
pub(super) struct TombstoneKeys {
    /// The primary keys, in a batch for each decoder.
    pub keys: Vec<RecordBatch>,
    /// The record that each of those rows comes from.
    pub records: Vec<u32>,
    /// The tombstones whose keys cannot be read, and why not.
    pub failures: BTreeMap<usize, Error>,
}

/// Decodes the keys of `tombstones`. Each decoder gets the keys that the one before could not parse.
pub(super) async fn decode_keys(
    decoders: &mut [ColumnDecoder],
    collection: &Collection,
    fetched: &FetchedRecords,
    tombstones: Vec<u32>,
) -> Result<TombstoneKeys> {
    let mut found = TombstoneKeys::default();
    let mut unparsed = tombstones;
    for decoder in decoders {
        for &record in &unparsed {
            if fetched.key(record as usize).is_none() {
                found.failures.insert(record as usize, err!(Invalid, "there is none"));
            }
        }
        let decoded = decoder.decode(&unparsed, |record| fetched.key(record)).await?;
        let keys = primary_keys(collection, &decoder.columns, &decoded.rows)?;
        let is_complete: Vec<_> =
            (0..keys.num_rows()).map(|row| keys.columns().iter().all(|column| column.is_valid(row))).collect();
        for (&record, &is_complete) in decoded.records.iter().zip(&is_complete) {
            if is_complete {
                found.records.push(record);
                found.failures.remove(&(record as usize));
            } else {
                // This format has parsed the key, so the next must not take it as plain text.
                found.failures.insert(record as usize, err!(Invalid, "it lacks a column of the primary key"));
            }
        }
        found.keys.push(filter_record_batch(&keys, &BooleanArray::from(is_complete))?);
        unparsed = decoded.bad.iter().map(|(record, _)| *record as u32).collect();
        found.failures.extend(decoded.bad);
    }
    Ok(found)
}

/// The rows of `keys`, in rising order, that come from the last record with their key. `records` has each row's record.
pub(super) fn last_row_of_each_key(keys: &RecordBatch, records: &[u32]) -> Result<Vec<u32>> {
    let keys = Keys::encode_all_columns(keys)?;
    let mut newest_first: Vec<_> = (0_u32..).zip(keys.iter()).collect();
    newest_first.sort_unstable_by_key(|(row, _)| Reverse(records[*row as usize]));
    let mut seen = HashSet::new();
    let mut rows = Vec::new();
    for (row, key) in newest_first {
        if seen.insert(key) {
            rows.push(row);
        }
    }
    rows.sort_unstable();
    Ok(rows)
}
