//! The `insert` operator: applies writes to shards in timestamp order, and emits the changes.
//!
//! The shards live in the process's tables, where queries can reach them. Changes are built only for a collection that
//! something reads them from.

use std::sync::Arc;

use arrow_array::RecordBatch;
use async_trait::async_trait;
use ticklane_core::batch::{ChangeBatch, Target};
use ticklane_core::catalog::{Collection, Edit};
use ticklane_core::expr::Compiler;
use ticklane_core::message::Action;
use ticklane_core::{Result, Timestamp, bail};
use ticklane_storage::table::{Displaced, Shard};

use super::mutate::{mutate, replacement};
use crate::operator::{Inputs, Operator, OperatorContext};

pub(super) struct Insert {
    compiler: Option<Arc<dyn Compiler>>,
    sorts_input: bool,
    /// A graph's output with columns that a tick to come may add, and this worker's shards of it.
    widening: Option<(Arc<Collection>, Vec<usize>)>,
}

impl Insert {
    /// An operator whose batches are already in order, or else are parts of writes, in order within each write.
    pub fn new(compiler: Option<Arc<dyn Compiler>>) -> Self {
        Self { compiler, sorts_input: false, widening: None }
    }

    /// The same for input that comes from many workers, and so has to be put in order.
    pub fn sorting_input(self) -> Self {
        Self { sorts_input: true, ..self }
    }

    /// The same, which runs in every tick until these shards of an output have all the columns that are `installed`.
    pub fn widening(self, installed: Arc<Collection>, shards: Vec<usize>) -> Self {
        Self { widening: Some((installed, shards)), ..self }
    }

    /// A shard takes on new columns with any write.
    fn widen(&mut self, cx: &mut OperatorContext<'_>) -> Result<()> {
        let Some((installed, shards)) = &self.widening else { return Ok(()) };
        let Some(output) = cx.tick.catalog.by_id(installed.id) else { return Ok(()) };
        if cx.tick.edits.iter().any(|edit| matches!(edit, Edit::Alter(altered) if altered.id == output.id)) {
            let no_rows = RecordBatch::new_empty(output.schema().clone());
            for &shard in shards {
                cx.tables.write(output, shard, |shard| shard.put(cx.tick.time, &no_rows, None))?;
            }
        }
        if output.columns.len() >= installed.columns.len() {
            self.widening = None;
        }
        Ok(())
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
                mutate(collection, batch, mutation, self.compiler.as_deref(), has_readers, cx)?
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
        self.widen(cx)?;
        for mut batches in inputs.batches_by_instance()?.into_values() {
            if self.sorts_input {
                batches = ChangeBatch::in_order(batches)?;
            } else {
                // Proxies with different numbers of channels reach one shard through different processes.
                batches.sort_by_key(|batch| batch.target.time);
            }
            for batch in &batches {
                self.apply(batch, cx)?;
            }
        }
        Ok(())
    }

    fn next_wakeup(&self) -> Option<Timestamp> {
        self.widening.as_ref().map(|_| Timestamp::MIN)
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
    let put = |shard: &Shard| shard.put(cx.tick.time, &batch.rows, retractions.as_ref());
    let Displaced { by, rows: removed } = cx.tables.write(collection, batch.target.shard, put)?;
    if !has_readers {
        return Ok(Vec::new());
    }
    let origins = batch.origins.take(by.iter().map(|&row| row as usize));
    // A view retracts exactly the row that it has, so no file need be read for that.
    let are_retracted = || collection.view().is_some() && by.iter().all(|&row| batch.diff(row as usize) < 0);
    let old = if !removed.is_in_memory() && are_retracted() {
        batch.select(by)?.rows
    } else {
        removed.read_all(collection)?
    };
    Ok(replacement(ChangeBatch::new(old, origins), batch.filter(|row| batch.diff(row) > 0)?).into())
}
