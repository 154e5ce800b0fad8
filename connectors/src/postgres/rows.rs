//! Turns the changes of some ticks into their net effect on a table, as JSON arrays of bounded size.

use std::collections::HashMap;
use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::{Array, ArrayRef, BinaryArray, RecordBatch, StringArray};
use ticklane_core::batch::ChangeBatch;
use ticklane_core::schema::{Column, Type};
use ticklane_core::{Result, err};

use crate::format::{RecordEncoder, RecordFormat};

/// An array ends with the row that takes it to this size.
const ARRAY_BYTES: usize = 1 << 20;

/// JSON objects, gathered into arrays.
#[derive(Default)]
pub(super) struct JsonArrays(Vec<Vec<u8>>);

impl JsonArrays {
    fn push(&mut self, object: &[u8]) {
        match self.0.last_mut().filter(|array| array.len() < ARRAY_BYTES) {
            Some(array) => {
                array.push(b',');
                array.extend_from_slice(object);
            }
            None => self.0.push([b"[", object].concat()),
        }
    }

    pub fn into_texts(self) -> Result<Vec<String>> {
        let close = |mut array: Vec<u8>| {
            array.push(b']');
            String::from_utf8(array).map_err(|_| err!(Internal, "encoded JSON is not UTF-8"))
        };
        self.0.into_iter().map(close).collect()
    }
}

/// What one transaction does. No key is in it twice, but for one with a NULL, which is deleted before it is inserted.
#[derive(Default)]
pub(super) struct NetChanges {
    pub deleted_keys: JsonArrays,
    pub deleted_keys_with_null: JsonArrays,
    pub inserted_rows: JsonArrays,
    /// How many rows it inserts, replaces or deletes.
    pub count: u64,
}

/// One batch of changes, encoded.
struct Encoded<'a> {
    changes: &'a ChangeBatch,
    rows: BinaryArray,
    keys: Option<BinaryArray>,
}

/// `ticks` has the batches of each tick, in order.
pub(super) fn net_changes(columns: &[Column], key: Option<&[usize]>, ticks: &[Vec<ChangeBatch>]) -> Result<NetChanges> {
    let mut row_encoder = RowEncoder::new(columns, (0..columns.len()).collect())?;
    let mut key_encoder = key.map(|key| RowEncoder::new(columns, key.to_vec())).transpose()?;
    let mut encode = |changes| {
        let rows = ChangeBatch::to_arrow(changes);
        let keys = key_encoder.as_mut().map(|encoder| encoder.encode(&rows)).transpose()?;
        Ok(Encoded { changes, rows: row_encoder.encode(&rows)?, keys })
    };
    let ticks: Vec<Vec<Encoded>> =
        ticks.iter().map(|tick| tick.iter().map(&mut encode).collect()).collect::<Result<_>>()?;

    let mut net = NetChanges::default();
    let Some(key) = key else {
        for (batch, row) in ticks.iter().flat_map(|tick| rows_with_sign(tick, 1)) {
            net.inserted_rows.push(batch.rows.value(row));
            net.count += 1;
        }
        return Ok(net);
    };
    // Within a tick, an insertion replaces the row that is retracted.
    let in_order = || ticks.iter().flat_map(|tick| rows_with_sign(tick, -1).chain(rows_with_sign(tick, 1)));
    let with_keys =
        || in_order().filter_map(|(batch, row)| Some((batch.keys.as_ref()?.value(row), batch, row))).enumerate();
    let last_changes: HashMap<_, _> = with_keys().map(|(position, (key, ..))| (key, position)).collect();
    for (_, (encoded_key, batch, row)) in with_keys().filter(|(position, (key, ..))| last_changes[key] == *position) {
        let is_insertion = batch.changes.diff(row) > 0;
        if key.iter().any(|&column| batch.changes.columns()[column].is_null(row)) {
            net.deleted_keys_with_null.push(encoded_key);
        } else if !is_insertion {
            net.deleted_keys.push(encoded_key);
        }
        if is_insertion {
            net.inserted_rows.push(batch.rows.value(row));
        }
        net.count += 1;
    }
    Ok(net)
}

fn rows_with_sign<'a>(tick: &'a [Encoded<'a>], sign: i64) -> impl Iterator<Item = (&'a Encoded<'a>, usize)> {
    let rows = tick.iter().flat_map(|batch| (0..batch.changes.len()).map(move |row| (batch, row)));
    rows.filter(move |(batch, row)| batch.changes.diff(*row).signum() == sign)
}

/// Encodes some columns of each row as a JSON object.
struct RowEncoder {
    selected: Vec<usize>,
    is_json: Vec<bool>,
    encoder: RecordEncoder,
}

impl RowEncoder {
    fn new(columns: &[Column], selected: Vec<usize>) -> Result<Self> {
        let mut columns: Vec<_> = selected.iter().map(|&column| columns[column].clone()).collect();
        let is_json = columns.iter().map(|column| column.data_type == Type::Json).collect();
        for column in columns.iter_mut().filter(|column| column.data_type == Type::Json) {
            column.data_type = Type::Text;
        }
        Ok(Self { selected, is_json, encoder: RecordEncoder::new(&RecordFormat::json(), &columns, None, "")? })
    }

    fn encode(&mut self, rows: &RecordBatch) -> Result<BinaryArray> {
        let (schema, mut columns, _) = rows.project(&self.selected)?.into_parts();
        for (column, _) in columns.iter_mut().zip(&self.is_json).filter(|(_, is_json)| **is_json) {
            *column = json_without_nuls(column.as_string());
        }
        let (offsets, objects, nulls) = self.encoder.encode(&RecordBatch::try_new(schema, columns)?)?.into_parts();
        let mut objects = objects.into_vec().unwrap_or_else(|shared| shared.to_vec());
        replace_nuls(&mut objects);
        Ok(BinaryArray::try_new(offsets, objects.into(), nulls)?)
    }
}

fn json_without_nuls(texts: &StringArray) -> ArrayRef {
    let replaced = |text: &str| {
        let mut json = text.as_bytes().to_vec();
        replace_nuls(&mut json);
        String::from_utf8_lossy(&json).into_owned()
    };
    Arc::new(texts.iter().map(|text| text.map(replaced)).collect::<StringArray>())
}

/// Makes each NUL in JSON a U+FFFD. No type of text in PostgreSQL can hold one, so the sink would stall for good.
fn replace_nuls(json: &mut [u8]) {
    let mut position = 0;
    while let Some(offset) = json.get(position..).and_then(|rest| rest.iter().position(|&byte| byte == b'\\')) {
        let escape = &mut json[position + offset..];
        if escape.starts_with(br"\u0000") {
            escape[..6].copy_from_slice(br"\ufffd");
        }
        position += offset + 2;
    }
}
