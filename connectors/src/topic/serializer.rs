//! Encodes a sink's changes as Kafka records, and picks their partitions as Kafka's Java client does.
//!
//! The same tick always gives the same records for the same partitions, so a replay can skip what is written.

use std::collections::{HashMap, HashSet};

use arrow_array::cast::AsArray;
use arrow_array::{Array, BinaryArray, BooleanArray, RecordBatch, UInt32Array};
use arrow_select::interleave::interleave_record_batch;
use arrow_select::nullif::nullif;
use arrow_select::take::{take, take_record_batch};
use ticklane_core::batch::SinkBatch;
use ticklane_core::catalog::Definition;
use ticklane_core::key::Key;
use ticklane_core::{Result, Timestamp};

use super::transaction::ProducerRecord;
use super::{SinkOptions, TopicOptions};
use crate::format::RecordEncoder;
use crate::sink::{ChangeEncoding, SinkMode};

/// Rows with no key go to one partition in runs of this many, so that batches are large.
const STICKY_ROWS: usize = 4096;

// Debezium's letters for the kinds of change.
const CREATE: u8 = b'c';
const UPDATE: u8 = b'u';
const DELETE: u8 = b'd';

/// A batch of a tick, and a row in that batch.
type RowIndex = (usize, usize);

/// Some records of one tick, in order.
pub struct SerializedRecords {
    /// The tick whose changes they are.
    pub tick: Timestamp,
    keys: Option<BinaryArray>,
    /// NULL is a tombstone.
    values: BinaryArray,
    /// For each partition, the rows of `keys` and `values` that go there.
    pub(super) rows_by_partition: Vec<Vec<u32>>,
}

impl SerializedRecords {
    /// Records with no keys, each given by its partition and value.
    pub fn without_keys(tick: Timestamp, records: impl Iterator<Item = (u32, impl AsRef<[u8]>)>) -> Self {
        let (partitions, values): (Vec<_>, Vec<_>) = records.unzip();
        let mut rows_by_partition = vec![Vec::new(); partitions.iter().max().map_or(0, |&last| last as usize + 1)];
        for (row, partition) in (0..).zip(partitions) {
            rows_by_partition[partition as usize].push(row);
        }
        Self { tick, keys: None, values: BinaryArray::from_iter_values(values), rows_by_partition }
    }

    #[inline]
    pub(super) fn get(&self, row: u32) -> ProducerRecord<'_> {
        fn bytes_at(array: &BinaryArray, row: usize) -> Option<&[u8]> {
            array.is_valid(row).then(|| array.value(row))
        }
        let key = self.keys.as_ref().and_then(|keys| bytes_at(keys, row as usize));
        ProducerRecord { key, value: bytes_at(&self.values, row as usize) }
    }
}

/// What a record's key is made of.
enum KeyEncoder {
    None,
    /// The query has one row at most, and the sink's name is its key.
    SinkName(String),
    Columns(Vec<usize>, Box<RecordEncoder>),
}

impl KeyEncoder {
    fn encode(&mut self, rows: &RecordBatch) -> Result<Option<BinaryArray>> {
        Ok(match self {
            Self::None => None,
            Self::SinkName(name) => Some(BinaryArray::new_repeated(name, rows.num_rows())),
            Self::Columns(columns, encoder) => Some(encoder.encode(&rows.project(columns)?)?),
        })
    }
}

/// A retraction and an insertion of one key in one tick, which are written as one record.
#[derive(Default)]
struct Updates<'a> {
    /// The retraction of each key.
    retractions: HashMap<Option<&'a [u8]>, RowIndex>,
    /// The retractions whose keys also have an insertion.
    replaced: HashSet<RowIndex>,
}

impl<'a> Updates<'a> {
    fn find(changes: &SinkBatch, key_of: impl Fn(RowIndex) -> Option<&'a [u8]>) -> Self {
        let batches = &changes.batches;
        let rows_with_diff = |diff: i64| {
            let rows = (0..batches.len()).flat_map(|batch| (0..batches[batch].len()).map(move |row| (batch, row)));
            rows.filter(move |&(batch, row)| batches[batch].diff(row) == diff)
        };
        let retractions: HashMap<_, _> = rows_with_diff(-1).map(|row| (key_of(row), row)).collect();
        let replaced = rows_with_diff(1).filter_map(|row| retractions.get(&key_of(row)).copied()).collect();
        Self { retractions, replaced }
    }
}

/// The rows of one batch that become records.
#[derive(Default)]
struct Selection {
    rows: Vec<u32>,
    /// Each record's kind of change. Empty in append mode.
    operations: Vec<u8>,
    /// Each record's row as it was before an update, or else the row itself. Empty in append mode.
    before: Vec<RowIndex>,
}

/// Serializes the changes of one sink.
pub struct RecordSerializer {
    mode: SinkMode,
    key_encoder: KeyEncoder,
    value_encoder: RecordEncoder,
    /// Whether no two rows have the same key, so that a retraction and an insertion with one key are an update.
    has_unique_key: bool,
}

impl RecordSerializer {
    /// Fails if the mode cannot express the changes of the sink's query. It makes no request.
    pub fn new(options: &SinkOptions, sink: &Definition) -> Result<Self> {
        let TopicOptions { topic, registry, subject, format, key_format, .. } = &options.endpoint;
        let ChangeEncoding { mode, key, has_unique_key } =
            ChangeEncoding::new(sink, options.mode, options.key.as_deref())?;
        let key_encoder = match key {
            None => KeyEncoder::None,
            Some(key) if key.is_empty() => KeyEncoder::SinkName(sink.name.clone()),
            Some(key) => {
                let columns: Vec<_> = key.iter().map(|&number| sink.columns[number].clone()).collect();
                let format = key_format.clone().unwrap_or_else(|| format.for_keys());
                let encoder = RecordEncoder::new(&format, &columns, registry.clone(), &format!("{topic}-key"));
                KeyEncoder::Columns(key, Box::new(encoder.map_err(|error| error.at("key"))?))
            }
        };
        let value_encoder = RecordEncoder::new(format, &sink.columns, registry.clone(), subject)?;
        Ok(Self { mode, key_encoder, value_encoder, has_unique_key })
    }

    /// How the sink expresses changes.
    pub fn mode(&self) -> SinkMode {
        self.mode
    }

    /// The settings of a topic that is created for the sink.
    ///
    /// Upserts are compacted, as retention would delete the keys that do not change. But such a topic takes no NULL key.
    pub fn topic_config(&self) -> &'static [(&'static str, &'static str)] {
        let has_null_keys = matches!(&self.key_encoder, KeyEncoder::Columns(_, encoder) if encoder.can_give_null());
        if self.mode == SinkMode::Upsert && !has_null_keys { &[("cleanup.policy", "compact")] } else { &[] }
    }

    /// Registers the schemas of keys and values, if their formats use a registry.
    pub async fn register_schemas(&mut self) -> Result<()> {
        if let KeyEncoder::Columns(_, encoder) = &mut self.key_encoder {
            encoder.prepare().await?;
        }
        self.value_encoder.prepare().await
    }

    /// Each row's partition, or `None` if records have no key, and so go by their place in their whole tick.
    pub fn partitions_of(&mut self, rows: &RecordBatch, partitions: u32) -> Result<Option<Vec<u32>>> {
        let Some(keys) = self.key_encoder.encode(rows)? else { return Ok(None) };
        Ok(Some((0..keys.len()).map(|row| partition_of(keys.value(row), partitions as usize) as u32).collect()))
    }

    /// The records of one tick's changes, for the partitions that are wanted.
    pub fn serialize(
        &mut self,
        changes: &SinkBatch,
        is_wanted: impl Fn(u32) -> bool,
    ) -> Result<Vec<SerializedRecords>> {
        let tick = changes.tick;
        let partitions = changes.partitions as usize;
        let all_rows: Vec<_> = changes.batches.iter().map(|batch| batch.to_arrow()).collect();
        let all_keys = all_rows.iter().map(|rows| self.key_encoder.encode(rows)).collect::<Result<Vec<_>>>()?;
        let key_of = |(batch, row): RowIndex| all_keys[batch].as_ref().map(|keys| keys.value(row));
        let is_append = self.mode == SinkMode::Append;
        let updates =
            if self.has_unique_key && !is_append { Updates::find(changes, key_of) } else { Updates::default() };

        // Counts all of the tick's rows, wanted or not, from a start that depends only on the tick.
        let mut sticky_position = Key::Word(tick.into()).hash() as u32 as usize * STICKY_ROWS;
        let mut serialized = Vec::new();
        for (index, batch) in changes.batches.iter().enumerate() {
            let mut selection = Selection::default();
            let mut rows_by_partition = vec![Vec::new(); partitions];
            for row in 0..batch.len() {
                let key = key_of((index, row));
                let partition = match key {
                    Some(key) => partition_of(key, partitions),
                    None => sticky_position / STICKY_ROWS % partitions,
                };
                sticky_position += 1;
                let is_retraction = batch.diff(row) < 0;
                if !is_wanted(partition as u32)
                    || (is_retraction && (is_append || updates.replaced.contains(&(index, row))))
                {
                    continue;
                }
                rows_by_partition[partition].push(selection.rows.len() as u32);
                selection.rows.push(row as u32);
                if !is_append {
                    let (operation, before) = match updates.retractions.get(&key) {
                        _ if is_retraction => (DELETE, (index, row)),
                        Some(&retracted) => (UPDATE, retracted),
                        None => (CREATE, (index, row)),
                    };
                    selection.operations.push(operation);
                    selection.before.push(before);
                }
            }
            if selection.rows.is_empty() {
                continue;
            }

            let mut rows = all_rows[index].clone();
            let mut keys = all_keys[index].clone();
            if selection.rows.len() < batch.len() {
                let selected = UInt32Array::from(std::mem::take(&mut selection.rows));
                rows = take_record_batch(&rows, &selected)?;
                if let Some(keys) = &mut keys {
                    *keys = take(keys, &selected, None)?.as_binary().clone();
                }
            }
            let values = self.encode_values(tick, &rows, &selection, &all_rows)?;
            serialized.push(SerializedRecords { tick, keys, values, rows_by_partition });
        }
        Ok(serialized)
    }

    /// The values of the records for `rows`, which are those of `selection`. `all_rows` has all batches of the tick.
    fn encode_values(
        &mut self,
        tick: Timestamp,
        rows: &RecordBatch,
        selection: &Selection,
        all_rows: &[RecordBatch],
    ) -> Result<BinaryArray> {
        match self.mode {
            SinkMode::Append => self.value_encoder.encode(rows),
            SinkMode::Upsert => {
                let is_tombstone: BooleanArray =
                    selection.operations.iter().map(|&operation| operation == DELETE).collect();
                Ok(nullif(&self.value_encoder.encode(rows)?, &is_tombstone)?.as_binary().clone())
            }
            SinkMode::Debezium => {
                let before = interleave_record_batch(&all_rows.iter().collect::<Vec<_>>(), &selection.before)?;
                self.value_encoder.encode_changes(&before, rows, &selection.operations, tick.millis() as i64)
            }
        }
    }
}

#[inline]
fn partition_of(key: &[u8], partitions: usize) -> usize {
    (murmur2(key) & 0x7fff_ffff) as usize % partitions
}

/// MurmurHash2 with the seed of Kafka's Java client. Each lane must know a key's partition before it sends.
fn murmur2(bytes: &[u8]) -> u32 {
    const MIX: u32 = 0x5bd1_e995;
    let (words, rest) = bytes.as_chunks();
    let mut hash = words.iter().fold(0x9747_b28c ^ bytes.len() as u32, |hash, word| {
        let word = u32::from_le_bytes(*word).wrapping_mul(MIX);
        hash.wrapping_mul(MIX) ^ (word ^ (word >> 24)).wrapping_mul(MIX)
    });
    if !rest.is_empty() {
        hash = (hash ^ rest.iter().rfold(0, |word, &byte| word << 8 | u32::from(byte))).wrapping_mul(MIX);
    }
    hash = (hash ^ (hash >> 13)).wrapping_mul(MIX);
    hash ^ (hash >> 15)
}
