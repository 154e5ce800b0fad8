//! The `dd` node: the first that every part meets, with one instance for each channel.
//!
//! It sees DDL at the same tick on every worker. It frees what is dropped, checks each part against
//! its collection as of that tick, turns late rows away, and parts the rows of streams from the writes to tables.

use std::sync::Arc;

use arrow_array::RecordBatch;

use crate::catalog::{Edit, Kind};
use crate::message::Action;
use crate::node::{self, Batch, Node, Step};
use crate::store::Store;
use crate::{bail, err};

pub(super) const TO_TABLES: usize = 0;
pub(super) const TO_STREAMS: usize = 1;

pub(super) struct Dd {
    pub store: Arc<Store>,
}

impl Node for Dd {
    type State = ();

    fn operate(&self, (): &mut (), step: &mut Step<'_>) -> node::Result<()> {
        for edit in &step.moment.edits {
            if let Edit::Drop { id, .. } = edit {
                self.store.drop_collection(*id, step.time());
            }
        }
        for batch in step.input(0) {
            let Some(collection) = step.moment.catalog.by_id(batch.target.collection) else {
                bail!(Damaged, "a part is for collection {}, which does not exist", batch.target.collection.0);
            };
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
