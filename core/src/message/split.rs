//! Splits a write into parts: first by shard, and then until each part fits in a message.

use arrow_array::{RecordBatch, UInt32Array};
use arrow_schema::{DataType, FieldRef};
use arrow_select::take::take_record_batch;
use hashbrown::HashSet;

use super::part::{Action, Part, UnstampedPart};
use crate::catalog::Collection;
use crate::key::Keys;
use crate::schema::{ConversionError, size_in_bytes};
use crate::{Error, Result, Timestamp, bail, err};

/// Rows without a key go to a shard in runs of at least this size, because tiny parts are mostly overhead.
const RUN_BYTES_MIN: usize = 64 << 10;

/// Encodes a write as parts of at most `bytes_max`. The error names a row that cannot fit.
///
/// `rows` must already conform to the collection (or to its key, for a mutation). Rows without a key are spread over
/// the shards from `first_shard` on, which is taken modulo the number of shards.
pub fn split_write(
    collection: &Collection,
    action: &Action,
    rows: &RecordBatch,
    first_shard: usize,
    bytes_max: usize,
) -> Result<Vec<UnstampedPart>, ConversionError> {
    split_rows(collection, action, rows, 0, first_shard, bytes_max)
}

/// The same for some of a write's rows, of which the first has the number `first_row`.
pub fn split_rows(
    collection: &Collection,
    action: &Action,
    rows: &RecordBatch,
    first_row: u32,
    first_shard: usize,
    bytes_max: usize,
) -> Result<Vec<UnstampedPart>, ConversionError> {
    let shards = usize::from(collection.shards);
    let mut parts = Vec::new();
    let mut add = |shard: usize, rows: RecordBatch, mut row_numbers: UInt32Array| {
        if first_row > 0 {
            row_numbers = row_numbers.unary(|number| first_row + number);
        }
        let part = Part {
            time: Timestamp::MIN,
            collection: collection.id,
            shard: (shard % shards) as u16,
            action: action.clone(),
            rows,
            row_numbers,
        };
        encode_fitting(part, bytes_max, &mut parts)
    };
    match action {
        Action::Put if collection.key.is_empty() => {
            let runs = (size_in_bytes(rows) / RUN_BYTES_MIN).clamp(1, shards);
            let length = rows.num_rows().div_ceil(runs).max(1);
            for (run, start) in (0..rows.num_rows()).step_by(length).enumerate() {
                let end = rows.num_rows().min(start + length);
                add(first_shard % shards + run, rows.slice(start, end - start), (start as u32..end as u32).collect())?;
            }
        }
        Action::Put | Action::MutateKeys(_) => {
            let rows_by_shard = match action {
                Action::Put => Keys::encode(rows, &collection.key)?.scatter(shards),
                _ => scatter_distinct(&Keys::encode_all_columns(rows)?, shards),
            };
            for (shard, row_numbers) in rows_by_shard.into_iter().enumerate() {
                if row_numbers.is_empty() {
                    continue;
                }
                let row_numbers = UInt32Array::from(row_numbers);
                let shard_rows = if row_numbers.len() == rows.num_rows() {
                    rows.clone()
                } else {
                    take_record_batch(rows, &row_numbers).map_err(Error::from)?
                };
                add(shard, shard_rows, row_numbers)?;
            }
        }
        Action::MutateAll(_) => {
            for shard in 0..shards {
                add(shard, rows.slice(0, 0), UInt32Array::from_iter_values([]))?;
            }
        }
        Action::Reject => add(first_shard, rows.clone(), (0..rows.num_rows() as u32).collect())?,
    }
    Ok(parts)
}

/// For each shard, the rows that are the first with their key. A key that was in two parts would be updated twice.
fn scatter_distinct(keys: &Keys, shards: usize) -> Vec<Vec<u32>> {
    let mut seen = HashSet::new();
    let is_first: Vec<_> = keys.iter().map(|key| seen.insert(key)).collect();
    let mut rows_by_shard = keys.scatter(shards);
    for rows in &mut rows_by_shard {
        rows.retain(|&row| is_first[row as usize]);
    }
    rows_by_shard
}

/// Encodes `part` and adds it to `parts`, splitting it as often as is needed to stay within `bytes_max`.
fn encode_fitting(part: Part, bytes_max: usize, parts: &mut Vec<UnstampedPart>) -> Result<(), ConversionError> {
    let rows = part.rows.num_rows();
    // The size of a sliced list or map column is overestimated, so such rows must be encoded to be measured.
    let mut bytes = if part.rows.schema_ref().fields().iter().all(is_flat) { size_in_bytes(&part.rows) } else { 0 };
    if bytes <= bytes_max || rows <= 1 {
        let encoded = part.encode()?;
        bytes = encoded.size_in_bytes();
        if bytes <= bytes_max {
            parts.push(encoded);
            return Ok(());
        }
    }
    match (&part.action, rows) {
        (Action::Put, 1) => {
            let error = err!(
                Invalid,
                "it takes {bytes} bytes, but a row must fit in one log message of {bytes_max} (setting log.message_bytes_max)"
            );
            return Err(ConversionError { row: Some(part.row_numbers.value(0) as usize), error });
        }
        (_, 0 | 1) => {
            bail!(Invalid, "the statement takes {bytes} bytes, but must fit in one log message of {bytes_max}")
        }
        _ => {}
    }
    let length = rows.div_ceil((bytes + bytes / 16).div_ceil(bytes_max).max(2));
    for start in (0..rows).step_by(length) {
        let length = length.min(rows - start);
        let smaller = Part {
            rows: part.rows.slice(start, length),
            row_numbers: part.row_numbers.slice(start, length),
            ..part.clone()
        };
        encode_fitting(smaller, bytes_max, parts)?;
    }
    Ok(())
}

fn is_flat(field: &FieldRef) -> bool {
    match field.data_type() {
        DataType::Struct(fields) => fields.iter().all(is_flat),
        other => matches!(other, DataType::FixedSizeList(..)) || !other.is_nested(),
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use arrow_array::cast::AsArray;
    use arrow_array::types::Int64Type;
    use arrow_array::{Int64Array, StringArray};
    use xxhash_rust::xxh3::xxh3_64;

    use super::*;
    use crate::catalog::Definition;
    use crate::catalog::tests::{definition, table};
    use crate::message::Message;

    fn rows(collection: &Collection, texts: Vec<String>) -> RecordBatch {
        let ids = Int64Array::from_iter_values(0..texts.len() as i64);
        RecordBatch::try_new(collection.schema().clone(), vec![Arc::new(ids), Arc::new(StringArray::from(texts))])
            .unwrap()
    }

    #[test]
    fn every_row_lands_once_in_a_part_that_fits() {
        for key in [&["id"][..], &[]] {
            let collection = table(key);
            let rows = rows(&collection, (0..5_000).map(|row| "x".repeat(row % 700)).collect());
            let mut seen = Vec::new();
            for mut part in split_write(&collection, &Action::Put, &rows, 3, 16 << 10).unwrap() {
                assert!(part.size_in_bytes() <= 16 << 10);
                let first = part.stamp(1.into());
                let Message::Part(decoded) = Message::decode(&part.stamp(2.into())).unwrap() else {
                    panic!("not a part")
                };
                assert_eq!((Message::peek_time(&first), decoded.time), (Some(1.into()), 2.into()));
                let ids = decoded.rows.column(0).as_primitive::<Int64Type>().values();
                assert!(ids.iter().zip(decoded.row_numbers.values()).all(|(&id, &number)| id == i64::from(number)));
                seen.extend(ids.iter().copied());
            }
            seen.sort_unstable();
            assert_eq!(seen, (0..5_000).collect::<Vec<_>>());
        }
    }

    #[test]
    fn only_parts_that_shrink_are_compressed_and_all_read_back_the_same() {
        let collection = Collection::draft(Definition { shards: 1, ..definition(&[]) }).unwrap();
        let noise = |row: u64| (0..16).map(move |word| xxh3_64(&(row * 16 + word).to_le_bytes()));
        let random = (0..1000).map(|row| noise(row).map(|word| format!("{word:x}")).collect()).collect();
        for (texts, shrinks) in [(vec!["repeated ".repeat(30); 1000], true), (random, false)] {
            let rows = rows(&collection, texts);
            let plain = split_write(&collection, &Action::Put, &rows, 0, 1 << 20).unwrap()[0].stamp(3.into());
            let size = plain.len();
            let mut damaged = plain.to_vec();
            damaged[size / 2] ^= 4;
            assert_eq!(Message::compress(&damaged), None);
            let message = Message::compress(&plain).map_or(plain, Into::into);
            assert_eq!((message.len() < size / 2, Message::peek_size(&message)), (shrinks, size));
            let Message::Part(decoded) = Message::decode(&message).unwrap() else { panic!("not a part") };
            assert_eq!((decoded.time, decoded.rows), (3.into(), rows));
        }
    }

    #[test]
    fn a_row_that_cannot_fit_is_named() {
        let collection = table(&["id"]);
        let rows = rows(&collection, vec!["a".into(), "b".repeat(20_000), "c".into()]);
        let error = Error::from(split_write(&collection, &Action::Put, &rows, 0, 16 << 10).unwrap_err());
        assert!(error.to_string().starts_with("row 2: it takes"), "{error}");
    }

    #[test]
    fn any_flipped_bit_or_cut_is_noticed() {
        let collection = table(&["id"]);
        let bytes = split_write(&collection, &Action::Put, &rows(&collection, vec!["a".into()]), 0, 1 << 20).unwrap()
            [0]
        .stamp(9.into());
        for byte in 0..bytes.len() {
            let mut flipped = bytes.to_vec();
            flipped[byte] ^= 4;
            assert!(Message::decode(&flipped.into()).is_err(), "byte {byte}");
            assert!(Message::decode(&bytes.slice(..byte)).is_err(), "cut at {byte}");
        }
    }
}
