//! [`DataflowBuilder`]: adds stages to one dataflow, and collects their dead letters.

use std::rc::Rc;
use std::sync::Arc;

use ticklane_core::catalog::{BackfillTarget, Collection, CollectionKind, DEAD_LETTERS, WrittenBy};
use ticklane_storage::table::Changefeed;
use timely::dataflow::Scope;
use timely::dataflow::operators::Concatenate;

use super::changefeed_operators::{Import, import, publish};
use super::containment::ViewControl;
use super::context::WorkerContext;
use super::dead_letters::DeadLetterWriter;
use super::exchange::EdgeStream;
use super::insert::Insert;
use super::routing;
use super::stage::{InputMode, StageSpec};
use super::stage_operator::add_stage;
use crate::operator::Operator;

/// One dataflow under construction.
pub(super) struct DataflowBuilder<'a, 's> {
    pub worker: &'a Rc<WorkerContext>,
    pub scope: Scope<'s, u64>,
    /// Whether the failures of the next stages go to `dead_letters`. Otherwise they are only counted.
    pub keeps_failures: bool,
    /// The view or graph that the dataflow runs, if any.
    pub reader: Option<BackfillTarget>,
    /// The view that the dataflow maintains, if any.
    view: Option<Rc<ViewControl>>,
    kept_failures: Vec<EdgeStream<'s>>,
    discarded_failures: Vec<EdgeStream<'s>>,
    stages: usize,
}

impl<'a, 's> DataflowBuilder<'a, 's> {
    pub fn new(worker: &'a Rc<WorkerContext>, scope: Scope<'s, u64>, keeps_failures: bool) -> Self {
        Self {
            worker,
            scope,
            keeps_failures,
            reader: None,
            view: None,
            kept_failures: Vec::new(),
            discarded_failures: Vec::new(),
            stages: 0,
        }
    }

    /// The dataflow of a view, which ends when the view is dropped.
    pub fn for_view(worker: &'a Rc<WorkerContext>, scope: Scope<'s, u64>, view: Rc<ViewControl>) -> Self {
        Self { reader: Some(BackfillTarget::View(view.id)), view: Some(view), ..Self::new(worker, scope, false) }
    }

    /// The input mode of a stage whose instances are assigned to the workers in turn.
    pub fn whole_tick(&self) -> InputMode {
        InputMode::WholeTick(self.worker.placement.layout.round_robin())
    }

    /// The input mode of a stage whose instances are the shards of a collection.
    pub fn whole_tick_by_shard(&self, collection: &Collection) -> InputMode {
        InputMode::WholeTick(self.worker.placement.layout.by_shard(collection))
    }

    /// Starts the dataflow from a changefeed.
    pub fn import(&self, what: Import) -> EdgeStream<'s> {
        import(self.worker, self.scope, what, self.reader.clone(), self.view.clone())
    }

    /// Ends a branch of the dataflow in a changefeed, or in nothing.
    pub fn publish(&self, changefeed: Option<Changefeed>, stream: EdgeStream<'s>) {
        publish(self.worker, changefeed, stream, self.view.clone());
    }

    /// Adds a stage, and returns its outputs.
    pub fn add(&mut self, spec: StageSpec, inputs: Vec<EdgeStream<'s>>) -> Vec<EdgeStream<'s>> {
        self.stages += 1;
        let spec = StageSpec { reader: self.reader.clone(), ..spec };
        let stage = add_stage(self.worker, self.view.clone(), spec, self.stages, inputs);
        if self.keeps_failures {
            self.kept_failures.push(stage.dead_letters);
        } else {
            self.discarded_failures.push(stage.dead_letters);
        }
        stage.outputs
    }

    /// Adds a stage with one input, one output, and no state to save.
    pub fn pipe(
        &mut self,
        name: &str,
        mode: InputMode,
        operator: Box<dyn Operator>,
        input: EdgeStream<'s>,
    ) -> EdgeStream<'s> {
        self.add(StageSpec::new(name, mode, operator), vec![input]).remove(0)
    }

    pub fn insert_operator(&self) -> Insert {
        Insert::new(self.worker.engine.compiler.clone())
    }

    /// Ends ordered rows in a collection that this dataflow alone writes.
    pub fn write(&mut self, name: &str, collection: &Arc<Collection>, input: EdgeStream<'s>) {
        let route = routing::to_shards(collection.clone());
        if collection.kind == CollectionKind::Stream {
            let rows = self.pipe(name, InputMode::Pipelined, route, input);
            return self.publish(Some(Changefeed::of(collection)), rows);
        }
        let routed = self.pipe(name, InputMode::PipelinedUncounted, route, input);
        let mut insert = self.insert_operator().sorting_input();
        let restored = self.worker.engine.restored_catalog.by_id(collection.id);
        let is_output = matches!(collection.writer, WrittenBy::Graph(_));
        if is_output && restored.is_none_or(|restored| restored.columns.len() < collection.columns.len()) {
            insert = insert.widening(collection.clone(), self.worker.placement.own_shards(collection).collect());
        }
        let writes_dead_letters =
            collection.name == DEAD_LETTERS && self.worker.placement.own_shards(collection).next().is_some();
        let insert: Box<dyn Operator> =
            if writes_dead_letters { Box::new(DeadLetterWriter::new(insert)) } else { Box::new(insert) };
        let changes = self.pipe(name, self.whole_tick_by_shard(collection), insert, routed);
        self.publish(Some(Changefeed::of(collection)), changes);
    }

    /// Ends the branches that carry the stages' failures.
    pub fn finish(self) {
        for (changefeed, streams) in
            [(Some(Changefeed::RowErrors), self.kept_failures), (None, self.discarded_failures)]
        {
            if !streams.is_empty() {
                publish(self.worker, changefeed, self.scope.concatenate(streams), None);
            }
        }
    }
}
