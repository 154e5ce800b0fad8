//! The flow graph as the console draws it: nodes, collections and topics, each with its counts and its lag.

use std::collections::{BTreeMap, BTreeSet};

use serde::Serialize;
use ticklane_core::Timestamp;
use ticklane_core::catalog::ConnectorKind;
use ticklane_core::catalog::{Catalog, CollectionKind, DEAD_LETTERS, WrittenBy};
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

#[derive(Default, Serialize)]
pub struct VertexView {
    id: String,
    name: String,
    kind: String,
    lag_ms: Option<u64>,
    counts: Option<VertexCounts>,
    /// The `node` of its rows in `dead_letters`.
    dead_letter_node: Option<String>,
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
            let collection = catalog.find_even_failed(name).filter(|_| matches!(vertex, Vertex::Collection(_)));
            let source = collection.and_then(|collection| collection.source()).map(|_| format!("source {name}"));
            let counts = node.as_ref().and_then(|node| nodes.get(node.as_str())).map(|node| VertexCounts {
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
            // The row that is named after `dead_letters` itself only counts evicted rows.
            let dead_letter_node = source.or(node).filter(|node| node != DEAD_LETTERS);
            VertexView { id: vertex_id(vertex), name: name.clone(), kind, lag_ms, counts, dead_letter_node }
        };
        let vertices = vertices.iter().map(view).collect();
        let edges = edges.iter().map(|(from, to)| (vertex_id(from), vertex_id(to))).collect();
        let mut graph = Self { vertices, edges };
        graph.add_topics(catalog);
        graph
    }

    /// Adds the topics, tables and folders of sources and sinks. A topic that is both read and written is added twice, so that it makes no cycle.
    fn add_topics(&mut self, catalog: &Catalog) {
        let mut topics = BTreeMap::new();
        for collection in catalog.collections().chain(catalog.failed_views().map(|failed| &failed.collection)) {
            let Some(connector) = &collection.connector else { continue };
            let is_read = collection.source().is_some();
            let server = ["connection", "brokers", "url", "schema"].map(|option| connector.options.get(option));
            let kind = if connector.kind() == ConnectorKind::Kafka { "topic" } else { "destination" };
            let id = format!("{kind} {:?}", (connector.location(), server, is_read));
            let own = vertex_id(&Vertex::Collection(collection.name.clone()));
            self.edges.push(if is_read { (id.clone(), own) } else { (own, id.clone()) });
            topics.insert(id, (connector.location().to_owned(), kind.to_owned()));
        }
        let view = |(id, (name, kind))| VertexView { id, name, kind, ..VertexView::default() };
        self.vertices.extend(topics.into_iter().map(view));
    }
}
