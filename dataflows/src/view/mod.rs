//! Live views: their logged plans, and the operators that keep them.
//!
//! An operator takes one tick's changes and gives the changes to its result. What it gives, summed over the
//! tick, depends on nothing but the sums that it has been given. So batch sizes, arrival order and the number of
//! workers never show.
//!
//! Rows stay in columns for as long as they can, and become byte strings only to be kept. What is kept
//! depends on what can happen to it:
//!
//! | operator | keeps |
//! | --- | --- |
//! | counts, sums, variances | one exact total for each key |
//! | `min`, `max`, top N | the best so far if the input only grows, and else a sorted bag |
//! | join | a differential trace of each input, or bags that the watermark empties |
//!
//! The operators know nothing of timely. The engine wires them together, and routes rows by key group.

mod aggregator;
mod arrange;
mod bags;
mod changes;
mod exact;
mod expire;
mod groups;
mod join;
mod output;
mod reduce;
mod sessions;
mod steps;
mod top;
mod totals;

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use arrow_schema::{DataType, SchemaRef};
pub(crate) use changes::Changes;
pub(crate) use output::{scatter_by_key, settle};
use ticklane_core::catalog::CollectionId;
use ticklane_core::codec::{self, encode};
use ticklane_core::event_time::Watermarks;
use ticklane_core::expr::Compiler;
use ticklane_core::plan::{Op, VERSION, View};
use ticklane_core::{Result, Timestamp, bail, err};
use ticklane_storage::state::{Delta, Record};
pub use totals::{Accumulator, totals};

use self::arrange::Arrangement;

/// The most rows in a batch that an operator makes.
const CHUNK_ROWS_MAX: usize = 8192;
/// The same for encoded bytes, well below what one Arrow column can hold.
const CHUNK_BYTES_MAX: usize = 64 << 20;

/// One tick, as an operator sees it.
pub(crate) struct Turn<'a> {
    pub tick: Timestamp,
    /// Whether it is the tick that creates the view.
    pub is_first: bool,
    /// Gives the time up to which every operator is done.
    pub finished: &'a dyn Fn() -> Timestamp,
    pub watermarks: &'a Watermarks,
    pub out: Vec<Changes>,
    /// Changes to the rows that fail: each has the reason, and the row as JSON.
    pub faults: Vec<Changes>,
}

impl Turn<'_> {
    fn emit(&mut self, changes: Changes) {
        if changes.len() > 0 {
            self.out.push(changes);
        }
    }

    /// Emits encoded rows, whose columns have these types.
    fn emit_encoded(&mut self, kinds: &[DataType], changes: &[(&[u8], i64)]) -> Result<()> {
        for chunk in chunks(changes, |change| change.0.len()) {
            let (mut rows, diffs): (Vec<_>, Vec<_>) = chunk.iter().copied().unzip();
            self.emit(Changes::new(codec::decode(kinds, &mut rows)?, diffs));
        }
        Ok(())
    }

    /// The lowest watermark of some streams once this tick is over, or with none the tick's own time.
    fn clock(&self, streams: &BTreeSet<CollectionId>) -> i64 {
        let watermarks = streams.iter().map(|&stream| self.watermarks.of(stream).after);
        watermarks.min().unwrap_or(self.tick.millis() as i64 * 1000)
    }
}

/// Cuts rows into runs that each make a batch.
fn chunks<T>(mut rows: &[T], size: impl Fn(&T) -> usize) -> impl Iterator<Item = &[T]> {
    std::iter::from_fn(move || {
        let mut bytes = 0;
        let fits = |row: &&T| {
            let before = bytes;
            bytes += size(row);
            before < CHUNK_BYTES_MAX
        };
        let length = rows.iter().take(CHUNK_ROWS_MAX).take_while(fits).count();
        rows.split_off(..length).filter(|chunk| !chunk.is_empty())
    })
}

/// One node of a view on one worker. An error from it stops the engine.
pub(crate) trait Operator {
    /// Handles changes, given for each input. If it has state, they are all those of the tick.
    fn step(&mut self, inputs: Vec<Vec<Changes>>, turn: &mut Turn<'_>) -> Result<()>;

    /// Writes what has changed since the last call.
    fn save(&mut self, _delta: &mut Delta) -> Result<()> {
        Ok(())
    }

    /// Takes this worker's share of what was saved, before the first step.
    fn restore(&mut self, _records: &[Record]) -> Result<()> {
        Ok(())
    }

    fn size_in_bytes(&self) -> usize {
        0
    }
}

/// Which key groups are one worker's.
#[derive(Clone, Copy)]
pub(crate) struct Share {
    pub worker: usize,
    pub workers: usize,
    pub key_groups: usize,
}

impl Share {
    #[inline]
    fn worker_of(self, key: &[u8]) -> usize {
        groups::group_of(key, self.key_groups) % self.workers
    }

    /// Splits changes among the workers, by their first `keys` columns.
    pub fn scatter(self, changes: Changes, keys: usize) -> Result<Vec<(usize, Changes)>> {
        if keys == 0 || self.workers == 1 {
            return Ok(vec![(self.worker_of(&[]), changes)]);
        }
        let keys = encode(&changes.columns[..keys], changes.len())?;
        output::split(&changes, ticklane_core::key::scatter(keys.iter().map(|key| self.worker_of(key)), self.workers))
    }
}

fn kinds(schema: &SchemaRef) -> Vec<DataType> {
    schema.fields().iter().map(|field| field.data_type().clone()).collect()
}

/// The operator of each of a view's nodes, with the columns that it gives.
pub(crate) fn operators(
    view: &View,
    compiler: &dyn Compiler,
    share: Share,
) -> Result<Vec<(Box<dyn Operator>, SchemaRef)>> {
    if view.version != VERSION {
        bail!(Damaged, "its plan has format {}, and needs a newer Ticklane; this one reads {VERSION}", view.version);
    }
    let mut built: Vec<(Box<dyn Operator>, SchemaRef)> = Vec::new();
    let mut arrangements = BTreeMap::new();
    for (number, node) in view.nodes.iter().enumerate() {
        let rows = node.shape.rows()?;
        let output = rows.schema();
        let input = |place: usize| {
            let input = node.inputs.get(place).and_then(|&input| built.get(input));
            input.map(|input| &input.1).ok_or_else(|| err!(Damaged, "node {number} of its plan lacks an input"))
        };
        let operator: Box<dyn Operator> = match &node.op {
            Op::Read { .. } | Op::Union => Box::new(steps::Union),
            Op::Constant => Box::new(steps::Constant((share.worker == 0).then_some(rows))),
            Op::Map(exprs) => Box::new(steps::Map::new(exprs, input(0)?, &output, compiler)?),
            Op::Filter(condition) => Box::new(steps::Filter::new(condition, input(0)?, compiler)?),
            Op::Unnest { columns, keeps_null, keeps_empty } => Box::new(steps::Unnest {
                columns: columns.clone(),
                keeps_null: *keeps_null,
                keeps_empty: *keeps_empty,
                pause: 0,
            }),
            Op::Repeat => Box::new(steps::Repeat),
            Op::Reduce(plan) => Box::new(reduce::Reduce::new(plan, input(0)?, &output, share)?),
            Op::Top(plan) => Box::new(top::Top::new(plan, input(0)?, share)),
            Op::Expire(plan) => Box::new(expire::Expire::new(plan, input(0)?, share)),
            &Op::Arrange { keys, appends_only } => {
                let arrangement = Arrangement::new(kinds(input(0)?)[..keys].to_vec(), appends_only, share);
                let arrangement = Rc::new(RefCell::new(arrangement));
                arrangements.insert(number, (arrangement.clone(), input(0)?.clone()));
                Box::new(arrangement)
            }
            Op::Join(plan) => {
                let side = |place: usize| match node.inputs.get(place).and_then(|input| arrangements.get(input)) {
                    Some((arrangement, schema)) => Ok((Some(arrangement.clone()), kinds(schema))),
                    None => input(place).map(|schema| (None, kinds(schema))),
                };
                Box::new(join::Join::new(plan, [side(0)?, side(1)?], &output, compiler, share)?)
            }
        };
        built.push((operator, output));
    }
    Ok(built)
}

/// Fails unless workers can build a view.
pub fn check(view: &View, compiler: &dyn Compiler) -> Result<()> {
    let built = operators(view, compiler, Share { worker: 0, workers: 1, key_groups: 1 });
    built.map(drop).map_err(|error| err!(Invalid, "a view cannot keep this query: {error}"))
}
