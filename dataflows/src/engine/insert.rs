//! The `insert` operator: applies writes to shards in timestamp order, and emits the changes.
//!
//! The shards live in the process's tables, where queries can reach them. Changes are built only for a collection that
//! something reads them from.

use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::{BooleanArray, RecordBatch};
use arrow_buffer::BooleanBuffer;
use arrow_select::concat::concat_batches;
use arrow_select::filter::filter_record_batch;
use async_trait::async_trait;
use ticklane_core::batch::{ChangeBatch, Origins, Target};
use ticklane_core::catalog::Collection;
use ticklane_core::expr::{CompiledExpr, Compiler, Expr};
use ticklane_core::key::Keys;
use ticklane_core::message::{Action, Mutation};
use ticklane_core::schema::{bisect_errors, convert};
use ticklane_core::{Result, bail};
use ticklane_storage::table::{MutationCounts, RowId};

use crate::operator::{Inputs, Operator, OperatorContext};
use crate::panics::catch_panic;

pub(super) struct Insert {
    compiler: Option<Arc<dyn Compiler>>,
    sorts_input: bool,
}

impl Insert {
    /// An operator whose input is already in order.
    pub fn new(compiler: Option<Arc<dyn Compiler>>) -> Self {
        Self { compiler, sorts_input: false }
    }

    /// The same for input that comes from many workers, and so has to be put in order.
    pub fn sorting_input(self) -> Self {
        Self { sorts_input: true, ..self }
    }

    /// Applies one batch to the shard that is its target.
    pub fn apply(&self, batch: &ChangeBatch, cx: &mut OperatorContext<'_>) -> Result<()> {
        let catalog = &cx.tick.catalog;
        let Some(collection) = catalog.by_id(batch.target.collection) else { return Ok(()) };
        let has_readers = catalog.graph_reading(&collection.name).is_some()
            || catalog.views_reading(collection.id).next().is_some()
            || cx.tables.has_subscribers(collection.id);
        let changes = match &batch.target.action {
            Action::Put => put(collection, batch, has_readers, cx)?,
            Action::MutateAll(mutation) | Action::MutateKeys(mutation) => {
                let mutation = CompiledMutation::new(collection, mutation, self.compiler.as_deref())?;
                mutate(collection, batch, &mutation, has_readers, cx)?
            }
            Action::Reject => bail!(Internal, "rejected records have passed the dd node"),
        };
        if has_readers {
            for changes in changes {
                cx.emit(changes.with_target(Target { action: Action::Put, ..batch.target.clone() }));
            }
        }
        Ok(())
    }
}

#[async_trait(?Send)]
impl Operator for Insert {
    async fn process(&mut self, inputs: Inputs, cx: &mut OperatorContext<'_>) -> Result<()> {
        for mut batches in inputs.batches_by_instance()?.into_values() {
            if self.sorts_input {
                batches = ChangeBatch::in_order(batches)?;
            }
            for batch in &batches {
                self.apply(batch, cx)?;
            }
        }
        Ok(())
    }
}

/// Adds rows, in place of any with the same key. Returns the changes only if the collection `has_readers`.
fn put(
    collection: &Arc<Collection>,
    batch: &ChangeBatch,
    has_readers: bool,
    cx: &OperatorContext<'_>,
) -> Result<Vec<ChangeBatch>> {
    let retractions = batch.retractions();
    cx.tables.write(collection, batch.target.shard, |shard| {
        let replacing_rows = shard.put(cx.tick.time, &batch.rows, retractions.as_ref())?;
        if !has_readers {
            return Ok(Vec::new());
        }
        let old =
            ChangeBatch::new(shard.removed()?, batch.origins.take(replacing_rows.iter().map(|&row| row as usize)));
        Ok(replacement(old, batch.filter(|row| batch.diff(row) > 0)?).into())
    })
}

/// Runs an `UPDATE` or `DELETE` on one shard, and returns the changes if the collection `has_readers`.
///
/// A row on which it fails stays as it is.
fn mutate(
    collection: &Arc<Collection>,
    part: &ChangeBatch,
    mutation: &CompiledMutation<'_>,
    has_readers: bool,
    cx: &mut OperatorContext<'_>,
) -> Result<Vec<ChangeBatch>> {
    let Target { shard, time, .. } = part.target;
    let tick = cx.tick.time;
    let slices = match (cx.tables.shard(collection.id, shard), &part.target.action) {
        (None, _) => Vec::new(),
        (Some(shard), Action::MutateKeys(_)) => shard.read().look_up(tick, &Keys::encode_all_columns(&part.rows)?)?,
        (Some(shard), _) => shard.read().scan(tick)?,
    };
    let mut counts = MutationCounts::default();
    let mut changes = Vec::new();
    for slice in slices {
        let ids = slice.ids();
        let stored = ChangeBatch::new(slice.read(None)?, Origins::of_mutation(shard, time, &ids));
        let outcome = bisect_errors(ids.len(), |rows| {
            catch_panic(|| mutation.apply(&stored.rows.slice(rows.start, rows.len())))?
        });
        for (row, error) in &outcome.bad {
            cx.errors.add_row(&stored, *row, error);
        }
        counts.failed += outcome.bad.len() as u64;

        let mut matched = Vec::new();
        for (rows, mutated) in &outcome.good {
            matched.extend(mutated.is_match.set_indices().map(|row| (rows.start + row) as u32));
        }
        if matched.is_empty() {
            continue;
        }
        counts.changed += matched.len() as u64;
        let matched_ids: Vec<RowId> = matched.iter().map(|&row| ids[row as usize]).collect();
        let old = stored.keep(matched)?;
        let new = concat_batches(collection.schema(), outcome.good.iter().map(|(_, mutated)| &mutated.new_rows))?;
        let (old_rows, new) = cx.tables.write(collection, shard, |shard| {
            let new = shard.share_added_columns(new.clone())?;
            shard.replace(tick, matched_ids, &old.rows, new.clone())?;
            Ok((shard.share_added_columns(old.rows.clone())?, new))
        })?;
        if has_readers {
            let new_origins = old.origins.slice(0..new.num_rows());
            changes.extend(replacement(ChangeBatch::new(old_rows, old.origins), ChangeBatch::new(new, new_origins)));
        }
    }
    cx.tables.add_counts(tick, time, counts);
    Ok(changes)
}

/// `old` with -1 and `new` with +1, such that at equal origins the -1 comes first.
fn replacement(old: ChangeBatch, new: ChangeBatch) -> [ChangeBatch; 2] {
    [
        ChangeBatch::new(old.rows, old.origins.with_output(0)).retracted(),
        ChangeBatch::new(new.rows, new.origins.with_output(1)),
    ]
}

struct CompiledMutation<'a> {
    collection: &'a Collection,
    filter: Option<CompiledExpr>,
    /// The number of each column that is set, with its new value.
    assignments: Vec<(usize, CompiledExpr)>,
}

/// What a mutation does to some rows.
struct Mutated {
    is_match: BooleanBuffer,
    /// What the matching rows become. A `DELETE` has none.
    new_rows: RecordBatch,
}

impl<'a> CompiledMutation<'a> {
    fn new(collection: &'a Collection, mutation: &Mutation, compiler: Option<&dyn Compiler>) -> Result<Self> {
        let compile = |expr: &Expr| match compiler {
            Some(compiler) => compiler.compile(expr, collection.schema()),
            None => bail!(Internal, "this engine cannot run expressions"),
        };
        let assignments =
            mutation.assignments.iter().map(|(column, expr)| Ok((*column, compile(expr)?))).collect::<Result<_>>()?;
        Ok(Self { collection, filter: mutation.filter.as_ref().map(compile).transpose()?, assignments })
    }

    fn apply(&self, rows: &RecordBatch) -> Result<Mutated> {
        let is_match = match &self.filter {
            None => BooleanBuffer::new_set(rows.num_rows()),
            Some(filter) => match filter(rows)?.as_boolean_opt() {
                Some(results) => results.iter().map(|result| result == Some(true)).collect(),
                None => bail!(Invalid, "the filter is not a condition"),
            },
        };
        if self.assignments.is_empty() || is_match.count_set_bits() == 0 {
            return Ok(Mutated { is_match, new_rows: rows.slice(0, 0) });
        }
        let old = filter_record_batch(rows, &BooleanArray::new(is_match.clone(), None))?;
        let mut columns = old.columns().to_vec();
        for (column, value) in &self.assignments {
            columns[*column] =
                convert(&value(&old)?, &self.collection.columns[*column]).map_err(|failure| failure.error)?;
        }
        Ok(Mutated { is_match, new_rows: RecordBatch::try_new(self.collection.schema().clone(), columns)? })
    }
}
