//! The API with which a user builds a graph. It only records stages, and so cannot fail.

use std::cell::RefCell;
use std::marker::PhantomData;
use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;
use ticklane_core::batch::{Row, RowType};
use ticklane_core::{Error, err};

use super::io::{AnySource, DynSource, Partition};
use super::operators::NodeOperator;
use super::service::DynService;
use super::stage::{Edge, Op, ReadKind, Route, StagePlan};
use crate::node::{AsyncSource, Node, Source};

/// A flow graph, which an `App` runs in its workers.
///
/// ```
/// # use ticklane_dataflows::graph::Graph;
/// #[derive(Clone, serde::Serialize, serde::Deserialize)]
/// struct Purchase { customer: String, cents: u64 }
///
/// let graph = Graph::new("shop");
/// graph.read::<Purchase>("purchases").filter(|purchase| purchase.cents >= 10_000).append_to("large");
/// ```
pub struct Graph {
    pub(super) name: String,
    pub(super) version: u32,
    pub(super) backfill: Option<String>,
    pub(super) stages: RefCell<Vec<StagePlan>>,
    pub(super) sources: RefCell<Vec<DynSource>>,
    pub(super) services: RefCell<Vec<DynService>>,
    pub(super) scripts: RefCell<Vec<String>>,
    /// The first mistake in building it, which its plan reports.
    pub(super) error: RefCell<Option<Error>>,
}

impl Graph {
    /// An empty graph, at version 1.
    pub fn new(name: impl Into<String>) -> Self {
        Self {
            name: name.into(),
            version: 1,
            backfill: None,
            stages: RefCell::default(),
            sources: RefCell::default(),
            services: RefCell::default(),
            scripts: RefCell::default(),
            error: RefCell::default(),
        }
    }

    /// Sets its version. Increase it whenever the same input would give other output.
    #[must_use]
    pub fn version(self, version: u32) -> Self {
        Self { version, ..self }
    }

    /// Has it read the history of its streams from their topics, when it is first started. Other readers see none of that.
    ///
    /// `from` is `"earliest"`, `"retained"`, a time or offsets, as for the `backfill` option of a view.
    #[must_use]
    pub fn backfill(self, from: impl Into<String>) -> Self {
        Self { backfill: Some(from.into()), ..self }
    }

    /// Adds SQL that runs at every startup, as the script of `ticklane run` does.
    pub fn sql(&self, script: impl Into<String>) {
        self.scripts.borrow_mut().push(script.into());
    }

    /// Reads the columns of a collection that `T` has fields for.
    ///
    /// A collection that can lose rows must be read as [`Change`](ticklane_core::batch::Change)s, which start with the
    /// rows that it already has. One that does not exist is created as a stream.
    pub fn read<T: Row>(&self, collection: &str) -> Flow<'_, T> {
        self.read_as(collection, ReadKind::Shared)
    }

    /// Reads the rows that a stream with an event time has rejected as late. They are dead letters too.
    pub fn late_rows<T: Row>(&self, stream: &str) -> Flow<'_, T> {
        self.read_as(stream, ReadKind::Late).named(&format!("{stream}.late_rows"))
    }

    pub(super) fn read_as<T: Row>(&self, collection: &str, kind: ReadKind) -> Flow<'_, T> {
        self.add(collection, Vec::new(), Op::Read { collection: collection.to_owned(), row: RowType::of::<T>(), kind })
    }

    /// Runs a source, which writes to the stream `name`, and reads that stream.
    pub fn source<S: Source>(&self, name: &str, source: S) -> Flow<'_, S::Out> {
        self.partitioned_source(name, [source])
    }

    /// The same with a source that is async.
    pub fn async_source<S: AsyncSource>(&self, name: &str, source: S) -> Flow<'_, S::Out> {
        self.partitioned_source(name, [source])
    }

    /// The same with several sources, async or not, each with a position of its own. These partitions are spread over the workers.
    ///
    /// A partition is known by its place in the list, so add new ones at the end.
    pub fn partitioned_source<S: AnySource<Kind>, Kind>(
        &self,
        name: &str,
        partitions: impl IntoIterator<Item = S>,
    ) -> Flow<'_, S::Out> {
        let partitions: Vec<_> = partitions.into_iter().collect();
        let count = partitions.len();
        if count == 0 {
            self.reject(err!(Invalid, "source {name} needs at least one partition"));
        }
        let erase = |(number, source): (usize, S)| source.erase(name, Partition::new(name, number, count));
        self.sources.borrow_mut().extend(partitions.into_iter().enumerate().map(erase));
        self.read(name)
    }

    /// Adds a batch-level node. Give it inputs and take its outputs through what this returns.
    pub fn node<N: Node>(&self, name: &str, node: N) -> Wiring<'_>
    where
        N::State: Serialize + DeserializeOwned,
    {
        let node = Arc::new(node);
        let op = Op::Node {
            parallelism: node.parallelism(),
            queue_ticks_max: node.queue_ticks_max(),
            routes: Vec::new(),
            outputs: Vec::new(),
            make: Box::new(move |placement, depth, parallelism, outputs| {
                Box::new(NodeOperator::new(node.clone(), placement, depth, parallelism, outputs))
            }),
        };
        Wiring { graph: self, stage: self.add::<()>(name, Vec::new(), op).edge.stage }
    }

    pub(super) fn add<T>(&self, name: &str, inputs: Vec<Edge>, op: Op) -> Flow<'_, T> {
        let mut stages = self.stages.borrow_mut();
        let (name, label) = (name.to_owned(), name.to_owned());
        stages.push(StagePlan { name, label, inputs, op, depth: 0, after_dead_letters: false });
        Flow::new(self, Edge { stage: stages.len() - 1, output: 0 })
    }

    pub(super) fn reject(&self, error: Error) {
        self.error.borrow_mut().get_or_insert(error);
    }
}

/// An edge that carries rows of type `T`. Use it more than once to fan out.
///
/// If a closure given here panics, its row goes to `dead_letters` and the graph goes on.
#[must_use = "a flow must end in a collection or a sink"]
pub struct Flow<'g, T> {
    pub(super) graph: &'g Graph,
    pub(super) edge: Edge,
    rows: PhantomData<fn() -> T>,
}

impl<T> Clone for Flow<'_, T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Flow<'_, T> {}

impl<'g, T> Flow<'g, T> {
    pub(super) fn new(graph: &'g Graph, edge: Edge) -> Self {
        Self { graph, edge, rows: PhantomData }
    }
}

/// The inputs and outputs of a [`Node`] in a graph.
#[derive(Clone, Copy)]
pub struct Wiring<'g> {
    graph: &'g Graph,
    stage: usize,
}

impl<'g> Wiring<'g> {
    /// Adds the next input. Its batches have the columns of `T`.
    ///
    /// # Panics
    /// If `flow` belongs to another graph. Graphs meet through collections.
    pub fn input<T: Row>(self, flow: Flow<'g, T>, route: Route) -> Self {
        assert!(std::ptr::eq(self.graph, flow.graph), "a node's inputs must be flows of its own graph");
        let edge = flow.with_own_columns().edge;
        let stage = &mut self.graph.stages.borrow_mut()[self.stage];
        stage.inputs.push(edge);
        if let Op::Node { routes, .. } = &mut stage.op {
            routes.push((route, RowType::of::<T>()));
        }
        self
    }

    /// Adds the next output, whose batches must have the columns of `T`.
    pub fn output<T: Row>(self) -> Flow<'g, T> {
        let mut output = 0;
        if let Op::Node { outputs, .. } = &mut self.graph.stages.borrow_mut()[self.stage].op {
            output = outputs.len();
            outputs.push(RowType::of::<T>());
        }
        Flow::new(self.graph, Edge { stage: self.stage, output })
    }
}
