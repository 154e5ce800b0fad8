//! The hash index from key to row id of a shard's hot rows, with no allocation per key.

use hashbrown::HashTable;
use hashbrown::hash_table::Entry;
use ticklane_core::key::Key;

use crate::slice::RowId;

/// Below this, the bytes of removed keys are not worth reclaiming.
const GARBAGE_BYTES_MIN: usize = 64 << 10;

struct Slot {
    /// A word key itself, or the offset of a string key in `strings`.
    key: u64,
    row: RowId,
}

/// All keys of one index are words, or all are strings.
#[derive(Default)]
pub(super) struct KeyIndex {
    slots: HashTable<Slot>,
    /// The string keys, each after its 32-bit length.
    strings: Vec<u8>,
    /// The bytes in `strings` that belong to removed keys.
    garbage_bytes: usize,
}

/// The key of a slot. `like` is any key of the same index, and tells words from strings.
#[inline]
fn stored_key<'a>(strings: &'a [u8], slot: u64, like: Key<'_>) -> Key<'a> {
    match like {
        Key::Word(_) => Key::Word(slot),
        Key::String(_) => Key::String(string_at(strings, slot)),
    }
}

#[inline]
fn string_at(strings: &[u8], start: u64) -> &[u8] {
    let entry = &strings[start as usize..];
    &entry[4..][..u32::from_le_bytes([entry[0], entry[1], entry[2], entry[3]]) as usize]
}

#[inline]
fn push_string(strings: &mut Vec<u8>, string: &[u8]) -> u64 {
    let start = strings.len() as u64;
    strings.extend((string.len() as u32).to_le_bytes());
    strings.extend_from_slice(string);
    start
}

impl KeyIndex {
    #[inline]
    pub fn size_in_bytes(&self) -> usize {
        self.slots.allocation_size() + self.strings.capacity()
    }

    /// Calls `visit` with each key and its row, in no order.
    pub fn for_each(&self, mut visit: impl FnMut(Key<'_>, RowId)) {
        let like = if self.strings.is_empty() { Key::Word(0) } else { Key::String(&[]) };
        for slot in &self.slots {
            visit(stored_key(&self.strings, slot.key, like), slot.row);
        }
    }

    #[inline]
    pub fn get(&self, key: Key<'_>) -> Option<RowId> {
        self.slots.find(key.hash(), |slot| stored_key(&self.strings, slot.key, key) == key).map(|slot| slot.row)
    }

    /// Points `key` at `row`, and returns the row that it pointed at before.
    #[inline]
    pub fn insert(&mut self, key: Key<'_>, hash: u64, row: RowId) -> Option<RowId> {
        let strings = &self.strings;
        match self.slots.entry(
            hash,
            |slot| stored_key(strings, slot.key, key) == key,
            |slot| stored_key(strings, slot.key, key).hash(),
        ) {
            Entry::Occupied(mut slot) => Some(std::mem::replace(&mut slot.get_mut().row, row)),
            Entry::Vacant(slot) => {
                let word = match key {
                    Key::Word(word) => word,
                    Key::String(string) => push_string(&mut self.strings, string),
                };
                slot.insert(Slot { key: word, row });
                None
            }
        }
    }

    pub fn remove(&mut self, key: Key<'_>, hash: u64) -> Option<RowId> {
        let (Slot { row, .. }, _) =
            self.slots.find_entry(hash, |slot| stored_key(&self.strings, slot.key, key) == key).ok()?.remove();
        if self.slots.len() < self.slots.capacity() / 8 {
            self.slots.shrink_to(2 * self.slots.len(), |slot| stored_key(&self.strings, slot.key, key).hash());
        }
        if let Key::String(string) = key {
            self.garbage_bytes += 4 + string.len();
            if self.garbage_bytes > GARBAGE_BYTES_MIN.max(self.strings.len() / 2) {
                let old = std::mem::take(&mut self.strings);
                for slot in &mut self.slots {
                    slot.key = push_string(&mut self.strings, string_at(&old, slot.key));
                }
                self.garbage_bytes = 0;
            }
        }
        Some(row)
    }
}
