//! The limits that a join's inequalities put on the rows that one row can match, as encoded values.
//!
//! They are checked on every pair, however it was found. So both sides of a join find the very same pairs, and a pair on
//! which the filter fails takes its dead letter away again.

use std::ops::RangeInclusive;

use arrow_schema::DataType;
use ticklane_core::Result;
use ticklane_core::codec::{VALUE, prefix};
use ticklane_core::plan::Inequality;

use super::blob::Blob;

/// One encoded column of a row.
#[inline]
fn column<'a>(types: &[DataType], index: usize, row: &'a [u8]) -> Result<&'a [u8]> {
    prefix(&types[index..=index], &row[prefix(&types[..index], row)?.len()..])
}

/// Adds to an encoded integer. The error has the nearest value that its type can hold.
pub(super) fn add_offset(value: &[u8], offset: i128) -> Result<Blob, Blob> {
    if offset == 0 {
        return Ok(Blob::new(value));
    }
    let width = value.len() - 1;
    let sum = value[1..].iter().fold(0, |number, &byte| number << 8 | i128::from(byte)) + offset;
    let nearest = sum.clamp(0, (1 << (8 * width)) - 1);
    let mut bytes = nearest.to_be_bytes();
    let start = bytes.len() - value.len();
    bytes[start] = VALUE;
    let encoded = Blob::new(&bytes[start..]);
    if nearest == sum { Ok(encoded) } else { Err(encoded) }
}

/// The values that each of some columns of the other side may have.
#[derive(Default)]
pub(super) struct Limits(Vec<(usize, RangeInclusive<Blob>)>);

impl Limits {
    /// Sets them to those of a row of `side`, whose columns have these types. Returns whether any row can be within them.
    pub fn set(&mut self, inequalities: &[Inequality], side: usize, types: &[DataType], row: &[u8]) -> Result<bool> {
        self.0.clear();
        for &Inequality { columns, lesser_side, offset } in inequalities {
            let own = column(types, columns[side], row)?;
            if own[0] != VALUE {
                return Ok(false);
            }
            let is_lower = side == lesser_side;
            let limit = match add_offset(own, if is_lower { -i128::from(offset) } else { offset.into() }) {
                Ok(limit) => limit,
                Err(nearest) if offset > 0 => nearest,
                Err(_) => return Ok(false),
            };
            let (lower, upper) = self.take(columns[1 - side]).into_inner();
            let range = if is_lower { lower.max(limit)..=upper } else { lower..=upper.min(limit) };
            self.0.push((columns[1 - side], range));
        }
        Ok(true)
    }

    fn take(&mut self, column: usize) -> RangeInclusive<Blob> {
        let range = self.of(column);
        self.0.retain(|(other, _)| *other != column);
        range
    }

    /// The range of one column. Without a limit, it has all values.
    pub fn of(&self, column: usize) -> RangeInclusive<Blob> {
        let known = self.0.iter().find(|(other, _)| *other == column);
        known.map_or_else(|| Blob::new(&[VALUE])..=Blob::new(&[VALUE + 1]), |(_, range)| range.clone())
    }

    /// The ends of the range of rows that have this key, and then a column within its limits.
    pub fn write_ends<'a>(&self, key: &[u8], column: usize, ends: &'a mut [Vec<u8>; 2]) -> [&'a [u8]; 2] {
        let range = self.of(column);
        for (end, value) in ends.iter_mut().zip([range.start(), range.end()]) {
            end.clear();
            end.extend_from_slice(key);
            end.extend_from_slice(value);
        }
        [&ends[0], &ends[1]]
    }

    /// Whether a row of the other side, whose columns have these types, is within them.
    #[inline]
    pub fn admit(&self, types: &[DataType], row: &[u8]) -> bool {
        // A row that is truncated is left for the decoder to report.
        self.0.iter().all(|(index, range)| {
            column(types, *index, row)
                .map_or(true, |value| value[0] == VALUE && **range.start() <= *value && *value <= **range.end())
        })
    }
}

/// Whether a row, or the rest of one, starts with a value that is not past `upper`.
#[inline]
pub(super) fn is_up_to(row: &[u8], upper: &[u8]) -> bool {
    row[..row.len().min(upper.len())] <= *upper
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use arrow_array::{ArrayRef, Int8Array};
    use ticklane_core::codec::encode;

    use super::*;

    #[test]
    fn both_sides_admit_just_the_pairs_that_meet_an_inequality() {
        let values = [Some(i8::MIN), Some(-127), Some(-1), Some(0), Some(5), Some(126), Some(i8::MAX), None];
        let rows = encode(&[Arc::new(Int8Array::from(values.to_vec())) as ArrayRef], values.len()).unwrap();
        let types = [DataType::Int8];
        for offset in [i64::MIN, -256, -255, -5, -1, 0, 1, 5, 255, 300, i64::MAX] {
            let inequalities = [Inequality { columns: [0, 0], lesser_side: 0, offset }];
            for (left, right) in (0..values.len()).flat_map(|left| (0..values.len()).map(move |right| (left, right))) {
                let both = values[left].zip(values[right]);
                let expected =
                    both.is_some_and(|(left, right)| i128::from(left) <= i128::from(right) + i128::from(offset));
                for (side, own, other) in [(0, left, right), (1, right, left)] {
                    let mut limits = Limits::default();
                    let is_admitted = limits.set(&inequalities, side, &types, rows.get(own)).unwrap()
                        && limits.admit(&types, rows.get(other));
                    assert_eq!(is_admitted, expected, "{both:?} with offset {offset}, from side {side}");
                }
            }
        }
    }
}
