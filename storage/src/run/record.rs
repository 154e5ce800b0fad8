//! The records of a run, and their keys. These encodings are frozen.
//!
//! | kind of run | a record's key | its value |
//! | --- | --- | --- |
//! | state | the key group in two bytes, the key's length, the key, and the entry's name | the entry's value |
//! | counts | the same | a difference, in zigzag encoding |
//! | timers | the deadline in eight bytes, the key group in two, and the key | nothing |
//!
//! Fixed-width numbers are big-endian, and others LEB128. All up to the entry's name is the record's *prefix*.

use bytes::Bytes;
use ticklane_core::placement::KeyGroup;

pub(super) const DEADLINE_BYTES: usize = 8;
const GROUP_BYTES: usize = 2;

/// What the records of a run mean, and so how those with equal keys add up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RunKind {
    /// Named entries for each key. The newest value wins.
    State,
    /// A count for each entry. Differences are summed, so a change needs no read.
    Counts,
    /// The keys to look at when a clock reaches a deadline.
    Timers,
}

impl RunKind {
    #[inline]
    pub(super) fn group_of(self, key: &[u8]) -> u16 {
        let start = if self == Self::Timers { DEADLINE_BYTES } else { 0 };
        key.get(start..).and_then(<[u8]>::first_chunk).map_or(0, |group| u16::from_be_bytes(*group))
    }
}

/// All that is stored for one key.
#[derive(Clone, Debug, PartialEq)]
pub struct StateRecord {
    /// The key group, which alone decides which worker has the record.
    pub group: KeyGroup,
    /// The encoded key.
    pub key: Bytes,
    /// Names and values, in the order of the names. There is at least one.
    pub entries: Vec<(Bytes, Bytes)>,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Record<'a> {
    pub key: &'a [u8],
    /// `None` if it removes the entry.
    pub value: Option<&'a [u8]>,
    /// Whether it hides all older entries with its prefix. Only the entry with the empty name can, which sorts first.
    pub clears: bool,
}

impl<'a> Record<'a> {
    const HAS_VALUE: u8 = 1;
    const CLEARS: u8 = 2;

    #[inline]
    pub fn flags(has_value: bool, clears: bool) -> u8 {
        u8::from(has_value) * Self::HAS_VALUE + u8::from(clears) * Self::CLEARS
    }

    #[inline]
    pub fn with_flags(flags: u8, key: &'a [u8], value: &'a [u8]) -> Self {
        Self { key, value: (flags & Self::HAS_VALUE != 0).then_some(value), clears: flags & Self::CLEARS != 0 }
    }
}

#[inline]
pub(crate) fn write_number(mut number: u64, into: &mut Vec<u8>) {
    while number >= 0x80 {
        into.push(number as u8 | 0x80);
        number >>= 7;
    }
    into.push(number as u8);
}

/// Takes a number off the front of `bytes`.
#[inline]
pub(crate) fn read_number(bytes: &mut &[u8]) -> Option<u64> {
    let mut number = 0;
    for shift in (0..u64::BITS).step_by(7) {
        let byte = *bytes.split_off_first()?;
        number |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Some(number);
        }
    }
    None
}

#[inline]
pub(super) fn write_count(count: i64, into: &mut Vec<u8>) {
    write_number(((count << 1) ^ (count >> 63)) as u64, into);
}

#[inline]
pub(super) fn read_count(mut value: &[u8]) -> i64 {
    let zigzag = read_number(&mut value).unwrap_or(0);
    (zigzag >> 1) as i64 ^ -((zigzag & 1) as i64)
}

#[inline]
pub(super) fn write_prefix(group: KeyGroup, key: &[u8], into: &mut Vec<u8>) {
    into.extend((group.index() as u16).to_be_bytes());
    write_number(key.len() as u64, into);
    into.extend_from_slice(key);
}

/// The key and the entry's name in the key of a record of state or counts.
#[inline]
pub(super) fn split_key(record_key: &[u8]) -> (&[u8], &[u8]) {
    let mut rest = record_key.get(GROUP_BYTES..).unwrap_or_default();
    read_number(&mut rest).and_then(|length| rest.split_at_checked(length as usize)).unwrap_or_default()
}

#[inline]
pub(super) fn prefix_of(record_key: &[u8]) -> &[u8] {
    &record_key[..record_key.len() - split_key(record_key).1.len()]
}

/// The deadline in the key of a timer's record, or the lowest if the key is too short to have one.
#[inline]
pub(super) fn deadline_of(record_key: &[u8]) -> u64 {
    record_key.first_chunk().map_or(0, |deadline| u64::from_be_bytes(*deadline))
}

/// The key that a timer's record names.
pub(super) fn timer_key(record_key: &[u8]) -> &[u8] {
    record_key.get(DEADLINE_BYTES + GROUP_BYTES..).unwrap_or_default()
}
