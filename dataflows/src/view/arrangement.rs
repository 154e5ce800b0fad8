//! An arrangement: one input of any number of joins, kept by key in a differential trace over sorted runs.
//!
//! Each tick adds one sorted batch. The trace merges batches as it goes, and there a row and its retraction cancel. It
//! tells apart the ticks that are still in flight, so each join reads it as of its own tick.
//!
//! The runs have a count for each row: its key is the join's key, and its entry the other columns. Until the first eviction the
//! trace has all rows, and the runs are only written. After it the trace has only the changes that the runs lack, and a join
//! adds the two up.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::Rc;

use arrow_schema::{DataType, SchemaRef};
use async_trait::async_trait;
use differential_dataflow::consolidation::consolidate;
use differential_dataflow::trace::implementations::spine_fueled::Spine;
use differential_dataflow::trace::{Description, Span, Trace, TraceReader};
use ticklane_core::batch::ChangeBatch;
use ticklane_core::codec::{Encoded, prefix};
use ticklane_core::{Result, Timestamp, bail};
use ticklane_storage::run::{RunKind, Runs, RunsSnapshot};
use ticklane_storage::state::{Delta, OperatorState, SaveStep};
use timely::dataflow::operators::generic::OperatorInfo;
use timely::progress::Antichain;
use timely::progress::frontier::AntichainRef;

use super::keys::key_group_of;
use super::multisets::restore_count;
use super::trace::{
    TraceBatch, Update, batch_bytes, build_batch, encode_batches, for_each_update, sort_key_of, sorted_updates,
    updates_of,
};
use crate::operator::{Inputs, Operator, OperatorContext};

/// A trace with this many updates for each row that is left is rewritten at the next checkpoint.
const GARBAGE_FACTOR_MAX: i64 = 8;

pub(super) type SharedArrangement = Rc<RefCell<Arrangement>>;

/// What joins read.
pub(super) struct Arrangement {
    trace: Spine<TraceBatch>,
    /// The first time that the trace does not have.
    upper: u64,
    /// The sum of all differences in the trace.
    row_count: i64,
    /// The batches of the ticks that a join may still be at.
    recent: VecDeque<(Timestamp, TraceBatch)>,
    /// The runs, if they have rows that the trace lacks. Those are all of ticks that every join has finished.
    cold: Option<Runs>,
}

impl Arrangement {
    /// An arrangement whose trace has these updates as its past.
    fn new(mut updates: Vec<Update<'_>>, cold: Option<Runs>) -> Self {
        let trace = Spine::new(OperatorInfo::new(0, 0, [].into()), None, None);
        let mut arrangement = Self { trace, upper: 0, row_count: 0, recent: VecDeque::new(), cold };
        consolidate(&mut updates);
        if !updates.is_empty() {
            arrangement.insert(&updates, 0);
        }
        arrangement
    }

    /// All batches of the trace.
    pub fn batches(&self) -> Vec<TraceBatch> {
        let mut batches = Vec::new();
        self.trace.map_spans(|span| batches.extend(span.inner.clone()));
        batches
    }

    /// The rows that the trace lacks, if there may be any. It goes with the [batches](Self::batches) of the same moment.
    pub fn cold_rows(&self) -> Option<RunsSnapshot> {
        self.cold.as_ref().map(Runs::snapshot)
    }

    /// The changes of one tick, if it had any.
    pub fn batch_at(&self, tick: Timestamp) -> Option<TraceBatch> {
        let index = self.recent.binary_search_by_key(&tick, |(time, _)| *time).ok()?;
        Some(self.recent[index].1.clone())
    }

    /// Adds consolidated updates at `time`, and returns their batch.
    fn insert(&mut self, updates: &[Update<'_>], time: u64) -> TraceBatch {
        let batch = build_batch(updates, time);
        self.row_count = updates.iter().fold(self.row_count, |count, (_, diff)| count.wrapping_add(*diff));
        self.insert_batch(batch.clone(), time);
        batch
    }

    fn insert_batch(&mut self, batch: TraceBatch, time: u64) {
        let [lower, upper, since] = [self.upper, time + 1, 0].map(Antichain::from_elem);
        self.upper = time + 1;
        self.trace.insert(Span::new(Description::new(lower, upper, since), Some(batch)));
        self.trace.set_physical_compaction(AntichainRef::new(&[self.upper]));
    }

    /// Rewrites the trace if it is mostly garbage. It must have all rows, and no tick may be under way.
    ///
    /// The trace merges only as more arrives, so after a large delete it might never shrink by itself.
    fn compact(&mut self) {
        self.recent = VecDeque::new();
        let batches = self.batches();
        if batches.iter().map(|batch| batch.updates as i64).sum::<i64>() / GARBAGE_FACTOR_MAX > self.row_count {
            *self = Self::new(batches.iter().flat_map(updates_of).collect(), None);
        }
    }

    /// Drops the ticks up to `finished` from the trace, as `runs` have them.
    fn drop_up_to(&mut self, finished: Timestamp, runs: Runs) {
        let old = std::mem::replace(self, Self::new(Vec::new(), Some(runs)));
        for (tick, batch) in old.recent.into_iter().filter(|(tick, _)| *tick > finished) {
            self.insert_batch(batch.clone(), tick.into());
            self.recent.push_back((tick, batch));
        }
    }

    fn size_in_bytes(&self) -> usize {
        self.batches().iter().map(batch_bytes).sum()
    }
}

/// The operator that fills and saves an [`Arrangement`].
pub(super) struct Arrange {
    arrangement: SharedArrangement,
    key_types: Vec<DataType>,
    appends_only: bool,
    key_groups: usize,
    /// It has no columns.
    output: SchemaRef,
    runs: Option<Runs>,
    /// The batches that the runs lack, if the trace has all rows and writing all of them again would be more work.
    unsaved: Option<Vec<TraceBatch>>,
    unsaved_bytes: usize,
}

impl Arrange {
    pub fn new(key_types: Vec<DataType>, appends_only: bool, key_groups: usize, output: &SchemaRef) -> Self {
        Self {
            arrangement: Rc::new(RefCell::new(Arrangement::new(Vec::new(), None))),
            key_types,
            appends_only,
            key_groups,
            output: output.clone(),
            runs: None,
            unsaved: Some(Vec::new()),
            unsaved_bytes: 0,
        }
    }

    pub fn shared(&self) -> SharedArrangement {
        self.arrangement.clone()
    }

    /// Adds to the runs what they lack of the ticks up to `last`, and returns them.
    fn write_up_to(&mut self, last: Timestamp) -> Result<Runs> {
        let Some(runs) = self.runs.clone() else { bail!(Internal, "a join's input was never restored") };
        let arrangement = self.arrangement.borrow();
        if self.unsaved.is_none() && arrangement.cold.is_none() {
            runs.clear();
        }
        self.unsaved_bytes = 0;
        let batches = self.unsaved.take().unwrap_or_else(|| arrangement.batches());
        let (key_types, key_groups) = (self.key_types.clone(), self.key_groups);
        // Batches never change, so another thread can encode them.
        if !batches.is_empty() {
            runs.add_lazily(move || {
                let mut delta = Delta::default();
                for batch in batches {
                    for_each_update(&batch, last.into(), |row, diff| {
                        let key = prefix(&key_types, row).expect("a row gets into a trace by its key");
                        delta.add_count(key_group_of(key, key_groups), key, &row[key.len()..], diff);
                    });
                }
                delta
            });
        }
        Ok(runs)
    }

    /// Makes encoded rows, each with its count, the whole arrangement.
    fn load<'a>(&self, rows: impl Iterator<Item = (&'a [u8], i64)>) -> Result<()> {
        let updates = rows.map(|(row, count)| Ok(((sort_key_of(prefix(&self.key_types, row)?), row), count)));
        *self.arrangement.borrow_mut() = Arrangement::new(updates.collect::<Result<_>>()?, None);
        Ok(())
    }

    /// Format 1 has one record for each key group. An entry's name is a row, and then a tick if rows are only ever added.
    fn load_format_1(&mut self, state: &OperatorState) -> Result<()> {
        let tick_bytes = if self.appends_only { size_of::<u64>() } else { 0 };
        let mut rows = Vec::new();
        for (entry, count) in state.format_1().flat_map(|record| &record.entries) {
            let Some(row_bytes) = entry.len().checked_sub(tick_bytes) else {
                bail!(Damaged, "a join's saved row has no tick")
            };
            rows.push((&entry[..row_bytes], restore_count(count)?));
        }
        self.unsaved = None;
        self.load(rows.into_iter())
    }
}

#[async_trait(?Send)]
impl Operator for Arrange {
    async fn process(&mut self, inputs: Inputs, cx: &mut OperatorContext<'_>) -> Result<()> {
        let mut arrangement = self.arrangement.borrow_mut();
        let tick = cx.tick.time;
        let finished = cx.finished_up_to();
        while arrangement.recent.pop_front_if(|(time, _)| *time <= finished).is_some() {}

        let batches = inputs.batches()?;
        let encoded = encode_batches(&batches)?;
        let updates = sorted_updates(&self.key_types, &encoded, &batches)?;
        if updates.is_empty() {
            return Ok(());
        }
        arrangement.trace.set_logical_compaction(AntichainRef::new(&[finished.into()]));
        let batch = arrangement.insert(&updates, tick.into());
        arrangement.recent.push_back((tick, batch.clone()));
        if let Some(unsaved) = &mut self.unsaved {
            self.unsaved_bytes += batch_bytes(&batch);
            unsaved.push(batch);
        }
        if !self.appends_only && self.unsaved_bytes > arrangement.size_in_bytes() {
            self.unsaved = None;
            self.unsaved_bytes = 0;
        }
        // The joins are on this worker and read the trace itself, so they only have to be woken.
        cx.emit(ChangeBatch::unordered(&self.output, Vec::new(), vec![1])?);
        Ok(())
    }

    fn restore(&mut self, state: &mut OperatorState) -> Result<()> {
        let runs = self.runs.insert(state.open("rows", RunKind::Counts)).clone();
        if state.format_1().next().is_some() {
            return self.load_format_1(state);
        }
        let stored = runs.snapshot();
        if !stored.may_preload() {
            self.unsaved = None;
            self.arrangement.borrow_mut().cold = Some(runs);
            return Ok(());
        }
        let (mut rows, mut counts) = (Encoded::default(), Vec::new());
        stored.scan_counts(|key, rest, count| {
            rows.bytes.extend_from_slice(key);
            rows.push(rest);
            counts.push(count);
        })?;
        self.load(rows.iter().zip(counts))
    }

    fn save(&mut self, step: SaveStep<'_>) -> Result<bool> {
        if !step.starts_save() {
            return Ok(true);
        }
        let runs = self.write_up_to(Timestamp::MAX)?;
        let mut arrangement = self.arrangement.borrow_mut();
        if arrangement.cold.is_some() {
            arrangement.drop_up_to(Timestamp::MAX, runs);
        } else {
            arrangement.compact();
            self.unsaved = Some(Vec::new());
        }
        Ok(true)
    }

    fn can_evict(&self) -> bool {
        true
    }

    fn evict(&mut self, finished: Timestamp) -> Result<()> {
        let is_in_flight = |(tick, _): &(Timestamp, TraceBatch)| *tick > finished;
        let arrangement = self.arrangement.borrow();
        let in_flight = arrangement.recent.iter().filter(|recent| is_in_flight(recent));
        // The ticks in flight have to stay, so there is nothing to gain while they are most of it.
        if 2 * in_flight.map(|(_, batch)| batch_bytes(batch)).sum::<usize>() > arrangement.size_in_bytes() {
            return Ok(());
        }
        drop(arrangement);
        let runs = self.write_up_to(finished)?;
        self.arrangement.borrow_mut().drop_up_to(finished, runs.clone());
        runs.write_out()
    }

    fn size_in_bytes(&self) -> usize {
        // A merge that is under way holds its output beside its inputs.
        self.arrangement.borrow().size_in_bytes() / 2 * 3 + self.unsaved_bytes
    }
}
