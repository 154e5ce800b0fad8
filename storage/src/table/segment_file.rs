//! [`FileSegment`]: some rows of a shard in a file, and what is known of them without reading it.

use std::ops::{Range, RangeInclusive};
use std::sync::{Arc, OnceLock};

use arrow_array::Array;
use arrow_schema::DataType;
use roaring::RoaringTreemap;
use serde::{Deserialize, Serialize};
use ticklane_core::Result;
use ticklane_core::catalog::Collection;

use crate::cache::Cache;
use crate::file::{SegmentRows, Slices};
use crate::slice::{RowId, RowSlice};

/// Only the first columns that have bounds get them, so that a manifest stays small.
const BOUNDED_COLUMNS_MAX: usize = 8;

/// The values of one column of integers or times lie in a range, apart from NULL.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ColumnBounds {
    /// The column's index.
    pub column: usize,
    /// The values as Arrow stores them.
    pub values: RangeInclusive<i64>,
}

impl ColumnBounds {
    /// The lowest and the highest value, if the type has bounds. What is stored under a NULL counts too.
    pub fn range_of(values: &dyn Array) -> Option<RangeInclusive<i64>> {
        fn range<T: Copy + Ord + Into<i64>>(values: &[T]) -> Option<RangeInclusive<i64>> {
            Some((*values.iter().min()?).into()..=(*values.iter().max()?).into())
        }
        let data = values.to_data();
        match values.data_type() {
            DataType::Int32 | DataType::Date32 => range(&data.buffer::<i32>(0)[..data.len()]),
            DataType::Int64 | DataType::Timestamp(..) => range(&data.buffer::<i64>(0)[..data.len()]),
            _ => None,
        }
    }

    fn of(slices: &[RowSlice], columns: usize) -> Vec<Self> {
        let bounds_of = |column| {
            let ranges = slices.iter().map(|slice| Self::range_of(slice.batch().column(column)));
            let union = |a: Option<RangeInclusive<i64>>, b: Option<RangeInclusive<i64>>| {
                a.zip(b).map(|(a, b)| *a.start().min(b.start())..=*a.end().max(b.end()))
            };
            Some(Self { column, values: ranges.reduce(union)?? })
        };
        (0..columns).filter_map(bounds_of).take(BOUNDED_COLUMNS_MAX).collect()
    }
}

/// The rows in a range of ids that were live when the file was written.
pub struct FileSegment {
    /// The file.
    pub rows: Arc<dyn SegmentRows>,
    /// The range of ids.
    pub ids: Range<RowId>,
    /// How many rows it has.
    pub row_count: usize,
    /// The memory that one of them takes, on average.
    pub row_bytes: usize,
    /// The bounds of some columns.
    pub bounds: Vec<ColumnBounds>,
    /// Its ids if they have gaps, once they have been read.
    listed_ids: OnceLock<RoaringTreemap>,
}

pub(super) fn id_set(slices: &[RowSlice]) -> RoaringTreemap {
    let mut ids = RoaringTreemap::new();
    for slice in slices {
        add_ids(slice, &mut ids);
    }
    ids
}

/// The slice's ids must be higher than those in the set.
fn add_ids(slice: &RowSlice, ids: &mut RoaringTreemap) {
    let range = slice.id_range();
    if range.end - range.start == slice.num_rows() as RowId {
        ids.insert_range(range);
    } else {
        ids.extend(slice.ids());
    }
}

impl FileSegment {
    /// Describes a file, and reads nothing.
    pub fn open(
        rows: Arc<dyn SegmentRows>,
        ids: Range<RowId>,
        row_count: usize,
        row_bytes: usize,
        bounds: Vec<ColumnBounds>,
    ) -> Arc<Self> {
        Arc::new(Self { rows, ids, row_count, row_bytes, bounds, listed_ids: OnceLock::new() })
    }

    /// Writes slices that are in id order to files of bounded size. It holds the rows of one file at a time.
    pub(super) fn write_all(
        slices: impl Iterator<Item = Result<RowSlice>>,
        collection: &Collection,
        shard: usize,
        cache: &Cache,
    ) -> Result<Vec<Arc<Self>>> {
        let mut files = Vec::new();
        let (mut of_file, mut bytes) = (Vec::new(), 0);
        let mut slices = slices.filter(|slice| slice.as_ref().map_or(true, |slice| slice.num_rows() > 0)).peekable();
        while let Some(slice) = slices.next().transpose()? {
            // A row with no bytes of its own still has an id.
            bytes += slice.size_in_bytes().max(slice.num_rows());
            of_file.push(slice);
            if bytes >= cache.limits.file_bytes_max || slices.peek().is_none() {
                files.push(Self::write(
                    &std::mem::take(&mut of_file),
                    std::mem::take(&mut bytes),
                    collection,
                    shard,
                    cache,
                )?);
            }
        }
        Ok(files)
    }

    fn write(
        slices: &[RowSlice],
        bytes: usize,
        collection: &Collection,
        shard: usize,
        cache: &Cache,
    ) -> Result<Arc<Self>> {
        let ids = id_set(slices);
        let row_count = ids.len() as usize;
        let range = ids.min().unwrap_or(0)..ids.max().map_or(0, |last| last + 1);
        let rows = cache.files.create_segment_file(collection, shard, slices)?;
        cache.release_if_tight();
        let bounds = ColumnBounds::of(slices, collection.columns.len());
        let file = Self::open(rows, range, row_count, bytes.div_ceil(row_count), bounds);
        if file.has_gaps() {
            file.listed_ids.get_or_init(|| ids);
        }
        Ok(file)
    }

    fn has_gaps(&self) -> bool {
        self.ids.end - self.ids.start > self.row_count as RowId
    }

    /// Its ids, unless they are all those of its range.
    fn listed_ids(&self, collection: &Arc<Collection>) -> Result<Option<&RoaringTreemap>> {
        if self.has_gaps() && self.listed_ids.get().is_none() {
            let mut ids = RoaringTreemap::new();
            for slice in self.rows.read(collection, Some(&[]), None)? {
                add_ids(&slice?, &mut ids);
            }
            self.listed_ids.get_or_init(|| ids);
        }
        Ok(self.listed_ids.get())
    }

    /// Whether it has the row with an id in its range.
    pub(super) fn contains(&self, id: RowId, collection: &Arc<Collection>) -> Result<bool> {
        Ok(self.listed_ids(collection)?.is_none_or(|ids| ids.contains(id)))
    }

    /// The ids of its rows that are not among `live`, which are some of them.
    pub(super) fn ids_except(&self, live: &[RowSlice], collection: &Arc<Collection>) -> Result<RoaringTreemap> {
        let mut dead = RoaringTreemap::new();
        if live.iter().map(RowSlice::num_rows).sum::<usize>() < self.row_count {
            match self.listed_ids(collection)? {
                Some(ids) => dead.clone_from(ids),
                None => _ = dead.insert_range(self.ids.clone()),
            }
            dead -= id_set(live);
        }
        Ok(dead)
    }

    /// Reads the rows with these ascending ids, all of which it must have.
    pub fn read_ids(&self, ids: &[RowId], collection: &Arc<Collection>, columns: Option<&[usize]>) -> Result<Slices> {
        let listed = self.listed_ids(collection)?;
        let position = |&id: &RowId| listed.map_or(id - self.ids.start, |listed| listed.rank(id) - 1) as usize;
        self.rows.read(collection, columns, Some(&ids.iter().map(position).collect::<Vec<_>>()))
    }

    /// Whether it may have a row that lies within all these bounds.
    pub(super) fn may_match(&self, wanted: &[ColumnBounds]) -> bool {
        let excludes = |own: &ColumnBounds, wanted: &ColumnBounds| {
            let (own_values, values) = (&own.values, &wanted.values);
            own.column == wanted.column && (own_values.end() < values.start() || values.end() < own_values.start())
        };
        !self.bounds.iter().any(|own| wanted.iter().any(|wanted| excludes(own, wanted)))
    }
}
