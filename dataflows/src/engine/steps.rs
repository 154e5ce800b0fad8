//! The stateless stages: closures over rows, and the conversions and routing between nodes.

use std::sync::Arc;

use arrow_array::RecordBatch;
use arrow_schema::{DataType, SchemaRef};
use ticklane_core::batch::origin::Origins;
use ticklane_core::batch::row::to_json;
use ticklane_core::batch::{Batch, Row};
use ticklane_core::catalog::{Collection, CollectionId};
use ticklane_core::key::{Key, Keys, range_of, scatter};
use ticklane_core::message::pack;
use ticklane_core::placement::Site;
use ticklane_core::schema::{Column, Type, convert, salvage};
use ticklane_core::{Error, Result};

use super::parcel::{Chunk, Erased, Rows};
use super::{Faults, Host, Logic, Moment, Outputs, catch};
use crate::graph::Delivery;

/// A stage that handles each chunk alone, given the number of its input.
struct PerChunk<F>(F);

impl<F: FnMut(usize, Rows, &mut Vec<Chunk>, &mut Faults) -> Result<()>> Logic for PerChunk<F> {
    fn operate(&mut self, _: &Moment, inputs: Vec<Vec<Chunk>>, out: &mut Outputs) -> Result<()> {
        for (input, chunks) in inputs.into_iter().enumerate() {
            chunks.into_iter().try_for_each(|chunk| self.0(input, chunk.rows, &mut out.edges[0], &mut out.faults))?;
        }
        out.edges[0].retain(|chunk| chunk.rows.len() > 0);
        Ok(())
    }
}

fn per_chunk(handle: impl FnMut(usize, Rows, &mut Vec<Chunk>, &mut Faults) -> Result<()> + 'static) -> Box<dyn Logic> {
    Box::new(PerChunk(handle))
}

/// `map`, `filter` and `flat_map`. `apply` leaves the row in its place for as long as it can fail.
pub(crate) fn transform<T: Row, U: Row>(
    multiplies: bool,
    apply: impl Fn(&mut Option<T>, &mut Vec<U>) + Send + Sync + 'static,
) -> impl Fn(&Site) -> Box<dyn Logic> + Send + Sync {
    let apply = Arc::new(apply);
    move |_| {
        let apply = apply.clone();
        per_chunk(move |_, rows, chunks, faults| {
            let (origins, rows) = rows.into_values::<T>(faults)?;
            let mut out = Vec::with_capacity(rows.len());
            let mut out_origins = Origins::with_capacity(origins.path_len() + usize::from(multiplies), rows.len());
            for (origin, mut row) in origins.iter().zip(rows.into_iter().map(Some)) {
                let start = out.len();
                if let Err(error) = catch(|| apply(&mut row, &mut out)) {
                    out.truncate(start);
                    faults.add(origin, &error, row.as_ref().map_or_else(|| "null".to_owned(), to_json));
                }
                for output in 0..(out.len() - start) as u32 {
                    out_origins.push(origin.instance(), origin, &[output][..usize::from(multiplies)]);
                }
            }
            chunks.push(Chunk { to: 0, rows: Rows::values(out_origins, out) });
            Ok(())
        })
    }
}

/// Computes each row's key and its hash, and addresses the row to the worker with that key's group.
pub(crate) fn key_by<T: Row, K: Row>(
    key_of: impl Fn(&T) -> K + Send + Sync + 'static,
) -> impl Fn(&Site) -> Box<dyn Logic> + Send + Sync
where
    (u64, K): Row,
{
    let key_of = Arc::new(key_of);
    move |site| {
        let (key_of, site, mut encoded) = (key_of.clone(), *site, Vec::new());
        per_chunk(move |_, rows, chunks, faults| {
            let (origins, rows) = rows.into_values::<T>(faults)?;
            let share = rows.len() / site.workers * 9 / 8;
            let empty = |_| {
                (
                    Origins::with_capacity(origins.path_len(), share),
                    Vec::with_capacity(share),
                    Vec::with_capacity(share),
                )
            };
            let mut shares: Vec<_> = (0..site.workers).map(empty).collect();
            for (origin, row) in origins.iter().zip(rows) {
                encoded.clear();
                match catch(|| key_of(&row)).and_then(|key| pack(key.plain().0, &mut encoded).map(|()| key)) {
                    Err(error) => faults.add(origin, &error, to_json(&row)),
                    Ok(key) => {
                        let hash = Key::String(&encoded).hash();
                        let (origins, rows, keys) = &mut shares[range_of(hash, site.key_groups) % site.workers];
                        origins.push(0, origin, &[]);
                        rows.push(row);
                        keys.push((hash, key));
                    }
                }
            }
            for (to, (origins, rows, keys)) in shares.into_iter().enumerate() {
                chunks.push(Chunk {
                    to,
                    rows: Rows::Values { origins, rows: Erased::new(rows), keys: Some(Erased::new(keys)) },
                });
            }
            Ok(())
        })
    }
}

/// Joins edges.
pub(super) fn merge() -> Box<dyn Logic> {
    per_chunk(|input, mut rows, chunks, _| {
        *rows.origins_mut() = rows.origins_mut().by_edge(input as u32);
        chunks.push(Chunk { to: 0, rows });
        Ok(())
    })
}

/// Narrows a collection's rows to a row type's `fields`, which are its columns with these `numbers`.
///
/// Unless that type `is_change`, retractions are left out. Only `dead_letters` can be read so and have any.
pub(super) fn narrow(
    input: Arc<Collection>,
    fields: Vec<Column>,
    numbers: Vec<usize>,
    is_change: bool,
) -> Box<dyn Logic> {
    let schema = Column::to_arrow(&fields);
    per_chunk(move |_, rows, chunks, faults| {
        for mut batch in rows.into_batches(&schema, faults)? {
            if numbers.iter().any(|&number| number >= batch.rows.num_columns()) {
                // New code that reads an added column may replay ticks from before it.
                batch.rows = input.widen(&batch.rows)?;
            }
            if !is_change && batch.retracted.is_some() {
                batch = batch.filter(|row| batch.diff(row) > 0)?.retracting(None);
            }
            let outcome = salvage(batch.len(), |range| {
                let column = |(field, &number): (&Column, &usize)| {
                    let mut values = batch.rows.column(number).slice(range.start, range.len());
                    if values.data_type().is_temporal() && field.kind == Type::Int64 {
                        values = arrow_cast::cast(&values, &DataType::Int64)?;
                    }
                    convert(&values, field).map_err(|misfit| misfit.error)
                };
                Ok(RecordBatch::try_new(
                    schema.clone(),
                    fields.iter().zip(&numbers).map(column).collect::<Result<_, Error>>()?,
                )?)
            });
            outcome.bad.iter().for_each(|(row, error)| faults.add_row(&batch, *row, error));
            chunks.extend(
                outcome.good.into_iter().map(|(range, rows)| Chunk::batch(0, Batch { rows, ..batch.slice(range) })),
            );
        }
        Ok(())
    })
}

/// How a [`route`] picks each row's instance.
pub(super) enum Way {
    Sharded,
    ByKey(Vec<usize>),
    Broadcast,
}

/// Turns rows into columns of `schema`, and addresses them to `instances` instances or shards of `collection`.
pub(super) fn route(way: Way, instances: usize, schema: SchemaRef, collection: CollectionId) -> Box<dyn Logic> {
    per_chunk(move |_, rows, chunks, faults| {
        for mut batch in rows.into_batches(&schema, faults)? {
            batch = with_schema(batch, &schema, faults)?;
            let shares = match &way {
                Way::Broadcast => vec![(0..batch.len() as u32).collect(); instances],
                Way::ByKey(columns) => Keys::of(&batch.rows, columns)?.scatter(instances),
                Way::Sharded => {
                    scatter(batch.origins.iter().map(|origin| origin.instance() as usize % instances), instances)
                }
            };
            for (instance, rows) in shares.into_iter().enumerate().filter(|(_, rows)| !rows.is_empty()) {
                let mut share = batch.take(rows)?;
                share.origins.set_instance(instance as u32);
                (share.target.collection, share.target.shard) = (collection, instance);
                chunks.push(Chunk::batch(instance, share));
            }
        }
        Ok(())
    })
}

/// Gives columns a schema that differs only in forbidding NULL in a key. A row that has one is a fault.
fn with_schema(mut batch: Batch, schema: &SchemaRef, faults: &mut Faults) -> Result<Batch> {
    for (number, field) in schema.fields().iter().enumerate().filter(|(_, field)| !field.is_nullable()) {
        if let Some(nulls) = batch.rows.column(number).nulls().filter(|nulls| nulls.null_count() > 0) {
            let error =
                ticklane_core::err!(Invalid, "column {} is part of the key, but the value is NULL", field.name());
            (0..batch.len()).filter(|&row| nulls.is_null(row)).for_each(|row| faults.add_row(&batch, row, &error));
            batch = batch.filter(|row| nulls.is_valid(row))?;
        }
    }
    Ok(Batch { rows: RecordBatch::try_new(schema.clone(), batch.rows.columns().to_vec())?, ..batch })
}

/// Addresses a copy of everything to each of these instances.
pub(super) fn copy_to(instances: Vec<usize>) -> Box<dyn Logic> {
    per_chunk(move |_, rows, chunks, _| {
        let copies = std::iter::repeat_n(rows, instances.len());
        chunks.extend(instances.iter().zip(copies).map(|(&to, rows)| Chunk { to, rows }));
        Ok(())
    })
}

/// Hands each tick's rows to the host, in order, for the sink of this name.
pub(crate) fn gather<T: Row>(sink: String, host: Arc<dyn Host>) -> Box<dyn Logic> {
    struct Gather<T>(String, Arc<dyn Host>, std::marker::PhantomData<T>);

    impl<T: Row> Logic for Gather<T> {
        fn operate(&mut self, moment: &Moment, inputs: Vec<Vec<Chunk>>, out: &mut Outputs) -> Result<()> {
            let chunks = inputs.into_iter().flatten().map(|chunk| chunk.rows.into_values::<T>(&mut out.faults));
            let (origins, rows): (Vec<_>, Vec<_>) = chunks.collect::<Result<_>>()?;
            let mut rows: Vec<_> = rows.into_iter().map(Vec::into_iter).collect();
            let order = Origins::merge(&Vec::from_iter(&origins));
            let rows: Vec<_> = order.into_iter().filter_map(|(chunk, _)| rows[chunk].next()).collect();
            if !rows.is_empty() {
                self.1.deliver(Delivery { sink: self.0.clone(), tick: moment.time, rows: Erased::new(rows).into() });
            }
            Ok(())
        }
    }

    Box::new(Gather::<T>(sink, host, std::marker::PhantomData))
}
