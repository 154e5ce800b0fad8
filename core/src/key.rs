//! Key encodings and hashes. Stored data is partitioned by them, so they are frozen.
//!
//! A key of one integer, date or time column is that value widened to 64 bits, and is hashed by the SplitMix64
//! finaliser. Any other key is a byte string, hashed by XXH3: for each column a 0 for NULL, or else a 1 and the value
//! (little-endian, or a 32-bit length and the bytes).

use arrow_array::cast::AsArray;
use arrow_array::types::{Decimal128Type, Int64Type, UInt64Type};
use arrow_array::{Array, ArrayRef, RecordBatch};
use arrow_schema::DataType;
use xxhash_rust::xxh3::xxh3_64;

use crate::{Result, bail};

/// The encoded keys of a batch.
pub enum Keys {
    /// One 64-bit word for each row.
    Words(Vec<u64>),
    /// One byte string for each row.
    Strings {
        /// The keys, concatenated.
        bytes: Vec<u8>,
        /// The offset at which each key starts, followed by the end of the last.
        bounds: Vec<usize>,
    },
}

/// One encoded key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Key<'a> {
    /// From [`Keys::Words`].
    Word(u64),
    /// From [`Keys::Strings`].
    String(&'a [u8]),
}

impl Key<'_> {
    /// The key's hash, which is the same in every release.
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
/// It uses the middle bits, because the hash tables within one range need both the high and the low bits to vary.
#[inline]
pub fn hash_range_of(hash: u64, count: usize) -> usize {
    ((u64::from((hash >> 24) as u32) * count as u64) >> 32) as usize
}

/// One column of a key, ready to encode.
enum KeyColumn<'a> {
    Words(Vec<u64>),
    Decimals(&'a [i128]),
    Text(&'a arrow_array::StringArray),
    Bytes(&'a arrow_array::BinaryArray),
}

impl<'a> KeyColumn<'a> {
    fn of(column: &'a ArrayRef) -> Result<Self> {
        Ok(match column.data_type() {
            DataType::Utf8 => Self::Text(column.as_string()),
            DataType::Binary => Self::Bytes(column.as_binary()),
            DataType::Decimal128(..) => Self::Decimals(column.as_primitive::<Decimal128Type>().values()),
            DataType::UInt64 => Self::Words(column.as_primitive::<UInt64Type>().values().to_vec()),
            data_type if data_type.is_integer() || data_type.is_temporal() || *data_type == DataType::Boolean => {
                let wide = arrow_cast::cast(column, &DataType::Int64)?;
                Self::Words(wide.as_primitive::<Int64Type>().values().iter().map(|&value| value as u64).collect())
            }
            other => bail!(Invalid, "a column of type {other} cannot be a key"),
        })
    }

    #[inline]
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
    /// Encodes the `key` columns of `rows`.
    pub fn encode(rows: &RecordBatch, key: &[usize]) -> Result<Self> {
        let mut values = key.iter().map(|&column| KeyColumn::of(rows.column(column))).collect::<Result<Vec<_>>>()?;
        if let [KeyColumn::Words(words)] = values.as_mut_slice() {
            // NULL keys occur only in routing, where any fixed word will do.
            if let Some(nulls) = rows.column(key[0]).nulls() {
                for (word, is_valid) in words.iter_mut().zip(nulls) {
                    if !is_valid {
                        *word = 0;
                    }
                }
            }
            return Ok(Self::Words(std::mem::take(words)));
        }
        let mut bytes = Vec::new();
        let mut bounds = vec![0];
        for row in 0..rows.num_rows() {
            for (&column, values) in key.iter().zip(&values) {
                let is_valid = rows.column(column).is_valid(row);
                bytes.push(u8::from(is_valid));
                if is_valid {
                    values.write(row, &mut bytes);
                }
            }
            bounds.push(bytes.len());
        }
        Ok(Self::Strings { bytes, bounds })
    }

    /// Encodes rows that have only key columns.
    pub fn encode_all_columns(rows: &RecordBatch) -> Result<Self> {
        let key: Vec<_> = (0..rows.num_columns()).collect();
        Self::encode(rows, &key)
    }

    /// The keys, in row order.
    #[inline]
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

    /// Partitions the rows by key hash: for each of `count` hash ranges, the indexes of its rows.
    pub fn scatter(&self, count: usize) -> Vec<Vec<u32>> {
        scatter(self.iter().map(|key| hash_range_of(key.hash(), count)), count)
    }
}

/// Groups rows by their target: for each of `count` targets, the indexes of its rows.
pub fn scatter(targets: impl ExactSizeIterator<Item = usize>, count: usize) -> Vec<Vec<u32>> {
    let average = targets.len() / count;
    let mut rows: Vec<_> = (0..count).map(|_| Vec::with_capacity(average + average / 8)).collect();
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
        assert_eq!(Keys::encode(&rows, &[0]).unwrap().iter().next(), Some(Key::Word(u64::MAX)));
        let both = [&[1, 2, 0, 0, 0, b'a', b'b', 1][..], &[0xff; 8]].concat();
        assert_eq!(Keys::encode(&rows, &[1, 0]).unwrap().iter().next(), Some(Key::String(&both)));
        // The published first output of SplitMix64 from seed 0, and XXH3 of nothing.
        assert_eq!(Key::Word(0x9e37_79b9_7f4a_7c15).hash(), 0xe220_a839_7b1d_cdaf);
        assert_eq!(Key::String(b"").hash(), 0x2d06_8005_38d3_94c2);
        assert_eq!(hash_range_of(0x00c0_0000_0000_0000, 4), 3);
    }
}
