//! [`LazySlice`]: rows of a snapshot that may have to be read from files. Taking one reads nothing.

use std::sync::Arc;

use ticklane_core::Result;

use super::segment_file::{ColumnBounds, FileSegment};
use crate::file::Slices;
use crate::slice::RowSlice;

type Load = dyn Fn(Option<&[usize]>) -> Result<Slices> + Send + Sync;

/// Some rows of a snapshot. They never change, and keep the files that they need.
#[derive(Clone)]
pub struct LazySlice(Source);

#[derive(Clone)]
enum Source {
    Memory(RowSlice),
    /// With the one file that the rows are in, if that is known.
    Files(Arc<Load>, Option<Arc<FileSegment>>),
}

impl From<RowSlice> for LazySlice {
    fn from(slice: RowSlice) -> Self {
        Self(Source::Memory(slice))
    }
}

impl LazySlice {
    pub(super) fn new(
        file: Option<Arc<FileSegment>>,
        load: impl Fn(Option<&[usize]>) -> Result<Slices> + Send + Sync + 'static,
    ) -> Self {
        Self(Source::Files(Arc::new(load), file))
    }

    /// The rows, if no file has to be read for them.
    pub fn in_memory(&self) -> Option<&RowSlice> {
        match &self.0 {
            Source::Memory(slice) => Some(slice),
            Source::Files(..) => None,
        }
    }

    /// The one file that the rows are in, if that is known. It may have other rows too.
    pub fn file(&self) -> Option<&Arc<FileSegment>> {
        match &self.0 {
            Source::Memory(_) => None,
            Source::Files(_, file) => file.as_ref(),
        }
    }

    /// Whether it may have a row that lies within all these bounds.
    pub fn may_match(&self, bounds: &[ColumnBounds]) -> bool {
        self.file().is_none_or(|file| file.may_match(bounds))
    }

    /// The rows, a batch at a time. The iterator blocks while it reads, and this call does not.
    ///
    /// If `columns` are given, the others keep their places but may have no values.
    pub fn load(&self, columns: Option<&[usize]>) -> Slices {
        match &self.0 {
            Source::Memory(slice) => Box::new(std::iter::once(Ok(slice.clone()))),
            Source::Files(load, _) => {
                let (load, columns) = (load.clone(), columns.map(<[usize]>::to_vec));
                let opened = std::iter::once_with(move || load(columns.as_deref()));
                let slices =
                    opened.flat_map(|slices| slices.unwrap_or_else(|error| Box::new([Err(error)].into_iter())));
                Box::new(slices.filter(|slice| slice.as_ref().map_or(true, |slice| slice.num_rows() > 0)))
            }
        }
    }

    /// The whole rows of several, one after the other.
    pub fn load_all(slices: Vec<Self>) -> Slices {
        Box::new(slices.into_iter().flat_map(|slice| slice.load(None)))
    }
}
