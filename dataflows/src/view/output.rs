//! The end of a view: a tick's changes go to their shards, cancel where they can, and are put in order.

use arrow_array::RecordBatch;
use arrow_schema::SchemaRef;
use differential_dataflow::consolidation::consolidate;
use ticklane_core::Result;
use ticklane_core::codec::{decode, encode};
use ticklane_core::key::{Key, Keys, range_of, scatter};

use super::arrange::encode_all;
use super::{CHUNK_ROWS_MAX, Changes, chunks, kinds};

/// The changes for each target that gets any, given the numbers of each one's rows.
pub(super) fn split(changes: &Changes, shares: Vec<Vec<u32>>) -> Result<Vec<(usize, Changes)>> {
    let shares = shares.into_iter().enumerate().filter(|(_, rows)| !rows.is_empty());
    shares.map(|(target, rows)| Ok((target, changes.clone().keep(rows)?))).collect()
}

/// Splits changes among shards: as a table's would be if there is a key, and else by the whole row.
pub(crate) fn scatter_by_key(
    changes: Changes,
    schema: &SchemaRef,
    key: &[usize],
    shards: usize,
) -> Result<Vec<(usize, Changes)>> {
    let shares = match key {
        _ if shards == 1 => return Ok(vec![(0, changes)]),
        [] => {
            let rows = encode(&changes.columns, changes.len())?;
            scatter(rows.iter().map(|row| range_of(Key::String(row).hash(), shards)), shards)
        }
        _ => Keys::of(&changes.rows(schema)?, key)?.scatter(shards),
    };
    split(&changes, shares)
}

/// Sums one shard's changes of one tick. Gives the rows that it loses and then those that it gains, each as
/// many times as it does, in the order of their encodings.
pub(crate) fn settle(batches: &[Changes], schema: &SchemaRef) -> Result<[Vec<RecordBatch>; 2]> {
    let (kinds, encoded) = (kinds(schema), encode_all(batches)?);
    // Most comparisons end within the first bytes, which are quicker to compare as a number.
    let start = |row: &[u8]| match row.first_chunk() {
        Some(start) => u128::from_be_bytes(*start),
        None => u128::from_be_bytes(std::array::from_fn(|at| row.get(at).copied().unwrap_or(0))),
    };
    let all = encoded.iter().zip(batches).flat_map(|(rows, changes)| rows.iter().zip(&changes.diffs));
    let mut sums: Vec<_> = all.map(|(row, &diff)| ((start(row), row), diff)).collect();
    consolidate(&mut sums);

    let with_sign = |sign: i64| {
        let mut rows = sums.iter().flat_map(|&((_, row), diff)| (0..diff * sign).map(move |_| row)).peekable();
        let mut batches = Vec::new();
        while rows.peek().is_some() {
            let some: Vec<_> = rows.by_ref().take(CHUNK_ROWS_MAX).collect();
            for chunk in chunks(&some, |row| row.len()) {
                batches.push(RecordBatch::try_new(schema.clone(), decode(&kinds, &mut chunk.to_vec())?)?);
            }
        }
        Result::<_>::Ok(batches)
    };
    Ok([with_sign(-1)?, with_sign(1)?])
}
