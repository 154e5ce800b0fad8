//! Insert, upsert and delete. Each is one write: atomic, and durable when it returns.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::{ArrayRef, BooleanArray, Int64Array, RecordBatch, StringArray};
use arrow_schema::Schema;
use arrow_select::zip::zip;
use ticklane_core::catalog::{CollectionKind, DEFAULT_PARTITION, PARTITION_COLUMN};
use ticklane_core::message::{Action, Mutation};
use ticklane_core::schema::{Column, convert};
use ticklane_core::{Error, Result, bail, err};
use ticklane_sql::{AllocationKind, DYNAMIC_COLUMN, dynamic_column};

use super::columns::{decode, encode_ids, is_object};
use super::context::{RequestContext, TargetCollection};
use super::error::{ErrorCode, MilvusResult, reject_unsupported};
use super::proto::{DeleteRequest, FieldData, InsertRequest, UpsertRequest, WriteReply};
use super::schema::{self, field_type, find_field, primary_key_column, type_name};
use crate::proxy::{WriteRequest, filled_bytes};

impl TargetCollection {
    /// Decodes a column of a request, and returns it with its number. As in Milvus, the default replaces each NULL.
    fn decode_column(&self, data: FieldData, rows: usize) -> Result<(usize, ArrayRef)> {
        let collection = &self.collection;
        let is_dynamic = data.is_dynamic || data.name == DYNAMIC_COLUMN;
        let number = if is_dynamic { dynamic_column(collection) } else { find_field(collection, &data.name) };
        let number = number.ok_or_else(|| err!(Invalid, "{collection} has no such field"))?;
        let column = &collection.columns[number];
        let kind = field_type(collection, number);
        if data.kind() != kind {
            bail!(Invalid, "it is {}, but the values given are {}", kind.as_str_name(), type_name(data.kind));
        }
        let values = decode(data, column, rows)?;
        if is_dynamic && values.as_string_opt::<i32>().is_none_or(|all| !all.iter().flatten().all(is_object)) {
            bail!(Invalid, "dynamic fields must be a JSON object");
        }
        let Some(nulls) = values.nulls().filter(|nulls| nulls.null_count() > 0) else { return Ok((number, values)) };
        let Some(defaults) = self.proxy.writer.default_values(column, rows)? else { return Ok((number, values)) };
        let nullable = Column::new(&column.name, column.data_type.clone(), true);
        let is_given = BooleanArray::new(nulls.inner().clone(), None);
        Ok((number, zip(&is_given, &convert(&values, &nullable)?, &convert(&defaults, &nullable)?)?))
    }

    /// Allocates the values of an `auto_id` key, unless `columns` has them. Only an upsert may give its own.
    async fn fill_auto_id(&self, columns: &mut BTreeMap<usize, ArrayRef>, rows: u32, is_upsert: bool) -> Result<()> {
        let Some(&key) = self.collection.key.first() else { return Ok(()) };
        match columns.entry(key) {
            Entry::Vacant(entry) => {
                let first = self.proxy.admin.allocate(AllocationKind::Ids, rows).await? as i64;
                entry.insert(Arc::new(Int64Array::from_iter_values(first..first + i64::from(rows))));
            }
            Entry::Occupied(_) if is_upsert => {}
            Entry::Occupied(_) => {
                bail!(
                    Invalid,
                    "field {} has auto_id, so an insert must leave it out",
                    self.collection.columns[key].name
                )
            }
        }
        Ok(())
    }

    /// Writes rows, replacing any with the same key.
    async fn put(&self, request: InsertRequest, is_upsert: bool) -> MilvusResult<WriteReply> {
        let collection = &self.collection;
        let rows = request.rows as usize;
        reject_unsupported([(request.unsupported_namespace.is_some(), "namespaces")])?;
        collection.check_writable()?;
        if ![0, schema::version(collection)].contains(&request.schema_version) {
            return Err(ErrorCode::SCHEMA_CHANGED.error(format_args!("the fields of {collection} have changed")));
        }
        let partition =
            self.partition(if request.partition.is_empty() { DEFAULT_PARTITION } else { &request.partition })?;
        if rows == 0 || request.columns.is_empty() {
            bail!(Invalid, "a write needs at least one row and one field");
        }
        // NULLs and defaults take almost no space in a request, so their size is checked before they are filled in.
        let row_bytes = partition.name.len() + collection.columns.iter().map(filled_bytes).sum::<usize>();
        self.proxy.writer.check_size(rows.saturating_mul(row_bytes))?;

        let mut columns = BTreeMap::new();
        for data in request.columns {
            let field = format!("field {}", data.name);
            let (number, values) = self.decode_column(data, rows).map_err(|error| error.at(&field))?;
            if columns.insert(number, values).is_some() {
                bail!(Invalid, "{field} is given twice");
            }
        }
        if collection.automatic_key {
            self.fill_auto_id(&mut columns, request.rows, is_upsert).await?;
        }
        let mut ids = None;
        if let Some(key) = primary_key_column(collection)
            && let Some(values) = columns.get(&key)
        {
            ids = Some(encode_ids(values, field_type(collection, key))?);
        }

        let mut named: Vec<_> =
            columns.into_iter().map(|(number, values)| (collection.columns[number].name.as_str(), values)).collect();
        if collection.partition_column().is_some() {
            named.push((PARTITION_COLUMN, Arc::new(StringArray::new_repeated(&partition.name, rows))));
        }
        let batch = RecordBatch::try_from_iter(named).map_err(Error::from)?;
        let receipt = self.proxy.writer.write(WriteRequest::put(collection.clone(), batch, None)).await?;
        Ok(WriteReply {
            ids,
            succeeded: (0..request.rows).collect(),
            inserted: rows as i64,
            timestamp: receipt.time.into(),
            ..WriteReply::default()
        })
    }
}

impl RequestContext {
    pub(super) async fn insert(&self, request: InsertRequest) -> MilvusResult<WriteReply> {
        self.target(&request.database, &request.collection).await?.put(request, false).await
    }

    pub(super) async fn upsert(&self, request: UpsertRequest) -> MilvusResult<WriteReply> {
        reject_unsupported([
            (request.unsupported_partial_update || !request.unsupported_field_operations.is_empty(), "partial updates"),
            (request.unsupported_condition.is_some(), "conditions on an upsert"),
        ])?;
        let UpsertRequest {
            database, collection, partition, columns, rows, schema_version, unsupported_namespace, ..
        } = request;
        let target = self.target(&database, &collection).await?;
        let request =
            InsertRequest { database, collection, partition, columns, rows, schema_version, unsupported_namespace };
        let reply = target.put(request, true).await?;
        Ok(WriteReply { upserted: reply.inserted, deleted: reply.inserted, ..reply })
    }

    pub(super) async fn delete(&self, request: DeleteRequest) -> MilvusResult<WriteReply> {
        reject_unsupported([(request.unsupported_namespace.is_some(), "namespaces")])?;
        let target = self.target(&request.database, &request.collection).await?;
        let proxy = &target.proxy;
        let collection = target.collection.clone();
        if collection.kind == CollectionKind::Stream {
            bail!(Invalid, "{collection} keeps no rows, so there are none to delete");
        }
        let named = if request.partition.is_empty() { Vec::new() } else { vec![request.partition] };
        let filter = target.filter(&request.filter, request.parameters)?;
        if request.filter.trim().is_empty() {
            bail!(Invalid, "a delete needs keys or a filter");
        }
        // A filter that only lists keys needs no loaded partition, and reports that many rows as deleted.
        let key_count = if filter.condition.is_none() { filter.keys.as_ref().map(RecordBatch::num_rows) } else { None };
        let filter = match (key_count, named.first()) {
            (Some(0), _) => return Ok(WriteReply { timestamp: target.point.tick.into(), ..WriteReply::default() }),
            (Some(_), None) => filter,
            (Some(_), Some(name)) => target.restrict_to_partitions(filter, &[&target.partition(name)?.name])?,
            (None, _) => target.restrict_to_partitions(filter, &target.loaded_partitions(&named)?)?,
        };

        let mutation = Arc::new(Mutation::delete(filter.condition));
        let (action, rows) = match filter.keys {
            Some(keys) => (Action::MutateKeys(mutation), keys),
            None => (Action::MutateAll(mutation), RecordBatch::new_empty(Arc::new(Schema::empty()))),
        };
        let receipt =
            proxy.writer.write(WriteRequest { action, ..WriteRequest::put(collection.clone(), rows, None) }).await?;
        let deleted = match key_count {
            Some(keys) => keys as u64,
            None => {
                // The write has committed, so a count that is lost must not look like a failure.
                let counts = proxy.queries.mutation_counts(&collection, receipt).await.unwrap_or_default();
                if counts.failed > 0 {
                    return Err(ErrorCode::OTHER.error(format_args!(
                        "{} rows were deleted, but the filter failed on {} others, which stay; see dead_letters",
                        counts.changed, counts.failed
                    )));
                }
                counts.changed
            }
        };
        Ok(WriteReply { deleted: deleted as i64, timestamp: receipt.time.into(), ..WriteReply::default() })
    }
}
