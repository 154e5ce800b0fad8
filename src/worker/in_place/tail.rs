//! Gives `tail` the whole rows of a stream that is read in place. The dataflow still gets only the projection, so that
//! nothing it does depends on whether anybody watches.

use std::sync::Arc;

use arrow_array::RecordBatch;
use arrow_select::concat::concat_batches;
use arrow_select::interleave::interleave_record_batch;
use ticklane_connectors::compute;
use ticklane_connectors::topic::Defaults;
use ticklane_core::batch::ChangeBatch;
use ticklane_core::catalog::Collection;
use ticklane_core::message::{InPlaceRead, Pack};
use ticklane_core::projection::Projection;
use ticklane_core::{Result, Timestamp};

use super::handover::OwnRows;
use super::replay::open_deserializer;
use crate::worker::generation::GenerationState;

pub(super) async fn publish_whole_rows(
    generation: &GenerationState,
    pack: &Pack,
    stream: &Arc<Collection>,
    time: Timestamp,
    read: &InPlaceRead,
    own: &OwnRows,
) -> Result<()> {
    if own.row_records.is_empty() || stream.in_place().is_some_and(|it| it.projection == Projection::Whole) {
        return Ok(());
    }
    let rows = match whole_rows(generation, stream, time, read, own).await {
        Ok(rows) => rows,
        Err(error) => {
            // Ticks do not wait for a registry on behalf of a reader.
            generation.tables.cut_off_subscribers(stream.id, &error.at("cannot decode whole rows"));
            return Ok(());
        }
    };
    for part in read.parts(stream, time, |range| own.has(range), &[rows])? {
        let mut batch = ChangeBatch::from_part(&part);
        if let Some(event_time) = &stream.event_time {
            let rejected = event_time.rejected_rows(&batch.rows, time, pack.watermarks.of(stream.id).before)?;
            batch = batch.filter(|row| rejected.binary_search_by_key(&row, |(row, _)| *row).is_err())?;
        }
        generation.tables.publish_whole(pack.time, &batch);
    }
    Ok(())
}

/// A record with a bad value that nothing reads gives its projected row.
async fn whole_rows(
    generation: &GenerationState,
    stream: &Arc<Collection>,
    time: Timestamp,
    read: &InPlaceRead,
    own: &OwnRows,
) -> Result<RecordBatch> {
    let (mut deserializer, _) = open_deserializer(stream, &Projection::Whole, &generation.settings)?;
    let sql = generation.sql.clone();
    let defaults =
        Defaults::new(read.defaults.clone(), move |column, rows| sql.default_values(column, rows, time.millis()));
    let (records, schemas) = (own.records.clone(), read.schemas.clone());
    let whole = compute(async move { deserializer.deserialize(&records, &defaults, Some(&schemas)).await }).await?;

    let choose = |(row, record)| whole.records.binary_search(record).map_or((1, row), |whole_row| (0, whole_row));
    let order: Vec<_> = own.row_records.iter().enumerate().map(choose).collect();
    let projected = concat_batches(own.rows[0].schema_ref(), &own.rows)?;
    Ok(interleave_record_batch(&[&whole.concat_rows()?, &projected], &order)?)
}
