//! The `dd` node: the first that every part meets, with one instance for each channel.
//!
//! It sees DDL at the same tick on every worker. It frees what is dropped, and turns a change to a table into a
//! write to each of its shards, which so takes effect in order with the others. It checks each part against its
//! collection as of its tick, turns late rows away, and parts the rows of streams from the writes to tables.

use std::sync::Arc;

use arrow_array::{RecordBatch, StringArray};
use ticklane_core::batch::{Batch, Target};
use ticklane_core::catalog::{Collection, Edit, Kind};
use ticklane_core::expr::{Constant, Expr};
use ticklane_core::message::{Action, Mutation};
use ticklane_core::{Result, bail, err};
use ticklane_storage::table::Store;

use crate::node::{self, Node, Step};

pub(super) const TO_TABLES: usize = 0;
pub(super) const TO_STREAMS: usize = 1;

pub(super) struct Dd {
    pub store: Arc<Store>,
    pub channels: u16,
}

impl Dd {
    /// Gives each shard of this channel a write with no rows. A shard takes on new columns with any write.
    fn touch(&self, table: &Collection, action: &Action, step: &mut Step<'_>) {
        let (channel, time) = (step.instance(), step.time());
        let shards = (0..table.shards.into()).filter(|&shard| table.lane(shard, self.channels) == channel);
        for shard in shards.filter(|_| table.kind == Kind::Table) {
            let target = Target { collection: table.id, shard, action: action.clone(), time };
            step.emit(TO_TABLES, Batch { target, ..Batch::from_arrow(RecordBatch::new_empty(table.schema().clone())) });
        }
    }
}

/// The `DELETE` of the rows that have `text` in a column.
fn delete_where(column: usize, text: &str) -> Result<Action> {
    let (left, right) = (Expr::Column(column), Expr::Constant(Constant::new(Arc::new(StringArray::from(vec![text])))?));
    let filter = Expr::Binary { left: Box::new(left), operator: "=".to_owned(), right: Box::new(right) };
    Ok(Action::MutateAll(Arc::new(Mutation { filter: Some(filter), assignments: Vec::new() })))
}

impl Node for Dd {
    type State = ();

    fn operate(&self, (): &mut (), step: &mut Step<'_>) -> node::Result<()> {
        let moment = step.moment;
        for edit in &moment.edits {
            match edit {
                Edit::Drop { id, .. } => self.store.drop_collection(*id, step.time()),
                Edit::Alter(table) => self.touch(table, &Action::Put, step),
                Edit::DropPartition { collection, name, .. } => {
                    if let Some(table) = moment.catalog.by_id(*collection)
                        && let Some(column) = table.partition_column()
                    {
                        self.touch(table, &delete_where(column, name)?, step);
                    }
                }
                _ => {}
            }
        }
        for batch in step.input(0) {
            let Some(collection) = step.moment.catalog.by_id(batch.target.collection) else {
                bail!(Damaged, "a part is for collection {}, which does not exist", batch.target.collection.0);
            };
            if batch.target.action == Action::Reject {
                step.faults.add_rejects(batch, &format!("source {}", collection.name))?;
                continue;
            }
            let mut rows = batch.rows.clone();
            if batch.target.action == Action::Put {
                // From here on all rows of a collection share one schema, instead of one for each part.
                let shared = RecordBatch::try_new(collection.schema().clone(), rows.into_parts().1);
                rows = shared.map_err(|error| err!(Damaged, "a part does not fit {collection}: {error}"))?;
            }
            let mut batch = Batch { rows, ..batch.clone() };
            if let Some(declared) = &collection.event_time {
                let watermark = step.moment.watermarks.of(collection.id).before;
                let misfits = declared.misfits(&batch.rows, batch.target.time, watermark)?;
                misfits.iter().for_each(|(row, why)| step.faults.add_row(&batch, *row, &why.clone().at(collection)));
                if !misfits.is_empty() {
                    batch = batch.filter(|row| misfits.binary_search_by_key(&row, |misfit| misfit.0).is_err())?;
                }
            }
            step.emit(if collection.kind == Kind::Stream { TO_STREAMS } else { TO_TABLES }, batch);
        }
        Ok(())
    }
}
