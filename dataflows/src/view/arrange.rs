//! An arrangement: one input of any number of joins, kept by key in a differential trace.
//!
//! Each tick adds one sorted batch. The trace merges batches as it goes, and there a row and its retraction
//! cancel. It tells the ticks that are still in flight apart, so each join reads it as of its own tick.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::Rc;

use arrow_schema::DataType;
use differential_dataflow::consolidation::consolidate;
use differential_dataflow::trace::cursor::cursor_list;
use differential_dataflow::trace::implementations::ord_neu::layers::UpdsBuilder;
use differential_dataflow::trace::implementations::ord_neu::val_batch::{OrdValCursor, OrdValStorage};
use differential_dataflow::trace::implementations::ord_neu::{OrdValBatch, Upds, Vals};
use differential_dataflow::trace::implementations::spine_fueled::Spine;
use differential_dataflow::trace::implementations::{BatchContainer, OffsetList};
use differential_dataflow::trace::{Cursor, Description, Navigable, Span, Trace, TraceReader};
use ticklane_core::codec::{Encoded, encode, prefix};
use ticklane_core::key::Key;
use ticklane_core::{Result, Timestamp, err};
use timely::dataflow::operators::generic::OperatorInfo;
use timely::progress::Antichain;
use timely::progress::frontier::AntichainRef;

use super::bags::{save_count, saved_count};
use super::groups::group_of;
use super::{Changes, Delta, Operator, Record, Share, Turn};

/// A trace with this many changes for each row that is left is rewritten at the next checkpoint.
const GARBAGE_FACTOR_MAX: i64 = 8;

/// Keys are [words](word_of), and values are whole encoded rows, which start with the true key.
type Layout = (Vec<u64>, RowContainer, Vec<u64>, Vec<i64>, OffsetList);
pub(super) type Run = Rc<OrdValBatch<Layout>>;

/// A change: the word of its key, its row, and its difference.
pub(super) type Update<'a> = ((u64, &'a [u8]), i64);

/// Encoded rows as the values of a trace.
#[derive(Default)]
pub(super) struct RowContainer(Encoded);

impl BatchContainer for RowContainer {
    type Owned = Vec<u8>;
    type ReadItem<'a> = &'a [u8];

    fn into_owned(item: &[u8]) -> Vec<u8> {
        item.to_vec()
    }

    #[inline]
    fn push_ref(&mut self, item: &[u8]) {
        self.0.push(item);
    }

    fn push_own(&mut self, item: &Vec<u8>) {
        self.0.push(item);
    }

    fn clear(&mut self) {
        *self = Self::default();
    }

    fn with_capacity(size: usize) -> Self {
        let mut empty = Self::default();
        empty.0.bounds.reserve_exact(size);
        empty
    }

    fn merge_capacity(one: &Self, other: &Self) -> Self {
        let mut empty = Self::with_capacity(one.len() + other.len());
        empty.0.bytes.reserve_exact(one.0.bytes.len() + other.0.bytes.len());
        empty
    }

    fn reborrow<'b, 'a: 'b>(item: Self::ReadItem<'a>) -> Self::ReadItem<'b> {
        item
    }

    #[inline]
    fn index(&self, index: usize) -> &[u8] {
        self.0.get(index)
    }

    #[inline]
    fn len(&self) -> usize {
        self.0.bounds.len() - 1
    }
}

/// What a key is sorted by. A lone number stands for itself, so that rising ids stay close together.
#[inline]
fn word_of(key: &[u8]) -> u64 {
    match key.len() {
        ..=9 => key.iter().fold(0, |word, &byte| word << 8 | u64::from(byte)),
        _ => Key::String(key).hash(),
    }
}

/// Encodes whole rows.
pub(super) fn encode_all(batches: &[Changes]) -> Result<Vec<Encoded>> {
    batches.iter().map(|changes| encode(&changes.columns, changes.len())).collect()
}

/// Sorts encoded changes, so that equal keys stand together, and sums those of equal rows.
pub(super) fn sorted<'a>(keys: &[DataType], rows: &'a [Encoded], batches: &[Changes]) -> Result<Vec<Update<'a>>> {
    let mut updates = Vec::with_capacity(batches.iter().map(Changes::len).sum());
    for (row, &diff) in rows.iter().zip(batches).flat_map(|(rows, changes)| rows.iter().zip(&changes.diffs)) {
        updates.push(((word_of(prefix(keys, row)?), row), diff));
    }
    consolidate(&mut updates);
    Ok(updates)
}

/// All changes of a run, in order.
pub(super) fn updates(run: &OrdValBatch<Layout>) -> Vec<Update<'_>> {
    let (mut cursor, mut updates) = (run.cursor(), Vec::with_capacity(run.updates));
    while let Some(&word) = cursor.get_key(run) {
        while let Some(row) = cursor.get_val(run) {
            cursor.map_times(run, |_, &diff| updates.push(((word, row), diff)));
            cursor.step_val(run);
        }
        cursor.step_key(run);
    }
    updates
}

fn run_of(updates: &[Update<'_>], time: u64) -> Run {
    let mut storage = OrdValStorage::<Layout> {
        keys: Vec::new(),
        vals: Vals::with_capacity(0, updates.len()),
        upds: Upds::with_capacity(updates.len() + 1, 0),
    };
    storage.vals.vals.0.bytes.reserve_exact(updates.iter().map(|((_, row), _)| row.len()).sum());
    let mut staging = UpdsBuilder::default();
    for alike in updates.chunk_by(|a, b| a.0.0 == b.0.0) {
        for &((_, row), diff) in alike {
            storage.vals.vals.0.push(row);
            staging.push(time, diff);
            staging.seal(&mut storage.upds);
        }
        storage.keys.push(alike[0].0.0);
        storage.vals.offs.push(storage.vals.vals.len());
    }
    Rc::new(OrdValBatch { storage, updates: updates.len() })
}

fn empty_trace() -> Spine<Run> {
    Spine::new(OperatorInfo::new(0, 0, [].into()), None, None)
}

fn run_bytes(run: &Run) -> usize {
    let OrdValStorage { keys, vals, upds } = &run.storage;
    keys.len() * 12 + vals.vals.0.bytes.capacity() + vals.vals.len() * 12 + upds.times.len() * 16
}

/// Looks rows up in some runs, in rising order.
pub(super) struct Reader<'a>(Vec<(OrdValCursor<Layout>, &'a OrdValBatch<Layout>)>);

impl<'a> Reader<'a> {
    pub fn new(runs: &'a [Run]) -> Self {
        Self(runs.iter().map(|run| ((**run).cursor(), &**run)).collect())
    }

    /// Adds to `found` the rows with this key, as they were before the time `end`.
    #[inline]
    pub fn find(&mut self, word: u64, key: &[u8], end: u64, found: &mut Vec<(&'a [u8], i64)>) {
        let mut any_retracted = false;
        for (cursor, run) in &mut self.0 {
            cursor.seek_key(run, &word);
            if cursor.get_key(run) != Some(&word) {
                continue;
            }
            while let Some(row) = cursor.get_val(run) {
                let mut count = 0;
                cursor.map_times(run, |&time, diff| count += if time < end { *diff } else { 0 });
                found.extend((count != 0 && row.starts_with(key)).then_some((row, count)));
                any_retracted |= count < 0;
                cursor.step_val(run);
            }
        }
        if any_retracted {
            consolidate(found);
        }
    }

    fn count(&mut self, word: u64, row: &[u8]) -> i64 {
        let mut count = 0;
        for (cursor, run) in &mut self.0 {
            cursor.seek_key(run, &word);
            if cursor.get_key(run) == Some(&word) {
                cursor.seek_val(run, row);
                if cursor.get_val(run) == Some(row) {
                    cursor.map_times(run, |_, diff| count += diff);
                }
            }
        }
        count
    }
}

/// It saves as one record for each key group. An entry is a row, and if rows only come, also its tick: then
/// saving one needs no look at the others.
pub(super) struct Arrangement {
    keys: Vec<DataType>,
    appends_only: bool,
    share: Share,
    trace: Spine<Run>,
    upper: u64,
    /// The sum of all differences.
    rows: i64,
    /// The runs of the ticks that a join may still be at.
    recent: VecDeque<(u64, Run)>,
    /// The runs since the last save, unless saving everything is no more work.
    unsaved: Option<Vec<(u64, Run)>>,
    unsaved_bytes: usize,
}

impl Arrangement {
    pub fn new(keys: Vec<DataType>, appends_only: bool, share: Share) -> Self {
        let (recent, unsaved) = (VecDeque::new(), Some(Vec::new()));
        Self { keys, appends_only, share, trace: empty_trace(), upper: 0, rows: 0, recent, unsaved, unsaved_bytes: 0 }
    }

    pub fn runs(&self) -> Vec<Run> {
        let mut runs = Vec::new();
        self.trace.map_spans(|span| runs.extend(span.inner.clone()));
        runs
    }

    /// The changes of one tick, if it had any.
    pub fn run_at(&self, tick: Timestamp) -> Option<Run> {
        let place = self.recent.binary_search_by_key(&tick.into(), |recent| recent.0).ok()?;
        Some(self.recent[place].1.clone())
    }

    fn trace_bytes(&self) -> usize {
        self.runs().iter().map(run_bytes).sum()
    }

    fn insert(&mut self, run: Run, time: u64) {
        let [lower, upper, since] = [self.upper, time + 1, 0].map(Antichain::from_elem);
        self.upper = time + 1;
        self.trace.insert(Span::new(Description::new(lower, upper, since), Some(run)));
        self.trace.set_physical_compaction(AntichainRef::new(&[self.upper]));
    }

    /// Starts over with these changes as its past. No tick may be under way.
    fn reset(&mut self, mut updates: Vec<Update<'_>>) {
        consolidate(&mut updates);
        (self.trace, self.upper, self.rows) = (empty_trace(), 0, updates.iter().map(|update| update.1).sum());
        if !updates.is_empty() {
            self.insert(run_of(&updates, 0), 0);
        }
    }

    fn save_all(&self, delta: &mut Delta) -> Result<()> {
        let Share { worker, workers, key_groups } = self.share;
        (worker..key_groups).step_by(workers).for_each(|group| delta.clear(group, &[]));
        let (mut cursor, runs) = cursor_list(self.runs());
        while cursor.key_valid(&runs) {
            while let Some(row) = cursor.get_val(&runs) {
                let mut count = 0;
                cursor.map_times(&runs, |_, diff| count += diff);
                if count != 0 {
                    save_count(delta, group_of(prefix(&self.keys, row)?, key_groups), &[], row, count);
                }
                cursor.step_val(&runs);
            }
            cursor.step_key(&runs);
        }
        Ok(())
    }
}

impl Operator for Rc<RefCell<Arrangement>> {
    fn step(&mut self, inputs: Vec<Vec<Changes>>, turn: &mut Turn<'_>) -> Result<()> {
        let (this, batches) = (&mut *self.borrow_mut(), inputs.concat());
        let (tick, finished) = (u64::from(turn.tick), u64::from((turn.finished)()));
        while this.recent.pop_front_if(|recent| recent.0 <= finished).is_some() {}
        let rows = encode_all(&batches)?;
        let updates = sorted(&this.keys, &rows, &batches)?;
        if updates.is_empty() {
            return Ok(());
        }
        let run = run_of(&updates, tick);
        this.rows = updates.iter().fold(this.rows, |rows, update| rows.wrapping_add(update.1));
        this.trace.set_logical_compaction(AntichainRef::new(&[finished]));
        this.insert(run.clone(), tick);
        this.recent.push_back((tick, run.clone()));
        if let Some(unsaved) = &mut this.unsaved {
            this.unsaved_bytes += run_bytes(&run);
            unsaved.push((tick, run));
        }
        if !this.appends_only && this.unsaved_bytes > this.trace_bytes() {
            (this.unsaved, this.unsaved_bytes) = (None, 0);
        }
        // The joins are on this worker and read the run itself, so they only have to be woken.
        turn.emit(Changes::new(Vec::new(), vec![1]));
        Ok(())
    }

    fn save(&mut self, delta: &mut Delta) -> Result<()> {
        let this = &mut *self.borrow_mut();
        (this.recent, this.unsaved_bytes) = (VecDeque::new(), 0);
        // The trace merges only as more comes, so after a large delete it might never shrink by itself.
        let runs = this.runs();
        if runs.iter().map(|run| run.updates as i64).sum::<i64>() / GARBAGE_FACTOR_MAX > this.rows {
            this.reset(runs.iter().flat_map(|run| updates(run)).collect());
        }
        drop(runs);
        let Some(unsaved) = this.unsaved.replace(Vec::new()) else { return this.save_all(delta) };
        let (runs, mut entry) = (this.runs(), Vec::new());
        for (tick, run) in unsaved {
            let mut reader = Reader::new(&runs);
            for ((word, row), diff) in updates(&run) {
                let group = group_of(prefix(&this.keys, row)?, this.share.key_groups);
                if this.appends_only {
                    entry.clear();
                    entry.extend_from_slice(row);
                    entry.extend(tick.to_be_bytes());
                    save_count(delta, group, &[], &entry, diff);
                } else {
                    save_count(delta, group, &[], row, reader.count(word, row));
                }
            }
        }
        Ok(())
    }

    fn restore(&mut self, records: &[Record]) -> Result<()> {
        let (this, mut updates) = (&mut *self.borrow_mut(), Vec::new());
        for (entry, count) in records.iter().flat_map(|record| &record.entries) {
            let length = entry.len().checked_sub(if this.appends_only { size_of::<u64>() } else { 0 });
            let row = &entry[..length.ok_or_else(|| err!(Damaged, "a join's saved row has no tick"))?];
            updates.push(((word_of(prefix(&this.keys, row)?), row), saved_count(count)?));
        }
        this.reset(updates);
        Ok(())
    }

    fn size_in_bytes(&self) -> usize {
        self.borrow().trace_bytes() + self.borrow().unsaved_bytes
    }
}
