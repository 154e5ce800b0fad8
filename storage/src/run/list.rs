//! [`Runs`]: one owner's list of runs. The owner adds to it, and background threads merge it.
//!
//! A merge changes no answer, so it need not be logged, and may happen at any time. An owner that adds runs faster than
//! they are merged has to merge them itself.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use bytes::Bytes;
use parking_lot::Mutex;
use roaring::RoaringBitmap;
use ticklane_core::{Result, bail};

use super::delta::Delta;
use super::merge::merge;
use super::record::{Record, RunKind, deadline_of, timer_key};
use super::snapshot::{MakeDelta, RunRef, RunsSnapshot};
use super::sorted::SortedRun;
use super::writer::RunWriter;
use crate::cache::Cache;
use crate::file::Access;
use crate::merge_policy::first_to_merge;

/// With this many runs of its own that no merge has taken up, an owner waits for a merge.
const UNMERGED_RUNS_MAX: usize = 8;
/// Fewer removals than this are not worth a merge of their own.
const REMOVALS_MIN: u64 = 4096;

/// The runs of one part of an operator's state, or of a shard's index. Clones share the list.
#[derive(Clone)]
pub struct Runs(Arc<Shared>);

struct Shared {
    cache: Arc<Cache>,
    kind: RunKind,
    /// The owner's key groups.
    groups: Arc<RoaringBitmap>,
    list: Mutex<List>,
    /// Whether a background job is waiting to look at the list.
    is_queued: AtomicBool,
    look_ups: Arc<AtomicU64>,
}

struct List {
    runs: Arc<[RunRef]>,
    /// The runs that merges are reading.
    merging: Vec<RunRef>,
    /// The run that a save which is under way will add.
    reserved: Option<RunRef>,
    /// How many runs the owner has added since it started.
    added: usize,
}

/// A run that a checkpoint can list before it has its changes.
pub(crate) struct ReservedRun {
    runs: Runs,
    run: RunRef,
}

impl ReservedRun {
    /// Gives it its changes, and adds it to its list.
    pub fn add(self, delta: Delta) {
        self.runs.0.list.lock().reserved = None;
        if !delta.is_empty() {
            self.runs.push(self.run, Box::new(|| delta));
        }
    }
}

impl List {
    fn change(&mut self, change: impl FnOnce(&mut Vec<RunRef>)) {
        let mut runs = self.runs.to_vec();
        change(&mut runs);
        self.runs = runs.into();
    }

    /// The index after the last run that is being merged.
    fn first_unmerged(&self) -> usize {
        let is_merging = |run: &RunRef| self.merging.iter().any(|other| other.is_same_run(run));
        self.runs.iter().rposition(is_merging).map_or(0, |last| last + 1)
    }

    /// Whether the owner adds runs faster than they are merged.
    ///
    /// Restored runs do not count. After a rescale they are those of several owners, and to merge them would take as long
    /// as to load the state.
    fn is_behind(&self) -> bool {
        self.added.min(self.runs.len() - self.first_unmerged()) >= UNMERGED_RUNS_MAX
    }

    /// The indexes of the runs to merge next.
    fn next_merge(&self) -> Option<std::ops::Range<usize>> {
        let first = self.first_unmerged();
        let sorted: Vec<_> = self.runs[first..].iter().map_while(RunRef::if_sorted).collect();
        let end = first + sorted.len();
        // Removals are small, so by their size alone they would never get to free what they remove.
        let (oldest, later) = sorted.split_first()?;
        let removals: u64 = later.iter().map(|run| run.summary.removals).sum();
        if first == 0 && removals >= REMOVALS_MIN.max(oldest.summary.records / 2) {
            return Some(0..end);
        }
        let by_size = first_to_merge(sorted.iter().map(|run| run.size_in_bytes()));
        let too_many = (sorted.len() >= UNMERGED_RUNS_MAX).then_some(sorted.len() / 2);
        Some(first + by_size.or(too_many)?..end)
    }
}

impl Runs {
    /// The list of an owner of these key groups. It takes its share of the runs of a checkpoint.
    pub fn new(cache: &Arc<Cache>, kind: RunKind, groups: Arc<RoaringBitmap>, saved: &[RunRef]) -> Self {
        let runs = saved.iter().filter_map(|run| run.restricted_to(&groups, cache)).collect();
        let list = Mutex::new(List { runs, merging: Vec::new(), reserved: None, added: 0 });
        let (is_queued, look_ups) = Default::default();
        Self(Arc::new(Shared { cache: cache.clone(), kind, groups, list, is_queued, look_ups }))
    }

    /// The runs as they are now.
    #[inline]
    pub fn snapshot(&self) -> RunsSnapshot {
        self.with(self.0.list.lock().runs.clone())
    }

    fn with(&self, runs: Arc<[RunRef]>) -> RunsSnapshot {
        let Shared { cache, kind, look_ups, .. } = &*self.0;
        RunsSnapshot { cache: cache.clone(), kind: *kind, runs, look_ups: look_ups.clone(), skips_unsorted: false }
    }

    /// Reserves the next run. No other may be added before it.
    pub(crate) fn reserve(&self) -> ReservedRun {
        let run = RunRef::empty(self.0.groups.clone());
        self.0.list.lock().reserved = Some(run.clone());
        ReservedRun { runs: self.clone(), run }
    }

    /// The runs as they are now, and then any that is reserved.
    pub(crate) fn with_reserved(&self) -> Vec<RunRef> {
        let list = self.0.list.lock();
        list.runs.iter().chain(&list.reserved).cloned().collect()
    }

    /// How many keys have been looked for in the runs.
    pub fn look_ups(&self) -> u64 {
        self.0.look_ups.load(Relaxed)
    }

    /// Removes all runs.
    pub fn clear(&self) {
        self.0.list.lock().change(Vec::clear);
    }

    /// Adds a run, and leaves it to another thread to sort and write it. Until then it stays in memory.
    pub fn add(&self, delta: Delta) {
        if !delta.is_empty() {
            self.add_lazily(|| delta);
        }
    }

    /// The same for changes that the other thread can also encode.
    pub fn add_lazily(&self, make_delta: impl FnOnce() -> Delta + Send + 'static) {
        self.push(RunRef::empty(self.0.groups.clone()), Box::new(make_delta));
    }

    fn push(&self, run: RunRef, make_delta: MakeDelta) {
        *run.run.unsorted.lock() = Some((make_delta, self.0.kind));
        let mut list = self.0.list.lock();
        list.change(|runs| runs.push(run));
        list.added += 1;
        drop(list);
        if !self.0.is_queued.swap(true, Relaxed) {
            let shared = Arc::downgrade(&self.0);
            self.0.cache.run_in_background(move || {
                let Some(runs) = shared.upgrade().map(Self) else { return };
                runs.0.is_queued.store(false, Relaxed);
                runs.sort_all();
                // A merge that fails is tried again after the next run, in the end by the owner, which gets the error.
                while runs.merge_next().unwrap_or(false) {}
            });
        }
    }

    /// Waits until no run is left in memory, and the owner has not added too many.
    pub fn write_out(&self) -> Result<()> {
        self.sort_all();
        let is_behind = self.0.list.lock().is_behind();
        if is_behind {
            self.merge_next()?;
        }
        Ok(())
    }

    pub(crate) fn sort_all(&self) {
        for run in self.snapshot().iter() {
            run.sorted(&self.0.cache);
        }
    }

    /// Does the merge that is due, and returns whether one was.
    pub(super) fn merge_next(&self) -> Result<bool> {
        let mut list = self.0.list.lock();
        let Some(range) = list.next_merge() else { return Ok(false) };
        let inputs = self.with(list.runs[range.clone()].into());
        list.merging.extend_from_slice(&inputs);
        drop(list);

        let merged = self.write_merged(&inputs, range.start == 0);
        let is_input = |run: &RunRef| inputs.iter().any(|input| input.is_same_run(run));
        let mut list = self.0.list.lock();
        list.merging.retain(|run| !is_input(run));
        let merged = merged?;
        // Meanwhile the list may have been cleared, or timers taken from it.
        if let Some(position) = list.runs.iter().position(is_input) {
            list.change(|runs| {
                let start = runs.extract_if(.., |run| is_input(run)).map(|run| run.start).min().unwrap_or_default();
                if !merged.files.is_empty() {
                    runs.insert(position, RunRef::new(merged, RoaringBitmap::clone(&self.0.groups), start));
                }
            });
        }
        Ok(true)
    }

    /// Removals are left out of a run that `is_oldest`, as they have nothing to remove.
    fn write_merged(&self, inputs: &RunsSnapshot, is_oldest: bool) -> Result<SortedRun> {
        let Shared { cache, kind, .. } = &*self.0;
        let mut writer = RunWriter::new(cache, *kind);
        let write = |record: Record<'_>| {
            if cache.is_closed() {
                bail!(Unavailable, "the workers have stopped");
            }
            if record.value.is_some() || !is_oldest {
                writer.push(record);
            }
            Ok(())
        };
        merge(*kind, &mut inputs.inputs(Access::Sequential)?, |_| true, write)?;
        Ok(writer.finish())
    }

    /// No timer in the runs has an earlier deadline than this. It reads nothing.
    pub(crate) fn first_deadline(&self) -> Option<u64> {
        self.0.list.lock().runs.iter().map(|run| deadline_of(&run.start)).min()
    }

    /// Drops the timers that are before a deadline, without reading them.
    pub(crate) fn drop_timers_before(&self, deadline: u64) {
        let start = Bytes::copy_from_slice(&deadline.to_be_bytes());
        self.0.list.lock().change(|runs| {
            runs.retain(|run| !run.if_sorted().is_some_and(|sorted| sorted.ends_before(&start)));
            for run in runs.iter_mut().filter(|run| run.start < start) {
                run.start = start.clone();
            }
        });
    }

    /// Removes the earliest timers for as long as `goes_on` holds for their deadlines, which must be up to `last`. Returns
    /// their keys.
    pub(crate) fn take_timers(&self, last: u64, mut goes_on: impl FnMut(u64) -> bool) -> Result<Vec<Bytes>> {
        let due = self.with(self.snapshot().iter().filter(|run| deadline_of(&run.start) <= last).cloned().collect());
        let mut keys = Vec::new();
        let mut inputs = due.inputs(Access::Sequential)?;
        let mut rest = None;
        let is_taken = |key: &[u8]| {
            let deadline = deadline_of(key);
            rest = (deadline > last || !goes_on(deadline)).then(|| Bytes::copy_from_slice(key));
            rest.is_none()
        };
        merge(RunKind::Timers, &mut inputs, is_taken, |record| {
            keys.push(Bytes::copy_from_slice(timer_key(record.key)));
            Ok(())
        })?;
        self.0.list.lock().change(|runs| {
            runs.retain_mut(|run| {
                if !due.iter().any(|other| other.is_same_run(run)) {
                    return true;
                }
                run.start = rest.clone().unwrap_or_default().max(run.start.clone());
                rest.is_some() && !run.sorted(&self.0.cache).ends_before(&run.start)
            });
        });
        Ok(keys)
    }
}
