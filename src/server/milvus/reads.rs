//! Query and search. Each reads at one tick that has every acknowledged write, which meets every consistency level.

use std::sync::Arc;

use arrow_array::{ArrayRef, Int64Array, RecordBatch};
use ticklane_core::catalog::{Collection, Metric};
use ticklane_core::schema::{Properties, Type};
use ticklane_core::{Result, bail, err};
use ticklane_sql::{DYNAMIC_COLUMN, Scan, dynamic_column};
use ticklane_storage::table::Nearest;

use super::call::{Call, Target, nested, number, properties};
use super::columns::{encode, floats, ids, scalars};
use super::proto::{DataType, FieldData, Hits, Probes, QueryReply, QueryRequest, SearchReply, SearchRequest};
use super::refusal::{Answer, refuse_unserved, unserved};
use super::schema::{declared, field_type, find_field, primary, type_name};
use crate::server::wire::MESSAGE_BYTES_MAX;

const COUNT: &str = "count(*)";
/// The most that a limit and an offset may come to.
const WINDOW_MAX: usize = 16_384;
/// What hits are known by in a collection that has no key of Milvus's kind: their place in the reply.
const PLACE: &str = "_place";
/// Options that would change the answer. Those that only tune Milvus's own indexes are let pass.
const UNSERVED_OPTIONS: [&str; 3] = ["group_by_field", "group_by_fields", "order_by_fields"];

/// The fields that a request asks for.
#[derive(Default)]
struct Outputs {
    columns: Vec<usize>,
    /// Clients pick dynamic fields by these.
    names: Vec<String>,
}

impl Outputs {
    fn new(collection: &Collection, asked: &[String]) -> Result<Self> {
        let (mut outputs, mut members, dynamic) = (Self::default(), Vec::new(), dynamic_column(collection));
        for name in asked.iter().map(|name| name.trim()) {
            match (name, find_field(collection, name), dynamic) {
                ("*", ..) => declared(collection).chain(dynamic).for_each(|number| outputs.add(collection, number)),
                (_, Some(number), _) | (DYNAMIC_COLUMN, _, Some(number)) => outputs.add(collection, number),
                (_, None, Some(_)) if !name.contains('(') => members.push(name.to_owned()),
                _ if name.contains('(') => {
                    return Err(unserved(format_args!("{name}, or any aggregate but {COUNT} alone")));
                }
                _ => bail!(Invalid, "{collection} has no field {name}"),
            }
        }
        if let Some(dynamic) = dynamic.filter(|dynamic| !members.is_empty() && !outputs.columns.contains(dynamic)) {
            outputs.columns.push(dynamic);
            outputs.names.extend(members);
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
    refuse_unserved(UNSERVED_OPTIONS.map(|name| (options.get(name).is_some_and(|value| !value.is_empty()), name)))
}

/// The offset, and the limit under this name if there is one.
fn window(options: &Properties, limit: &str) -> Result<(usize, Option<usize>)> {
    let (offset, count) = (number(options, "offset")?.unwrap_or(0), number::<usize>(options, limit)?);
    if count.is_some_and(|count| count == 0 || count.saturating_add(offset) > WINDOW_MAX) {
        bail!(Invalid, "{limit} must be at least 1, and together with the offset at most {WINDOW_MAX}");
    }
    Ok((offset, count))
}

/// The column that a search is on, and its dimension.
fn vector_field(collection: &Collection, named: Option<&String>) -> Result<(usize, usize)> {
    let named = named.filter(|name| !name.is_empty());
    let mut vectors = collection.columns.iter().enumerate().filter_map(|(number, column)| match column.kind {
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

fn queries(probes: Option<Probes>, dimensions: usize) -> Result<Vec<f32>> {
    let group = probes.and_then(|mut probes| probes.groups.pop()).filter(|group| !group.vectors.is_empty());
    let group = group.ok_or_else(|| err!(Invalid, "a search needs at least one vector"))?;
    if group.kind() != DataType::FloatVector {
        return Err(unserved(format_args!("searches for the type {}", type_name(group.kind))));
    }
    match group.vectors.iter().map(|bytes| bytes.len() / size_of::<f32>()).find(|&given| given != dimensions) {
        Some(given) => bail!(Invalid, "the field's dimension is {dimensions}, but a vector to search for has {given}"),
        None => floats(&group.vectors),
    }
}

impl Target {
    fn nearest(&self, probes: Option<Probes>, options: &Properties, count: usize) -> Result<Nearest> {
        let (column, dimensions) = vector_field(&self.collection, options.get("anns_field"))?;
        let asked = options.get("metric_type").filter(|name| !name.is_empty()).map(|name| name.parse()).transpose()?;
        let metric =
            match (asked, self.point.catalog.index_on(self.collection.id, column).and_then(|index| index.metric)) {
                (Some(asked), Some(indexed)) if asked != indexed => {
                    bail!(Invalid, "metric type does not match: the index has {indexed}, and the search {asked}")
                }
                (asked, indexed) => asked.or(indexed).unwrap_or(Metric::L2),
            };
        let (mut nearest, tuning) =
            (Nearest::new(column, metric, queries(probes, dimensions)?, count), nested(options)?);
        nearest.ef = number(&tuning, "ef")?;
        nearest.radius = number(&tuning, "radius")?;
        nearest.range_filter = number(&tuning, "range_filter")?;
        Ok(nearest)
    }
}

impl Call {
    pub(super) async fn query(&self, request: QueryRequest) -> Answer<QueryReply> {
        refuse_unserved([
            (request.unserved_time_travel != 0, "time travel"),
            (request.unserved_namespace.is_some(), "namespaces"),
        ])?;
        let (target, options) =
            (self.target(&request.database, &request.collection).await?, properties(request.options));
        let (collection, partitions) = (&target.collection, target.loaded(&request.partitions)?);
        check_options(&options)?;
        let (offset, limit) = window(&options, "limit")?;
        let filter = target.within(target.filter(&request.filter, request.parameters)?, &partitions)?;
        let reply =
            QueryReply { collection: target.name(), timestamp: target.point.tick.into(), ..QueryReply::default() };

        if matches!(&request.outputs[..], [only] if only.trim().eq_ignore_ascii_case(COUNT)) {
            if limit.is_some() || offset > 0 {
                bail!(Invalid, "{COUNT} takes no limit and no offset");
            }
            let count = target.proxy.count(target.scan(filter, Vec::new())?).await?;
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
        let mut outputs = Outputs::new(collection, &request.outputs)?;
        collection.key.iter().for_each(|&number| outputs.add(collection, number));
        if outputs.columns.is_empty() {
            outputs = Outputs::new(collection, &["*".to_owned()])?;
        }
        let scan = Scan { limit, ..target.scan(filter, outputs.columns.clone())? };
        let rows = target.proxy.select(scan, offset, MESSAGE_BYTES_MAX / 2).await?;
        let key = primary(collection).map(|key| collection.columns[key].name.clone()).unwrap_or_default();
        Ok(QueryReply { columns: outputs.encode(collection, &rows)?, outputs: outputs.names, key, ..reply })
    }

    pub(super) async fn search(&self, request: SearchRequest) -> Answer<SearchReply> {
        refuse_unserved([
            (request.unserved_time_travel != 0, "time travel"),
            (request.unserved_namespace.is_some(), "namespaces"),
            (!request.unserved_parts.is_empty(), "hybrid search"),
            (request.unserved_ranker.is_some() || !request.unserved_function_chains.is_empty(), "rankers"),
            (request.unserved_highlighter.is_some(), "highlighters"),
            (request.unserved_ids.is_some(), "searches by primary key"),
            (request.unserved_aggregation.is_some(), "aggregation of hits"),
        ])?;
        let (target, options) =
            (self.target(&request.database, &request.collection).await?, properties(request.options));
        let (collection, partitions) = (&target.collection, target.loaded(&request.partitions)?);
        check_options(&options)?;
        let (offset, count) = window(&options, "topk")?;
        let nearest =
            target.nearest(request.probes, &options, count.ok_or_else(|| err!(Invalid, "a search needs topk"))?)?;
        let filter = target.within(target.filter(&request.filter, request.parameters)?, &partitions)?;
        let scale = match number(&options, "round_decimal")? {
            None | Some(-1) => None,
            Some(digits @ 0..=6) => Some(10_f64.powi(digits)),
            Some(digits) => bail!(Invalid, "round_decimal must be from -1 to 6, not {digits}"),
        };

        let (outputs, key) = (Outputs::new(collection, &request.outputs)?, primary(collection));
        let mut columns = outputs.columns.clone();
        columns.extend(key.filter(|key| !outputs.columns.contains(key)));
        let place_of_key = columns.iter().position(|&number| Some(number) == key);
        let found = target.proxy.search(target.scan(filter, columns)?, nearest, offset).await?;
        let (key, ids) = match key.zip(place_of_key) {
            Some((key, place)) => {
                (&*collection.columns[key].name, ids(found.rows.column(place), field_type(collection, key))?)
            }
            None => (
                PLACE,
                ids(&(Arc::new(Int64Array::from_iter_values(0..found.scores.len() as i64)) as _), DataType::Int64)?,
            ),
        };
        let round = |score: f32| scale.map_or(score, |scale| ((f64::from(score) * scale).round() / scale) as f32);
        let hits = Hits {
            queries: found.counts.len() as i64,
            most: found.counts.iter().max().map_or(0, |&most| most as i64),
            columns: outputs.encode(collection, &found.rows)?,
            scores: found.scores.into_iter().map(round).collect(),
            ids: Some(ids),
            counts: found.counts.into_iter().map(|count| count as i64).collect(),
            outputs: outputs.names,
            key: key.to_owned(),
        };
        Ok(SearchReply {
            hits: Some(hits),
            collection: target.name(),
            timestamp: target.point.tick.into(),
            status: None,
        })
    }
}
