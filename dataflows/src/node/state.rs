//! What a keyed node keeps for each key: one value, or a map that is saved entry by entry.
//!
//! State is saved as MessagePack with its field names, so a new field with a default just works.

use std::borrow::Borrow;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Deref;

use bytes::Bytes;
use serde::Serialize;
use serde::de::DeserializeOwned;
use ticklane_core::batch::row::value_to_json;
use ticklane_core::message::{from_msgpack, write_msgpack};
use ticklane_core::placement::KeyGroup;
use ticklane_core::{Result, err};
use ticklane_storage::state::{Delta, StoredEntries};

use crate::panics::guard;

/// The state of one key: any type that is `Default + Serialize + Deserialize`, a [`StateMap`], or a
/// [`LargeMap`](super::LargeMap).
pub trait State: Default + 'static + sealed::Sealed {
    #[doc(hidden)]
    const HAS_ENTRIES: bool = false;
    /// Whether it reads its saved entries as it needs them, in place of being restored with them.
    #[doc(hidden)]
    const READS_LAZILY: bool = false;
    /// Adds to `value` what is saved whole, and gives `delta` the entries that have changed. Their names are not empty.
    #[doc(hidden)]
    fn save(&mut self, value: &mut Vec<u8>, delta: &mut Delta, group: KeyGroup, key: &[u8]) -> Result<()>;
    #[doc(hidden)]
    fn restore(value: &[u8], entries: &[(Bytes, Bytes)]) -> Result<Self>;
    /// Tells state that reads lazily where its entries are, whenever it has been saved or restored.
    #[doc(hidden)]
    fn read_from(&mut self, _stored: StoredEntries) {}
    /// Makes the next `save` write all of it.
    #[doc(hidden)]
    fn forget_saved(&mut self) {}
    /// Itself as JSON. A map is a list of pairs.
    #[doc(hidden)]
    fn describe(&self) -> Result<String>;
    /// Roughly what it holds beyond its own size. `scratch` is a buffer to reuse.
    #[doc(hidden)]
    fn estimate_bytes(&self, scratch: &mut Vec<u8>) -> usize;
}

pub(super) mod sealed {
    pub trait Sealed {}
    impl<T: serde::Serialize> Sealed for T {}
    impl<K, V> Sealed for super::StateMap<K, V> {}
}

pub(super) fn encode(value: &impl Serialize, into: &mut Vec<u8>) -> Result<()> {
    rmp_serde::encode::write_named(into, value).map_err(|error| err!(Invalid, "cannot save state: {error}"))
}

/// The size of a value's encoding is the estimate of what it has on the heap.
pub(crate) fn heap_bytes<T: Serialize>(value: &T, scratch: &mut Vec<u8>) -> usize {
    scratch.clear();
    // A value that cannot be encoded fails its checkpoint, which says so.
    if std::mem::needs_drop::<T>() {
        _ = encode(value, scratch);
    }
    scratch.len()
}

/// The same for a map, from a few of its entries.
pub(super) fn map_bytes<K: Serialize, V: Serialize>(map: &BTreeMap<K, V>, scratch: &mut Vec<u8>) -> usize {
    const SAMPLE: usize = 4;
    let heap: usize =
        map.iter().take(SAMPLE).map(|(key, value)| heap_bytes(key, scratch) + heap_bytes(value, scratch)).sum();
    // The nodes of a B-tree are about two thirds full.
    map.len() * (size_of::<(K, V)>() * 3 / 2 + heap / map.len().clamp(1, SAMPLE))
}

impl<T: Default + Serialize + DeserializeOwned + 'static> State for T {
    fn save(&mut self, value: &mut Vec<u8>, _: &mut Delta, _: KeyGroup, _: &[u8]) -> Result<()> {
        encode(self, value)
    }

    fn restore(value: &[u8], _: &[(Bytes, Bytes)]) -> Result<Self> {
        from_msgpack(value)
    }

    fn describe(&self) -> Result<String> {
        Ok(value_to_json(self))
    }

    fn estimate_bytes(&self, scratch: &mut Vec<u8>) -> usize {
        heap_bytes(self, scratch)
    }
}

/// State that an earlier version of a node saved, for `migrate` to turn into the current one.
#[derive(Clone, Copy, Debug)]
pub struct OldState<'a> {
    pub(crate) version: u32,
    pub(crate) value: &'a [u8],
    pub(crate) entries: &'a [(Bytes, Bytes)],
}

impl OldState<'_> {
    /// The `STATE_VERSION` of the node that saved it.
    pub fn version(&self) -> u32 {
        self.version
    }

    /// Reads it as the type that it had then.
    pub fn read<T: State>(&self) -> Result<T> {
        T::restore(self.value, self.entries)
    }

    /// The current state: as it was saved if it has the current `version`, and otherwise as `migrate` makes it.
    pub(crate) fn upgrade<T: State>(self, version: u32, migrate: impl FnOnce(Self) -> super::Result<T>) -> Result<T> {
        if self.version == version {
            return self.read().map_err(|error| {
                err!(
                    Invalid,
                    "its saved state does not fit its type ({error}); increase STATE_VERSION and write `migrate`"
                )
            });
        }
        let migrated = guard(|| migrate(self));
        migrated
            .map_err(|error| error.at(format_args!("cannot migrate state from version {} to {version}", self.version)))
    }
}

pub(crate) const NO_MIGRATION: &str = "the node has no `migrate`";

/// An ordered map, for a key whose state is large. Read it as a [`BTreeMap`].
#[derive(Debug)]
pub struct StateMap<K, V> {
    entries: BTreeMap<K, V>,
    /// The entries that differ from what is saved, unless none of this map has been saved.
    changed: Option<BTreeSet<K>>,
}

impl<K: Ord + Clone, V> StateMap<K, V> {
    fn mark_changed(&mut self, key: &K) {
        if let Some(changed) = &mut self.changed
            && !changed.contains(key)
        {
            changed.insert(key.clone());
            // Saving the map whole is then cheaper, and the list stays bounded.
            if changed.len() > 2 * self.entries.len() + 8 {
                self.changed = None;
            }
        }
    }

    /// Sets an entry, and returns its old value.
    pub fn insert(&mut self, key: K, value: V) -> Option<V> {
        self.mark_changed(&key);
        self.entries.insert(key, value)
    }

    /// Removes an entry, and returns its value.
    pub fn remove<Q: Ord + ?Sized>(&mut self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
    {
        let (key, value) = self.entries.remove_entry(key)?;
        self.mark_changed(&key);
        Some(value)
    }

    /// An entry's value, to change it. A missing one starts as the default.
    pub fn get_or_default(&mut self, key: K) -> &mut V
    where
        V: Default,
    {
        self.mark_changed(&key);
        self.entries.entry(key).or_default()
    }
}

impl<K, V> Default for StateMap<K, V> {
    fn default() -> Self {
        Self { entries: BTreeMap::new(), changed: None }
    }
}

impl<K, V> Deref for StateMap<K, V> {
    type Target = BTreeMap<K, V>;

    fn deref(&self) -> &Self::Target {
        &self.entries
    }
}

impl<K, V> State for StateMap<K, V>
where
    K: Ord + Serialize + DeserializeOwned + 'static,
    V: Serialize + DeserializeOwned + 'static,
{
    const HAS_ENTRIES: bool = true;

    fn save(&mut self, _: &mut Vec<u8>, delta: &mut Delta, group: KeyGroup, key: &[u8]) -> Result<()> {
        let changed = self.changed.replace(BTreeSet::new());
        if changed.is_none() {
            delta.clear(group, key);
        }
        let mut name = Vec::new();
        let mut encoded = Vec::new();
        let mut write = |entry: &K, value: Option<&V>| {
            name.clear();
            write_msgpack(entry, &mut name)?;
            if let Some(value) = value {
                encoded.clear();
                encode(value, &mut encoded)?;
                delta.put(group, key, &name, &encoded);
            } else {
                delta.remove(group, key, &name);
            }
            Ok(())
        };
        match changed {
            Some(changed) => changed.iter().try_for_each(|entry| write(entry, self.entries.get(entry))),
            None => self.entries.iter().try_for_each(|(entry, value)| write(entry, Some(value))),
        }
    }

    fn restore(value: &[u8], entries: &[(Bytes, Bytes)]) -> Result<Self> {
        if !value.is_empty() {
            return Err(err!(Invalid, "it was not saved as a StateMap"));
        }
        let entries = entries.iter().map(|(name, value)| Ok((from_msgpack(name)?, from_msgpack(value)?)));
        Ok(Self { entries: entries.collect::<Result<_>>()?, changed: Some(BTreeSet::new()) })
    }

    fn forget_saved(&mut self) {
        self.changed = None;
    }

    fn describe(&self) -> Result<String> {
        Ok(value_to_json(&self.entries.iter().collect::<Vec<_>>()))
    }

    fn estimate_bytes(&self, scratch: &mut Vec<u8>) -> usize {
        map_bytes(&self.entries, scratch)
    }
}
