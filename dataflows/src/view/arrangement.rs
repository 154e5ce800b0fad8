//! An arrangement: one input of any number of joins, kept by key in a differential trace.
//!
//! Each tick adds one sorted batch. The trace merges batches as it goes, and there a row and its retraction cancel. It
//! tells apart the ticks that are still in flight, so each join reads it as of its own tick.
//!
//! It is saved as one record for each key group. An entry's name is a row. If rows are only ever added, the name ends
//! in the row's tick, so that a row can be saved without a look at the others.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::Rc;

use arrow_schema::{DataType, SchemaRef};
use async_trait::async_trait;
use differential_dataflow::consolidation::consolidate;
use differential_dataflow::trace::cursor::cursor_list;
use differential_dataflow::trace::implementations::spine_fueled::Spine;
use differential_dataflow::trace::{Cursor, Description, Span, Trace, TraceReader};
use ticklane_core::batch::ChangeBatch;
use ticklane_core::codec::prefix;
use ticklane_core::placement::{KeyGroup, WorkerPlacement};
use ticklane_core::{Result, Timestamp, bail};
use ticklane_storage::state::{Delta, StateRecord};
use timely::dataflow::operators::generic::OperatorInfo;
use timely::progress::Antichain;
use timely::progress::frontier::AntichainRef;

use super::keys::key_group_of;
use super::multisets::{restore_count, save_count};
use super::trace::{
    TraceBatch, TraceCursor, Update, batch_bytes, build_batch, encode_batches, sort_key_of, sorted_updates, updates_of,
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
    /// The sum of all differences.
    row_count: i64,
    /// The batches of the ticks that a join may still be at.
    recent: VecDeque<(Timestamp, TraceBatch)>,
}

impl Arrangement {
    /// An arrangement that has these updates as its past.
    fn new(mut updates: Vec<Update<'_>>) -> Self {
        let trace = Spine::new(OperatorInfo::new(0, 0, [].into()), None, None);
        let mut arrangement = Self { trace, upper: 0, row_count: 0, recent: VecDeque::new() };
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

    /// The changes of one tick, if it had any.
    pub fn batch_at(&self, tick: Timestamp) -> Option<TraceBatch> {
        let index = self.recent.binary_search_by_key(&tick, |(time, _)| *time).ok()?;
        Some(self.recent[index].1.clone())
    }

    /// Adds consolidated updates at `time`, and returns their batch.
    fn insert(&mut self, updates: &[Update<'_>], time: u64) -> TraceBatch {
        let batch = build_batch(updates, time);
        let [lower, upper, since] = [self.upper, time + 1, 0].map(Antichain::from_elem);
        self.upper = time + 1;
        self.row_count = updates.iter().fold(self.row_count, |count, (_, diff)| count.wrapping_add(*diff));
        self.trace.insert(Span::new(Description::new(lower, upper, since), Some(batch.clone())));
        self.trace.set_physical_compaction(AntichainRef::new(&[self.upper]));
        batch
    }

    /// Rewrites the trace if it is mostly garbage. No tick may be under way.
    ///
    /// The trace merges only as more arrives, so after a large delete it might never shrink by itself.
    fn compact(&mut self) {
        self.recent = VecDeque::new();
        let batches = self.batches();
        if batches.iter().map(|batch| batch.updates as i64).sum::<i64>() / GARBAGE_FACTOR_MAX > self.row_count {
            *self = Self::new(batches.iter().flat_map(updates_of).collect());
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
    placement: WorkerPlacement,
    /// It has no columns.
    output: SchemaRef,
    /// The batches since the last checkpoint, unless saving everything is no more work.
    unsaved: Option<Vec<(Timestamp, TraceBatch)>>,
    unsaved_bytes: usize,
}

impl Arrange {
    pub fn new(key_types: Vec<DataType>, appends_only: bool, placement: WorkerPlacement, output: &SchemaRef) -> Self {
        Self {
            arrangement: Rc::new(RefCell::new(Arrangement::new(Vec::new()))),
            key_types,
            appends_only,
            placement,
            output: output.clone(),
            unsaved: Some(Vec::new()),
            unsaved_bytes: 0,
        }
    }

    pub fn shared(&self) -> SharedArrangement {
        self.arrangement.clone()
    }

    fn key_group(&self, row: &[u8]) -> Result<KeyGroup> {
        Ok(key_group_of(prefix(&self.key_types, row)?, self.placement.layout.key_groups))
    }

    fn save_all(&self, delta: &mut Delta) -> Result<()> {
        for group in self.placement.own_key_groups() {
            delta.clear(group, &[]);
        }
        let mut entry = Vec::new();
        let (mut cursor, batches) = cursor_list(self.arrangement.borrow().batches());
        while cursor.key_valid(&batches) {
            while let Some(row) = cursor.get_val(&batches) {
                let mut count = 0;
                cursor.map_times(&batches, |_, diff| count += diff);
                if count != 0 {
                    entry.clear();
                    entry.extend_from_slice(row);
                    if self.appends_only {
                        // Such entries end in a tick, and no later one can have this.
                        entry.extend(0_u64.to_be_bytes());
                    }
                    save_count(delta, self.key_group(row)?, &[], &entry, count);
                }
                cursor.step_val(&batches);
            }
            cursor.step_key(&batches);
        }
        Ok(())
    }

    fn save_batches(&self, unsaved: Vec<(Timestamp, TraceBatch)>, delta: &mut Delta) -> Result<()> {
        let trace = self.arrangement.borrow().batches();
        let mut entry = Vec::new();
        for (tick, batch) in unsaved {
            let mut cursor = TraceCursor::new(&trace);
            for ((sort_key, row), diff) in updates_of(&batch) {
                let group = self.key_group(row)?;
                if self.appends_only {
                    entry.clear();
                    entry.extend_from_slice(row);
                    entry.extend(u64::from(tick).to_be_bytes());
                    save_count(delta, group, &[], &entry, diff);
                } else {
                    save_count(delta, group, &[], row, cursor.count(sort_key, row));
                }
            }
        }
        Ok(())
    }
}

#[async_trait(?Send)]
impl Operator for Arrange {
    async fn process(&mut self, inputs: Inputs, cx: &mut OperatorContext<'_>) -> Result<()> {
        let mut arrangement = self.arrangement.borrow_mut();
        let tick = cx.tick.time;
        let finished = cx.tables.finished_up_to();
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
            unsaved.push((tick, batch));
        }
        if !self.appends_only && self.unsaved_bytes > arrangement.size_in_bytes() {
            self.unsaved = None;
            self.unsaved_bytes = 0;
        }
        // The joins are on this worker and read the trace itself, so they only have to be woken.
        cx.emit(ChangeBatch::unordered(&self.output, Vec::new(), vec![1])?);
        Ok(())
    }

    fn restore(&mut self, records: &[StateRecord]) -> Result<()> {
        let tick_bytes = if self.appends_only { size_of::<u64>() } else { 0 };
        let mut updates = Vec::new();
        for (entry, count) in records.iter().flat_map(|record| &record.entries) {
            let Some(row_bytes) = entry.len().checked_sub(tick_bytes) else {
                bail!(Damaged, "a join's saved row has no tick")
            };
            let row = &entry[..row_bytes];
            updates.push(((sort_key_of(prefix(&self.key_types, row)?), row), restore_count(count)?));
        }
        *self.arrangement.borrow_mut() = Arrangement::new(updates);
        Ok(())
    }

    fn save(&mut self, delta: &mut Delta) -> Result<()> {
        self.arrangement.borrow_mut().compact();
        self.unsaved_bytes = 0;
        match self.unsaved.replace(Vec::new()).filter(|_| !delta.is_whole()) {
            Some(unsaved) => self.save_batches(unsaved, delta),
            None => self.save_all(delta),
        }
    }

    fn size_in_bytes(&self) -> usize {
        self.arrangement.borrow().size_in_bytes() + self.unsaved_bytes
    }
}
