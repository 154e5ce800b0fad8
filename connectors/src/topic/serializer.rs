//! Turns a sink's changes into records, and picks their partitions as Kafka's Java client does.
//!
//! The same tick always gives the same records for the same partitions, so a replay can skip what is written.

use std::collections::{HashMap, HashSet};

use arrow_array::cast::AsArray;
use arrow_array::{BinaryArray, BooleanArray, RecordBatch, UInt32Array};
use arrow_select::interleave::interleave_record_batch;
use arrow_select::nullif::nullif;
use arrow_select::take::{take, take_record_batch};
use ticklane_core::batch::Shipment;
use ticklane_core::catalog::Definition;
use ticklane_core::key::Key;
use ticklane_core::schema::{find_column, quote};
use ticklane_core::{Result, Timestamp, bail, err};

use super::{Endpoint, Mode, SinkOptions};
use crate::format::Encoder;

/// Rows with no key go to one partition in runs of this many, so that batches are large.
const RUN_ROWS: usize = 4096;

/// Some records of one tick, in order.
pub struct SerializedRecords {
    /// The tick.
    pub tick: Timestamp,
    pub(super) keys: Option<BinaryArray>,
    /// NULL is a tombstone.
    pub(super) values: BinaryArray,
    /// The numbers of each partition's records.
    pub(super) rows: Vec<Vec<u32>>,
}

impl SerializedRecords {
    /// Records with no keys, each given by its partition and value.
    pub fn of(tick: Timestamp, records: impl Iterator<Item = (u32, impl AsRef<[u8]>)>) -> Self {
        let (partitions, values): (Vec<_>, Vec<_>) = records.unzip();
        let mut rows = vec![Vec::new(); partitions.iter().max().map_or(0, |&last| last as usize + 1)];
        (0..).zip(partitions).for_each(|(row, partition)| rows[partition as usize].push(row));
        Self { tick, keys: None, values: BinaryArray::from_iter_values(values), rows }
    }
}

enum Keying {
    None,
    /// The query has one row at most, and the sink's name is its key.
    Name(String),
    Columns(Vec<usize>, Box<Encoder>),
}

/// Makes the records of one sink.
pub struct Exporter {
    mode: Mode,
    keying: Keying,
    /// Whether a row that is lost and one that is gained, with one key in one tick, are an update.
    is_unique: bool,
    values: Encoder,
}

impl Exporter {
    /// Fails if the mode cannot express the changes of the sink's query. It contacts nobody.
    pub fn new(options: &SinkOptions, sink: &Definition) -> Result<Self> {
        let Endpoint { topic, registry, subject, format, key_format, .. } = &options.endpoint;
        let query = sink.view().ok_or_else(|| err!(Internal, "a sink has no query"))?;
        // Whoever reads dead letters wants to hear of each once, and not that it has gone.
        let only_adds =
            query.appends_only || (query.unique.is_none() && query.inputs.len() == 1 && sink.reads_dead_letters());
        let mode = options.mode.unwrap_or(if only_adds { Mode::Append } else { Mode::Upsert });
        let named =
            options.key.as_ref().map(|names| names.iter().map(|name| find_column(&sink.columns, name)).collect());
        let key: Option<Vec<_>> = match (named.transpose().map_err(|error| error.at("key"))?, mode) {
            (Some(named), _) => Some(named),
            (None, Mode::Append) => None,
            // A row and its retraction must stay in order, and so need one key.
            (None, Mode::Debezium) if query.unique.is_none() && !only_adds => Some((0..sink.columns.len()).collect()),
            (None, _) => query.unique.clone(),
        };
        let is_unique =
            key.iter().zip(&query.unique).any(|(key, unique)| unique.iter().all(|column| key.contains(column)));
        let names =
            |columns: &[usize]| Vec::from_iter(columns.iter().map(|&at| quote(&sink.columns[at].name))).join(", ");
        match (mode, &query.unique) {
            (Mode::Append, _) if !only_adds => bail!(
                Invalid,
                "the query can change or lose rows, which mode = 'append' cannot express; use mode = 'upsert' or 'debezium', \
                 or for windows emit = 'on_close'"
            ),
            (Mode::Upsert, _) if only_adds && key.is_none() => {
                bail!(Invalid, "mode = 'upsert' needs key = 'column, …'")
            }
            (Mode::Upsert, Some(unique)) if !only_adds && !is_unique => bail!(
                Invalid,
                "several rows could have the same key, which mode = 'upsert' cannot express; the key must have {}",
                names(unique)
            ),
            (Mode::Upsert, None) if !only_adds => bail!(
                Invalid,
                "the query can lose rows, and has no columns that are known to be unique, so upserts cannot express it; \
                 select a primary key or the GROUP BY columns, or use mode = 'debezium'"
            ),
            _ => {}
        }
        let keying = match key {
            None => Keying::None,
            Some(key) if key.is_empty() => Keying::Name(sink.name.clone()),
            Some(key) => {
                let columns = Vec::from_iter(key.iter().map(|&at| sink.columns[at].clone()));
                let format = key_format.clone().unwrap_or_else(|| format.for_keys());
                let encoder = Encoder::new(&format, &columns, registry.clone(), &format!("{topic}-key"));
                Keying::Columns(key, Box::new(encoder.map_err(|error| error.at("key"))?))
            }
        };
        Ok(Self { mode, keying, is_unique, values: Encoder::new(format, &sink.columns, registry.clone(), subject)? })
    }

    /// How it expresses changes.
    pub fn mode(&self) -> Mode {
        self.mode
    }

    /// Registers its schemas, if its formats have any.
    pub async fn prepare(&mut self) -> Result<()> {
        if let Keying::Columns(_, encoder) = &mut self.keying {
            encoder.prepare().await?;
        }
        self.values.prepare().await
    }

    fn keys(&mut self, rows: &RecordBatch) -> Result<Option<BinaryArray>> {
        Ok(match &mut self.keying {
            Keying::None => None,
            Keying::Name(name) => Some(BinaryArray::new_repeated(name, rows.num_rows())),
            Keying::Columns(columns, encoder) => Some(encoder.encode(&rows.project(columns)?)?),
        })
    }

    /// The records of one tick, for the partitions that are `wanted`.
    pub fn records(&mut self, shipment: &Shipment, wanted: impl Fn(u32) -> bool) -> Result<Vec<SerializedRecords>> {
        let Shipment { tick, batches, partitions: count, .. } = shipment;
        let all = Vec::from_iter(batches.iter().map(|batch| batch.to_arrow()));
        let all_keys = all.iter().map(|rows| self.keys(rows)).collect::<Result<Vec<_>>>()?;
        let key_of = |(batch, row): (usize, usize)| all_keys[batch].as_ref().map(|keys| keys.value(row));
        let with_diff = |diff: i64| {
            let places = batches.iter().enumerate().flat_map(|(at, batch)| (0..batch.len()).map(move |row| (at, row)));
            places.filter(move |&(at, row)| batches[at].diff(row) == diff)
        };
        let (mut lost, mut replaced) = (HashMap::new(), HashSet::new());
        if self.is_unique && self.mode != Mode::Append {
            lost.extend(with_diff(-1).map(|place| (key_of(place), place)));
            replaced.extend(with_diff(1).filter_map(|place| lost.get(&key_of(place)).copied()));
        }

        let (mut records, mut turn) = (Vec::new(), Key::Word((*tick).into()).hash() as u32 as usize * RUN_ROWS);
        for (at, (batch, rows)) in batches.iter().zip(&all).enumerate() {
            let (mut picks, mut ops, mut befores) = (Vec::new(), Vec::new(), Vec::new());
            let mut shares = vec![Vec::new(); *count as usize];
            for row in 0..batch.len() {
                let (key, is_lost) = (key_of((at, row)), batch.diff(row) < 0);
                let partition =
                    key.map_or(turn / RUN_ROWS, |key| (murmur2(key) & 0x7fff_ffff) as usize) % *count as usize;
                turn += 1;
                if !wanted(partition as u32)
                    || (is_lost && (self.mode == Mode::Append || replaced.contains(&(at, row))))
                {
                    continue;
                }
                shares[partition].push(picks.len() as u32);
                picks.push(row as u32);
                if self.mode != Mode::Append {
                    let before = lost.get(&key).copied().filter(|_| !is_lost);
                    ops.push(if is_lost { b'd' } else { before.map_or(b'c', |_| b'u') });
                    befores.push(before.unwrap_or((at, row)));
                }
            }
            if picks.is_empty() {
                continue;
            }
            let (mut rows, mut keys, picks) = (rows.clone(), all_keys[at].clone(), UInt32Array::from(picks));
            if picks.len() < batch.len() {
                rows = take_record_batch(&rows, &picks)?;
                keys = keys.map(|keys| take(&keys, &picks, None)).transpose()?.map(|keys| keys.as_binary().clone());
            }
            let values = match self.mode {
                Mode::Append => self.values.encode(&rows)?,
                Mode::Upsert => {
                    let is_gone = BooleanArray::from_iter(ops.iter().map(|&op| op == b'd'));
                    nullif(&self.values.encode(&rows)?, &is_gone)?.as_binary().clone()
                }
                Mode::Debezium => {
                    let before = interleave_record_batch(&Vec::from_iter(&all), &befores)?;
                    self.values.encode_changes(&before, &rows, &ops, tick.millis() as i64)?
                }
            };
            records.push(SerializedRecords { tick: *tick, keys, values, rows: shares });
        }
        Ok(records)
    }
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
