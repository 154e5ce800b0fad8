//! `tail`: a collection's rows as of one tick, and then every change after that tick.

use std::sync::Arc;

use arrow_array::{ArrayRef, Int8Array, RecordBatch, TimestampMicrosecondArray};
use arrow_schema::SchemaRef;
use futures::{StreamExt, TryStreamExt, stream};
use ticklane_core::catalog::Kind;
use ticklane_core::schema::{Column, Type};
use ticklane_core::{Result, Timestamp};
use ticklane_sql::{Rows, Scan};

use super::Proxy;
use crate::coordinator::persist;

fn with_change(
    schema: &SchemaRef,
    tick: Timestamp,
    rows: &RecordBatch,
    diff: impl Fn(usize) -> i8,
) -> Result<RecordBatch> {
    let ticks = TimestampMicrosecondArray::from_value(tick.millis() as i64 * 1000, rows.num_rows());
    let change: [ArrayRef; 2] = [
        Arc::new(ticks.with_data_type(Type::TimestampTz.to_arrow())),
        Arc::new(Int8Array::from_iter_values((0..rows.num_rows()).map(diff))),
    ];
    // Columns that are added meanwhile are left out.
    let known = &rows.columns()[..schema.fields().len() - change.len()];
    Ok(RecordBatch::try_new(schema.clone(), [&change, known].concat())?)
}

impl Proxy {
    /// The rows have two more columns in front: `_tick`, and `_diff`, which is 1 or -1.
    pub async fn tail(&self, name: &str) -> Result<Rows> {
        let point = self.newest(true).await?;
        let collection = point.catalog.resolve(name)?.clone();
        collection.check_readable()?;
        // Following comes before the snapshot, so that no change falls between the two.
        let changes = persist(self.read_deadline(), || self.workers.follow(collection.clone(), point.tick)).await?;
        let (point, snapshot) = self.snapshot().await?;
        let (start, pieces) = match collection.kind {
            Kind::Stream => (Timestamp::MIN, Vec::new()),
            _ => (point.tick, snapshot.scan(Scan::all(collection.clone())).await?),
        };

        let extra = [Column::new("_tick", Type::TimestampTz, false), Column::new("_diff", Type::Int8, false)];
        let schema = Column::to_arrow(&[&extra[..], &collection.columns].concat());
        let (of_rows, of_changes) = (schema.clone(), schema.clone());
        let rows =
            stream::iter(pieces).flat_map(|piece| piece()).map(move |rows| with_change(&of_rows, start, &rows?, |_| 1));
        let changes = changes.map_ok(|changes| {
            let batches = changes
                .ticks
                .into_iter()
                .flat_map(|(tick, batches)| batches.into_iter().map(move |batch| (tick, batch)));
            stream::iter(batches).map(Result::<_>::Ok)
        });
        let changes = changes.try_flatten().try_filter(move |(tick, _)| std::future::ready(*tick > start));
        let changes = changes.map(move |change| {
            let (tick, batch) = change?;
            with_change(&of_changes, tick, &batch.to_arrow(), |row| batch.diff(row) as i8)
        });
        Ok(Rows { schema, batches: rows.chain(changes).boxed() })
    }
}
