//! The first operator that every part meets. It is called `dd` in metrics and dead letters.
//!
//! It sees DDL at the same tick on every worker. It frees what is dropped, and turns a change to a table into a write
//! to each of its shards, which so takes effect in order with the others. It checks each part against its collection
//! as of its tick, rejects late rows, and separates the rows of streams from the writes to tables.

use std::sync::Arc;

use arrow_array::{RecordBatch, StringArray};
use async_trait::async_trait;
use ticklane_core::batch::{ChangeBatch, Target};
use ticklane_core::catalog::{Collection, CollectionKind, Edit};
use ticklane_core::event_time::timestamps_as_micros;
use ticklane_core::expr::{Constant, Expr};
use ticklane_core::message::{Action, Mutation};
use ticklane_core::placement::WorkerPlacement;
use ticklane_core::{Result, bail, err};

use super::write_counts::{RowCount, WriteCounts};
use crate::node::Column;
use crate::operator::{Chunk, Inputs, Operator, OperatorContext};

/// The output for writes to tables.
pub(super) const TO_TABLES: usize = 0;
/// The output for the rows of streams.
pub(super) const TO_STREAMS: usize = 1;
/// The output for a copy of the rows that are rejected as late.
pub(super) const TO_LATE_ROWS: usize = 2;

/// Its input and its output are addressed to the workers that own their shards.
pub(super) struct DdlOperator {
    placement: WorkerPlacement,
    counts: Arc<WriteCounts>,
}

impl DdlOperator {
    pub fn new(placement: WorkerPlacement, counts: Arc<WriteCounts>) -> Self {
        Self { placement, counts }
    }

    fn apply_edit(&self, edit: &Edit, cx: &mut OperatorContext<'_>) -> Result<()> {
        let tick = cx.tick;
        match edit {
            Edit::Drop { id, .. } => {
                cx.tables.drop_collection(*id, tick.time);
                self.counts.remove(*id);
            }
            // A shard takes on new columns with any write.
            Edit::Alter(table) => self.write_to_own_shards(table, &Action::Put, cx),
            Edit::DropPartition { collection, name, .. } => {
                if let Some(table) = tick.catalog.by_id(*collection)
                    && let Some(column) = table.partition_column()
                {
                    self.write_to_own_shards(table, &delete_where(column, name)?, cx);
                }
            }
            _ => {}
        }
        Ok(())
    }

    /// Sends each of this worker's shards of a table a write with no rows.
    fn write_to_own_shards(&self, table: &Collection, action: &Action, cx: &mut OperatorContext<'_>) {
        if table.kind != CollectionKind::Table {
            return;
        }
        for shard in self.placement.own_shards(table) {
            let target = Target { collection: table.id, shard, action: action.clone(), time: cx.tick.time };
            let batch = ChangeBatch::from_arrow(RecordBatch::new_empty(table.schema().clone())).with_target(target);
            cx.send(TO_TABLES, Chunk::new(self.placement.worker.0, batch));
        }
    }
}

/// The `DELETE` of the rows that have `text` in a column.
fn delete_where(column: usize, text: &str) -> Result<Action> {
    let left = Box::new(Expr::Column(column));
    let right = Box::new(Expr::Constant(Constant::new(Arc::new(StringArray::from(vec![text])))?));
    let filter = Expr::Binary { left, operator: "=".to_owned(), right };
    Ok(Action::MutateAll(Arc::new(Mutation::delete(Some(filter)))))
}

/// Makes dead letters of the records that a source could not decode.
fn report_rejected(records: &ChangeBatch, collection: &Collection, cx: &mut OperatorContext<'_>) -> Result<()> {
    let source = format!("source {}", collection.name);
    let reasons = Column::<&str>::of(&records.rows, "reason")?;
    let inputs = Column::<&str>::of(&records.rows, "input")?;
    for (row, origin) in records.origins.iter().enumerate() {
        let reason = reasons.get(row).unwrap_or_default();
        cx.errors.add_rejected(origin, &source, reason, inputs.get(row).unwrap_or_default());
    }
    Ok(())
}

/// Makes dead letters of the rows whose event time is late or invalid. If there are any, it returns the others.
pub(super) fn check_event_time(
    batch: &ChangeBatch,
    stream: &Collection,
    cx: &mut OperatorContext<'_>,
) -> Result<Option<ChangeBatch>> {
    let Some(event_time) = &stream.event_time else { return Ok(None) };
    let watermark = cx.tick.watermarks.of(stream.id).before;
    let rejected = event_time.rejected_rows(&batch.rows, batch.target.time, watermark)?;
    if rejected.is_empty() {
        return Ok(None);
    }
    for (row, reason) in &rejected {
        cx.errors.add_row(batch, *row, &reason.clone().at(stream));
    }
    batch.filter(|row| rejected.binary_search_by_key(&row, |(row, _)| *row).is_err()).map(Some)
}

/// Returns how many they are.
fn send_late_rows(owner: usize, batch: &ChangeBatch, stream: &Collection, cx: &mut OperatorContext<'_>) -> Result<u64> {
    let Some(event_time) = &stream.event_time else { return Ok(0) };
    let watermark = cx.tick.watermarks.of(stream.id).before;
    let times = timestamps_as_micros(batch.rows.column(event_time.column))?;
    let late = batch.filter(|row| times.value(row) < watermark)?;
    let count = late.len() as u64;
    cx.send(TO_LATE_ROWS, Chunk::new(owner, late));
    Ok(count)
}

fn process_part(
    owner: usize,
    mut batch: ChangeBatch,
    counts: &WriteCounts,
    cx: &mut OperatorContext<'_>,
) -> Result<()> {
    let Some(collection) = cx.tick.catalog.by_id(batch.target.collection) else {
        bail!(Damaged, "a part is for collection {}, which does not exist", batch.target.collection.0);
    };
    if batch.target.action == Action::Reject {
        return report_rejected(&batch, collection, cx);
    }
    if batch.target.action == Action::Put {
        // From here on all rows of a collection share one schema, instead of one for each part.
        let rows = RecordBatch::try_new(collection.schema().clone(), batch.columns().to_vec());
        batch.rows = rows.map_err(|error| err!(Damaged, "a part does not fit {collection}: {error}"))?;
    }
    let mut count = RowCount { rows: batch.len() as u64, late: 0 };
    if let Some(accepted) = check_event_time(&batch, collection, cx)? {
        count.late = send_late_rows(owner, &batch, collection, cx)?;
        batch = accepted;
    }
    counts.add(collection, cx.tick.time, count);
    let output = if collection.kind == CollectionKind::Stream { TO_STREAMS } else { TO_TABLES };
    cx.send(output, Chunk::new(owner, batch));
    Ok(())
}

#[async_trait(?Send)]
impl Operator for DdlOperator {
    async fn process(&mut self, inputs: Inputs, cx: &mut OperatorContext<'_>) -> Result<()> {
        for edit in &cx.tick.edits {
            self.apply_edit(edit, cx)?;
        }
        for (owner, parts) in inputs.batches_by_instance()? {
            for part in parts {
                process_part(owner, part, &self.counts, cx)?;
            }
        }
        Ok(())
    }
}
