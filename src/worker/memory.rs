//! Divides the memory budget, and checks what cannot be evicted against it.
//!
//! Rows and state get a cache. The rest of the budget is for the program itself, the log in flight, old versions, and the
//! files that are being written. The cache shrinks whenever the process comes near its budget, whatever the cause.

use std::collections::BTreeMap;
use std::sync::Arc;

use indicatif::HumanBytes;
use ticklane_checkpoints::FileCacheSettings;
use ticklane_core::{Error, Result, err};
use ticklane_storage::CacheLimits;

use super::RunningGeneration;
use crate::resident::{is_resident_over, resident_bytes};
use crate::settings::Settings;

/// How many of the largest collections and nodes an error names.
const LARGEST_NAMED: usize = 3;
/// About what a process takes that has no rows and no state.
const FIXED_BYTES: usize = 192 << 20;

/// The limits of the cache in memory, and of the one on the local disk.
pub(super) fn cache_limits(settings: &Settings) -> Result<(CacheLimits, FileCacheSettings)> {
    let budget = settings.memory_budget;
    let tight_bytes = (budget / 4 * 3).max(FIXED_BYTES);
    let memory = CacheLimits {
        bytes_max: settings.cache_bytes_max.unwrap_or((budget.saturating_sub(FIXED_BYTES) / 5 * 2).max(budget / 8)),
        page_bytes_max: budget / 12,
        file_bytes_max: (budget / 128).clamp(1 << 20, 32 << 20),
        is_memory_tight: Arc::new(move || is_resident_over(tight_bytes)),
    };
    Ok((
        memory,
        FileCacheSettings { folder: settings.create_cache_folder()?, disk_bytes_max: settings.cache_disk_bytes_max },
    ))
}

/// What a worker holds beside the state of its nodes, for `/metrics`.
#[derive(Debug)]
pub struct StorageReport {
    pub resident_bytes: u64,
    /// The memory of the index pages of runs.
    pub page_bytes: u64,
    pub disk_bytes: u64,
    /// How many reads have gone to the store.
    pub fetches: u64,
    pub collections: Vec<CollectionReport>,
}

/// What a worker holds of one table or view.
#[derive(Debug)]
pub struct CollectionReport {
    pub name: String,
    /// The memory of its hot rows, their index, and its vector indexes.
    pub bytes: u64,
    pub cold_rows: u64,
    pub cache_misses: u64,
}

impl RunningGeneration {
    /// The memory of all rows, indexes and state.
    pub(super) fn state_bytes(&self) -> usize {
        self.pinned_bytes()
            + self.generation.tables.evictable_bytes()
            + self.generation.indexes.size_in_bytes()
            + self.engine.state_usage().evictable_bytes as usize
    }

    /// The part of that which cannot be evicted, with the files that the local disk did not take.
    fn pinned_bytes(&self) -> usize {
        let generation = &self.generation;
        let state = self.engine.state_usage();
        let of_nodes_and_files = state.bytes.saturating_sub(state.evictable_bytes) + generation.files.overflow_bytes();
        generation.tables.pinned_bytes() + of_nodes_and_files as usize
    }

    pub(super) fn is_out_of_memory(&self) -> bool {
        let budget = self.generation.settings.memory_budget;
        self.pinned_bytes() > budget / 3 * 2 || self.generation.files.overflow_bytes() as usize > budget / 8
    }

    /// The error that writers get, if what cannot be evicted is over its share of the budget.
    pub(super) fn out_of_memory_error(&self) -> Option<Error> {
        if !self.is_out_of_memory() {
            return None;
        }
        if let Some(error) = self.generation.files.usage().disk_error {
            return Some(err!(
                Full,
                "a worker is out of memory, as it {error}; make room there, give another with the setting cache.folder, or \
                 wait for a checkpoint"
            ));
        }
        Some(err!(
            Full,
            "a worker is out of memory: the state that must stay in memory takes {}, over two thirds of its budget of \
             {} (setting memory.budget), and the largest holders are {}; delete or drop something, raise the budget, or add a \
             worker",
            HumanBytes(self.pinned_bytes() as u64),
            HumanBytes(self.generation.settings.memory_budget as u64),
            self.largest_holders().join(", ")
        ))
    }

    fn largest_holders(&self) -> Vec<String> {
        let catalog = self.generation.catalog();
        let mut holders = BTreeMap::new();
        for CollectionReport { name, bytes, .. } in self.storage_report().collections {
            holders.extend(catalog.find(&name).map(|collection| (collection.to_string(), bytes)));
        }
        holders.extend(
            self.engine.node_metrics().into_iter().map(|node| (format!("node {}", node.name), node.state_bytes)),
        );
        let mut holders: Vec<_> = holders.into_iter().filter(|(_, bytes)| *bytes > 0).collect();
        holders.sort_by_key(|(_, bytes)| std::cmp::Reverse(*bytes));
        holders.iter().take(LARGEST_NAMED).map(|(name, bytes)| format!("{name} ({})", HumanBytes(*bytes))).collect()
    }

    pub(super) fn storage_report(&self) -> StorageReport {
        let generation = &self.generation;
        let (catalog, files) = (generation.catalog(), generation.files.usage());
        let collections = generation.tables.usage().into_iter().filter_map(|(id, usage)| {
            Some(CollectionReport {
                name: catalog.by_id(id)?.name.clone(),
                bytes: (usage.evictable_bytes + usage.pinned_bytes + generation.indexes.size_of(id)) as u64,
                cold_rows: usage.cold_rows,
                cache_misses: usage.look_ups,
            })
        });
        StorageReport {
            resident_bytes: resident_bytes() as u64,
            page_bytes: generation.tables.cache().page_bytes() as u64,
            disk_bytes: files.disk_bytes,
            fetches: files.fetches,
            collections: collections.collect(),
        }
    }
}
