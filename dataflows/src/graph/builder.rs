//! The API with which a user builds a graph. It only records stages, and so cannot fail.

use std::cell::RefCell;
use std::marker::PhantomData;
use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;
use ticklane_core::batch::{Row, RowType};
use ticklane_core::catalog::CollectionKind;
use ticklane_core::placement::GenerationLayout;

use super::io::{DynSink, DynSource};
use super::operators::{self, KeyedOperator, NodeOperator};
use super::stage::{Edge, Op, Route, StagePlan};
use crate::node::{KeyedNode, Node, Sink, Source};
use crate::operator::Operator;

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
    pub(super) stages: RefCell<Vec<StagePlan>>,
    pub(super) sources: RefCell<Vec<DynSource>>,
    pub(super) scripts: RefCell<Vec<String>>,
}

impl Graph {
    /// An empty graph, at version 1.
    pub fn new(name: impl Into<String>) -> Self {
        Self {
            name: name.into(),
            version: 1,
            stages: RefCell::default(),
            sources: RefCell::default(),
            scripts: RefCell::default(),
        }
    }

    /// Sets its version. Increase it whenever the same input would give other output.
    #[must_use]
    pub fn version(self, version: u32) -> Self {
        Self { version, ..self }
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
        self.add(collection, Vec::new(), Op::Read { collection: collection.to_owned(), row: RowType::of::<T>() })
    }

    /// Runs a source, which writes to the stream `name`, and reads that stream.
    pub fn source<S: Source>(&self, name: &str, source: S) -> Flow<'_, S::Out> {
        self.sources.borrow_mut().push(DynSource::new(name, source));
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

    fn add<T>(&self, name: &str, inputs: Vec<Edge>, op: Op) -> Flow<'_, T> {
        let mut stages = self.stages.borrow_mut();
        stages.push(StagePlan { name: name.to_owned(), inputs, op, depth: 0, after_dead_letters: false });
        Flow { graph: self, edge: Edge { stage: stages.len() - 1, output: 0 }, rows: PhantomData }
    }
}

/// An edge that carries rows of type `T`. Use it more than once to fan out.
///
/// If a closure given here panics, its row goes to `dead_letters` and the graph goes on.
#[must_use = "a flow must end in a collection or a sink"]
pub struct Flow<'g, T> {
    graph: &'g Graph,
    edge: Edge,
    rows: PhantomData<fn() -> T>,
}

impl<T> Clone for Flow<'_, T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Flow<'_, T> {}

impl<'g, T: Row> Flow<'g, T> {
    fn step_name(self, step: &str) -> String {
        format!("{}.{step}", self.graph.stages.borrow()[self.edge.stage].name)
    }

    fn step<U>(
        self,
        step: &str,
        make: impl Fn(GenerationLayout) -> Box<dyn Operator> + Send + Sync + 'static,
    ) -> Flow<'g, U> {
        self.graph.add(&self.step_name(step), vec![self.edge], Op::Step(Box::new(make)))
    }

    fn transform<U: Row>(
        self,
        step: &str,
        multiplies: bool,
        apply: impl Fn(&mut Option<T>, &mut Vec<U>) + Send + Sync + 'static,
    ) -> Flow<'g, U> {
        let apply = Arc::new(apply);
        self.step(step, move |_| operators::transform(multiplies, apply.clone()))
    }

    /// Replaces each row with another.
    pub fn map<U: Row>(self, map: impl Fn(T) -> U + Send + Sync + 'static) -> Flow<'g, U> {
        self.transform("map", false, move |row, out| out.extend(row.clone().map(&map)))
    }

    /// Keeps the rows for which `keep` is true.
    pub fn filter(self, keep: impl Fn(&T) -> bool + Send + Sync + 'static) -> Self {
        self.transform("filter", false, move |row, out| out.extend(row.take_if(|row| keep(row))))
    }

    /// Replaces each row with any number of others.
    pub fn flat_map<U: Row, I: IntoIterator<Item = U>>(
        self,
        map: impl Fn(T) -> I + Send + Sync + 'static,
    ) -> Flow<'g, U> {
        self.transform("flat_map", true, move |row, out| out.extend(row.clone().into_iter().flat_map(&map)))
    }

    /// The rows of both flows, in timestamp order.
    ///
    /// # Panics
    /// If `other` belongs to another graph. Graphs meet through collections.
    pub fn merge(self, other: Self) -> Self {
        assert!(std::ptr::eq(self.graph, other.graph), "only flows of one graph can be merged");
        self.graph.add(&self.step_name("merge"), vec![self.edge, other.edge], Op::Merge)
    }

    /// Gives each row a key, for a [`KeyedNode`].
    pub fn key_by<K>(self, key: impl Fn(&T) -> K + Send + Sync + 'static) -> KeyedFlow<'g, K, T>
    where
        K: Clone + Eq + Serialize + DeserializeOwned + Send + 'static,
    {
        let key = Arc::new(key);
        KeyedFlow(self.step("key_by", move |layout| operators::key_by(key.clone(), layout)))
    }

    /// Keeps every row in a new view, which SQL can read.
    pub fn append_to(self, view: &str) {
        self.write(view, CollectionKind::View, Vec::new());
    }

    /// Keeps the newest row for each value of the `key` columns in a new view, which SQL can read.
    ///
    /// A [`Change::Remove`](ticklane_core::batch::Change::Remove) deletes the row with its key.
    pub fn upsert_to<'k>(self, view: &str, key: impl IntoIterator<Item = &'k str>) {
        self.write(view, CollectionKind::View, key.into_iter().map(str::to_owned).collect());
    }

    /// Writes to a new stream, which keeps nothing. Other graphs and `ticklane tail` can read it.
    pub fn stream_to(self, stream: &str) {
        self.write(stream, CollectionKind::Stream, Vec::new());
    }

    fn write(self, collection: &str, kind: CollectionKind, key: Vec<String>) {
        _ = self.graph.add::<()>(collection, vec![self.edge], Op::Write { kind, key, row: RowType::of::<T>() });
    }

    /// Hands the rows to a sink, tick by tick.
    pub fn sink<S: Sink<In = T>>(self, name: &str, sink: S) {
        let sink = DynSink::new(format!("{}.{name}", self.graph.name), sink);
        _ = self.graph.add::<()>(
            name,
            vec![self.edge],
            Op::Sink { sink: Arc::new(sink), make: operators::sink_input::<T> },
        );
    }
}

/// A flow whose rows each have a key of type `K`.
#[must_use = "a keyed flow must go to a node"]
pub struct KeyedFlow<'g, K, T>(Flow<'g, (K, T)>);

impl<'g, K, T> KeyedFlow<'g, K, T> {
    /// Runs the rows through a node. Its state is saved under `name`.
    pub fn node<N: KeyedNode<Key = K, In = T>>(self, name: &str, node: N) -> Flow<'g, N::Out> {
        let node = Arc::new(node);
        let op = Op::Keyed(Box::new(move |layout, depth, event_time_streams| {
            Box::new(KeyedOperator::new(node.clone(), depth, layout.key_groups, event_time_streams))
        }));
        self.0.graph.add(name, vec![self.0.edge], op)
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
        let stage = &mut self.graph.stages.borrow_mut()[self.stage];
        stage.inputs.push(flow.edge);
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
        Flow { graph: self.graph, edge: Edge { stage: self.stage, output }, rows: PhantomData }
    }
}
