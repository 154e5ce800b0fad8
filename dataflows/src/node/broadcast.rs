//! [`Broadcast`]: a table that every key of a node can read. Each worker thread has all of it, in memory.

use std::any::Any;
use std::collections::{BTreeMap, BTreeSet};

use serde::Serialize;
use serde::de::DeserializeOwned;
use ticklane_core::Result;
use ticklane_core::message::to_msgpack;
use ticklane_storage::run::Runs;
use ticklane_storage::state::{BROADCAST_GROUP, Delta, OperatorState};

use super::state::map_bytes;
use crate::operator::{AnyRows, decode_row, encode_row};
use crate::panics::catch_panic;

/// Names a table or view that a keyed node [reads whole](super::Context::broadcast), as a map from keys `K` to rows `V`.
///
/// ```
/// # use ticklane_dataflows::node::Broadcast;
/// #[derive(Clone, serde::Serialize, serde::Deserialize)]
/// struct Rate { currency: String, euros: f64 }
///
/// const RATES: Broadcast<String, Rate> = Broadcast::new("rates", |rate| rate.currency.clone());
/// ```
pub struct Broadcast<K, V> {
    pub(crate) name: &'static str,
    pub(crate) key: fn(&V) -> K,
}

impl<K, V> Broadcast<K, V> {
    /// The table with this name. No two of its rows may have the same `key` at one time.
    pub const fn new(table: &'static str, key: fn(&V) -> K) -> Self {
        Self { name: table, key }
    }
}

impl<K, V> Clone for Broadcast<K, V> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<K, V> Copy for Broadcast<K, V> {}

/// A key with its new row, or with none if it is removed.
pub(crate) type BroadcastChange<K, V> = (K, Option<V>);

/// One worker's copy of a broadcast, with its types erased.
pub(crate) trait BroadcastTable {
    fn name(&self) -> &'static str;
    /// The map.
    fn rows(&self) -> &dyn Any;
    /// Takes a chunk of this tick's [`BroadcastChange`]s, and returns its number.
    fn add_chunk(&mut self, changes: AnyRows) -> Result<usize>;
    /// Applies the next change of that chunk.
    fn apply_next(&mut self, chunk: usize);
    fn end_tick(&mut self);
    fn restore(&mut self, state: &mut OperatorState, part: &str) -> Result<()>;
    fn save(&mut self) -> Result<()>;
    fn size_in_bytes(&self) -> usize;
}

struct Table<K, V> {
    broadcast: Broadcast<K, V>,
    rows: BTreeMap<K, V>,
    chunks: Vec<std::vec::IntoIter<BroadcastChange<K, V>>>,
    /// Set on the one worker that saves the table.
    runs: Option<Runs>,
    /// The keys that differ from what is saved, unless the table is to be saved whole.
    changed: Option<BTreeSet<K>>,
    bytes: usize,
}

impl<K, V> Broadcast<K, V>
where
    K: Ord + Clone + Serialize + DeserializeOwned + Send + 'static,
    V: Clone + Serialize + DeserializeOwned + Send + 'static,
{
    pub(crate) fn empty_table(self) -> Box<dyn BroadcastTable> {
        Box::new(Table {
            broadcast: self,
            rows: BTreeMap::new(),
            chunks: Vec::new(),
            runs: None,
            changed: None,
            bytes: 0,
        })
    }
}

impl<K, V> BroadcastTable for Table<K, V>
where
    K: Ord + Clone + Serialize + DeserializeOwned + Send + 'static,
    V: Clone + Serialize + DeserializeOwned + Send + 'static,
{
    fn name(&self) -> &'static str {
        self.broadcast.name
    }

    fn rows(&self) -> &dyn Any {
        &self.rows
    }

    fn add_chunk(&mut self, changes: AnyRows) -> Result<usize> {
        self.chunks.push(changes.into_vec()?.into_iter());
        Ok(self.chunks.len() - 1)
    }

    fn apply_next(&mut self, chunk: usize) {
        let Some((key, row)) = self.chunks[chunk].next() else { return };
        if let Some(changed) = &mut self.changed {
            changed.insert(key.clone());
        }
        match row {
            Some(row) => self.rows.insert(key, row),
            None => self.rows.remove(&key),
        };
    }

    fn end_tick(&mut self) {
        if !std::mem::take(&mut self.chunks).is_empty() {
            self.bytes = map_bytes(&self.rows, &mut Vec::new());
        }
    }

    /// The keys are computed anew, as new code may have other ones. So the next save is whole.
    fn restore(&mut self, state: &mut OperatorState, part: &str) -> Result<()> {
        let saved;
        (saved, self.runs) = state.open_broadcast(part);
        saved.scan(|record| {
            let row = decode_row(&record.entries[0].1)?;
            self.rows.insert(catch_panic(|| (self.broadcast.key)(&row))?, row);
            Ok(())
        })?;
        self.bytes = map_bytes(&self.rows, &mut Vec::new());
        Ok(())
    }

    fn save(&mut self) -> Result<()> {
        let Some(runs) = &self.runs else { return Ok(()) };
        let changed = self.changed.replace(BTreeSet::new()).unwrap_or_else(|| {
            runs.clear();
            self.rows.keys().cloned().collect()
        });
        let mut delta = Delta::default();
        for key in changed {
            match self.rows.get(&key) {
                Some(row) => delta.replace(BROADCAST_GROUP, &to_msgpack(&key)?, &encode_row(row)?),
                None => delta.clear(BROADCAST_GROUP, &to_msgpack(&key)?),
            }
        }
        runs.add(delta);
        Ok(())
    }

    fn size_in_bytes(&self) -> usize {
        self.bytes
    }
}
