//! The flow graph as the console draws it: nodes and collections, each with its counts and its lag.

use std::collections::{BTreeMap, BTreeSet};

use serde::Serialize;
use ticklane_core::Timestamp;
use ticklane_core::catalog::{Catalog, CollectionKind, WrittenBy};
use ticklane_dataflows::graph::{Vertex, writer_node_name};

use super::report::Status;

#[derive(Serialize)]
struct VertexCounts {
    rows_in: u64,
    rows_out: u64,
    failures: u64,
    state_bytes: u64,
    busy_ms: Option<u64>,
}

#[derive(Serialize)]
pub struct VertexView {
    id: String,
    name: String,
    kind: String,
    lag_ms: Option<u64>,
    counts: Option<VertexCounts>,
}

pub struct GraphView {
    pub vertices: Vec<VertexView>,
    /// Pairs of vertex ids: from, to.
    pub edges: Vec<(String, String)>,
}

type Edges = BTreeSet<(Vertex, Vertex)>;

fn vertex_id(vertex: &Vertex) -> String {
    match vertex {
        Vertex::Node(name) => format!("node {name}"),
        Vertex::Collection(name) => format!("collection {name}"),
    }
}

/// The edges that the catalog implies: those of the write path, and those from each view's inputs to the view.
fn catalog_edges(catalog: &Catalog) -> Edges {
    let [dd, insert] = ["dd", "insert"].map(|name| Vertex::Node(name.to_owned()));
    let mut edges = Edges::from([(dd.clone(), insert.clone())]);
    for collection in catalog.collections().chain(catalog.failed_views().map(|failed| &failed.collection)) {
        let inputs = match &collection.writer {
            WrittenBy::Clients if collection.kind == CollectionKind::Stream => vec![dd.clone()],
            WrittenBy::Clients => vec![insert.clone()],
            WrittenBy::Query(view) => {
                let inputs = view.inputs.iter().filter_map(|&input| catalog.by_id_even_failed(input));
                inputs.map(|input| Vertex::Collection(input.name.clone())).collect()
            }
            WrittenBy::Graph(_) | WrittenBy::System => Vec::new(),
        };
        edges.extend(inputs.into_iter().map(|input| (input, Vertex::Collection(collection.name.clone()))));
    }
    edges
}

/// The last tick that a vertex has finished on all workers. A node is at least as far as anything downstream of it.
fn finished_tick(status: &Status, edges: &Edges, vertex: &Vertex, memo: &mut BTreeMap<Vertex, Timestamp>) -> Timestamp {
    if let Some(&tick) = memo.get(vertex) {
        return tick;
    }
    let on_workers = status.processes.iter().filter_map(|report| match vertex {
        Vertex::Collection(name) => report.collections_ahead.get(name).copied().or(report.last_tick),
        Vertex::Node(_) => report.last_tick,
    });
    let mut tick = on_workers.min().unwrap_or_default();
    // Steps that share a name are one vertex, so the graph can have cycles. This entry ends the recursion.
    memo.insert(vertex.clone(), tick);
    if let Vertex::Node(_) = vertex {
        for (_, next) in edges.iter().filter(|(from, _)| from == vertex) {
            tick = tick.max(finished_tick(status, edges, next, memo));
        }
    }
    memo.insert(vertex.clone(), tick);
    tick
}

impl GraphView {
    pub fn new(status: &Status, catalog: &Catalog) -> Self {
        let mut edges = catalog_edges(catalog);
        edges.extend(status.processes.iter().flat_map(|report| report.edges.iter().cloned()));
        let collections = catalog.collections().map(|collection| Vertex::Collection(collection.name.clone()));
        let vertices: BTreeSet<_> = edges.iter().cloned().flat_map(<[_; 2]>::from).chain(collections).collect();

        let nodes = status.node_totals();
        let mut memo = BTreeMap::new();
        let view = |vertex: &Vertex| {
            let (name, kind, node) = match vertex {
                Vertex::Node(name) => (name, "node".to_owned(), Some(name.clone())),
                Vertex::Collection(name) => match catalog.find_even_failed(name) {
                    Some(collection) => (name, collection.kind.to_string(), writer_node_name(collection)),
                    None => (name, CollectionKind::Stream.to_string(), None),
                },
            };
            let counts = node.and_then(|node| nodes.get(node.as_str())).map(|node| VertexCounts {
                rows_in: node.rows_in,
                rows_out: node.rows_out,
                failures: node.failures,
                state_bytes: node.state_bytes,
                busy_ms: node.busy_for.map(|busy_for| busy_for.as_millis() as u64),
            });
            let mut lag_ms = status.lag_ms(Some(finished_tick(status, &edges, vertex, &mut memo)));
            if let Vertex::Collection(name) = vertex {
                let of_source = status.progress.source(name).and_then(|source| source.lag_ms);
                lag_ms = lag_ms.max(of_source).max(status.progress.sink(name).map(|sink| sink.lag_ms));
            }
            VertexView { id: vertex_id(vertex), name: name.clone(), kind, lag_ms, counts }
        };
        let vertices = vertices.iter().map(view).collect();
        Self { vertices, edges: edges.iter().map(|(from, to)| (vertex_id(from), vertex_id(to))).collect() }
    }
}
