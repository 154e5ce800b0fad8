//! Builds the dataflow of a view: a stage for each node of its plan, between its inputs and its shards.
//!
//! ```text
//! collections -> operators -+-> consolidate -> insert -> the view (or, for a connector sink, the host)
//!                           +-> consolidate -> failures -> dead_letters
//! ```
//!
//! A view's changes take the tick's timestamp, retractions first. But a view that only filters and maps rows that are
//! never retracted keeps their order, and so has nothing to sort.

use std::iter::repeat_n;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use arrow_array::StringArray;
use arrow_schema::SchemaRef;
use async_trait::async_trait;
use ticklane_core::batch::{ChangeBatch, SinkBatch, Target};
use ticklane_core::catalog::{Catalog, Collection, CollectionId, CollectionKind, DEAD_LETTERS, Hidden, Promotion};
use ticklane_core::plan::{Op, PlanNode, ViewPlan};
use ticklane_core::{Result, Timestamp, bail, err};
use ticklane_storage::state::{OperatorState, SaveStep};
use ticklane_storage::table::Changefeed;
use timely::dataflow::Scope;
use timely::dataflow::operators::Concatenate;

use super::builder::DataflowBuilder;
use super::changefeed_operators::Import;
use super::containment::{SORT_BYTES_PER_ROW, ViewControl};
use super::context::WorkerContext;
use super::exchange::EdgeStream;
use super::routing;
use super::stage::{InputMode, StageSpec};
use super::view_start::{Difference, ViewStart, kept_nodes, state_name};
use crate::graph::view_node_name;
use crate::operator::{self, Inputs, Operator, OperatorContext, TickContext, dead_letter_rows};
use crate::view::{self, BuiltNode, FAILURE_SCHEMA, FAILURES, TOTALS};

/// Builds the dataflow of a view.
pub(super) fn build_view(
    worker: &Rc<WorkerContext>,
    scope: Scope<'_, u64>,
    control: Rc<ViewControl>,
    collection: &Arc<Collection>,
    plan: &ViewPlan,
    catalog: &Catalog,
    start: ViewStart,
) -> Result<()> {
    let Some(compiler) = &worker.engine.compiler else { bail!(Internal, "this engine cannot run expressions") };
    let mut builder = ViewBuilder {
        dataflow: DataflowBuilder::for_view(worker, scope, control.clone()),
        control,
        view: collection,
        name: view_node_name(&collection.name),
        catalog,
        start,
        failures: Vec::new(),
    };
    let nodes = view::build(plan, compiler.as_ref(), worker.placement, &|node| builder.created(node))?;
    match view::ordered_input(plan) {
        Some(input) => builder.add_ordered(input, nodes)?,
        None => builder.add_unordered(plan, nodes)?,
    }
    builder.report_failures()
}

/// Runs the operator of one node for as long as its view exists.
struct ViewOperator {
    view: CollectionId,
    operator: Box<dyn Operator>,
    /// Whether it has timers. Any tick that wakes the view may move its clock, so it then runs in each.
    is_timed: bool,
    wakeup: Option<Timestamp>,
    /// Whether it has another view's state, and has yet to give the nodes after it its results.
    must_output_again: bool,
}

#[async_trait(?Send)]
impl Operator for ViewOperator {
    async fn process(&mut self, inputs: Inputs, cx: &mut OperatorContext<'_>) -> Result<()> {
        let exists = cx.tick.catalog.by_id(self.view).is_some();
        if cx.ends_tick {
            self.wakeup = (exists && self.is_timed).then(|| cx.tick.time.step(1));
        }
        if !exists {
            return Ok(());
        }
        if std::mem::take(&mut self.must_output_again) {
            self.operator.output_again(cx).await?;
        }
        self.operator.process(inputs, cx).await
    }

    fn folds_input(&self) -> bool {
        self.operator.folds_input()
    }

    fn next_wakeup(&self) -> Option<Timestamp> {
        self.wakeup
    }

    fn restore(&mut self, state: &mut OperatorState) -> Result<()> {
        self.operator.restore(state)
    }

    fn save(&mut self, step: SaveStep<'_>) -> Result<bool> {
        self.operator.save(step)
    }

    fn can_evict(&self) -> bool {
        self.operator.can_evict()
    }

    fn evict(&mut self, finished: Timestamp) -> Result<()> {
        self.operator.evict(finished)
    }

    fn size_in_bytes(&self) -> usize {
        self.operator.size_in_bytes()
    }
}

/// One view's dataflow under construction.
struct ViewBuilder<'a, 's> {
    dataflow: DataflowBuilder<'a, 's>,
    control: Rc<ViewControl>,
    view: &'a Arc<Collection>,
    /// What all of its stages are called in metrics and dead letters.
    name: String,
    catalog: &'a Catalog,
    start: ViewStart,
    /// The failures of its stages so far.
    failures: Vec<EdgeStream<'s>>,
}

impl<'s> ViewBuilder<'_, 's> {
    /// The first tick that this engine runs the view for.
    fn first_tick(&self) -> Timestamp {
        match self.start {
            ViewStart::Restored => self.dataflow.worker.engine.first_tick(),
            ViewStart::Created(tick) | ViewStart::Replaced(tick, _) => tick,
        }
    }

    /// Whether the node with this number starts with a copy of another view's state, or feeds one that does.
    fn is_kept(&self, node: usize) -> bool {
        matches!(self.start, ViewStart::Created(_))
            && kept_nodes(self.view).is_some_and(|(_, it)| it.contains_key(&node))
    }

    /// The tick at which a node starts from nothing, if it does.
    fn created(&self, node: usize) -> Option<Timestamp> {
        (matches!(self.start, ViewStart::Created(_)) && !self.is_kept(node)).then(|| self.first_tick())
    }

    /// The input of the node with this number.
    fn import(&self, node: usize, input: CollectionId) -> Result<EdgeStream<'s>> {
        let Some(collection) = self.catalog.by_id(input).cloned() else {
            bail!(Damaged, "a collection that it reads is gone")
        };
        let with_snapshot = self.created(node).is_some();
        Ok(self.dataflow.import(Import::Collection { collection, from: self.first_tick(), with_snapshot }))
    }

    /// The changes that the view stores. A new version whose rows nobody needs has none, and its dataflow is ended.
    fn stored_changes(&mut self, changes: EdgeStream<'s>) -> Option<EdgeStream<'s>> {
        if matches!(self.view.hidden, Some(Hidden::NewVersion(_, Promotion::Continue))) {
            let nothing = self.add_split(changes, |_, _| Ok(()));
            self.dataflow.publish(Some(Changefeed::of(self.view)), nothing);
            return None;
        }
        if self.view.revision == 0 {
            return Some(changes);
        }
        // Its columns may be those of an earlier query.
        let view = self.view.clone();
        let check = operator::for_each_batch(move |batch, cx| view::check_not_null(batch, &view, cx));
        Some(self.add_fallible(StageSpec::new(&self.name, InputMode::PipelinedUncounted, check), vec![changes]))
    }

    /// Adds a stage that has failures as its second output, and returns its first.
    fn add_fallible(&mut self, spec: StageSpec, inputs: Vec<EdgeStream<'s>>) -> EdgeStream<'s> {
        let mut outputs = self.dataflow.add(spec.with_outputs(FAILURES + 1), inputs);
        self.failures.push(outputs.remove(FAILURES));
        outputs.remove(0)
    }

    /// Adds a stage that passes on each batch as `split` emits it, whole or addressed to workers or shards.
    fn add_split(
        &mut self,
        input: EdgeStream<'s>,
        split: impl Fn(ChangeBatch, &mut OperatorContext<'_>) -> Result<()> + 'static,
    ) -> EdgeStream<'s> {
        self.dataflow.pipe(&self.name, InputMode::PipelinedUncounted, operator::for_each_batch(split), input)
    }

    /// Adds the whole of a view that keeps the order of its rows.
    fn add_ordered(&mut self, input: CollectionId, nodes: Vec<BuiltNode>) -> Result<()> {
        let mut rows = self.import(0, input)?;
        for node in nodes {
            rows =
                self.add_fallible(StageSpec::new(&self.name, InputMode::PipelinedUncounted, node.operator), vec![rows]);
        }
        let Some(rows) = self.stored_changes(rows) else { return Ok(()) };
        let schema = self.view.schema().clone();
        let rows = self.add_split(rows, move |batch, cx| {
            cx.emit(batch.with_schema(&schema)?);
            Ok(())
        });
        match self.view.kind {
            CollectionKind::Sink => self.add_sink_output(rows),
            _ => self.dataflow.write(&self.name, self.view, rows),
        }
        Ok(())
    }

    /// Adds the whole of any other view.
    fn add_unordered(&mut self, plan: &ViewPlan, nodes: Vec<BuiltNode>) -> Result<()> {
        let mut edges = Vec::<(EdgeStream<'s>, SchemaRef)>::new();
        for (number, (node, BuiltNode { operator, partial, schema })) in plan.nodes.iter().zip(nodes).enumerate() {
            if let Op::Read { collection, .. } = node.op {
                let rows = self.import(number, collection)?;
                edges.push((self.dataflow.pipe(&self.name, InputMode::Pipelined, operator, rows), schema));
                continue;
            }
            let mut inputs = match partial {
                Some(partial) => {
                    let spec = StageSpec::new(&self.name, InputMode::PipelinedUncounted, partial);
                    self.dataflow.add(spec.with_outputs(TOTALS + 1), vec![edges[node.inputs[0]].0.clone()])
                }
                None => self.add_key_splits(node, &edges),
            };
            if inputs.is_empty() {
                inputs.push(self.dataflow.import(Import::TimeOnly));
            }
            let spec = self.stage_of(plan, number, operator);
            edges.push((self.add_fallible(spec, inputs), schema));
        }
        let (changes, _) = edges.pop().ok_or_else(|| err!(Damaged, "its plan is empty"))?;
        if let Some(changes) = self.stored_changes(changes) {
            let changes = self.with_difference(changes);
            self.add_output(changes);
        }
        Ok(())
    }

    /// Adds the changes that a replacement makes to the view's rows.
    fn with_difference(&mut self, changes: EdgeStream<'s>) -> EdgeStream<'s> {
        let ViewStart::Replaced(tick, shards) = &mut self.start else { return changes };
        let Some(shards) = shards.take() else { return changes };
        let operator = Box::new(Difference { view: self.view.clone(), tick: *tick, shards });
        let time = self.dataflow.import(Import::TimeOnly);
        let difference = self.dataflow.pipe(&self.name, self.dataflow.whole_tick(), operator, time);
        self.dataflow.scope.concatenate([changes, difference])
    }

    /// The inputs of a node. The rows of each that is exchanged are addressed to the owners of their keys.
    fn add_key_splits(&mut self, node: &PlanNode, edges: &[(EdgeStream<'s>, SchemaRef)]) -> Vec<EdgeStream<'s>> {
        let layout = self.dataflow.worker.placement.layout;
        let mut inputs = Vec::new();
        for (index, &input) in node.inputs.iter().enumerate() {
            let (stream, schema) = edges[input].clone();
            inputs.push(match node.op.exchange_key_len(index, schema.fields().len()) {
                Some(keys) if layout.workers() > 1 => {
                    self.add_split(stream, move |batch, cx| view::split_by_key_group(batch, keys, layout, cx))
                }
                None if matches!(node.op, Op::Recursion(_)) => {
                    let owner = layout.worker_of_group(view::RECURSION_GROUP).0;
                    self.dataflow.pipe(
                        &self.name,
                        InputMode::PipelinedUncounted,
                        operator::copy_to(vec![owner]),
                        stream,
                    )
                }
                _ => stream,
            });
        }
        inputs
    }

    /// The stage of the node with this number.
    fn stage_of(&self, plan: &ViewPlan, number: usize, operator: Box<dyn Operator>) -> StageSpec {
        let op = &plan.nodes[number].op;
        let is_timed = op.has_timers();
        let feeds_kept = || (0..plan.nodes.len()).any(|it| self.is_kept(it) && plan.nodes[it].inputs.contains(&number));
        let must_output_again = self.is_kept(number) && !feeds_kept() && op.can_output_again();
        // An operator that takes whole ticks may emit rows of its own in the tick that creates the view.
        let runs_without_input = is_timed || (op.needs_whole_ticks() && matches!(self.start, ViewStart::Created(_)));
        let wakeup = runs_without_input.then(|| self.first_tick());
        let operator = Box::new(ViewOperator { view: self.view.id, operator, is_timed, wakeup, must_output_again });
        let spec = if op.needs_whole_ticks() {
            let state_name = state_name(self.view.id, number);
            let groups = self.dataflow.worker.placement.own_key_groups();
            StageSpec::new(&self.name, self.dataflow.whole_tick(), operator).with_state(state_name, groups)
        } else if op.multiplies_rows() {
            StageSpec::new(&self.name, InputMode::InOrder, operator)
        } else {
            StageSpec::new(&self.name, InputMode::PipelinedUncounted, operator)
        };
        StageSpec { multiplies_rows: op.multiplies_rows(), ..spec }
    }

    /// Consolidates unordered changes by shard, and ends them in the view's shards or its sink.
    fn add_output(&mut self, changes: EdgeStream<'s>) {
        let view = self.view.clone();
        let by_shard = self
            .add_split(changes, move |batch, cx| view::split_by_shard(batch.with_schema(view.schema())?, &view, cx));
        let view = self.view.clone();
        let control = self.control.clone();
        let consolidate = operator::from_fn(move |inputs, cx| {
            for (shard, batches) in inputs.batches_by_instance()? {
                let check = size_check(&control, cx.tick);
                for batch in view::consolidate_output(&batches, view.schema(), 0, shard, cx.tick.time, check)? {
                    cx.emit_to(shard, batch.with_target(Target { collection: view.id, shard, ..Target::default() }));
                }
            }
            Ok(())
        });
        let ordered =
            self.dataflow.pipe(&self.name, self.dataflow.whole_tick_by_shard(self.view), consolidate, by_shard);
        if self.view.kind == CollectionKind::Sink {
            return self.add_sink_output(ordered);
        }
        let insert = Box::new(self.dataflow.insert_operator());
        let stored = self.dataflow.pipe(&self.name, InputMode::PipelinedUncounted, insert, ordered);
        self.dataflow.publish(Some(Changefeed::of(self.view)), stored);
    }

    /// Ends a connector sink: each tick's changes go, in order, to the hosts of the processes that have their lanes.
    fn add_sink_output(&mut self, changes: EdgeStream<'s>) {
        let worker = self.dataflow.worker;
        let route = routing::to_lanes(self.view, worker.placement.layout, worker.engine.host.as_ref());
        let routed = self.dataflow.pipe(&self.name, InputMode::PipelinedUncounted, route, changes);

        let host = self.dataflow.worker.engine.host.clone();
        let (sink, version) = (self.view.id, self.view.clone());
        let to_host = operator::from_fn(move |inputs, cx| {
            let batches = ChangeBatch::in_order(inputs.batches()?)?;
            let connector = cx.tick.catalog.by_id(sink).and_then(|sink| sink.connector.as_ref());
            if let Some(connector) = connector
                && !batches.is_empty()
            {
                let batch = SinkBatch { sink, tick: cx.tick.time, partitions: connector.partitions(), batches };
                host.connector_output(batch, &version);
            }
            Ok(())
        });
        let done = self.dataflow.pipe(&self.name, self.dataflow.whole_tick(), to_host, routed);
        self.dataflow.publish(None, done);
    }

    /// Sends the failures that outlast their tick to `dead_letters`, and retracts those that have gone.
    fn report_failures(mut self) -> Result<()> {
        if self.failures.is_empty() {
            return Ok(());
        }
        let schema = self.catalog.get(DEAD_LETTERS)?.schema().clone();
        let counters = self.dataflow.worker.engine.metrics.counters(&self.name);
        let name = self.name.clone();
        let source = self.view.id.0 as u32;
        let control = self.control.clone();
        let consolidate = operator::from_fn(move |inputs, cx| {
            let tick = cx.tick.time;
            let check = size_check(&control, cx.tick);
            for mut batch in view::consolidate_output(&inputs.batches()?, &FAILURE_SCHEMA, source, 0, tick, check)? {
                let nodes = Arc::new(StringArray::new_repeated(&name, batch.len()));
                let texts = [nodes, batch.columns()[0].clone(), batch.columns()[1].clone()];
                batch.rows = dead_letter_rows(&schema, repeat_n(tick, batch.len()), texts)?;
                if !batch.has_retractions() {
                    counters.failures.fetch_add(batch.len() as u64, Relaxed);
                }
                cx.emit(batch);
            }
            Ok(())
        });
        let failures = self.dataflow.scope.concatenate(self.failures);
        let dead_letters = self.dataflow.pipe(&self.name, self.dataflow.whole_tick(), consolidate, failures);
        // The failures of a view that reads `dead_letters` would feed themselves.
        let changefeed = if self.view.reads_dead_letters() { None } else { Some(Changefeed::RowErrors) };
        self.dataflow.publish(changefeed, dead_letters);
        Ok(())
    }
}

/// Checks that a tick's output, of so many rows and bytes, is within the view's limit.
fn size_check(control: &ViewControl, tick: &TickContext) -> impl FnOnce(usize, usize) -> Result<()> {
    move |rows, bytes| control.check_bytes(tick, rows.saturating_mul(SORT_BYTES_PER_ROW).saturating_add(bytes))
}
