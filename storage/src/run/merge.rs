//! Adds up the records of several runs, in key order. Look-ups, scans and merges all read through this.

use roaring::RoaringBitmap;
use ticklane_core::Result;

use super::cursor::Cursor;
use super::record::{Record, RunKind, read_count, write_count};

/// A cursor, and the key groups whose records count.
pub(super) struct MergeInput<'a> {
    pub cursor: Cursor<'a>,
    pub groups: &'a RoaringBitmap,
}

/// Calls `visit` with the sum of the records of each key, for as long as `goes_on` holds for the keys.
///
/// `inputs` are newest first. They are left at the first key for which it does not hold.
#[inline]
pub(super) fn merge(
    kind: RunKind,
    inputs: &mut [MergeInput<'_>],
    mut goes_on: impl FnMut(&[u8]) -> bool,
    mut visit: impl FnMut(Record<'_>) -> Result<()>,
) -> Result<()> {
    let (mut key, mut value, mut cleared_prefix) = (Vec::new(), Vec::new(), Vec::new());
    // The inputs from this one on are hidden for the keys that start with `cleared_prefix`.
    let mut first_hidden = inputs.len();
    let mut at_key = Vec::with_capacity(inputs.len());
    loop {
        let Some(lowest) = lowest_key(inputs, &mut at_key).filter(|lowest| goes_on(lowest)) else { return Ok(()) };
        key.clear();
        key.extend_from_slice(lowest);
        if !key.starts_with(&cleared_prefix) {
            first_hidden = inputs.len();
        }
        let group = kind.group_of(&key).into();
        // Whether the newest record has a value, once one has been seen.
        let mut has_value = None;
        let (mut clears, mut count) = (false, 0_i64);
        value.clear();
        for &number in &at_key {
            let MergeInput { cursor, groups } = &mut inputs[number];
            if let Some(record) = cursor.current().filter(|_| number < first_hidden && groups.contains(group)) {
                if kind == RunKind::Counts {
                    count = count.wrapping_add(read_count(record.value.unwrap_or_default()));
                } else if has_value.is_none() {
                    has_value = Some(record.value.is_some());
                    value.extend_from_slice(record.value.unwrap_or_default());
                }
                if record.clears {
                    (clears, first_hidden) = (true, number + 1);
                    cleared_prefix.clone_from(&key);
                }
            }
            cursor.advance()?;
        }
        if count != 0 {
            has_value = Some(true);
            write_count(count, &mut value);
        }
        if let Some(has_value) = has_value {
            visit(Record { key: &key, value: has_value.then_some(&value), clears })?;
        }
    }
}

/// The lowest key that an input is at. `at_key` gets the numbers of all that are.
#[inline]
fn lowest_key<'a>(inputs: &'a [MergeInput<'_>], at_key: &mut Vec<usize>) -> Option<&'a [u8]> {
    let mut lowest = None;
    for (number, input) in inputs.iter().enumerate() {
        let Some(Record { key, .. }) = input.cursor.current() else { continue };
        let order = lowest.map_or(std::cmp::Ordering::Less, |lowest| key.cmp(lowest));
        if order.is_lt() {
            lowest = Some(key);
            at_key.clear();
        }
        if order.is_le() {
            at_key.push(number);
        }
    }
    lowest
}
