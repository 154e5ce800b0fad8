//! The stateless operators between the nodes of a graph: they convert ordered rows, and address them to instances.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use arrow_array::ArrayRef;
use arrow_schema::{DataType, SchemaRef};
use ticklane_core::batch::ChangeBatch;
use ticklane_core::catalog::{Collection, CollectionId};
use ticklane_core::key::{Keys, scatter};
use ticklane_core::placement::GenerationLayout;
use ticklane_core::schema::{Column, Type, bisect_errors, convert, find_column};
use ticklane_core::{Result, err};

use super::host::EngineHost;
use crate::operator::{self, Operator, RowErrors};

/// Passes on the rows of all inputs, each marked with the number of its input.
pub(super) fn merge() -> Box<dyn Operator> {
    operator::from_fn(|inputs, cx| {
        for (input, chunks) in (0..).zip(inputs.0) {
            for mut chunk in chunks {
                *chunk.rows.origins_mut() = chunk.rows.origins().with_edge(input);
                cx.emit(chunk.rows);
            }
        }
        Ok(())
    })
}

/// Converts a collection's rows to the `fields` of a row type. A row that does not fit becomes a dead letter.
///
/// Unless that type `is_change`, retractions are left out. Only `dead_letters` can be read so and have any.
pub(super) fn project(input: Arc<Collection>, fields: Vec<Column>, is_change: bool) -> Result<Box<dyn Operator>> {
    let numbers = fields.iter().map(|field| find_column(&input.columns, &field.name)).collect::<Result<Vec<_>>>()?;
    let schema = Column::to_arrow(&fields);
    Ok(operator::from_fn(move |inputs, cx| {
        for mut batch in inputs.batches()? {
            if numbers.iter().any(|&number| number >= batch.columns().len()) {
                // New code that reads an added column may replay ticks from before it.
                batch.rows = input.fill_added_columns(&batch.rows)?;
            }
            if !is_change && batch.has_retractions() {
                batch = batch.filter(|row| batch.diff(row) > 0)?;
            }
            let outcome = bisect_errors(batch.len(), |range| {
                let columns = fields.iter().zip(&numbers);
                let columns = columns.map(|(field, &number)| convert_rows(&batch.columns()[number], &range, field));
                batch.slice(range.clone()).with_columns(&schema, columns.collect::<Result<_>>()?)
            });
            for (row, error) in &outcome.bad {
                cx.errors.add_row(&batch, *row, error);
            }
            for (_, converted) in outcome.good {
                cx.emit(converted);
            }
        }
        Ok(())
    }))
}

fn convert_rows(column: &ArrayRef, rows: &Range<usize>, field: &Column) -> Result<ArrayRef> {
    let mut values = column.slice(rows.start, rows.len());
    if values.data_type().is_temporal() && field.data_type == Type::Int64 {
        values = arrow_cast::cast(&values, &DataType::Int64)?;
    }
    convert(&values, field).map_err(|failure| failure.error)
}

/// How [`route`] picks each row's instance.
pub(super) enum Partitioning {
    /// By the number of the shard or instance that the row comes from.
    Forward,
    /// By the hash of the columns with these numbers.
    ByKey(Vec<usize>),
    Broadcast,
}

impl Partitioning {
    /// For each instance, the numbers of the rows that go there.
    fn split(&self, batch: &ChangeBatch, instances: usize) -> Result<Vec<Vec<u32>>> {
        Ok(match self {
            Self::Forward => {
                scatter(batch.origins.iter().map(|origin| origin.instance() as usize % instances), instances)
            }
            Self::ByKey(columns) => Keys::encode(&batch.rows, columns)?.scatter(instances),
            Self::Broadcast => vec![(0..batch.len() as u32).collect(); instances],
        })
    }
}

/// Turns rows into columns of `schema`, and addresses them to `instances` instances or shards of `collection`.
pub(super) fn route(
    partitioning: Partitioning,
    instances: usize,
    schema: SchemaRef,
    collection: CollectionId,
) -> Box<dyn Operator> {
    operator::from_fn(move |inputs, cx| {
        for rows in inputs.rows() {
            for batch in rows.into_columns(&schema, &mut cx.errors)? {
                let batch = without_null_keys(batch, &schema, &mut cx.errors)?;
                for (instance, rows) in partitioning.split(&batch, instances)?.into_iter().enumerate() {
                    if rows.is_empty() {
                        continue;
                    }
                    let mut share = batch.select(rows)?;
                    share.origins.set_instance(instance);
                    share.target.collection = collection;
                    share.target.shard = instance;
                    cx.emit_to(instance, share);
                }
            }
        }
        Ok(())
    })
}

/// Gives columns a schema that differs only in forbidding NULL in a key. A row that has one becomes a dead letter.
fn without_null_keys(mut batch: ChangeBatch, schema: &SchemaRef, errors: &mut RowErrors) -> Result<ChangeBatch> {
    for (number, field) in schema.fields().iter().enumerate().filter(|(_, field)| !field.is_nullable()) {
        let Some(nulls) = batch.columns()[number].nulls().filter(|nulls| nulls.null_count() > 0) else { continue };
        let error = err!(Invalid, "column {} is part of the key, but the value is NULL", field.name());
        for row in (0..batch.len()).filter(|&row| nulls.is_null(row)) {
            errors.add_row(&batch, row, &error);
        }
        batch = batch.filter(|row| nulls.is_valid(row))?;
    }
    batch.with_schema(schema)
}

/// Addresses a Kafka sink's rows to one worker in the process that has their lane.
///
/// A lane ignores the rows of other lanes. So rows whose partitions the host cannot tell go to all processes with a lane.
pub(super) fn to_lanes(sink: &Collection, layout: GenerationLayout, host: &dyn EngineHost) -> Box<dyn Operator> {
    let owners: Vec<_> = (0..sink.shards.into()).map(|lane| layout.by_shard(sink).worker_of(lane)).collect();
    let by_process: BTreeMap<_, _> = owners.iter().map(|&owner| (layout.process_of_worker(owner), owner.0)).collect();
    let by_lane: Vec<_> = owners.iter().map(|&owner| by_process[&layout.process_of_worker(owner)]).collect();
    let receivers: Vec<_> = by_process.into_values().collect();
    if receivers.len() == 1 {
        return copy_to(receivers);
    }
    let (sink, mut partitioner) = (sink.id, host.kafka_sink_partitioner(sink));
    operator::for_each_batch(move |batch, cx| {
        let connector = cx.tick.catalog.by_id(sink).and_then(|sink| sink.connector.as_ref());
        let Some(partitions) = connector.and_then(|connector| partitioner(&batch.rows, connector.partitions())) else {
            receivers.iter().for_each(|&worker| cx.emit_to(worker, batch.clone()));
            return Ok(());
        };
        let workers = partitions.into_iter().map(|partition| by_lane[partition as usize % by_lane.len()]);
        for (worker, rows) in scatter(workers, layout.workers()).into_iter().enumerate() {
            if !rows.is_empty() {
                cx.emit_to(worker, batch.select(rows)?);
            }
        }
        Ok(())
    })
}

/// Addresses a copy of everything to each of these instances.
pub(super) fn copy_to(instances: Vec<usize>) -> Box<dyn Operator> {
    operator::from_fn(move |inputs, cx| {
        for rows in inputs.rows() {
            for (&instance, copy) in instances.iter().zip(std::iter::repeat_n(rows, instances.len())) {
                cx.emit_to(instance, copy);
            }
        }
        Ok(())
    })
}
