//! [`LargeMap`]: one key's state as an ordered map that stays in files. Memory has only its changes since the last save.

use std::collections::{BTreeMap, VecDeque};
use std::marker::PhantomData;
use std::ops::{Bound, RangeBounds};

use bytes::Bytes;
use serde::Serialize;
use serde::de::DeserializeOwned;
use ticklane_core::batch::row::value_to_json;
use ticklane_core::message::from_msgpack;
use ticklane_core::placement::KeyGroup;
use ticklane_core::{Result, bail, err};
use ticklane_storage::state::{Delta, StoredEntries};

use super::map_key::MapKey;
use super::state::{State, encode, sealed};

/// It is saved in place of a value. No MessagePack starts with it, so no other state is mistaken for this kind.
const MARKER: u8 = 0xc1;
/// About what a change takes in memory, beside its key and its value.
const CHANGE_BYTES: usize = 96;
/// The most entries that a range reads at once. It starts with few, as most want only the first.
const BATCH_ENTRIES_MAX: usize = 1024;

/// An ordered map for a key whose state may be larger than memory. Only the entries that are asked for are read.
///
/// Reading takes microseconds, so prefer a [`StateMap`](super::StateMap) while a key's map fits in memory. A read that fails
/// for the sake of a file stops the worker, whatever the node does with the error, and so never changes the output.
///
/// ```
/// # use ticklane_dataflows::node::LargeMap;
/// let mut prices = LargeMap::<(String, i64), f64>::default();
/// for (day, price) in [(1, 9.5), (2, 9.75), (3, 9.25)] {
///     prices.insert(&("tea".to_owned(), day), &price)?;
/// }
/// let from_day_2 = ("tea".to_owned(), 2)..=("tea".to_owned(), i64::MAX);
/// let later = prices.range(from_day_2).map(|entry| Ok(entry?.1));
/// assert_eq!(later.collect::<ticklane_core::Result<Vec<_>>>()?, [9.75, 9.25]);
/// # Ok::<(), ticklane_core::Error>(())
/// ```
pub struct LargeMap<K, V> {
    /// Encoded keys and values. `None` is a removal.
    changes: BTreeMap<Vec<u8>, Option<Vec<u8>>>,
    change_bytes: usize,
    /// The saved entries, unless none count.
    stored: Option<StoredEntries>,
    types: PhantomData<fn() -> (K, V)>,
}

impl<K, V> Default for LargeMap<K, V> {
    fn default() -> Self {
        Self { changes: BTreeMap::new(), change_bytes: 0, stored: None, types: PhantomData }
    }
}

fn encode_key(key: &impl MapKey) -> Vec<u8> {
    let mut bytes = Vec::new();
    key.write(&mut bytes);
    bytes
}

/// The lowest byte string that is higher than this one.
fn successor(mut bytes: Vec<u8>) -> Vec<u8> {
    bytes.push(0);
    bytes
}

fn decode_value<V: DeserializeOwned>(bytes: &[u8]) -> Result<V> {
    from_msgpack(bytes).map_err(|error| err!(Invalid, "an entry of a LargeMap does not fit its type: {error}"))
}

impl<K: MapKey, V: Serialize + DeserializeOwned> LargeMap<K, V> {
    /// An entry's value.
    pub fn get(&self, key: &K) -> Result<Option<V>> {
        let name = encode_key(key);
        if let Some(change) = self.changes.get(&name) {
            return change.as_deref().map(decode_value).transpose();
        }
        let found = self.read_stored(&name, 1)?.pop_front().filter(|(found, _)| *found == name);
        found.map(|(_, value)| decode_value(&value)).transpose()
    }

    /// Sets an entry. It reads nothing.
    pub fn insert(&mut self, key: &K, value: &V) -> Result<()> {
        let mut encoded = Vec::new();
        encode(value, &mut encoded)?;
        self.change(encode_key(key), Some(encoded));
        Ok(())
    }

    /// Removes an entry, if it is there. It reads nothing.
    pub fn remove(&mut self, key: &K) {
        self.change(encode_key(key), None);
    }

    /// Removes all entries. It reads nothing.
    pub fn clear(&mut self) {
        *self = Self::default();
    }

    /// The entries whose keys are in a range, in order. They are read as the iterator gets to them.
    pub fn range(&self, keys: impl RangeBounds<K>) -> impl Iterator<Item = Result<(K, V)>> {
        let start = match keys.start_bound().map(encode_key) {
            Bound::Included(start) => start,
            Bound::Excluded(start) => successor(start),
            // The entry with the empty name is the key's header.
            Bound::Unbounded => vec![0],
        };
        let end = (Bound::Unbounded, keys.end_bound().map(encode_key));
        let entries = Entries { map: self, start, stored: VecDeque::new(), batch: 2 };
        entries.take_while(move |entry| entry.as_ref().map_or(true, |(name, _)| end.contains(name))).map(|entry| {
            let (name, value) = entry?;
            let mut rest = &name[..];
            match K::read(&mut rest) {
                Some(key) if rest.is_empty() => Ok((key, decode_value(&value)?)),
                _ => bail!(Invalid, "a key of a LargeMap does not fit its type"),
            }
        })
    }
}

impl<K, V> LargeMap<K, V> {
    fn change(&mut self, name: Vec<u8>, value: Option<Vec<u8>>) {
        let bytes_of = |value: &Option<Vec<u8>>| CHANGE_BYTES + name.len() + value.as_ref().map_or(0, Vec::len);
        self.change_bytes -= self.changes.get(&name).map_or(0, bytes_of);
        if value.is_none() && self.stored.is_none() {
            self.changes.remove(&name);
        } else {
            self.change_bytes += bytes_of(&value);
            self.changes.insert(name, value);
        }
    }

    fn read_stored(&self, start: &[u8], count: usize) -> Result<VecDeque<(Vec<u8>, Vec<u8>)>> {
        self.stored.as_ref().map_or_else(|| Ok(VecDeque::new()), |stored| stored.read(start, count).map(Into::into))
    }
}

/// The encoded entries from some name on: the stored ones, with the changes applied.
struct Entries<'a, K, V> {
    map: &'a LargeMap<K, V>,
    start: Vec<u8>,
    stored: VecDeque<(Vec<u8>, Vec<u8>)>,
    /// How many stored entries to read next, or 0 once there are no more.
    batch: usize,
}

impl<K, V> Entries<'_, K, V> {
    fn try_next(&mut self) -> Result<Option<(Vec<u8>, Vec<u8>)>> {
        loop {
            if self.stored.is_empty() && self.batch > 0 {
                let count = std::mem::take(&mut self.batch);
                self.stored = self.map.read_stored(&self.start, count)?;
                self.batch = if self.stored.is_empty() { 0 } else { BATCH_ENTRIES_MAX.min(4 * count) };
            }
            let change = self.map.changes.range::<[u8], _>((Bound::Included(&self.start[..]), Bound::Unbounded)).next();
            let stored = self.stored.pop_front_if(|(stored, _)| change.is_none_or(|(changed, _)| *stored <= *changed));
            let (name, value) = match (stored, change) {
                (Some((name, value)), _) if change.is_none_or(|(changed, _)| name < *changed) => (name, Some(value)),
                (_, Some((name, value))) => (name.clone(), value.clone()),
                (_, None) => return Ok(None),
            };
            self.start = successor(name.clone());
            if let Some(value) = value {
                return Ok(Some((name, value)));
            }
        }
    }
}

impl<K, V> Iterator for Entries<'_, K, V> {
    type Item = Result<(Vec<u8>, Vec<u8>)>;

    fn next(&mut self) -> Option<Self::Item> {
        self.try_next().transpose()
    }
}

impl<K, V> sealed::Sealed for LargeMap<K, V> {}

impl<K: MapKey, V: Serialize + DeserializeOwned + 'static> State for LargeMap<K, V> {
    const HAS_ENTRIES: bool = true;
    const READS_LAZILY: bool = true;

    fn save(&mut self, value: &mut Vec<u8>, delta: &mut Delta, group: KeyGroup, key: &[u8]) -> Result<()> {
        value.push(MARKER);
        if self.stored.is_none() {
            delta.clear(group, key);
        }
        self.change_bytes = 0;
        for (name, value) in std::mem::take(&mut self.changes) {
            match value {
                Some(value) => delta.put(group, key, &name, &value),
                None => delta.remove(group, key, &name),
            }
        }
        Ok(())
    }

    fn restore(value: &[u8], entries: &[(Bytes, Bytes)]) -> Result<Self> {
        if value != [MARKER] {
            bail!(Invalid, "it was not saved as a LargeMap");
        }
        let mut map = Self::default();
        for (name, value) in entries {
            map.change(name.to_vec(), Some(value.to_vec()));
        }
        Ok(map)
    }

    fn read_from(&mut self, stored: StoredEntries) {
        self.stored = Some(stored);
    }

    fn describe(&self) -> Result<String> {
        Ok(value_to_json(&self.range(..).collect::<Result<Vec<_>>>()?))
    }

    fn estimate_bytes(&self, _: &mut Vec<u8>) -> usize {
        self.change_bytes
    }
}
