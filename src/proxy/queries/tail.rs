//! `tail`: a collection's rows as of one tick, and then every change after that tick.

use std::sync::Arc;

use arrow_array::{ArrayRef, Int8Array, RecordBatch, TimestampMicrosecondArray};
use arrow_schema::SchemaRef;
use futures::{StreamExt, TryStreamExt, stream};
use ticklane_connectors::retry::Retry;
use ticklane_core::batch::ChangeBatch;
use ticklane_core::catalog::CollectionKind;
use ticklane_core::schema::{Column, Type};
use ticklane_core::{Result, Timestamp};
use ticklane_sql::{Rows, Scan};

use super::{Pinning, Queries};
use crate::worker::TickChanges;

impl Queries {
    /// The rows have two more columns in front: `_tick`, and `_diff`, which is 1 or -1.
    pub async fn tail(&self, name: &str) -> Result<Rows> {
        let newest = self.metadata.newest_linearizable().await?;
        let collection = newest.catalog.resolve(name)?.clone();
        collection.check_readable()?;
        // The subscription comes before the snapshot, so that no change falls between the two.
        let subscribe = || self.workers.subscribe(collection.clone(), newest.tick);
        let changes = Retry::RPC.call(self.metadata.read_deadline(), subscribe).await?;
        let (newest, snapshot) = self.snapshot(Pinning::Everywhere).await?;
        let (start, partitions) = match collection.kind {
            // The workers have whole rows only for the ticks that commit after the subscription.
            CollectionKind::Stream if collection.in_place().is_some() => (newest.tick, Vec::new()),
            CollectionKind::Stream => (Timestamp::MIN, Vec::new()),
            _ => (newest.tick, snapshot.scan(Scan::all(collection.clone())).await?),
        };

        let prefix = [Column::new("_tick", Type::TimestampTz, false), Column::new("_diff", Type::Int8, false)];
        let schema = Column::to_arrow(&[&prefix[..], &collection.columns].concat());
        let rows = stream::iter(partitions).flat_map(|open| open()).map({
            let schema = schema.clone();
            move |rows| with_tick_and_diff(&schema, start, &rows?, |_| 1)
        });
        let changes = changes.map_ok(move |changes| stream::iter(batches_after(start, changes)).map(Result::<_>::Ok));
        let changes = changes.try_flatten().map({
            let schema = schema.clone();
            move |change| {
                let (tick, batch) = change?;
                with_tick_and_diff(&schema, tick, &batch.to_arrow(), |row| batch.diff(row) as i8)
            }
        });
        Ok(Rows { schema, batches: rows.chain(changes).boxed() })
    }
}

fn batches_after(start: Timestamp, changes: TickChanges) -> Vec<(Timestamp, ChangeBatch)> {
    let mut later = Vec::new();
    for (tick, batches) in changes.ticks {
        if tick > start {
            later.extend(batches.into_iter().map(|batch| (tick, batch)));
        }
    }
    later
}

fn with_tick_and_diff(
    schema: &SchemaRef,
    tick: Timestamp,
    rows: &RecordBatch,
    diff: impl Fn(usize) -> i8,
) -> Result<RecordBatch> {
    let ticks = TimestampMicrosecondArray::from_value(tick.millis() as i64 * 1000, rows.num_rows());
    let prefix: [ArrayRef; 2] = [
        Arc::new(ticks.with_data_type(Type::TimestampTz.to_arrow())),
        Arc::new(Int8Array::from_iter_values((0..rows.num_rows()).map(diff))),
    ];
    // Columns that were added after the tail began are left out.
    let columns = &rows.columns()[..schema.fields().len() - prefix.len()];
    Ok(RecordBatch::try_new(schema.clone(), [&prefix, columns].concat())?)
}
