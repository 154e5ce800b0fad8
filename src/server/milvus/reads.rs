//! Query and search. Each reads at one tick that has every acknowledged write, which meets every consistency level.

use std::sync::Arc;

use arrow_array::{ArrayRef, Int64Array, RecordBatch};
use ticklane_core::catalog::{Collection, Metric};
use ticklane_core::schema::{Properties, Type};
use ticklane_core::{Result, bail, err};
use ticklane_sql::{DYNAMIC_COLUMN, Scan, dynamic_column};
use ticklane_storage::table::VectorSearch;

use super::columns::{decode_floats, encode, encode_ids, scalars};
use super::context::{RequestContext, TargetCollection};
use super::error::{MilvusResult, reject_unsupported, unsupported};
use super::options::{nested_params, parse_option, properties};
use super::proto::{DataType, FieldData, Hits, QueryReply, QueryRequest, QueryVectors, SearchReply, SearchRequest};
use super::schema::{field_columns, field_type, find_field, primary_key_column, type_name};
use crate::wire::MESSAGE_BYTES_MAX;

const COUNT: &str = "count(*)";
const LIMIT_PLUS_OFFSET_MAX: usize = 16_384;
/// The key of the hits in a collection that has no primary key that Milvus can use. Its values number the reply's rows.
const ROW_NUMBER_KEY: &str = "_place";
/// Options that would change the answer. Those that only tune Milvus's own indexes are ignored.
const UNSUPPORTED_OPTIONS: [&str; 3] = ["group_by_field", "group_by_fields", "order_by_fields"];

/// The fields that a request asks for.
#[derive(Default)]
struct OutputFields {
    columns: Vec<usize>,
    /// The names for the reply. Clients use them to pick fields out of the dynamic column.
    names: Vec<String>,
}

impl OutputFields {
    fn new(collection: &Collection, requested: &[String]) -> Result<Self> {
        let mut outputs = Self::default();
        let mut dynamic_fields = Vec::new();
        let dynamic = dynamic_column(collection);
        for name in requested.iter().map(|name| name.trim()) {
            if name == "*" {
                for number in field_columns(collection).chain(dynamic) {
                    outputs.add(collection, number);
                }
            } else if let Some(number) = find_field(collection, name).or(dynamic.filter(|_| name == DYNAMIC_COLUMN)) {
                outputs.add(collection, number);
            } else if name.contains('(') {
                return Err(unsupported(format_args!("{name}, or any aggregate but {COUNT} alone")));
            } else if dynamic.is_some() {
                dynamic_fields.push(name.to_owned());
            } else {
                bail!(Invalid, "{collection} has no field {name}");
            }
        }
        if let Some(dynamic) = dynamic
            && !dynamic_fields.is_empty()
            && !outputs.columns.contains(&dynamic)
        {
            outputs.columns.push(dynamic);
            outputs.names.extend(dynamic_fields);
        }
        Ok(outputs)
    }

    fn add(&mut self, collection: &Collection, number: usize) {
        if !self.columns.contains(&number) {
            self.columns.push(number);
            self.names.push(collection.columns[number].name.clone());
        }
    }

    /// `rows` start with these columns.
    fn encode(&self, collection: &Collection, rows: &RecordBatch) -> Result<Vec<FieldData>> {
        self.columns.iter().zip(rows.columns()).map(|(&number, values)| encode(collection, number, values)).collect()
    }
}

fn check_options(options: &Properties) -> Result<()> {
    reject_unsupported(UNSUPPORTED_OPTIONS.map(|name| (options.get(name).is_some_and(|value| !value.is_empty()), name)))
}

/// The range of results that a read asks for.
struct Page {
    offset: usize,
    limit: Option<usize>,
}

/// `limit_key` is the name of the option that holds the limit.
fn page(options: &Properties, limit_key: &str) -> Result<Page> {
    let offset = parse_option(options, "offset")?.unwrap_or(0);
    let limit = parse_option::<usize>(options, limit_key)?;
    if limit.is_some_and(|limit| limit == 0 || limit.saturating_add(offset) > LIMIT_PLUS_OFFSET_MAX) {
        bail!(Invalid, "{limit_key} must be at least 1, and together with the offset at most {LIMIT_PLUS_OFFSET_MAX}");
    }
    Ok(Page { offset, limit })
}

/// The power of ten for the option `round_decimal`, if scores are to be rounded.
fn rounding_scale(options: &Properties) -> Result<Option<f64>> {
    match parse_option(options, "round_decimal")? {
        None | Some(-1) => Ok(None),
        Some(digits @ 0..=6) => Ok(Some(10_f64.powi(digits))),
        Some(digits) => bail!(Invalid, "round_decimal must be from -1 to 6, not {digits}"),
    }
}

/// The column that a search is on, and its dimension.
fn vector_field(collection: &Collection, named: Option<&String>) -> Result<(usize, usize)> {
    let named = named.filter(|name| !name.is_empty());
    let mut vectors = collection.columns.iter().enumerate().filter_map(|(number, column)| match column.data_type {
        Type::Vector(size) if named.is_none_or(|name| *name == column.name) => Some((number, size.into())),
        _ => None,
    });
    match (vectors.next(), vectors.next(), named) {
        (Some(only), None, _) => Ok(only),
        (None, _, Some(name)) => bail!(Invalid, "{collection} has no vector field {name}"),
        (None, _, None) => bail!(Invalid, "{collection} has no vector field to search"),
        (Some(_), Some(_), _) => bail!(Invalid, "{collection} has several vector fields; name one as anns_field"),
    }
}

/// The vectors to search for, one after the other.
fn decode_queries(query_vectors: Option<QueryVectors>, dimensions: usize) -> Result<Vec<f32>> {
    let mut groups = query_vectors.unwrap_or_default().groups;
    let Some(group) = groups.pop().filter(|group| !group.vectors.is_empty()) else {
        bail!(Invalid, "a search needs at least one vector");
    };
    if group.kind() != DataType::FloatVector {
        return Err(unsupported(format_args!("searches for the type {}", type_name(group.kind))));
    }
    match group.vectors.iter().map(|bytes| bytes.len() / size_of::<f32>()).find(|&given| given != dimensions) {
        Some(given) => bail!(Invalid, "the field's dimension is {dimensions}, but a vector to search for has {given}"),
        None => decode_floats(&group.vectors),
    }
}

impl TargetCollection {
    fn nearest(&self, query_vectors: Option<QueryVectors>, options: &Properties, count: usize) -> Result<VectorSearch> {
        let (column, dimensions) = vector_field(&self.collection, options.get("anns_field"))?;
        let requested =
            options.get("metric_type").filter(|name| !name.is_empty()).map(|name| name.parse()).transpose()?;
        let indexed = self.point.catalog.index_on(self.collection.id, column).and_then(|index| index.metric);
        if let (Some(requested), Some(indexed)) = (requested, indexed)
            && requested != indexed
        {
            bail!(Invalid, "metric type does not match: the index has {indexed}, and the search {requested}");
        }
        let metric = requested.or(indexed).unwrap_or(Metric::L2);
        let mut nearest = VectorSearch::new(column, metric, decode_queries(query_vectors, dimensions)?, count);
        let tuning = nested_params(options)?;
        nearest.ef = parse_option(&tuning, "ef")?;
        nearest.radius = parse_option(&tuning, "radius")?;
        nearest.range_filter = parse_option(&tuning, "range_filter")?;
        Ok(nearest)
    }
}

impl RequestContext {
    pub(super) async fn query(&self, request: QueryRequest) -> MilvusResult<QueryReply> {
        reject_unsupported([
            (request.unsupported_time_travel != 0, "time travel"),
            (request.unsupported_namespace.is_some(), "namespaces"),
        ])?;
        let target = self.target(&request.database, &request.collection).await?;
        let collection = &target.collection;
        let partitions = target.loaded_partitions(&request.partitions)?;
        let options = properties(request.options);
        check_options(&options)?;
        let Page { offset, limit } = page(&options, "limit")?;
        let filter = target.restrict_to_partitions(target.filter(&request.filter, request.parameters)?, &partitions)?;
        let reply =
            QueryReply { collection: target.name(), timestamp: target.point.tick.into(), ..QueryReply::default() };

        if matches!(&request.outputs[..], [only] if only.trim().eq_ignore_ascii_case(COUNT)) {
            if limit.is_some() || offset > 0 {
                bail!(Invalid, "{COUNT} takes no limit and no offset");
            }
            let count = target.proxy.queries.count(target.scan(filter, Vec::new())?).await?;
            let count: ArrayRef = Arc::new(Int64Array::from(vec![count as i64]));
            return Ok(QueryReply {
                columns: vec![scalars(COUNT, &count, DataType::Int64)?],
                outputs: vec![COUNT.into()],
                ..reply
            });
        }
        if request.filter.trim().is_empty() && limit.is_none() {
            bail!(Invalid, "an empty filter needs a limit");
        }
        let mut outputs = OutputFields::new(collection, &request.outputs)?;
        for &number in &collection.key {
            outputs.add(collection, number);
        }
        if outputs.columns.is_empty() {
            outputs = OutputFields::new(collection, &["*".to_owned()])?;
        }
        let scan = Scan { limit, ..target.scan(filter, outputs.columns.clone())? };
        let rows = target.proxy.queries.select(scan, offset, MESSAGE_BYTES_MAX / 2).await?;
        let key = primary_key_column(collection).map(|key| collection.columns[key].name.clone()).unwrap_or_default();
        Ok(QueryReply { columns: outputs.encode(collection, &rows)?, outputs: outputs.names, key, ..reply })
    }

    pub(super) async fn search(&self, request: SearchRequest) -> MilvusResult<SearchReply> {
        reject_unsupported([
            (request.unsupported_time_travel != 0, "time travel"),
            (request.unsupported_namespace.is_some(), "namespaces"),
            (!request.unsupported_sub_requests.is_empty(), "hybrid search"),
            (request.unsupported_ranker.is_some() || !request.unsupported_function_chains.is_empty(), "rankers"),
            (request.unsupported_highlighter.is_some(), "highlighters"),
            (request.unsupported_ids.is_some(), "searches by primary key"),
            (request.unsupported_aggregation.is_some(), "aggregation of hits"),
        ])?;
        let target = self.target(&request.database, &request.collection).await?;
        let collection = &target.collection;
        let partitions = target.loaded_partitions(&request.partitions)?;
        let options = properties(request.options);
        check_options(&options)?;
        let Page { offset, limit } = page(&options, "topk")?;
        let top_k = limit.ok_or_else(|| err!(Invalid, "a search needs topk"))?;
        let nearest = target.nearest(request.query_vectors, &options, top_k)?;
        let filter = target.restrict_to_partitions(target.filter(&request.filter, request.parameters)?, &partitions)?;
        let scale = rounding_scale(&options)?;

        let outputs = OutputFields::new(collection, &request.outputs)?;
        let key = primary_key_column(collection);
        let mut columns = outputs.columns.clone();
        columns.extend(key.filter(|key| !outputs.columns.contains(key)));
        let key_position = columns.iter().position(|&number| Some(number) == key);
        let found = target.proxy.queries.search(target.scan(filter, columns)?, nearest, offset).await?;
        let (key_name, ids) = match key.zip(key_position) {
            Some((key, position)) => {
                let ids = encode_ids(found.rows.column(position), field_type(collection, key))?;
                (collection.columns[key].name.as_str(), ids)
            }
            None => {
                let row_numbers: ArrayRef = Arc::new(Int64Array::from_iter_values(0..found.scores.len() as i64));
                (ROW_NUMBER_KEY, encode_ids(&row_numbers, DataType::Int64)?)
            }
        };
        let round = |score: f32| scale.map_or(score, |scale| ((f64::from(score) * scale).round() / scale) as f32);
        let hits = Hits {
            queries: found.counts.len() as i64,
            top_k: found.counts.iter().max().map_or(0, |&count| count as i64),
            columns: outputs.encode(collection, &found.rows)?,
            scores: found.scores.into_iter().map(round).collect(),
            ids: Some(ids),
            counts: found.counts.into_iter().map(|count| count as i64).collect(),
            outputs: outputs.names,
            key: key_name.to_owned(),
        };
        Ok(SearchReply {
            hits: Some(hits),
            collection: target.name(),
            timestamp: target.point.tick.into(),
            status: None,
        })
    }
}
