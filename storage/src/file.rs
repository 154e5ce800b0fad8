//! The files behind runs and cold rows. A file never changes, and lasts for as long as anything has a handle to it.

use std::any::Any;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use ticklane_core::Result;
use ticklane_core::catalog::Collection;

use crate::slice::RowSlice;

/// How a file is about to be read, which decides how much of it is fetched if there is no local copy.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// A few blocks.
    Point,
    /// Most of it.
    Sequential,
}

/// Creates files. A file that the disk has no room for stays in memory, so creating one does not fail on I/O.
pub trait FileStore: Send + Sync {
    /// One file of a run.
    fn create_run_file(&self, bytes: Bytes) -> Arc<dyn RunBytes>;

    /// A file of some rows of a shard, which are in id order.
    fn create_segment_file(
        &self,
        collection: &Collection,
        shard: usize,
        rows: &[RowSlice],
    ) -> Result<Arc<dyn SegmentRows>>;
}

/// The bytes of one file of a run. A read blocks, for as long as the object store takes.
pub trait RunBytes: Any + Send + Sync {
    /// What errors call it.
    fn name(&self) -> &str;

    /// Its size.
    fn size(&self) -> u64;

    /// Reads a range that lies within the file. The caller verifies what it gets.
    fn read(&self, range: Range<u64>, access: Access) -> Result<Bytes>;
}

/// Slices that are read one at a time, in id order.
pub type Slices = Box<dyn Iterator<Item = Result<RowSlice>> + Send>;

/// The rows of one segment file. A read blocks, for as long as the object store takes.
pub trait SegmentRows: Any + Send + Sync {
    /// Reads the rows at some ascending positions, or else all, with any columns that `collection` has gained since.
    ///
    /// If `columns` are given, the others keep their places but may have no values.
    fn read(
        &self,
        collection: &Arc<Collection>,
        columns: Option<&[usize]>,
        positions: Option<&[usize]>,
    ) -> Result<Slices>;
}

/// Keeps files in memory, for the `Harness` and for tests.
pub(crate) struct MemoryFiles;

impl FileStore for MemoryFiles {
    fn create_run_file(&self, bytes: Bytes) -> Arc<dyn RunBytes> {
        Arc::new(bytes)
    }

    fn create_segment_file(&self, _: &Collection, _: usize, rows: &[RowSlice]) -> Result<Arc<dyn SegmentRows>> {
        let live_rows = rows.iter().map(|slice| Ok(RowSlice::new(slice.read(None)?, slice.ids())));
        Ok(Arc::new(MemorySegment(live_rows.collect::<Result<_>>()?)))
    }
}

impl RunBytes for Bytes {
    fn name(&self) -> &str {
        "in memory"
    }

    fn size(&self) -> u64 {
        self.len() as u64
    }

    fn read(&self, range: Range<u64>, _: Access) -> Result<Bytes> {
        Ok(self.slice(range.start as usize..range.end as usize))
    }
}

struct MemorySegment(Vec<RowSlice>);

impl SegmentRows for MemorySegment {
    fn read(&self, collection: &Arc<Collection>, _: Option<&[usize]>, positions: Option<&[usize]>) -> Result<Slices> {
        let mut slices = Vec::new();
        let mut first_row = 0;
        for stored in &self.0 {
            let rows = first_row..first_row + stored.num_rows();
            first_row = rows.end;
            let is_wanted = rows.map(|row| Some(positions.is_none_or(|wanted| wanted.binary_search(&row).is_ok())));
            let wanted = stored.filter(&is_wanted.collect());
            slices.push(Ok(RowSlice::new(collection.fill_added_columns(&wanted.read(None)?)?, wanted.ids())));
        }
        Ok(Box::new(slices.into_iter()))
    }
}
