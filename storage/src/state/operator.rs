//! The runs of one operator, in named parts: on one worker while it runs, and of all workers in a checkpoint.

use std::collections::BTreeMap;
use std::sync::Arc;

use roaring::RoaringBitmap;
use ticklane_core::placement::KeyGroup;

use crate::cache::Cache;
use crate::run::{RunKind, RunRef, Runs, RunsSnapshot, StateRecord};

/// What the name of a part starts with if all workers have the same, so that one saves it and all restore it.
pub const BROADCAST_PREFIX: &str = "broadcast ";
/// The key group of all records of such a part.
pub const BROADCAST_GROUP: KeyGroup = KeyGroup(0);

/// One operator's state as of a checkpoint.
#[derive(Clone, Default)]
pub struct SavedState {
    /// The runs of each part. Those that share a key group are in order, oldest first.
    pub parts: BTreeMap<String, Vec<RunRef>>,
    /// All its records instead, if the checkpoint has [format 1](super::format_1).
    pub format_1: Arc<[StateRecord]>,
}

impl SavedState {
    /// Adds another worker's runs.
    pub fn append(&mut self, other: Self) {
        for (part, runs) in other.parts {
            self.parts.entry(part).or_default().extend(runs);
        }
    }
}

/// One operator's state on one worker. The operator opens its parts as it is restored.
pub struct OperatorState {
    cache: Arc<Cache>,
    groups: Arc<RoaringBitmap>,
    saved: SavedState,
    parts: BTreeMap<String, Runs>,
    /// What the names of the parts that are opened just now start with.
    prefix: String,
}

impl OperatorState {
    /// The share of a saved state that has these key groups.
    pub fn new(cache: &Arc<Cache>, groups: impl Iterator<Item = KeyGroup>, saved: SavedState) -> Self {
        let groups = Arc::new(groups.map(|group| group.index() as u32).collect());
        Self { cache: cache.clone(), groups, saved, parts: BTreeMap::new(), prefix: String::new() }
    }

    /// Opens a part, with whatever was saved under its name.
    pub fn open(&mut self, part: &str, kind: RunKind) -> Runs {
        let part = format!("{}{part}", self.prefix);
        let runs =
            Runs::new(&self.cache, kind, self.groups.clone(), &self.saved.parts.remove(&part).unwrap_or_default());
        self.parts.insert(part, runs.clone());
        runs
    }

    /// Restores an operator that runs inside another. The names of its parts get a prefix.
    pub fn with_prefix<T>(&mut self, prefix: String, restore: impl FnOnce(&mut Self) -> T) -> T {
        let outer = std::mem::replace(&mut self.prefix, prefix);
        let restored = restore(self);
        self.prefix = outer;
        restored
    }

    /// Opens a part that all workers have. Only the owner of [`BROADCAST_GROUP`] saves it, and gets its runs.
    pub fn open_broadcast(&mut self, name: &str) -> (RunsSnapshot, Option<Runs>) {
        let part = format!("{BROADCAST_PREFIX}{name}");
        let group = BROADCAST_GROUP.index() as u32;
        if self.groups.contains(group) {
            let runs = self.open(&part, RunKind::State);
            return (runs.snapshot(), Some(runs));
        }
        let saved = self.saved.parts.remove(&part).unwrap_or_default();
        (Runs::new(&self.cache, RunKind::State, Arc::new([group].into()), &saved).snapshot(), None)
    }

    /// The most that one operator may hold on one worker, even in the middle of a tick.
    pub fn holder_bytes_max(&self) -> usize {
        self.cache.holder_bytes_max()
    }

    /// Its records, if the checkpoint has format 1. The operator must save all of them at the next checkpoint.
    pub fn format_1(&self) -> impl Iterator<Item = &StateRecord> {
        self.saved.format_1.iter().filter(|record| self.groups.contains(record.group.index() as u32))
    }

    /// Frees what the operator was restored from. Returns whether that had a part of its own which it has not opened.
    pub fn end_restore(&mut self) -> bool {
        let parts = std::mem::take(&mut self.saved).parts;
        parts.iter().any(|(part, runs)| !runs.is_empty() && !part.starts_with(BROADCAST_PREFIX))
    }

    /// Its runs as they are now, with those of a save that is under way. They must not be read before that has ended.
    pub fn snapshot(&self) -> SavedState {
        let parts = self.parts.iter().map(|(part, runs)| (part.clone(), runs.with_reserved()));
        SavedState { parts: parts.filter(|(_, runs)| !runs.is_empty()).collect(), ..SavedState::default() }
    }

    /// The size of its files.
    pub fn stored_bytes(&self) -> u64 {
        self.parts.values().map(|runs| runs.snapshot().size_in_bytes()).sum()
    }

    /// How many keys have been looked for in its files.
    pub fn look_ups(&self) -> u64 {
        self.parts.values().map(Runs::look_ups).sum()
    }
}
