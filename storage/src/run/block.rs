//! A block: sorted records with a checksum. Data blocks, index pages and footers are all blocks.
//!
//! | part | bytes |
//! | --- | --- |
//! | each record | its flags, its key's length, its key, its value |
//! | each record's end | two bytes, or four if the records take 64 KiB or more |
//! | a filter | any; only an index page has one |
//! | the trailer | in four bytes each: the size of the records, their number, and the CRC-32 of all before it |
//!
//! Fixed-width numbers are little-endian. A block that passes its checksum but is malformed gives empty records, not a panic.

use bytes::Bytes;

use super::record::{Record, read_number, write_number};

const TRAILER_BYTES: usize = 12;

fn end_bytes(record_bytes: usize) -> usize {
    if record_bytes <= u16::MAX.into() { 2 } else { 4 }
}

#[derive(Default)]
pub(super) struct BlockBuilder {
    records: Vec<u8>,
    ends: Vec<u32>,
}

impl BlockBuilder {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.ends.is_empty()
    }

    #[inline]
    pub fn size_in_bytes(&self) -> usize {
        self.records.len() + 2 * self.ends.len() + TRAILER_BYTES
    }

    #[inline]
    pub fn push(&mut self, Record { key, value, clears }: Record<'_>) {
        self.records.push(Record::flags(value.is_some(), clears));
        write_number(key.len() as u64, &mut self.records);
        self.records.extend_from_slice(key);
        self.records.extend_from_slice(value.unwrap_or_default());
        self.ends.push(self.records.len() as u32);
    }

    /// Appends the block to `file`, and starts the next.
    pub fn finish(&mut self, filter: &[u8], file: &mut Vec<u8>) {
        let start = file.len();
        file.extend_from_slice(&self.records);
        let width = end_bytes(self.records.len());
        for end in &self.ends {
            file.extend_from_slice(&end.to_le_bytes()[..width]);
        }
        file.extend_from_slice(filter);
        file.extend((self.records.len() as u32).to_le_bytes());
        file.extend((self.ends.len() as u32).to_le_bytes());
        file.extend(crc32fast::hash(&file[start..]).to_le_bytes());
        self.records.clear();
        self.ends.clear();
    }
}

#[derive(Clone, Default)]
pub(super) struct Block {
    bytes: Bytes,
    record_bytes: usize,
    len: usize,
}

impl Block {
    pub fn has_right_checksum(bytes: &[u8]) -> bool {
        bytes.split_last_chunk().is_some_and(|(rest, crc)| crc32fast::hash(rest) == u32::from_le_bytes(*crc))
    }

    /// Reads the trailer of a block whose checksum has been verified.
    #[inline]
    pub fn parse(bytes: Bytes) -> Option<Self> {
        let (body, trailer) = bytes.split_last_chunk::<TRAILER_BYTES>()?;
        let [record_bytes, len] = [0, 1].map(|field| u32::from_le_bytes(trailer.as_chunks().0[field]) as usize);
        let fits = record_bytes + len * end_bytes(record_bytes) <= body.len();
        (fits && len > 0).then_some(Self { bytes, record_bytes, len })
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub fn filter(&self) -> &[u8] {
        &self.bytes[self.record_bytes + self.len * end_bytes(self.record_bytes)..self.bytes.len() - TRAILER_BYTES]
    }

    #[inline]
    fn end(&self, index: usize) -> usize {
        let ends = &self.bytes[self.record_bytes..];
        match end_bytes(self.record_bytes) {
            2 => u16::from_le_bytes(ends.as_chunks().0[index]).into(),
            _ => u32::from_le_bytes(ends.as_chunks().0[index]) as usize,
        }
    }

    /// The record with an index below [`len`](Self::len).
    #[inline]
    pub fn get(&self, index: usize) -> Record<'_> {
        let parse = || {
            let start = index.checked_sub(1).map_or(0, |previous| self.end(previous));
            let (&flags, mut rest) = self.bytes.get(start..self.end(index))?.split_first()?;
            let key_len = read_number(&mut rest)?;
            let (key, value) = rest.split_at_checked(key_len as usize)?;
            Some(Record::with_flags(flags, key, value))
        };
        parse().unwrap_or_default()
    }

    /// The number of records at the start for whose keys `is_before` holds.
    #[inline]
    pub fn partition_point(&self, is_before: impl Fn(&[u8]) -> bool) -> usize {
        let (mut low, mut high) = (0, self.len);
        while low < high {
            let middle = low.midpoint(high);
            if is_before(self.get(middle).key) {
                low = middle + 1;
            } else {
                high = middle;
            }
        }
        low
    }
}
