//! Turns a source's records into the rows and deletes of its collection.
//!
//! Every record becomes one row, one delete or one bad record; or it is a tombstone with nothing to delete, or is
//! overruled by a later one with its key. What this gives, the collection takes.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use arrow_array::builder::{BinaryBuilder, MapBuilder, MapFieldNames, StringBuilder};
use arrow_array::{
    Array, ArrayRef, BooleanArray, Int32Array, Int64Array, RecordBatch, Scalar, StringArray, TimestampMicrosecondArray,
    UInt32Array,
};
use arrow_select::concat::concat_batches;
use arrow_select::take::{take, take_record_batch};
use arrow_select::zip::zip;
use ticklane_core::catalog::{Collection, Kind, Metadata};
use ticklane_core::key::Keys;
use ticklane_core::schema::{Column, Type, convert, quote, size_in_bytes};
use ticklane_core::{Error, Result, bail, err};

use super::{Endpoint, Fetched};
use crate::format::{Decoded, Decoder, Format};

/// What a message holds for each column apart from its values, with room to spare.
const COLUMN_BYTES: usize = 512;

/// What some records come to.
pub struct Intake {
    /// The rows to put.
    pub rows: RecordBatch,
    /// The record that each comes from.
    pub records: Vec<u32>,
    /// The keys to delete, if there are any. None is that of a row.
    pub deletes: Option<RecordBatch>,
    /// The bad records, in order.
    pub bad: Vec<(usize, Error)>,
}

type Bad = BTreeMap<usize, Error>;

/// Reads some columns from records' values or keys.
struct Side {
    columns: Vec<usize>,
    decoder: Decoder,
}

impl Side {
    fn new(collection: &Collection, columns: Vec<usize>, format: &Format, endpoint: &Endpoint) -> Result<Self> {
        let nullable =
            Vec::from_iter(columns.iter().map(|&at| Column { nullable: true, ..collection.columns[at].clone() }));
        Ok(Self { decoder: Decoder::new(format, &nullable, endpoint.registry.clone())?, columns })
    }

    /// Decodes what `bytes` has of these records. The result names records by their own numbers.
    async fn decode<'a>(&mut self, records: &[u32], bytes: impl Fn(usize) -> Option<&'a [u8]>) -> Result<Decoded> {
        let (present, bytes): (Vec<_>, Vec<_>) =
            records.iter().filter_map(|&record| Some((record, bytes(record as usize)?))).unzip();
        let mut decoded = self.decoder.decode(&bytes).await?;
        decoded.records.iter_mut().for_each(|record| *record = present[*record as usize]);
        decoded.bad.iter_mut().for_each(|(record, _)| *record = present[*record] as usize);
        Ok(decoded)
    }

    fn column(&self, decoded: &Decoded, number: usize) -> Option<ArrayRef> {
        self.columns.iter().position(|&own| own == number).map(|at| decoded.rows.column(at).clone())
    }
}

/// Makes the writes of one source.
pub struct Importer {
    collection: Arc<Collection>,
    topic: String,
    /// The columns that records fill: all but those that Ticklane does.
    filled: Vec<usize>,
    metadata: BTreeMap<usize, Metadata>,
    values: Option<Side>,
    keys: Option<Side>,
    /// The ways to read a tombstone's key, each tried where the one before has failed.
    tombstones: Vec<Side>,
    is_debezium: bool,
    row_bytes_max: usize,
}

impl Importer {
    /// Fails if the records could not fit the collection. It contacts nobody.
    pub fn new(collection: Arc<Collection>, endpoint: &Endpoint, message_bytes_max: usize) -> Result<Self> {
        let Endpoint { topic, format, key_format, .. } = endpoint;
        let metadata: BTreeMap<_, _> = collection.connector.iter().flat_map(|it| it.metadata.iter().copied()).collect();
        let primary = if collection.automatic_key { Vec::new() } else { collection.key.clone() };
        let is_own = |at: &usize| {
            Some(*at) == collection.partition_column() || (collection.key.contains(at) && primary.is_empty())
        };
        let filled = Vec::from_iter((0..collection.columns.len()).filter(|at| !is_own(at)));
        let from = |origin| Vec::from_iter(filled.iter().copied().filter(|at| metadata.get(at).copied() == origin));
        let (of_values, of_keys) = (from(None), from(Some(Metadata::Key)));
        if format.is_debezium() && (collection.kind != Kind::Table || primary.is_empty()) {
            bail!(Invalid, "Debezium's changes are applied by key, so they need a table with a PRIMARY KEY");
        }

        let side = |columns: &[usize], format: &Format| Side::new(&collection, columns.to_vec(), format, endpoint);
        let is_plain = |columns: &[usize]| matches!(columns, [only] if matches!(collection.columns[*only].kind, Type::Text | Type::Bytes | Type::Json));
        let keys_format =
            key_format.clone().unwrap_or_else(|| if is_plain(&of_keys) { Format::raw() } else { format.for_keys() });
        let mut tombstones = Vec::new();
        if !primary.is_empty() && primary.iter().all(|at| of_keys.contains(at)) {
            tombstones.push(side(&of_keys, &keys_format).map_err(|error| error.at("key"))?);
        } else if let (false, Some(given)) = (primary.is_empty(), key_format) {
            tombstones.push(side(&primary, given).map_err(|error| error.at("key"))?);
        } else if !primary.is_empty() {
            tombstones.extend(side(&primary, &format.for_keys()).ok());
            tombstones.extend(side(&primary, &Format::raw()).ok().filter(|_| is_plain(&primary)));
        }
        let importer = Self {
            values: (!of_values.is_empty()).then(|| side(&of_values, format)).transpose()?,
            keys: (!of_keys.is_empty())
                .then(|| side(&of_keys, &keys_format).map_err(|error| error.at("key")))
                .transpose()?,
            row_bytes_max: message_bytes_max
                .saturating_sub((filled.len() + 2) * COLUMN_BYTES)
                .max(message_bytes_max / 2),
            is_debezium: format.is_debezium(),
            topic: topic.clone(),
            collection,
            filled,
            metadata,
            tombstones,
        };
        for (&number, &what) in importer.metadata.iter().filter(|(_, what)| **what != Metadata::Key) {
            importer.describe(&Fetched::default(), &[], what, &importer.collection.columns[number])?;
        }
        Ok(importer)
    }

    /// Whether a column holds the records' headers.
    pub fn wants_headers(&self) -> bool {
        self.metadata.values().any(|&what| what == Metadata::Headers)
    }

    /// A column of what Kafka knows about these records.
    fn describe(&self, fetched: &Fetched, records: &[u32], what: Metadata, column: &Column) -> Result<ArrayRef> {
        let all = || records.iter().map(|&record| &fetched.records[record as usize]);
        let headers = || records.iter().map(|&record| &fetched.headers[record as usize]);
        let text = |bytes: &Option<Vec<u8>>| bytes.as_deref().map(|bytes| String::from_utf8_lossy(bytes).into_owned());
        let values: ArrayRef = match (what, &column.kind) {
            (Metadata::Topic, Type::Text) => Arc::new(StringArray::new_repeated(&self.topic, records.len())),
            (Metadata::Partition, Type::Int32 | Type::Int64) => {
                Arc::new(Int32Array::from_iter_values(all().map(|it| it.partition as i32)))
            }
            (Metadata::Offset, Type::Int64) => Arc::new(Int64Array::from_iter_values(all().map(|it| it.offset as i64))),
            (Metadata::Timestamp, Type::Int64) => Arc::new(Int64Array::from_iter(all().map(|it| it.time_ms))),
            (Metadata::Timestamp, Type::Timestamp | Type::TimestampTz) => {
                let micros =
                    |millis| chrono::DateTime::from_timestamp_millis(millis).map(|time| time.timestamp_micros());
                let times = TimestampMicrosecondArray::from_iter(all().map(|it| micros(it.time_ms?)));
                Arc::new(times.with_data_type(column.kind.to_arrow()))
            }
            (Metadata::Headers, Type::Json) => Arc::new(StringArray::from_iter_values(headers().map(|own| {
                serde_json::Value::from_iter(own.iter().map(|(name, value)| (name.as_str(), text(value)))).to_string()
            }))),
            (Metadata::Headers, Type::Map(name, value))
                if **name == Type::Text && matches!(**value, Type::Text | Type::Bytes) =>
            {
                let names = MapFieldNames { entry: "entries".into(), key: "key".into(), value: "value".into() };
                let (mut maps, is_text) =
                    (MapBuilder::new(Some(names), StringBuilder::new(), BinaryBuilder::new()), **value == Type::Text);
                for own in headers() {
                    // Of a name that is repeated, Kafka's clients take the last.
                    for (name, value) in BTreeMap::from_iter(own.iter().map(|(name, value)| (name, value))) {
                        maps.keys().append_value(name);
                        maps.values().append_option(if is_text {
                            text(value).map(String::into_bytes)
                        } else {
                            value.clone()
                        });
                    }
                    maps.append(true)?;
                }
                Arc::new(maps.finish())
            }
            _ => bail!(
                Invalid,
                "column {} is {}, but a record's {what} is {}",
                quote(&column.name),
                column.kind,
                what.types()
            ),
        };
        Ok(if *values.data_type() == column.kind.to_arrow() {
            values
        } else {
            arrow_cast::cast(&values, &column.kind.to_arrow())?
        })
    }

    /// Reads records. `default` gives a column's default, as one row. An error is an outage, and judges no record.
    pub async fn import(
        &mut self,
        fetched: &Fetched,
        default: impl Fn(&Column) -> Result<Option<ArrayRef>>,
    ) -> Result<Intake> {
        let (mut live, dead): (Vec<_>, Vec<_>) =
            (0..fetched.len() as u32).partition(|&at| fetched.value(at as usize).is_some());
        let (mut bad, mut values, mut keys) = (Bad::new(), None, None);
        if let Some(side) = &mut self.values {
            let decoded = values.insert(side.decode(&live, |record| fetched.value(record)).await?);
            bad.extend(decoded.bad.drain(..));
            live = std::mem::take(&mut decoded.records);
        }
        if let Some(side) = &mut self.keys {
            let decoded = keys.insert(side.decode(&live, |record| fetched.key(record)).await?);
            bad.extend(decoded.bad.drain(..).map(|(record, error)| (record, error.at("its key"))));
        }
        let is_delete = |row: usize| values.as_ref().is_some_and(|values| values.deletes.get(row) == Some(&true));

        let mut columns = Vec::new();
        for &number in &self.filled {
            let column = &self.collection.columns[number];
            let read =
                |side: &Option<Side>, decoded: &Option<Decoded>| side.as_ref()?.column(decoded.as_ref()?, number);
            let mut array = match (read(&self.values, &values), read(&self.keys, &keys).zip(keys.as_ref())) {
                (Some(array), _) => array,
                (_, Some((array, keys))) => {
                    let rows = live.iter().map(|record| keys.records.binary_search(record).ok().map(|row| row as u32));
                    take(&array, &UInt32Array::from_iter(rows), None)?
                }
                (None, None) => self.describe(fetched, &live, self.metadata[&number], column)?,
            };
            // In a change, NULL is a value.
            let is_missing =
                array.nulls().filter(|nulls| nulls.null_count() > 0 && !(self.is_debezium && column.nullable));
            if let Some((nulls, default)) =
                is_missing.map(|nulls| Result::<_>::Ok(Some(nulls).zip(default(column)?))).transpose()?.flatten()
            {
                let default = Scalar::new(convert(&default, column)?);
                array = zip(&BooleanArray::new(nulls.inner().clone(), None), &array, &default)?;
            }
            let nulls = array.nulls().filter(|_| !column.nullable).map(|nulls| !nulls.inner());
            for row in nulls.iter().flat_map(|nulls| nulls.set_indices()) {
                if !is_delete(row) || self.collection.key.contains(&number) {
                    let error = || {
                        err!(Invalid, "column {} is NOT NULL, but the record has no value for it", quote(&column.name))
                    };
                    bad.entry(live[row] as usize).or_insert_with(error);
                }
            }
            columns.push((column.name.as_str(), array, true));
        }
        let all = RecordBatch::try_from_iter_with_nullable(columns)?;
        self.reject_large(&all, &live, fetched, &mut bad)?;

        let good = (0..live.len()).filter(|&row| bad.is_empty() || !bad.contains_key(&(live[row] as usize)));
        let (deleted, mut put): (Vec<_>, Vec<_>) = good.map(|row| row as u32).partition(|&row| is_delete(row as usize));
        let mut deletes = None;
        if !self.tombstones.is_empty() && (!dead.is_empty() || !deleted.is_empty()) {
            let changed = Vec::from_iter(put.iter().chain(&deleted).copied());
            let (mut keys, mut records) =
                (vec![self.keys_of(&self.filled, &pick(&all, &changed)?)?], at(&live, &changed));
            self.read_tombstones(fetched, dead, (&mut keys, &mut records), &mut bad).await?;
            let keys = concat_batches(keys[0].schema_ref(), &keys)?;
            let (puts, gone): (Vec<_>, Vec<_>) =
                last_of_each(&keys, &records)?.into_iter().partition(|&row| (row as usize) < put.len());
            (put, deletes) = (at(&put, &puts), (!gone.is_empty()).then(|| pick(&keys, &gone)).transpose()?);
        }
        let rows = if put.len() == live.len() { all } else { pick(&all, &put)? };
        Ok(Intake { rows, records: at(&live, &put), deletes, bad: bad.into_iter().collect() })
    }

    /// The primary keys of rows that have these columns.
    fn keys_of(&self, columns: &[usize], rows: &RecordBatch) -> Result<RecordBatch> {
        let places = self.collection.key.iter().filter_map(|key| columns.iter().position(|column| column == key));
        Ok(rows.project(&Vec::from_iter(places))?)
    }

    async fn read_tombstones(
        &mut self,
        fetched: &Fetched,
        mut unread: Vec<u32>,
        (all_keys, records): (&mut Vec<RecordBatch>, &mut Vec<u32>),
        bad: &mut Bad,
    ) -> Result<()> {
        let mut failures = Bad::new();
        for way in 0..self.tombstones.len() {
            let decoded = self.tombstones[way].decode(&unread, |record| fetched.key(record)).await?;
            let keys = self.keys_of(&self.tombstones[way].columns, &decoded.rows)?;
            let is_whole = |&row: &u32| keys.columns().iter().all(|column| column.is_valid(row as usize));
            let whole = Vec::from_iter((0..keys.num_rows() as u32).filter(is_whole));
            let read = at(&decoded.records, &whole);
            all_keys.push(pick(&keys, &whole)?);
            records.extend(&read);
            // A key that this way understands, and finds wanting, is not for the next to take as plain text.
            let lacking = decoded.records.iter().filter(|record| read.binary_search(record).is_err());
            failures.extend(
                lacking.map(|&record| (record as usize, err!(Invalid, "it lacks a column of the primary key"))),
            );
            failures.retain(|&record, _| read.binary_search(&(record as u32)).is_err());
            let keyless = unread.iter().map(|&record| record as usize).filter(|&record| fetched.key(record).is_none());
            failures.extend(keyless.map(|record| (record, err!(Invalid, "there is none"))));
            unread = decoded.bad.iter().map(|(record, _)| *record as u32).collect();
            failures.extend(decoded.bad);
        }
        // Debezium has said with the record before what is deleted.
        let failures = failures.into_iter().filter(|_| !self.is_debezium);
        bad.extend(failures.map(|(record, error)| (record, error.at("a tombstone's key (option key_format)"))));
        Ok(())
    }

    fn reject_large(&self, all: &RecordBatch, live: &[u32], fetched: &Fetched, bad: &mut Bad) -> Result<()> {
        /// Hardly any value grows more than this when it is decoded.
        const GROWTH: usize = 64;
        for (row, record) in live.iter().map(|&record| record as usize).enumerate() {
            let raw =
                [fetched.key(record), fetched.value(record)].iter().flatten().map(|bytes| bytes.len()).sum::<usize>();
            let has_headers = fetched.headers.get(record).is_some_and(|headers| !headers.is_empty());
            if raw * GROWTH > self.row_bytes_max || (has_headers && fetched.size_in_bytes() > self.row_bytes_max / 2) {
                let bytes = size_in_bytes(&pick(all, &[row as u32])?);
                if bytes > self.row_bytes_max {
                    let error = err!(
                        Invalid,
                        "its row takes {bytes} bytes, and must fit in one log message (setting log.message_bytes_max)"
                    );
                    bad.entry(record).or_insert(error);
                }
            }
        }
        Ok(())
    }
}

fn pick(rows: &RecordBatch, picks: &[u32]) -> Result<RecordBatch> {
    Ok(take_record_batch(rows, &UInt32Array::from(picks.to_vec()))?)
}

fn at(values: &[u32], places: &[u32]) -> Vec<u32> {
    places.iter().map(|&place| values[place as usize]).collect()
}

/// The numbers, rising, of the rows that have each key's last record.
fn last_of_each(keys: &RecordBatch, records: &[u32]) -> Result<Vec<u32>> {
    let (keys, mut seen) = (Keys::of_all(keys)?, HashSet::new());
    let mut all = Vec::from_iter(records.iter().zip(0..).zip(keys.iter()));
    all.sort_unstable_by_key(|((record, _), _)| std::cmp::Reverse(**record));
    let mut last = Vec::from_iter(all.into_iter().filter(|(_, key)| seen.insert(*key)).map(|((_, row), _)| row));
    last.sort_unstable();
    Ok(last)
}
