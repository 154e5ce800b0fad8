//! The stateless operators between the nodes of a graph: they convert ordered rows, and address them to instances.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use arrow_array::{ArrayRef, new_null_array};
use arrow_schema::{DataType, SchemaRef};
use ticklane_core::batch::{ChangeBatch, RowType};
use ticklane_core::catalog::{Collection, CollectionId};
use ticklane_core::key::{Keys, scatter};
use ticklane_core::placement::GenerationLayout;
use ticklane_core::schema::{Column, Type, bisect_errors, convert, find_column};
use ticklane_core::{Result, err};

use super::ddl::check_event_time;
use super::host::EngineHost;
use crate::operator::{self, Operator, OperatorContext, RowErrors};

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
pub(super) fn project(input: Arc<Collection>, row: &'static RowType, fields: Vec<Column>) -> Result<Box<dyn Operator>> {
    let is_change = row.is_change;
    let numbers = fields.iter().map(|field| find_column(&input.columns, &field.name)).collect::<Result<Vec<_>>>()?;
    let schema = Column::to_arrow(&fields);
    Ok(operator::from_fn(move |inputs, cx| {
        for batch in inputs.batches()? {
            let batch = with_columns_of(&input, numbers.iter().max().map_or(0, |last| last + 1), is_change, batch)?;
            let outcome = bisect_errors(batch.len(), |range| {
                let columns = fields.iter().zip(&numbers);
                let columns = columns.map(|(field, &number)| {
                    let values = &batch.columns()[number];
                    let counts = row.time_as_integer(&field.name, values);
                    convert_rows(counts.as_ref().unwrap_or(values), &range, field)
                });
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

/// The same for a row type that takes the columns as they are.
pub(super) fn all_columns(input: Arc<Collection>, is_change: bool) -> Box<dyn Operator> {
    operator::for_each_batch(move |batch, cx| {
        cx.emit(with_columns_of(&input, input.columns.len(), is_change, batch)?);
        Ok(())
    })
}

/// Gives a batch at least so many of its collection's columns, and drops its retractions unless they are wanted.
fn with_columns_of(input: &Collection, count: usize, is_change: bool, mut batch: ChangeBatch) -> Result<ChangeBatch> {
    if batch.columns().len() < count {
        // New code that reads an added column may replay ticks from before it.
        batch.rows = input.fill_added_columns(&batch.rows)?;
    }
    if !is_change && batch.has_retractions() { batch.filter(|row| batch.diff(row) > 0) } else { Ok(batch) }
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

/// Turns rows into columns of `schema`, and addresses them to the instances of a node.
pub(super) fn to_instances(partitioning: Partitioning, instances: usize, schema: SchemaRef) -> Box<dyn Operator> {
    operator::from_fn(move |inputs, cx| {
        for rows in inputs.rows() {
            for batch in rows.into_columns(&schema, &mut cx.errors)? {
                let batch = without_null_keys(batch, &schema, &mut cx.errors)?;
                route(&batch, &partitioning, instances, CollectionId::default(), cx)?;
            }
        }
        Ok(())
    })
}

/// Turns rows into the columns that a collection has at their tick, and addresses them to its shards.
pub(super) fn to_shards(installed: Arc<Collection>) -> Box<dyn Operator> {
    let key = installed.key.clone();
    let partitioning = if key.is_empty() { Partitioning::Forward } else { Partitioning::ByKey(key) };
    operator::from_fn(move |inputs, cx| {
        let output = cx.tick.catalog.by_id(installed.id).unwrap_or(&installed);
        for rows in inputs.rows() {
            for batch in rows.into_columns(output.schema(), &mut cx.errors)? {
                let batch = without_null_keys(by_name(batch, output)?, output.schema(), &mut cx.errors)?;
                let batch = check_event_time(&batch, output, cx)?.unwrap_or(batch);
                route(&batch, &partitioning, output.shards.into(), output.id, cx)?;
            }
        }
        Ok(())
    })
}

/// Puts columns in a collection's order. An upgrade can have changed that of a row type, or added a column that it lacks.
fn by_name(batch: ChangeBatch, output: &Collection) -> Result<ChangeBatch> {
    let names = batch.rows.schema_ref().fields().iter().map(|field| field.name());
    if names.eq(output.columns.iter().map(|column| &column.name)) {
        return Ok(batch);
    }
    let values = |column: &Column| {
        let nulls = || new_null_array(&column.data_type.to_arrow(), batch.len());
        batch.rows.column_by_name(&column.name).cloned().unwrap_or_else(nulls)
    };
    let nullable: Vec<_> = output.columns.iter().map(|it| Column::new(&it.name, it.data_type.clone(), true)).collect();
    let columns = output.columns.iter().map(values).collect();
    batch.with_columns(&Column::to_arrow(&nullable), columns)
}

fn route(
    batch: &ChangeBatch,
    partitioning: &Partitioning,
    instances: usize,
    collection: CollectionId,
    cx: &mut OperatorContext<'_>,
) -> Result<()> {
    for (instance, rows) in partitioning.split(batch, instances)?.into_iter().enumerate() {
        if rows.is_empty() {
            continue;
        }
        let mut share = batch.select(rows)?;
        share.origins.set_instance(instance);
        share.target.collection = collection;
        share.target.shard = instance;
        cx.emit_to(instance, share);
    }
    Ok(())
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

/// Addresses a connector sink's rows to one worker in the process that has their lane.
///
/// A lane ignores the rows of other lanes. So rows whose partitions the host cannot tell go to all processes with a lane.
pub(super) fn to_lanes(sink: &Collection, layout: GenerationLayout, host: &dyn EngineHost) -> Box<dyn Operator> {
    let owners: Vec<_> = (0..sink.shards.into()).map(|lane| layout.by_shard(sink).worker_of(lane)).collect();
    let by_process: BTreeMap<_, _> = owners.iter().map(|&owner| (layout.process_of_worker(owner), owner.0)).collect();
    let by_lane: Vec<_> = owners.iter().map(|&owner| by_process[&layout.process_of_worker(owner)]).collect();
    let receivers: Vec<_> = by_process.into_values().collect();
    if receivers.len() == 1 {
        return operator::copy_to(receivers);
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
