//! Finds a table's rows just before its source's next write: those of the last write, or else the stored ones.

use std::collections::HashMap;
use std::sync::Arc;

use arrow_array::RecordBatch;
use async_trait::async_trait;
use ticklane_core::Result;
use ticklane_core::key::Keys;

use super::columns::primary_keys;
use super::layout::RecordLayout;
use super::rows::take_rows;

/// Reads a source's own table.
#[async_trait]
pub trait StoredRows: Send + Sync {
    /// Some columns of the rows with these primary keys, in any order, after every write that has been acknowledged.
    async fn read(&self, keys: RecordBatch, columns: &[usize]) -> Result<Vec<RecordBatch>>;
}

#[derive(Default)]
pub(super) struct EarlierRows {
    pub stored: Option<Arc<dyn StoredRows>>,
    /// The rows of the last write, which may commit at any moment.
    pub uncommitted_rows: Vec<RecordBatch>,
    /// The keys that it deletes.
    pub uncommitted_deletes: Option<RecordBatch>,
}

impl EarlierRows {
    /// The row of each of these distinct keys that has one, in any order.
    pub async fn read(&self, layout: &RecordLayout, keys: &RecordBatch) -> Result<Vec<RecordBatch>> {
        let encoded = Keys::encode_all_columns(keys)?;
        let indexes: HashMap<_, _> = encoded.iter().zip(0..).collect();
        let mut is_found = vec![false; keys.num_rows()];
        let mut claim_last_rows = |keys: &RecordBatch| -> Result<Vec<u32>> {
            let keys = Keys::encode_all_columns(keys)?;
            let matches: Vec<(u32, usize)> =
                (0..).zip(keys.iter()).filter_map(|(row, key)| Some((row, *indexes.get(&key)?))).collect();
            let last = matches.into_iter().rev().filter(|&(_, index)| !std::mem::replace(&mut is_found[index], true));
            Ok(last.map(|(row, _)| row).collect())
        };
        let mut found = Vec::new();
        for rows in self.uncommitted_rows.iter().rev() {
            found.push(take_rows(rows, &claim_last_rows(&primary_keys(&layout.collection, &layout.filled, rows)?)?)?);
        }
        if let Some(deletes) = &self.uncommitted_deletes {
            claim_last_rows(deletes)?;
        }
        let others: Vec<_> = (0..keys.num_rows() as u32).filter(|&index| !is_found[index as usize]).collect();
        if let Some(stored) = self.stored.as_ref().filter(|_| !others.is_empty()) {
            found.extend(stored.read(take_rows(keys, &others)?, &layout.filled).await?);
        }
        Ok(found)
    }
}
