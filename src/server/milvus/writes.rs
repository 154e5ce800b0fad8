//! Insert, upsert and delete. Each is one write of the proxy's: whole or absent, and durable when it returns.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::{ArrayRef, BooleanArray, Int64Array, RecordBatch, StringArray};
use arrow_schema::Schema;
use arrow_select::zip::zip;
use ticklane_core::catalog::{DEFAULT_PARTITION, Kind, PARTITION_COLUMN};
use ticklane_core::message::{Action, Mutation};
use ticklane_core::schema::{Column, Type, convert};
use ticklane_core::{Error, Result, bail, err};
use ticklane_sql::{DYNAMIC_COLUMN, Supply, dynamic_column};

use super::call::{Call, Target};
use super::columns::{decode, ids, is_object};
use super::proto::{DeleteRequest, FieldData, InsertRequest, UpsertRequest, WriteReply};
use super::refusal::{Answer, Code, refuse_unserved};
use super::schema::{self, field_type, find_field, primary, type_name};
use crate::proxy::Change;

/// What a value that is left out takes, roughly.
fn filled_bytes(column: &Column) -> usize {
    match column.kind {
        Type::Vector(size) => usize::from(size) * size_of::<f32>(),
        _ => column.default.as_ref().map_or(0, String::len),
    }
}

impl Target {
    /// A column of a request, with its number. As in Milvus, a default takes the place of each NULL.
    fn column(&self, data: FieldData, rows: usize) -> Result<(usize, ArrayRef)> {
        let collection = &self.collection;
        let is_dynamic = data.is_dynamic || data.name == DYNAMIC_COLUMN;
        let number = if is_dynamic { dynamic_column(collection) } else { find_field(collection, &data.name) };
        let number = number.ok_or_else(|| err!(Invalid, "{collection} has no such field"))?;
        let (column, kind) = (&collection.columns[number], field_type(collection, number));
        if data.kind() != kind {
            bail!(Invalid, "it is {}, but the values given are {}", kind.as_str_name(), type_name(data.kind));
        }
        let values = decode(data, column, rows)?;
        if is_dynamic && values.as_string_opt::<i32>().is_none_or(|all| !all.iter().flatten().all(is_object)) {
            bail!(Invalid, "dynamic fields must be a JSON object");
        }
        let Some(nulls) = values.nulls().filter(|nulls| nulls.null_count() > 0) else { return Ok((number, values)) };
        let Some(defaults) = self.proxy.default_values(column, rows)? else { return Ok((number, values)) };
        let lenient = Column::new(&column.name, column.kind.clone(), true);
        let is_given = BooleanArray::new(nulls.inner().clone(), None);
        Ok((number, zip(&is_given, &convert(&values, &lenient)?, &convert(&defaults, &lenient)?)?))
    }

    /// Writes rows, each in place of any with its key. Only an upsert may bring its own automatic keys.
    async fn put(&self, request: InsertRequest, is_upsert: bool) -> Answer<WriteReply> {
        let (collection, rows) = (&self.collection, request.rows as usize);
        refuse_unserved([(request.unserved_namespace.is_some(), "namespaces")])?;
        collection.check_writable()?;
        if ![0, schema::version(collection)].contains(&request.schema_version) {
            return Err(Code::SCHEMA_CHANGED.because(format_args!("the fields of {collection} have changed")));
        }
        let partition =
            self.partition(if request.partition.is_empty() { DEFAULT_PARTITION } else { &request.partition })?;
        if rows == 0 || request.columns.is_empty() {
            bail!(Invalid, "a write needs at least one row and one field");
        }
        // NULLs and defaults cost the request next to nothing, so what they come to is checked before they are filled in.
        let row_bytes = partition.name.len() + collection.columns.iter().map(filled_bytes).sum::<usize>();
        self.proxy.check_write_size(rows.saturating_mul(row_bytes))?;

        let mut columns = BTreeMap::new();
        for data in request.columns {
            let place = format!("field {}", data.name);
            let (number, values) = self.column(data, rows).map_err(|error| error.at(&place))?;
            if columns.insert(number, values).is_some() {
                bail!(Invalid, "{place} is given twice");
            }
        }
        match collection.key.first().filter(|_| collection.automatic_key) {
            Some(key) if columns.contains_key(key) && !is_upsert => {
                bail!(Invalid, "field {} has auto_id, so an insert must leave it out", collection.columns[*key].name)
            }
            Some(&key) if !columns.contains_key(&key) => {
                let first = self.proxy.allocate(Supply::Ids, request.rows).await? as i64;
                columns.insert(key, Arc::new(Int64Array::from_iter_values(first..first + rows as i64)));
            }
            _ => {}
        }
        let key = primary(collection).and_then(|key| Some((columns.get(&key)?, field_type(collection, key))));
        let ids = key.map(|(values, kind)| ids(values, kind)).transpose()?;

        let named = columns.into_iter().map(|(number, values)| (collection.columns[number].name.as_str(), values));
        let names = || Arc::new(StringArray::new_repeated(&partition.name, rows)) as ArrayRef;
        let batch =
            RecordBatch::try_from_iter(named.chain(collection.partition_column().map(|_| (PARTITION_COLUMN, names()))));
        let receipt = self.proxy.write(Change::put(collection.clone(), batch.map_err(Error::from)?, None)).await?;
        Ok(WriteReply {
            ids,
            succeeded: (0..request.rows).collect(),
            inserted: rows as i64,
            timestamp: receipt.time.into(),
            ..WriteReply::default()
        })
    }
}

impl Call {
    pub(super) async fn insert(&self, request: InsertRequest) -> Answer<WriteReply> {
        self.target(&request.database, &request.collection).await?.put(request, false).await
    }

    pub(super) async fn upsert(&self, request: UpsertRequest) -> Answer<WriteReply> {
        refuse_unserved([
            (request.unserved_partial_update || !request.unserved_field_operations.is_empty(), "partial updates"),
            (request.unserved_condition.is_some(), "conditions on an upsert"),
        ])?;
        let UpsertRequest {
            database, collection, partition, columns, rows, schema_version, unserved_namespace, ..
        } = request;
        let target = self.target(&database, &collection).await?;
        let request =
            InsertRequest { database, collection, partition, columns, rows, schema_version, unserved_namespace };
        let reply = target.put(request, true).await?;
        Ok(WriteReply { upserted: reply.inserted, deleted: reply.inserted, ..reply })
    }

    pub(super) async fn delete(&self, request: DeleteRequest) -> Answer<WriteReply> {
        refuse_unserved([(request.unserved_namespace.is_some(), "namespaces")])?;
        let target = self.target(&request.database, &request.collection).await?;
        let (proxy, collection) = (&target.proxy, target.collection.clone());
        if collection.kind == Kind::Stream {
            bail!(Invalid, "{collection} keeps no rows, so there are none to delete");
        }
        let named = Vec::from_iter(Some(request.partition).filter(|name| !name.is_empty()));
        let filter = target.filter(&request.filter, request.parameters)?;
        let listed = filter.keys.as_ref().filter(|_| filter.condition.is_none()).map(RecordBatch::num_rows);
        let filter = match (listed, named.first()) {
            _ if request.filter.trim().is_empty() => bail!(Invalid, "a delete needs keys or a filter"),
            (Some(0), _) => return Ok(WriteReply { timestamp: target.point.tick.into(), ..WriteReply::default() }),
            (Some(_), None) => filter,
            (Some(_), Some(name)) => target.within(filter, &[&target.partition(name)?.name])?,
            (None, _) => target.within(filter, &target.loaded(&named)?)?,
        };

        let mutation = Arc::new(Mutation { filter: filter.condition, assignments: Vec::new() });
        let (action, rows) = match filter.keys {
            Some(keys) => (Action::MutateKeys(mutation), keys),
            None => (Action::MutateAll(mutation), RecordBatch::new_empty(Arc::new(Schema::empty()))),
        };
        let receipt = proxy.write(Change { action, ..Change::put(collection.clone(), rows, None) }).await?;
        let deleted = match listed {
            Some(keys) => keys as u64,
            // The write has committed, so a count that is lost must not look like a failure.
            None => match proxy.counts(&collection, receipt).await.unwrap_or_default() {
                counts if counts.failed == 0 => counts.changed,
                counts => {
                    return Err(Code::OTHER.because(format_args!(
                        "{} rows were deleted, but the filter failed on {} others, which stay; see dead_letters",
                        counts.changed, counts.failed
                    )));
                }
            },
        };
        Ok(WriteReply { deleted: deleted as i64, timestamp: receipt.time.into(), ..WriteReply::default() })
    }
}
