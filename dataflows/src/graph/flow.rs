//! The stateless steps that can follow a [`Flow`], and the sinks in which it can end.

use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;
use ticklane_core::batch::{Origin, Row, RowType};
use ticklane_core::err;
use ticklane_core::placement::GenerationLayout;

use super::builder::Flow;
use super::io::{AnySink, Partition};
use super::operators::{self, Destinations};
use super::stage::{Edge, MakeStep, Op};
use crate::node::{AsyncSink, SideOutput, SideOutputSpec, Sink};
use crate::operator::{self, Operator};

impl<'g, T> Flow<'g, T> {
    /// Adds a stage that is named after the one before it.
    fn follow<U>(self, step: &str, inputs: Vec<Edge>, op: Op) -> Flow<'g, U> {
        let (name, label) = {
            let before = &self.graph.stages.borrow()[self.edge.stage];
            (format!("{}.{step}", before.name), format!("{}.{step}", before.label))
        };
        let flow = self.graph.add(&name, inputs, op);
        self.graph.stages.borrow_mut()[flow.edge.stage].label = label;
        flow
    }

    pub(super) fn step<U>(
        self,
        step: &str,
        make: impl Fn(GenerationLayout) -> Box<dyn Operator> + Send + Sync + 'static,
    ) -> Flow<'g, U> {
        self.follow(step, vec![self.edge], Op::Step(Box::new(make)))
    }
}

impl<'g, T: Row> Flow<'g, T> {
    pub(super) fn transform<U: Row>(
        self,
        step: &str,
        multiplies: bool,
        apply: impl Fn(&mut Option<T>, &mut Vec<U>) + Send + Sync + 'static,
    ) -> Flow<'g, U> {
        let apply = Arc::new(apply);
        self.step(step, move |_| operators::transform(multiplies, apply.clone()))
    }

    /// The same rows as Rust values. They may have been read as columns whose types are not those that `T` is written as.
    pub(super) fn into_values(self) -> Self {
        self.transform("decode", false, |row, out| out.extend(row.take()))
    }

    /// The same rows, in a form that becomes the columns of `T`.
    pub(super) fn with_own_columns(self) -> Self {
        if RowType::of::<T>().plain_columns().is_some() { self } else { self.into_values() }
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
        self.follow("merge", vec![self.edge, other.edge], Op::Merge)
    }

    /// Names the step that gives this flow, for metrics and dead letters. A name can change at any upgrade.
    pub fn named(self, name: &str) -> Self {
        let stage = &mut self.graph.stages.borrow_mut()[self.edge.stage];
        if stage.is_named() {
            self.graph.reject(err!(Invalid, "{} has its name already, and cannot be named {name}", stage.name));
        }
        name.clone_into(&mut stage.label);
        self
    }

    /// A side output of the keyed node that gives this flow.
    pub fn side_output<U: Row>(self, output: SideOutput<U>) -> Flow<'g, U> {
        let stage = &mut self.graph.stages.borrow_mut()[self.edge.stage];
        let Op::Keyed { side_outputs, .. } = &mut stage.op else {
            self.graph.reject(err!(
                Invalid,
                "{} is no keyed node, so it has no side output {}",
                stage.label,
                output.name
            ));
            return Flow::new(self.graph, self.edge);
        };
        let index = SideOutputSpec::of(output).add_to(side_outputs);
        Flow::new(self.graph, Edge { output: index + 1, ..self.edge })
    }

    /// Hands the rows to a sink, tick by tick.
    pub fn sink<S: Sink<In = T>>(self, name: &str, sink: S) {
        self.add_sink(name, vec![sink], Box::new(|_| operator::copy_to(vec![0])));
    }

    /// The same with a sink that is async.
    pub fn async_sink<S: AsyncSink<In = T>>(self, name: &str, sink: S) {
        self.add_sink(name, vec![sink], Box::new(|_| operator::copy_to(vec![0])));
    }

    /// Hands each row to one of several sinks, async or not, by its `key`. These partitions are spread over the workers.
    ///
    /// Their number decides where a key goes, so change it only at a clean stop.
    pub fn partitioned_sink<S: AnySink<Kind, In = T>, Kind, K>(
        self,
        name: &str,
        partitions: impl IntoIterator<Item = S>,
        key: impl Fn(&T) -> K + Send + Sync + 'static,
    ) where
        K: Clone + Serialize + DeserializeOwned + Send + 'static,
    {
        let partitions: Vec<_> = partitions.into_iter().collect();
        let destinations = Destinations::Partitions(partitions.len());
        let key = Arc::new(move |_: Origin<'_>, row: &T| key(row));
        self.add_sink(name, partitions, Box::new(move |_| operators::key_by(key.clone(), destinations)));
    }

    fn add_sink<S: AnySink<Kind, In = T>, Kind>(self, name: &str, sinks: Vec<S>, route: MakeStep) {
        let (whole, count) = (format!("{}.{name}", self.graph.name), sinks.len());
        let erase = |(number, sink): (usize, S)| Arc::new(sink.erase(Partition::new(&whole, number, count)));
        let partitions = sinks.into_iter().enumerate().map(erase).collect();
        _ = self.graph.add::<()>(
            name,
            vec![self.edge],
            Op::Sink { partitions, route, make: operators::sink_input::<T> },
        );
    }
}
