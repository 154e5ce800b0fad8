//! The HNSW indexes of flushed segments.
//!
//! An index belongs to a range of row ids, which no merge changes. So it keeps serving after its segment has been
//! merged or rewritten, until the new segment's index replaces it. Rows without an index are scanned.
//!
//! An index is built in memory and used at once. It is also a file, so memory need not keep it. The next checkpoint stores it and lists it in its manifest. So after a
//! worker's crash an index is either whole or absent, and an absent one is built again.

mod cached;

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

pub use crate::hnsw::{Hnsw, IndexParams, max_concurrent_searches};
pub use cached::CachedIndex;
use parking_lot::Mutex;
use ticklane_core::catalog::{Catalog, CollectionId};
use ticklane_core::{Result, Timestamp};
use ticklane_storage::table::RowId;

use self::cached::{IndexWeighter, LoadedIndexes};
use crate::file_cache::{CachedFile, FileCache};
use crate::files::StoredFile;

/// The index that one segment should have.
#[derive(Clone, Debug, PartialEq)]
pub struct IndexJob {
    /// The segment's collection.
    pub collection: CollectionId,
    /// The segment's shard.
    pub shard: usize,
    /// The index's parameters.
    pub params: IndexParams,
    /// The segment's id.
    pub segment: u64,
    /// The ids of the segment's rows.
    pub ids: Range<RowId>,
}

impl IndexJob {
    /// Whether the catalog still has an index with these parameters.
    pub fn is_wanted(&self, catalog: &Catalog) -> bool {
        catalog.index_on(self.collection, self.params.column).and_then(IndexParams::of) == Some(self.params)
    }

    /// Whether this job's index can serve some of the rows of another job on the same column.
    fn covers_part_of(&self, other: &Self) -> bool {
        self.params == other.params && other.ids.start < self.ids.end && self.ids.start < other.ids.end
    }

    fn column_id(&self) -> ColumnId {
        (self.collection, self.shard, self.params.column)
    }
}

/// An index that has been built. Its job's id range shrinks as later indexes take parts of it over.
#[derive(Clone)]
pub(crate) struct BuiltIndex {
    pub job: IndexJob,
    /// The index lacks the rows that had been removed by this tick, so no earlier checkpoint may include it.
    pub as_of: Timestamp,
    pub index: Arc<CachedIndex>,
}

/// One column of one shard: the collection, the shard's number and the column's index.
type ColumnId = (CollectionId, usize, usize);

/// The vector indexes of one process.
pub struct VectorIndexes {
    /// The indexes of one column are in id order, and do not overlap.
    built: Mutex<BTreeMap<ColumnId, Vec<BuiltIndex>>>,
    files: Arc<FileCache>,
    loaded: Arc<LoadedIndexes>,
}

impl VectorIndexes {
    /// It keeps up to `bytes_max` of them in memory.
    pub(crate) fn new(files: Arc<FileCache>, bytes_max: usize) -> Self {
        // A cache for few items is not divided, so that one index can take all of it.
        let loaded = LoadedIndexes::with_weighter(32, bytes_max as u64, IndexWeighter);
        Self { built: Mutex::default(), files, loaded: loaded.into() }
    }

    /// The memory that all the indexes take.
    pub fn size_in_bytes(&self) -> usize {
        self.loaded.weight() as usize
    }

    /// Loads as many as there is room for, so that no search has to. It blocks.
    pub fn warm_up(&self) -> Result<()> {
        let all: Vec<_> = self.built.lock().values().flatten().map(|built| built.index.clone()).collect();
        all.iter().try_for_each(|index| index.get().map(drop))
    }

    /// The memory that one collection's indexes take.
    pub fn size_of(&self, collection: CollectionId) -> usize {
        let built = self.built.lock();
        let own = built.range((collection, 0, 0)..=(collection, usize::MAX, usize::MAX)).flat_map(|(_, list)| list);
        own.map(|built| built.index.loaded_bytes()).sum()
    }

    /// The indexes that a search of one shard may use, in id order.
    pub fn coverage(
        &self,
        collection: CollectionId,
        shard: usize,
        params: IndexParams,
    ) -> Vec<(Range<RowId>, Arc<CachedIndex>)> {
        let built = self.built.lock();
        let list = built.get(&(collection, shard, params.column)).into_iter().flatten();
        let matching = list.filter(|built| built.job.params == params);
        matching.map(|built| (built.job.ids.clone(), built.index.clone())).collect()
    }

    pub(crate) fn of_shard(&self, collection: CollectionId, shard: usize) -> Vec<BuiltIndex> {
        let built = self.built.lock();
        built
            .range((collection, shard, 0)..=(collection, shard, usize::MAX))
            .flat_map(|(_, list)| list)
            .cloned()
            .collect()
    }

    /// Adds an index of the rows that were live at some moment no later than `as_of`. It takes its ids over from older
    /// indexes. It blocks while it writes to the local disk.
    pub fn add(&self, job: IndexJob, as_of: Timestamp, hnsw: Hnsw) -> Result<()> {
        let file = self.files.create(hnsw.encode()?);
        self.loaded.insert(file.number, hnsw.into());
        self.add_file(job, as_of, file);
        Ok(())
    }

    /// Adds an index of a checkpoint, and reads nothing.
    pub(crate) fn open(&self, job: IndexJob, stored: &StoredFile) {
        self.add_file(job, Timestamp::MIN, self.files.open(stored));
    }

    fn add_file(&self, job: IndexJob, as_of: Timestamp, file: Arc<CachedFile>) {
        let mut built = self.built.lock();
        let list = built.entry(job.column_id()).or_default();
        for BuiltIndex { job: IndexJob { ids, .. }, .. } in list.iter_mut() {
            if ids.start < job.ids.start {
                ids.end = ids.end.min(job.ids.start);
            } else {
                ids.start = ids.start.max(job.ids.end);
            }
        }
        let index = Arc::new(CachedIndex::new(file, job.params, self.loaded.clone()));
        list.push(BuiltIndex { job, as_of, index });
        list.retain(|built| !built.job.ids.is_empty());
        list.sort_by_key(|built| built.job.ids.start);
    }

    /// Frees the indexes that are damaged or cover no rows of the `wanted` ones, and returns the first of those that is not
    /// built yet.
    pub(crate) fn reconcile<'a>(&self, wanted: &'a [IndexJob]) -> Option<&'a IndexJob> {
        let mut wanted_by_column = BTreeMap::<_, Vec<_>>::new();
        for job in wanted {
            wanted_by_column.entry(job.column_id()).or_default().push(job);
        }
        let mut built = self.built.lock();
        for (column, list) in built.iter_mut() {
            let wanted = wanted_by_column.get(column).map_or(&[][..], Vec::as_slice);
            list.retain(|it| !it.index.is_damaged() && wanted.iter().any(|wanted| it.job.covers_part_of(wanted)));
        }
        built.retain(|_, list| !list.is_empty());
        wanted.iter().find(|job| {
            let mut list = built.get(&job.column_id()).into_iter().flatten();
            list.all(|built| built.job.segment != job.segment)
        })
    }
}

#[cfg(test)]
mod tests {
    use ticklane_core::catalog::{Index, Metric};

    use super::*;

    fn job(metric: Metric, segment: u64, ids: Range<RowId>) -> IndexJob {
        let index = Index {
            id: 1,
            name: "i".into(),
            column: 0,
            metric: Some(metric),
            index_type: "HNSW".into(),
            parameters: Default::default(),
        };
        IndexJob { collection: CollectionId(1), shard: 0, params: IndexParams::of(&index).unwrap(), segment, ids }
    }

    #[tokio::test]
    async fn an_index_serves_until_that_of_a_merged_segment_replaces_it() {
        let disk = crate::FileCacheSettings { folder: std::env::temp_dir(), disk_bytes_max: None };
        let indexes = VectorIndexes::new(FileCache::new(ticklane_connectors::objects::memory(), disk), 1 << 20);
        let build = |job: &IndexJob| {
            indexes.add(job.clone(), Timestamp::MIN, Hnsw::build(job.params, 1, &[], || false).unwrap()).unwrap();
        };
        let covered = |job: &IndexJob| -> Vec<_> {
            indexes.coverage(job.collection, job.shard, job.params).into_iter().map(|(ids, _)| ids).collect()
        };

        let small = [job(Metric::L2, 1, 0..10), job(Metric::L2, 2, 10..20), job(Metric::L2, 3, 20..30)];
        for job in &small {
            assert_eq!(indexes.reconcile(&small), Some(job));
            build(job);
        }
        assert_eq!(indexes.reconcile(&small), None);

        let merged = [job(Metric::L2, 4, 10..30)];
        assert_eq!(indexes.reconcile(&merged), Some(&merged[0]));
        assert_eq!(covered(&merged[0]), [10..20, 20..30]);
        build(&merged[0]);
        assert_eq!(covered(&merged[0]), [merged[0].ids.clone()]);

        let other_metric = [job(Metric::Cosine, 4, 10..30)];
        assert_eq!(indexes.reconcile(&other_metric), Some(&other_metric[0]));
        assert_eq!(indexes.size_in_bytes(), 0);
    }
}
