//! Key encodings and hashes. Stored data is filed by them, so they are frozen.
//!
//! A key of one integer, date or time column is that value widened to 64 bits, and is hashed by the
//! SplitMix64 finaliser. Any other key is a byte string, hashed by XXH3: for each column a 0 for
//! NULL, or else a 1 and the value (little-endian, or a 32-bit length and the bytes).

use arrow_array::cast::AsArray;
use arrow_array::types::{Decimal128Type, Int64Type, UInt64Type};
use arrow_array::{Array, ArrayRef, RecordBatch};
use arrow_schema::DataType;
use xxhash_rust::xxh3::xxh3_64;

use crate::{Result, bail};

/// The encoded keys of a batch.
pub enum Keys {
    /// One word a row.
    Words(Vec<u64>),
    /// One byte string a row.
    Strings {
        /// All of them, end to end.
        bytes: Vec<u8>,
        /// Where each starts, and where the last one ends.
        bounds: Vec<usize>,
    },
}

/// One encoded key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Key<'a> {
    /// From [`Keys::Words`].
    Word(u64),
    /// From [`Keys::Strings`].
    String(&'a [u8]),
}

impl Key<'_> {
    /// The frozen hash.
    #[inline]
    pub fn hash(self) -> u64 {
        match self {
            Self::String(bytes) => xxh3_64(bytes),
            Self::Word(word) => {
                let word = (word ^ (word >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
                let word = (word ^ (word >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
                word ^ (word >> 31)
            }
        }
    }
}

/// Which of `count` equal hash ranges a hash lies in: its shard, instance or key group.
///
/// It goes by the middle bits, as hash tables within one range need both ends to vary.
#[inline]
pub fn range_of(hash: u64, count: usize) -> usize {
    ((u64::from((hash >> 24) as u32) * count as u64) >> 32) as usize
}

enum Values<'a> {
    Words(Vec<u64>),
    Decimals(&'a [i128]),
    Text(&'a arrow_array::StringArray),
    Bytes(&'a arrow_array::BinaryArray),
}

impl<'a> Values<'a> {
    fn of(column: &'a ArrayRef) -> Result<Self> {
        Ok(match column.data_type() {
            DataType::Utf8 => Self::Text(column.as_string()),
            DataType::Binary => Self::Bytes(column.as_binary()),
            DataType::Decimal128(..) => Self::Decimals(column.as_primitive::<Decimal128Type>().values()),
            DataType::UInt64 => Self::Words(column.as_primitive::<UInt64Type>().values().to_vec()),
            kind if kind.is_integer() || kind.is_temporal() || *kind == DataType::Boolean => {
                let wide = arrow_cast::cast(column, &DataType::Int64)?;
                Self::Words(wide.as_primitive::<Int64Type>().values().iter().map(|&value| value as u64).collect())
            }
            other => bail!(Invalid, "a column of type {other} cannot be a key"),
        })
    }

    fn write(&self, row: usize, into: &mut Vec<u8>) {
        let bytes = match self {
            Self::Words(words) => return into.extend(words[row].to_le_bytes()),
            Self::Decimals(decimals) => return into.extend(decimals[row].to_le_bytes()),
            Self::Text(texts) => texts.value(row).as_bytes(),
            Self::Bytes(strings) => strings.value(row),
        };
        into.extend((bytes.len() as u32).to_le_bytes());
        into.extend_from_slice(bytes);
    }
}

impl Keys {
    /// Encodes the given columns of `rows`.
    pub fn of(rows: &RecordBatch, key: &[usize]) -> Result<Self> {
        let mut values = key.iter().map(|&column| Values::of(rows.column(column))).collect::<Result<Vec<_>>>()?;
        if let [Values::Words(words)] = values.as_mut_slice() {
            // Only routing meets NULL keys, and any fixed word serves it.
            let nulls = rows.column(key[0]).nulls().into_iter().flat_map(|nulls| nulls.iter().enumerate());
            nulls.filter(|(_, valid)| !valid).for_each(|(row, _)| words[row] = 0);
            return Ok(Self::Words(std::mem::take(words)));
        }
        let (mut bytes, mut bounds) = (Vec::new(), vec![0]);
        for row in 0..rows.num_rows() {
            for (&column, values) in key.iter().zip(&values) {
                let valid = rows.column(column).is_valid(row);
                bytes.push(u8::from(valid));
                if valid {
                    values.write(row, &mut bytes);
                }
            }
            bounds.push(bytes.len());
        }
        Ok(Self::Strings { bytes, bounds })
    }

    /// Encodes rows that hold nothing but their key.
    pub fn of_all(rows: &RecordBatch) -> Result<Self> {
        Self::of(rows, &Vec::from_iter(0..rows.num_columns()))
    }

    /// The keys, in row order.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = Key<'_>> {
        let rows = match self {
            Self::Words(words) => words.len(),
            Self::Strings { bounds, .. } => bounds.len() - 1,
        };
        (0..rows).map(move |row| match self {
            Self::Words(words) => Key::Word(words[row]),
            Self::Strings { bytes, bounds } => Key::String(&bytes[bounds[row]..bounds[row + 1]]),
        })
    }

    /// For each of `count` hash ranges, the numbers of the rows in it.
    pub fn scatter(&self, count: usize) -> Vec<Vec<u32>> {
        scatter(self.iter().map(|key| range_of(key.hash(), count)), count)
    }
}

/// For each of `count` targets, the numbers of the rows that go there.
pub fn scatter(targets: impl ExactSizeIterator<Item = usize>, count: usize) -> Vec<Vec<u32>> {
    let share = targets.len() / count;
    let mut rows: Vec<_> = (0..count).map(|_| Vec::with_capacity(share + share / 8)).collect();
    for (row, target) in targets.enumerate() {
        rows[target].push(row as u32);
    }
    rows
}

#[cfg(test)]
mod tests {
    use arrow_array::record_batch;

    use super::*;

    #[test]
    fn encodings_and_hashes_are_frozen() {
        let rows = record_batch!(("n", Int32, [-1]), ("t", Utf8, ["ab"])).unwrap();
        assert_eq!(Keys::of(&rows, &[0]).unwrap().iter().next(), Some(Key::Word(u64::MAX)));
        let both = [&[1, 2, 0, 0, 0, b'a', b'b', 1][..], &[0xff; 8]].concat();
        assert_eq!(Keys::of(&rows, &[1, 0]).unwrap().iter().next(), Some(Key::String(&both)));
        // The published first output of SplitMix64 from seed 0, and XXH3 of nothing.
        assert_eq!(Key::Word(0x9e37_79b9_7f4a_7c15).hash(), 0xe220_a839_7b1d_cdaf);
        assert_eq!(Key::String(b"").hash(), 0x2d06_8005_38d3_94c2);
        assert_eq!(range_of(0x00c0_0000_0000_0000, 4), 3);
    }
}
