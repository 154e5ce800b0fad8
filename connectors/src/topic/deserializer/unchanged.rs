//! Completes the rows in which Debezium has left out large values, with those that their keys had before.
//!
//! The log then has whole rows, so a replay looks nothing up.
//!
//! A change of key comes as a delete, whose header has the new key, and then a create, which may lack values too. The
//! delete moves the row to the new key, so the create finds it there even in a later write, or after a restart.

use std::collections::HashMap;

use arrow_array::{Array, ArrayRef, RecordBatch, new_null_array};
use arrow_select::concat::concat_batches;
use arrow_select::interleave::interleave;
use ticklane_core::catalog::ColumnComputer;
use ticklane_core::key::Keys;
use ticklane_core::schema::{quote, size_in_bytes, value_sizes};
use ticklane_core::{Result, err};

use super::columns::{ColumnDecoder, primary_keys};
use super::layout::RecordLayout;
use super::rows::{BadRecords, DECODED_GROWTH_MAX, Unchanged, take_rows};
use super::stored::EarlierRows;
use crate::topic::FetchedRecords;

const NEW_KEY_HEADER: &str = "__debezium.newkey";
/// A short record can stand for a large row, so a write ends once its earlier rows take this much.
const EARLIER_BYTES_MAX: usize = 8 << 20;
/// How many keys are looked up at once: the fewest, until their rows are known to be small.
const LOOKUP_KEYS_MIN: usize = 8;
const LOOKUP_KEYS_MAX: usize = 512;

/// Rows and deletes in the order of their records.
pub(super) struct Changes {
    pub rows: RecordBatch,
    pub records: Vec<u32>,
    pub is_delete: Vec<bool>,
}

/// The new keys that some deletes name.
pub(super) struct NewKeys {
    keys: RecordBatch,
    /// For each of those records, the row of its new key.
    by_record: HashMap<u32, usize>,
}

impl NewKeys {
    /// A header that does not hold a whole key is ignored.
    pub async fn decode(
        decoder: &mut ColumnDecoder,
        fetched: &FetchedRecords,
        deletes: &[u32],
    ) -> Result<Option<Self>> {
        let header = |record: usize| {
            fetched.headers.get(record)?.iter().rfind(|header| header.name == NEW_KEY_HEADER)?.value.as_deref()
        };
        let decoded = decoder.decode(deletes, header).await?;
        let is_whole = |&(_, row): &(u32, usize)| decoded.rows.columns().iter().all(|column| column.is_valid(row));
        let by_record: HashMap<_, _> = decoded.records.iter().copied().zip(0..).filter(is_whole).collect();
        Ok((!by_record.is_empty()).then_some(Self { keys: decoded.rows, by_record }))
    }
}

/// A batch, and a row of it.
type Place = (usize, usize);
/// The batches of the changes' own rows, and of their new keys. Earlier rows follow.
const CHANGES: usize = 0;
const NEW_KEYS: usize = 1;

/// A key's row at some point among the changes.
#[derive(Clone)]
struct Version {
    /// Where the value of each column is.
    places: Vec<Place>,
    /// The change that has made it, if that had no whole row.
    completes: Option<usize>,
}

pub(super) struct Completion<'a> {
    pub layout: &'a RecordLayout,
    pub computer: Option<&'a ColumnComputer>,
    pub earlier: &'a EarlierRows,
    pub unchanged: &'a Unchanged,
    pub new_keys: Option<NewKeys>,
}

impl Completion<'_> {
    /// Returns changes that all have whole rows, and the first record that is left for the next write, if any is.
    pub async fn run(&self, changes: &Changes, bad: &mut BadRecords) -> Result<(Changes, Option<usize>)> {
        let RecordLayout { collection, filled, .. } = self.layout;
        let count = changes.records.len();
        let own_keys = primary_keys(collection, filled, &changes.rows)?;
        let new_keys = self.new_keys.as_ref().map_or_else(|| own_keys.slice(0, 0), |new| new.keys.clone());
        let keys = concat_batches(own_keys.schema_ref(), [&own_keys, &new_keys])?;

        // A key's id is its first row in `keys`.
        let encoded = Keys::encode_all_columns(&keys)?;
        let mut id_of = HashMap::new();
        let ids: Vec<usize> = encoded.iter().enumerate().map(|(row, key)| *id_of.entry(key).or_insert(row)).collect();
        let needed = self.needed_keys(changes, &ids);

        let mut batches = vec![changes.rows.columns().to_vec(), self.widen(&new_keys)];
        let mut versions: Vec<Option<Version>> = vec![None; ids.len()];
        let (mut looked_up, mut bytes, mut at_once) = (0, 0, LOOKUP_KEYS_MIN);
        while looked_up < needed.len() && bytes < EARLIER_BYTES_MAX {
            let some: Vec<_> = needed[looked_up..].iter().take(at_once).map(|&(_, id)| id as u32).collect();
            for rows in self.earlier.read(self.layout, &take_rows(&keys, &some)?).await? {
                let found = Keys::encode_all_columns(&primary_keys(collection, filled, &rows)?)?;
                for (row, key) in found.iter().enumerate() {
                    if let Some(&id) = id_of.get(&key) {
                        versions[id] = Some(self.whole((batches.len(), row)));
                    }
                }
                bytes += size_in_bytes(&rows);
                batches.push(rows.columns().to_vec());
            }
            looked_up += some.len();
            let fitting = EARLIER_BYTES_MAX.saturating_sub(bytes) / (1 + bytes / looked_up);
            at_once = fitting.min(4 * at_once).clamp(LOOKUP_KEYS_MIN, LOOKUP_KEYS_MAX);
        }
        let end = needed.get(looked_up).map_or(count, |&(change, _)| change);

        for change in 0..end {
            self.apply(changes, change, &ids, &mut versions, bad);
        }
        let completed = self.assemble(changes, end, &batches, versions, bad)?;
        Ok((completed, changes.records.get(end).map(|&record| record as usize)))
    }

    /// The row in `new_keys` of a change that moves a row.
    fn new_key(&self, record: u32) -> Option<usize> {
        self.new_keys.as_ref()?.by_record.get(&record).copied()
    }

    /// The id of each key whose earlier row matters, after the first change that needs it.
    fn needed_keys(&self, changes: &Changes, ids: &[usize]) -> Vec<(usize, usize)> {
        let mut is_known = vec![false; ids.len()];
        let mut needed = Vec::new();
        for (change, &record) in changes.records.iter().enumerate() {
            let new_id = self.new_key(record).map(|row| ids[changes.records.len() + row]);
            let needs_row = new_id.is_some() || self.unchanged.contains_key(&record);
            for id in [ids[change]].into_iter().chain(new_id) {
                if !std::mem::replace(&mut is_known[id], true) && needs_row {
                    needed.push((change, id));
                }
            }
        }
        needed
    }

    fn whole(&self, place: Place) -> Version {
        Version { places: vec![place; self.layout.filled.len()], completes: None }
    }

    /// Makes `versions` what they are after one more change.
    fn apply(
        &self,
        changes: &Changes,
        change: usize,
        ids: &[usize],
        versions: &mut [Option<Version>],
        bad: &mut BadRecords,
    ) {
        let RecordLayout { collection, filled, .. } = self.layout;
        let record = changes.records[change];
        let before = versions[ids[change]].take();
        let replace = |mut version: Version, is_replaced: &dyn Fn(&usize) -> bool, by: Place| {
            for (place, _) in version.places.iter_mut().zip(filled).filter(|(_, number)| is_replaced(number)) {
                *place = by;
            }
            Some(Version { completes: Some(change), ..version })
        };
        if changes.is_delete[change] {
            // The new key has a row already if Debezium repeats itself after a restart.
            if let (Some(before), Some(row)) = (before, self.new_key(record))
                && let moved @ None = &mut versions[ids[changes.records.len() + row]]
            {
                *moved = replace(before, &|number| collection.key.contains(number), (NEW_KEYS, row));
            }
            return;
        }
        versions[ids[change]] = match (self.unchanged.get(&record), before) {
            (None, _) => Some(self.whole((CHANGES, change))),
            (Some(unchanged), Some(before)) => {
                replace(before, &|number| !unchanged.contains(number), (CHANGES, change))
            }
            (Some(unchanged), None) => {
                let error = err!(
                    Invalid,
                    "the database left the value of column {} out of the change, and this table has no earlier row to \
                     take it from; set REPLICA IDENTITY FULL on the table upstream",
                    quote(&collection.columns[unchanged[0]].name)
                );
                bad.insert(record as usize, error);
                None
            }
        };
    }

    /// The changes before `end` that were whole, and each completed row that is the last of its key.
    fn assemble(
        &self,
        changes: &Changes,
        end: usize,
        batches: &[Vec<ArrayRef>],
        versions: Vec<Option<Version>>,
        bad: &mut BadRecords,
    ) -> Result<Changes> {
        let completed: Vec<_> =
            versions.into_iter().flatten().filter_map(|version| Some((version.completes?, version.places))).collect();
        let column = |column: usize| {
            let arrays: Vec<&dyn Array> = batches.iter().map(|batch| batch[column].as_ref()).collect();
            interleave(&arrays, &completed.iter().map(|(_, places)| places[column]).collect::<Vec<_>>())
        };
        let columns = (0..self.layout.filled.len()).map(column).collect::<Result<_, _>>()?;
        let schema = changes.rows.schema_ref();
        let (rows, failed) = self.compute_and_check(RecordBatch::try_new(schema.clone(), columns)?)?;
        let records: Vec<_> = completed.iter().map(|&(change, _)| changes.records[change]).collect();

        // Each is its record, its row in the changes followed by the completed rows, and whether it is a delete.
        let is_whole =
            |&change: &usize| changes.is_delete[change] || !self.unchanged.contains_key(&changes.records[change]);
        let whole =
            (0..end).filter(is_whole).map(|change| (changes.records[change], change, changes.is_delete[change]));
        let good = (0..records.len()).filter(|row| !failed.contains_key(row));
        let mut kept: Vec<_> =
            whole.chain(good.map(|row| (records[row], changes.records.len() + row, false))).collect();
        kept.sort_unstable();
        // If a moved row fails, its delete is still good, and the create that follows is the bad record.
        let failed = failed.into_iter().filter(|&(row, _)| !changes.is_delete[completed[row].0]);
        bad.extend(failed.map(|(row, error)| (records[row] as usize, error)));

        let all = concat_batches(schema, [&changes.rows, &rows])?;
        Ok(Changes {
            rows: take_rows(&all, &kept.iter().map(|&(_, row, _)| row as u32).collect::<Vec<_>>())?,
            records: kept.iter().map(|&(record, ..)| record).collect(),
            is_delete: kept.iter().map(|&(.., is_delete)| is_delete).collect(),
        })
    }

    /// Fills the computed columns of completed rows. It also returns those that the table cannot take.
    fn compute_and_check(&self, mut rows: RecordBatch) -> Result<(RecordBatch, BadRecords)> {
        let RecordLayout { collection, filled, row_bytes_max, .. } = self.layout;
        let mut failed = BadRecords::new();
        if let Some(computer) = self.computer {
            let mut arrays = self.spread(filled, rows.columns(), 0..collection.columns.len(), rows.num_rows());
            computer.compute(&mut arrays, &mut |row, error| {
                failed.entry(row).or_insert(error);
                Ok(())
            })?;
            rows = RecordBatch::try_new(rows.schema(), filled.iter().map(|&number| arrays[number].clone()).collect())?;
        }
        let sizes: Vec<_> = rows.columns().iter().map(|column| value_sizes(column)).collect();
        // NULLs in a list take more than those sizes say, so likely rows are measured as the log will.
        let may_be_large =
            |&row: &usize| sizes.iter().map(|sizes| sizes[row]).sum::<usize>() * DECODED_GROWTH_MAX > *row_bytes_max;
        for row in (0..rows.num_rows()).filter(may_be_large) {
            let bytes = size_in_bytes(&take_rows(&rows, &[row as u32])?);
            if bytes > *row_bytes_max {
                failed.entry(row).or_insert_with(|| self.layout.row_too_large(bytes));
            }
        }
        Ok((rows, failed))
    }

    /// Keys as rows whose other columns are NULL.
    fn widen(&self, keys: &RecordBatch) -> Vec<ArrayRef> {
        self.spread(&self.layout.collection.key, keys.columns(), self.layout.filled.iter().copied(), keys.num_rows())
    }

    /// The `wanted` columns of the collection, from `arrays` that hold the columns `numbers`. The others are NULL.
    fn spread(
        &self,
        numbers: &[usize],
        arrays: &[ArrayRef],
        wanted: impl Iterator<Item = usize>,
        rows: usize,
    ) -> Vec<ArrayRef> {
        let array = |number: usize| match numbers.iter().position(|&other| other == number) {
            Some(index) => arrays[index].clone(),
            None => new_null_array(&self.layout.collection.columns[number].data_type.to_arrow(), rows),
        };
        wanted.map(array).collect()
    }
}
