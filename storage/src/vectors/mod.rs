//! The HNSW indexes of flushed segments.
//!
//! An index belongs to a range of row ids, which no merge changes. So it serves on after its segment has been
//! merged or written again, until that of the new segment takes its place. Rows that have none are scanned.
//!
//! It is built in memory and used at once. The next checkpoint stores it and names it in its manifest, so an
//! index whose worker dies is either whole or absent, and one that is absent is built again.

mod hnsw;

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

pub use hnsw::{Hnsw, Recipe, searches_at_once};
use parking_lot::Mutex;
use ticklane_core::Timestamp;
use ticklane_core::catalog::{Catalog, CollectionId};

use crate::checkpoint::ShardFiles;
use crate::table::{IndexCoverage, RowId};

/// An index that one segment is to have.
#[derive(Clone, Debug, PartialEq)]
#[allow(missing_docs)]
pub struct Job {
    pub collection: CollectionId,
    pub shard: usize,
    pub recipe: Recipe,
    /// The segment's id, and those of its rows.
    pub segment: u64,
    pub ids: Range<RowId>,
}

impl Job {
    /// Whether a catalog has its index.
    pub fn is_wanted(&self, catalog: &Catalog) -> bool {
        catalog.index_on(self.collection, self.recipe.column).and_then(Recipe::of) == Some(self.recipe)
    }

    fn place(&self) -> Place {
        (self.collection, self.shard, self.recipe.column)
    }
}

/// A job that is done. Its ids shrink as later indexes take some over.
#[derive(Clone)]
pub(crate) struct BuiltIndex {
    pub job: Job,
    /// It lacks the rows that had gone by this tick, so no earlier checkpoint may have it.
    pub as_of: Timestamp,
    pub hnsw: Arc<Hnsw>,
}

/// A collection, a shard and a column.
type Place = (CollectionId, usize, usize);

/// The indexes of one process.
#[derive(Default)]
pub struct Indexes {
    /// Those of one place are in id order, and do not overlap.
    built: Mutex<BTreeMap<Place, Vec<BuiltIndex>>>,
    bytes: AtomicUsize,
}

impl Indexes {
    /// The memory that they take.
    pub fn size_in_bytes(&self) -> usize {
        self.bytes.load(Relaxed)
    }

    /// The same, for one collection.
    pub fn size_of(&self, collection: CollectionId) -> usize {
        let built = self.built.lock();
        let own = built.range((collection, 0, 0)..=(collection, usize::MAX, usize::MAX)).flat_map(|(_, list)| list);
        own.map(|built| built.hnsw.size_in_bytes()).sum()
    }

    /// Those that a search of one shard may use.
    pub fn coverage(&self, collection: CollectionId, shard: usize, recipe: Recipe) -> IndexCoverage {
        let built = self.built.lock();
        let list = built.get(&(collection, shard, recipe.column)).into_iter().flatten();
        let fitting = list.filter(|built| built.job.recipe == recipe);
        fitting.map(|built| (built.job.ids.clone(), built.hnsw.clone() as _)).collect()
    }

    pub(crate) fn of_shard(&self, collection: CollectionId, shard: usize) -> Vec<BuiltIndex> {
        let built = self.built.lock();
        built
            .range((collection, shard, 0)..=(collection, shard, usize::MAX))
            .flat_map(|(_, list)| list)
            .cloned()
            .collect()
    }

    /// Adds an index of the rows that lived at some moment no later than `as_of`.
    pub fn add(&self, job: Job, as_of: Timestamp, hnsw: Hnsw) {
        let mut built = self.built.lock();
        let list = built.entry(job.place()).or_default();
        for BuiltIndex { job: Job { ids, .. }, .. } in list.iter_mut() {
            match ids.start < job.ids.start {
                true => ids.end = ids.end.min(job.ids.start),
                false => ids.start = ids.start.max(job.ids.end),
            }
        }
        self.bytes.fetch_add(hnsw.size_in_bytes(), Relaxed);
        list.push(BuiltIndex { job, as_of, hnsw: Arc::new(hnsw) });
        self.retain(list, |job| !job.ids.is_empty());
        list.sort_by_key(|built| built.job.ids.start);
    }

    fn retain(&self, list: &mut Vec<BuiltIndex>, keeps: impl Fn(&Job) -> bool) {
        let gone = list.extract_if(.., |built| !keeps(&built.job));
        self.bytes.fetch_sub(gone.map(|built| built.hnsw.size_in_bytes()).sum(), Relaxed);
    }

    /// Frees the indexes that serve none of these shards' segments, and gives the job that has waited longest.
    pub fn next_job(&self, catalog: &Catalog, shards: &[ShardFiles]) -> Option<Job> {
        let mut built = self.built.lock();
        let (mut old, mut jobs) = (std::mem::take(&mut *built), Vec::new());
        for &ShardFiles { collection, shard, ref segments, .. } in shards {
            for recipe in catalog.indexes(collection).filter_map(Recipe::of) {
                let (place, large) =
                    ((collection, shard, recipe.column), segments.iter().filter(|one| one.is_worth_indexing()));
                let mut list = old.remove(&place).unwrap_or_default();
                let serves =
                    |ids: &Range<RowId>| large.clone().any(|one| one.ids.start < ids.end && ids.start < one.ids.end);
                self.retain(&mut list, |job| job.recipe == recipe && serves(&job.ids));
                let lacking = large.filter(|one| list.iter().all(|built| built.job.segment != one.id));
                jobs.extend(lacking.map(|one| {
                    (one.file.stamp(), Job { collection, shard, recipe, segment: one.id, ids: one.ids.clone() })
                }));
                built.insert(place, list);
            }
        }
        old.values_mut().for_each(|list| self.retain(list, |_| false));
        jobs.into_iter().min_by_key(|(flushed, _)| *flushed).map(|(_, job)| job)
    }
}
