//! [`RunsSnapshot`]: some runs as of one moment, and the ways to scan them. It keeps their files for as long as it lives.

use std::cell::OnceCell;
use std::ops::Deref;
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use parking_lot::Mutex;
use roaring::RoaringBitmap;
use ticklane_core::Result;
use ticklane_core::placement::KeyGroup;

use super::cursor::Cursor;
use super::delta::Delta;
use super::merge::{MergeInput, merge};
use super::record::{Record, RunKind, StateRecord, read_count, split_key};
use super::sorted::SortedRun;
use crate::cache::Cache;
use crate::file::Access;

/// Gives the changes of a run.
pub(super) type MakeDelta = Box<dyn FnOnce() -> Delta + Send>;

/// A run, which starts as a delta. Whichever thread needs it first sorts and writes it.
#[derive(Default)]
pub(super) struct LazyRun {
    pub unsorted: Mutex<Option<(MakeDelta, RunKind)>>,
    sorted: OnceLock<SortedRun>,
}

/// One run in a list, and the part of it that counts there.
#[derive(Clone)]
pub struct RunRef {
    pub(super) run: Arc<LazyRun>,
    /// The key groups that are read from it. After a rescale, several workers each read some groups of one run.
    pub groups: Arc<RoaringBitmap>,
    /// Records with lower keys no longer count. Only timers go out of date in this way.
    pub start: Bytes,
}

impl RunRef {
    /// A run that has been written.
    pub fn new(run: SortedRun, groups: RoaringBitmap, start: Bytes) -> Self {
        Self { run: Arc::new(LazyRun { sorted: run.into(), ..LazyRun::default() }), groups: groups.into(), start }
    }

    /// A run that has yet to get its changes.
    pub(super) fn empty(groups: Arc<RoaringBitmap>) -> Self {
        Self { run: Arc::default(), groups, start: Bytes::new() }
    }

    /// Its files. They are written now if they have not been, which can take long.
    #[inline]
    pub fn sorted(&self, cache: &Cache) -> &SortedRun {
        self.run.sorted.get_or_init(|| match self.run.unsorted.lock().take() {
            Some((make_delta, kind)) => make_delta().into_run(kind, cache),
            None => SortedRun::default(),
        })
    }

    /// Its files, if they have been written.
    pub fn if_sorted(&self) -> Option<&SortedRun> {
        self.run.sorted.get()
    }

    pub(super) fn is_same_run(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.run, &other.run)
    }

    /// The part that has some of these key groups, if any has.
    pub(super) fn restricted_to(&self, groups: &RoaringBitmap, cache: &Cache) -> Option<Self> {
        let groups = groups & &*self.groups;
        let mut run = self.sorted(cache).clone();
        run.files.retain(|file| {
            let (first, last) = file.layout.groups.clone().into_inner();
            groups.range_cardinality(u32::from(first)..=u32::from(last)) > 0
        });
        (!run.files.is_empty()).then(|| Self::new(run, groups, self.start.clone()))
    }
}

/// Runs of one kind, oldest first.
#[derive(Clone)]
pub struct RunsSnapshot {
    pub(super) cache: Arc<Cache>,
    pub(super) kind: RunKind,
    pub(super) runs: Arc<[RunRef]>,
    pub(super) look_ups: Arc<AtomicU64>,
    pub(super) skips_unsorted: bool,
}

impl Deref for RunsSnapshot {
    type Target = [RunRef];

    fn deref(&self) -> &[RunRef] {
        &self.runs
    }
}

impl RunsSnapshot {
    /// The same runs, of which a look-up by key reads only those that have been sorted.
    pub(crate) fn skipping_unsorted(self) -> Self {
        Self { skips_unsorted: true, ..self }
    }

    /// The size of the files that have been written.
    pub fn size_in_bytes(&self) -> u64 {
        self.iter().filter_map(RunRef::if_sorted).map(SortedRun::size_in_bytes).sum()
    }

    /// Whether they are small enough to be loaded whole at a start. If so, they count against what a start may load.
    pub fn may_preload(&self) -> bool {
        self.cache.may_preload(self.size_in_bytes())
    }

    /// The group and the key of the first record.
    pub fn first_key(&self) -> Result<Option<(KeyGroup, Vec<u8>)>> {
        let first = OnceCell::new();
        let keep = |record: Record<'_>| {
            if record.value.is_some() {
                first.get_or_init(|| {
                    (KeyGroup(self.kind.group_of(record.key).into()), split_key(record.key).0.to_vec())
                });
            }
            Ok(())
        };
        merge(self.kind, &mut self.inputs(Access::Point)?, |_| first.get().is_none(), keep)?;
        Ok(first.into_inner())
    }

    /// A cursor at the first record of each run that may count, newest first.
    pub(super) fn inputs(&self, access: Access) -> Result<Vec<MergeInput<'_>>> {
        let mut inputs = Vec::new();
        for run in self.iter().rev() {
            // After a rescale, a run's first file may start with the groups of another owner.
            let first_group = (run.groups.min().unwrap_or_default() as u16).to_be_bytes();
            let start = if self.kind == RunKind::Timers { &run.start[..] } else { &first_group };
            let cursor = Cursor::seek(run.sorted(&self.cache), start, access, &self.cache)?;
            inputs.extend(cursor.map(|cursor| MergeInput { cursor, groups: &run.groups }));
        }
        Ok(inputs)
    }

    /// Calls `visit` for one key after the other.
    pub fn scan(&self, visit: impl FnMut(StateRecord) -> Result<()>) -> Result<()> {
        self.scan_up_to(usize::MAX, visit)
    }

    /// The same with only the first entries of each key.
    pub fn scan_up_to(&self, entries_max: usize, mut visit: impl FnMut(StateRecord) -> Result<()>) -> Result<()> {
        let mut current = None::<StateRecord>;
        let add_entry = |record: Record<'_>| {
            let Some(value) = record.value else { return Ok(()) };
            let group = KeyGroup(self.kind.group_of(record.key).into());
            let (key, name) = split_key(record.key);
            if let Some(ended) = current.take_if(|current| current.group != group || current.key != key) {
                visit(ended)?;
            }
            let new = || StateRecord { group, key: Bytes::copy_from_slice(key), entries: Vec::new() };
            let entries = &mut current.get_or_insert_with(new).entries;
            if entries.len() < entries_max {
                entries.push((Bytes::copy_from_slice(name), Bytes::copy_from_slice(value)));
            }
            Ok(())
        };
        merge(self.kind, &mut self.inputs(Access::Sequential)?, |_| true, add_entry)?;
        current.map_or(Ok(()), visit)
    }

    /// Calls `visit` with each key, entry and count of runs of counts.
    pub fn scan_counts(&self, mut visit: impl FnMut(&[u8], &[u8], i64)) -> Result<()> {
        let visit_count = |record: Record<'_>| {
            let (key, entry) = split_key(record.key);
            visit(key, entry, read_count(record.value.unwrap_or_default()));
            Ok(())
        };
        merge(self.kind, &mut self.inputs(Access::Sequential)?, |_| true, visit_count)
    }
}
