//! Gives tables and operators their files: runs as they are, and segments as Parquet, both in a [`FileCache`].

use std::any::Any;
use std::sync::Arc;

use bytes::Bytes;
use ticklane_core::catalog::Collection;
use ticklane_core::{Result, err};
use ticklane_storage::table::RowSlice;
use ticklane_storage::{FileStore, RunBytes, SegmentRows};

use crate::file_cache::{CachedFile, FileCache};
use crate::parquet::{self, FooterCache, ParquetSegment};

pub(crate) struct CachedFiles {
    pub cache: Arc<FileCache>,
    pub footers: Arc<FooterCache>,
}

impl CachedFiles {
    pub fn segment(&self, file: Arc<CachedFile>) -> Arc<dyn SegmentRows> {
        Arc::new(ParquetSegment { file, footers: self.footers.clone() })
    }
}

impl FileStore for CachedFiles {
    fn create_run_file(&self, bytes: Bytes) -> Arc<dyn RunBytes> {
        self.cache.create(bytes)
    }

    fn create_segment_file(
        &self,
        collection: &Collection,
        shard: usize,
        rows: &[RowSlice],
    ) -> Result<Arc<dyn SegmentRows>> {
        Ok(self.segment(self.cache.create(parquet::encode_segment(collection.schema(), shard, rows)?)))
    }
}

/// The file that [`CachedFiles`] made for a run.
pub(crate) fn file_of_run(bytes: &Arc<dyn RunBytes>) -> Result<Arc<CachedFile>> {
    (bytes.clone() as Arc<dyn Any + Send + Sync>).downcast().map_err(|_| err!(Internal, "a run is in another store"))
}

/// The same for a segment.
pub(crate) fn file_of_segment(rows: &dyn SegmentRows) -> Result<&Arc<CachedFile>> {
    let segment = (rows as &dyn Any).downcast_ref::<ParquetSegment>();
    segment.map(|segment| &segment.file).ok_or_else(|| err!(Internal, "a segment is in another store"))
}
