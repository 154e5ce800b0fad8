//! What a keyed node keeps for each key: one value, or a map that is saved entry by entry.
//!
//! State is saved as MessagePack with its field names, so a new field with a default just works.

use std::borrow::Borrow;
use std::collections::BTreeMap;
use std::ops::Deref;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::message::{pack, unpack};
use crate::{Result, err};

/// The state of one key: any type that is `Default + Serialize + Deserialize`, or a [`StateMap`].
pub trait State: Default + 'static + sealed::Sealed {
    /// Its entries, as encoded name and value.
    #[doc(hidden)]
    fn save(&self) -> Result<Vec<(Vec<u8>, Vec<u8>)>>;
    #[doc(hidden)]
    fn restore(&mut self, name: &[u8], value: &[u8]) -> Result<()>;
}

mod sealed {
    pub trait Sealed {}
    impl<T: serde::Serialize> Sealed for T {}
    impl<K, V> Sealed for super::StateMap<K, V> {}
}

fn encode(value: &impl Serialize) -> Result<Vec<u8>> {
    rmp_serde::to_vec_named(value).map_err(|error| err!(Invalid, "cannot save state: {error}"))
}

impl<T: Default + Serialize + DeserializeOwned + 'static> State for T {
    fn save(&self) -> Result<Vec<(Vec<u8>, Vec<u8>)>> {
        Ok(vec![(Vec::new(), encode(self)?)])
    }

    fn restore(&mut self, _: &[u8], value: &[u8]) -> Result<()> {
        *self = unpack(value)?;
        Ok(())
    }
}

/// An ordered map, for a key whose state is large. Read it as a [`BTreeMap`].
#[derive(Debug)]
pub struct StateMap<K, V> {
    entries: BTreeMap<K, V>,
}

impl<K: Ord + Clone, V> StateMap<K, V> {
    /// Sets an entry, and gives its old value.
    pub fn insert(&mut self, key: K, value: V) -> Option<V> {
        self.entries.insert(key, value)
    }

    /// Removes an entry, and gives its value.
    pub fn remove<Q: Ord + ?Sized>(&mut self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
    {
        self.entries.remove(key)
    }

    /// An entry's value, to change it. A missing one starts as the default.
    pub fn get_or_default(&mut self, key: K) -> &mut V
    where
        V: Default,
    {
        self.entries.entry(key).or_default()
    }
}

impl<K, V> Default for StateMap<K, V> {
    fn default() -> Self {
        Self { entries: BTreeMap::new() }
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
    fn save(&self) -> Result<Vec<(Vec<u8>, Vec<u8>)>> {
        let entry = |(key, value): (&K, &V)| {
            let mut name = Vec::new();
            pack(key, &mut name)?;
            Ok((name, encode(value)?))
        };
        self.entries.iter().map(entry).collect()
    }

    fn restore(&mut self, name: &[u8], value: &[u8]) -> Result<()> {
        self.entries.insert(unpack(name)?, unpack(value)?);
        Ok(())
    }
}
