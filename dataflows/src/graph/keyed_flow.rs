//! [`KeyedFlow`] and [`KeyedInputs`]: collect the inputs of a keyed node, until the node itself is added.

use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;
use ticklane_core::batch::{Change, Origin, Row, RowType};
use xxhash_rust::xxh3::xxh3_64;

use super::builder::{Flow, Graph};
use super::operators::{self, AnswerInput, Destinations, EventOrder, KeyedOperator, KeyedPlan, NodeInput, RowInput};
use super::service::{Answer, DynService};
use super::stage::{Edge, Op, ReadKind};
use crate::node::{
    self, Broadcast, BroadcastChange, CallId, Context, EventTime, KeyedNode, OnAnswer, OnInput, Service, SideOutput,
    SideOutputSpec,
};

impl<'g, T: Row> Flow<'g, T> {
    /// Gives each row a key, for a [`KeyedNode`](crate::node::KeyedNode).
    pub fn key_by<K>(self, key: impl Fn(&T) -> K + Send + Sync + 'static) -> KeyedFlow<'g, K, T>
    where
        K: Clone + Eq + Serialize + DeserializeOwned + Send + 'static,
    {
        self.key_by_origin(move |_, row| key(row))
    }

    pub(super) fn key_by_origin<K>(
        self,
        key: impl Fn(Origin<'_>, &T) -> K + Send + Sync + 'static,
    ) -> KeyedFlow<'g, K, T>
    where
        K: Clone + Eq + Serialize + DeserializeOwned + Send + 'static,
    {
        let key = Arc::new(key);
        KeyedFlow::new(self.step("key_by", move |layout| operators::key_by(key.clone(), Destinations::Workers(layout))))
    }
}

/// A flow whose rows each have a key of type `K`.
#[must_use = "a keyed flow must go to a node"]
pub struct KeyedFlow<'g, K, T> {
    pub(super) flow: Flow<'g, (K, T)>,
    pub(super) order: Option<EventOrder<T>>,
}

impl<'g, K, T> KeyedFlow<'g, K, T> {
    pub(super) fn new(flow: Flow<'g, (K, T)>) -> Self {
        Self { flow, order: None }
    }

    /// Has each row wait until the watermark has passed its `time`, so that a key's rows and its timers in event time
    /// come in that order. A row whose time is before the watermark is late, and becomes a dead letter.
    pub fn in_event_time_order<E: EventTime>(self, time: impl Fn(&T) -> E + Send + Sync + 'static) -> Self {
        Self { order: Some(EventOrder { time: Box::new(move |row| time(row).unix_micros()), late_rows: None }), ..self }
    }

    /// Sends the rows that are late for [`in_event_time_order`](Self::in_event_time_order) to a side output instead.
    pub fn late_rows_to(mut self, output: SideOutput<T>) -> Self {
        match &mut self.order {
            Some(order) => order.late_rows = Some(output),
            None => self.reject_unordered("late_rows_to"),
        }
        self
    }

    pub(super) fn reject_unordered(&self, step: &str) {
        if self.order.is_none() {
            self.flow.graph.reject(ticklane_core::err!(Invalid, "{step} needs in_event_time_order before it"));
        }
    }

    /// Runs the rows through a node. Its state is saved under `name`.
    pub fn node<N: KeyedNode<Key = K, In = T>>(self, name: &str, node: N) -> Flow<'g, N::Out> {
        KeyedInputs::new(self).node(name, node)
    }

    /// See [`KeyedInputs::connect`].
    pub fn connect<N, U: Row>(self, other: KeyedFlow<'g, K, U>) -> KeyedInputs<'g, N>
    where
        N: KeyedNode<Key = K, In = T> + OnInput<U>,
    {
        KeyedInputs::new(self).connect(other)
    }

    /// See [`KeyedInputs::with_broadcast`].
    pub fn with_broadcast<N: KeyedNode<Key = K, In = T>, B, V>(self, table: Broadcast<B, V>) -> KeyedInputs<'g, N>
    where
        B: Ord + Clone + Serialize + DeserializeOwned + Send + 'static,
        V: Clone + Serialize + DeserializeOwned + Send + 'static,
    {
        KeyedInputs::new(self).with_broadcast(table)
    }

    /// See [`KeyedInputs::with_service`].
    pub fn with_service<N, Request: Row, Response: Row, F>(
        self,
        service: Service<Request, Response>,
        call: impl Fn(Request, CallId) -> F + Send + Sync + 'static,
    ) -> KeyedInputs<'g, N>
    where
        N: KeyedNode<Key = K, In = T> + OnAnswer<Request, Response>,
        F: Future<Output = node::Result<Response>> + Send + 'static,
    {
        KeyedInputs::new(self).with_service(service, call)
    }

    /// See [`KeyedInputs::seed_from`].
    pub fn seed_from<N: KeyedNode<Key = K, In = T>, V>(
        self,
        table: &str,
        key: impl Fn(&V) -> K + Send + Sync + 'static,
        state: impl Fn(V) -> N::State + Send + Sync + 'static,
    ) -> KeyedInputs<'g, N>
    where
        V: Clone + Serialize + DeserializeOwned + Send + 'static,
    {
        KeyedInputs::new(self).seed_from(table, key, state)
    }
}

/// Gives an input and its edge. It takes the node's name, and may add stages.
type AddInput<'g, N> = Box<dyn FnOnce(&str) -> (NodeInput<N>, Edge) + 'g>;

/// The inputs of a keyed node of type `N`, which [`node`](Self::node) then adds.
///
/// The rows of all inputs reach the node in timestamp order.
#[must_use = "inputs must go to a node"]
pub struct KeyedInputs<'g, N: KeyedNode> {
    graph: &'g Graph,
    inputs: Vec<AddInput<'g, N>>,
    side_outputs: Vec<SideOutputSpec>,
}

impl<'g, N: KeyedNode> KeyedInputs<'g, N> {
    fn new(first: KeyedFlow<'g, N::Key, N::In>) -> Self {
        Self { graph: first.flow.graph, inputs: Vec::new(), side_outputs: Vec::new() }.with_rows(first, N::on_row)
    }

    fn with_rows<T: Row>(
        mut self,
        KeyedFlow { flow, order }: KeyedFlow<'g, N::Key, T>,
        handler: fn(&N, &mut N::State, T, &mut Context<'_, N>) -> node::Result<()>,
    ) -> Self {
        if let Some(late_rows) = order.as_ref().and_then(|order| order.late_rows) {
            SideOutputSpec::of(late_rows).add_to(&mut self.side_outputs);
        }
        let input = NodeInput::Rows(Box::new(RowInput { handler: Box::new(handler), order }));
        self.inputs.push(Box::new(move |_| (input, flow.edge)));
        self
    }

    /// Adds an input with the same key, whose rows go to [`OnInput::on_input`].
    ///
    /// # Panics
    /// If `other` belongs to another graph. Graphs meet through collections.
    pub fn connect<T: Row>(self, other: KeyedFlow<'g, N::Key, T>) -> Self
    where
        N: OnInput<T>,
    {
        assert!(std::ptr::eq(self.graph, other.flow.graph), "a node's inputs must be flows of its own graph");
        self.with_rows(other, N::on_input)
    }

    /// Lets every key [read](Context::broadcast) a table or view, which each worker thread then has in memory.
    pub fn with_broadcast<K, V>(mut self, table: Broadcast<K, V>) -> Self
    where
        K: Ord + Clone + Serialize + DeserializeOwned + Send + 'static,
        V: Clone + Serialize + DeserializeOwned + Send + 'static,
    {
        let graph = self.graph;
        self.inputs.push(Box::new(move |node| {
            // A row type with other fields needs other columns than those saved, so the table is then read anew.
            let fields = RowType::of::<V>().columns().unwrap_or_default().iter();
            let fields: String = fields.map(|field| format!("{} {}\n", field.name, field.data_type)).collect();
            let owner = format!("{node} {:016x}", xxh3_64(fields.as_bytes()));
            let changes = graph.read_as::<Change<V>>(table.name, ReadKind::ForNode(owner.clone()));
            let to_entry = move |change: Change<V>| -> BroadcastChange<K, V> {
                let key = (table.key)(change.row());
                (key, if let Change::Add(row) = change { Some(row) } else { None })
            };
            let copies: Flow<'_, ()> = changes
                .map(to_entry)
                .named(&format!("{node}.{}", table.name))
                .step("broadcast", operators::broadcast_to_workers);
            (NodeInput::Broadcast { owner, empty_table: Box::new(move || table.empty_table()) }, copies.edge)
        }));
        self
    }

    /// Lets the node [call](Context::call) a service. `call` makes one attempt, on tokio.
    pub fn with_service<Request: Row, Response: Row, F>(
        mut self,
        service: Service<Request, Response>,
        call: impl Fn(Request, CallId) -> F + Send + Sync + 'static,
    ) -> Self
    where
        N: OnAnswer<Request, Response>,
        F: Future<Output = node::Result<Response>> + Send + 'static,
    {
        let erased = DynService::new(&self.graph.name, service, call);
        let answers: Flow<'_, ()> = self.graph.read::<Answer>(&erased.stream).step("route", operators::route_answers);
        self.graph.services.borrow_mut().push(erased);
        let input = NodeInput::Answers(AnswerInput::new::<Request, Response>(service.options.name));
        self.inputs.push(Box::new(move |_| (input, answers.edge)));
        self
    }

    /// Seeds state from a table or view: each row that it has, or later gains, becomes the state of its `key`.
    pub fn seed_from<V: Clone + Serialize + DeserializeOwned + Send + 'static>(
        mut self,
        table: &str,
        key: impl Fn(&V) -> N::Key + Send + Sync + 'static,
        state: impl Fn(V) -> N::State + Send + Sync + 'static,
    ) -> Self {
        let (graph, table) = (self.graph, table.to_owned());
        self.inputs.push(Box::new(move |node| {
            let changes = graph.read_as::<Change<V>>(&table, ReadKind::ForNode(node.to_owned()));
            let added = changes.flat_map(|change| if let Change::Add(row) = change { Some(row) } else { None });
            let added = added.named(&format!("{node}.seed"));
            let handler = move |_: &N, old: &mut N::State, row: V, _: &mut Context<'_, N>| {
                *old = state(row);
                Ok(())
            };
            (
                NodeInput::Rows(Box::new(RowInput { handler: Box::new(handler), order: None })),
                added.key_by(key).flow.edge,
            )
        }));
        self
    }

    /// Runs the inputs through a node. Its state is saved under `name`.
    pub fn node(self, name: &str, node: N) -> Flow<'g, N::Out> {
        let (inputs, edges) = self.inputs.into_iter().map(|add| add(name)).unzip();
        let plan: Arc<KeyedPlan<N>> = KeyedPlan::new(node, inputs);
        let op = Op::Keyed {
            is_ordered: plan.is_ordered(),
            side_outputs: self.side_outputs,
            make: Box::new(move |setup| Box::new(KeyedOperator::new(plan.clone(), setup))),
        };
        self.graph.add(name, edges, op)
    }
}
