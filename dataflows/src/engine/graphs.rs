//! Builds the dataflow of a user's graph: one or more stages for each of the graph's.

use std::collections::BTreeMap;
use std::rc::Rc;

use ticklane_core::Result;
use ticklane_core::batch::RowType;
use ticklane_core::catalog::{BackfillTarget, Collection};
use ticklane_core::placement::KeyGroup;
use ticklane_core::schema::find_column;
use ticklane_storage::table::Changefeed;
use timely::dataflow::Scope;

use super::builder::DataflowBuilder;
use super::changefeed_operators::Import;
use super::context::WorkerContext;
use super::exchange::EdgeStream;
use super::routing::{self, Partitioning};
use super::stage::{InputMode, StageSpec};
use crate::graph::{Edge, GraphPlan, KeyedSetup, Op, PARALLELISM_MAX, ReadKind, Route, StagePlan};

/// The outputs of a graph's stage.
struct BuiltStage<'s> {
    outputs: Vec<EdgeStream<'s>>,
    /// How many shards, key groups or instances its rows come from. It is the default of the next node.
    parallelism: usize,
}

pub(super) fn build_graph(worker: &Rc<WorkerContext>, scope: Scope<'_, u64>, graph: &GraphPlan) -> Result<()> {
    let mut builder = DataflowBuilder::new(worker, scope, true);
    builder.reader = Some(BackfillTarget::Graph(graph.record.name.clone()));
    let mut built = BTreeMap::<usize, BuiltStage<'_>>::new();
    let mut stages: Vec<_> = graph.stages.iter().enumerate().collect();
    stages.sort_by_key(|(_, stage)| stage.depth);
    for (number, stage) in stages {
        let inputs = stage.inputs.iter().map(|&Edge { stage, output }| built[&stage].outputs[output].clone()).collect();
        let parallelism = stage.inputs.first().map_or(1, |first| built[&first.stage].parallelism);
        builder.keeps_failures = !stage.after_dead_letters;
        let outputs = build_stage(&mut builder, graph, stage, inputs, parallelism);
        built.insert(number, outputs.map_err(|error| error.at(graph.node_name(stage)))?);
    }
    builder.finish();
    Ok(())
}

/// Builds the dataflow of a collection whose graph this program lacks, so that its readers are not held up.
pub(super) fn build_placeholder(worker: &Rc<WorkerContext>, scope: Scope<'_, u64>, collection: &Collection) {
    let builder = DataflowBuilder::new(worker, scope, false);
    builder.publish(Some(Changefeed::of(collection)), builder.import(Import::TimeOnly));
}

/// `parallelism` is that of the first input.
fn build_stage<'s>(
    builder: &mut DataflowBuilder<'_, 's>,
    graph: &GraphPlan,
    stage: &StagePlan,
    mut inputs: Vec<EdgeStream<'s>>,
    mut parallelism: usize,
) -> Result<BuiltStage<'s>> {
    let name = &graph.node_name(stage);
    let placement = builder.worker.placement;
    let engine = &builder.worker.engine;
    let outputs = match &stage.op {
        Op::Read { collection, row, kind } => return build_read(builder, graph, name, (collection, kind), row),
        Op::Step(make) => builder.add(StageSpec::new(name, InputMode::Pipelined, make(placement.layout)), inputs),
        Op::Merge => builder.add(StageSpec::new(name, InputMode::Pipelined, routing::merge()), inputs),
        Op::Keyed { make, side_outputs, .. } => {
            parallelism = placement.layout.key_groups;
            let record = engine.installed.graphs().get(&graph.record.name).unwrap_or(&graph.record);
            let (host, graph_name) = (engine.host.clone(), graph.record.name.clone());
            let operator = make(KeyedSetup {
                name: name.clone(),
                depth: stage.depth,
                key_groups: parallelism,
                event_time_streams: engine.plan.event_time_streams(graph, stage, &engine.installed),
                side_outputs: side_outputs.clone(),
                node_inputs: &record.node_inputs,
                report_calls: Box::new(move |service, changes| {
                    host.calls_changed(&format!("{graph_name}.{service}"), changes)
                }),
            });
            let spec = StageSpec::new(name, builder.whole_tick(), operator).with_outputs(stage.outputs());
            builder.add(spec.with_state(name.clone(), placement.own_key_groups()), inputs)
        }
        Op::Node { make, parallelism: chosen, routes, outputs, .. } => {
            parallelism = chosen.unwrap_or(parallelism);
            let mut routed = Vec::new();
            for (input, (route, row)) in inputs.into_iter().zip(routes) {
                let route = routing::to_instances(partitioning(route, row)?, parallelism, row.schema()?);
                routed.push(builder.pipe(name, InputMode::PipelinedUncounted, route, input));
            }
            let operator = make(placement, stage.depth, parallelism, outputs);
            let spec = StageSpec::new(name, builder.whole_tick(), operator).with_outputs(outputs.len());
            // Also those that it no longer has, so that it can tell when its parallelism has changed.
            let instances = placement.own_instances(PARALLELISM_MAX).map(KeyGroup);
            builder.add(spec.with_state(name.clone(), instances), routed)
        }
        Op::Write(_) => {
            builder.write(name, engine.installed.get(&stage.name)?, inputs.remove(0));
            Vec::new()
        }
        Op::Sink { partitions, route, make } => {
            let rows = builder.pipe(name, InputMode::PipelinedUncounted, route(placement.layout), inputs.remove(0));
            let host = engine.host.clone();
            let partitions = partitions.iter().map(|sink| sink.partition.name.clone()).collect();
            let operator = make(partitions, Box::new(move |rows| host.sink_output(rows)));
            let mode = InputMode::WholeTick(placement.layout.by_partition());
            builder.add(StageSpec::new(name, mode, operator).with_outputs(0), vec![rows])
        }
    };
    Ok(BuiltStage { outputs, parallelism })
}

fn build_read<'s>(
    builder: &mut DataflowBuilder<'_, 's>,
    graph: &GraphPlan,
    name: &str,
    (collection, kind): (&str, &ReadKind),
    row: &'static RowType,
) -> Result<BuiltStage<'s>> {
    let engine = &builder.worker.engine;
    let record = engine.installed.graphs().get(&graph.record.name);
    let inputs = record.and_then(|record| match kind {
        ReadKind::ForNode(owner) => record.node_inputs.get(owner),
        ReadKind::Shared | ReadKind::Late => Some(&record.inputs),
    });
    let from = inputs.and_then(|inputs| inputs.get(collection).copied()).unwrap_or_default();
    let collection = engine.installed.get(collection)?;
    let with_snapshot = from > engine.restored_tick;
    let mut rows = builder.import(match kind {
        ReadKind::Late => Import::LateRows { stream: collection.id, from },
        _ => Import::Collection { collection: collection.clone(), from, with_snapshot },
    });
    // Any other type gets all columns, as they are.
    if let Some(fields) = row.plain_columns() {
        let project = routing::project(collection.clone(), row, fields.to_vec())?;
        rows = builder.pipe(name, InputMode::Pipelined, project, rows);
    } else {
        rows = builder.pipe(name, InputMode::Pipelined, routing::all_columns(collection.clone(), row.is_change), rows);
    }
    Ok(BuiltStage { outputs: vec![rows], parallelism: collection.shards.into() })
}

fn partitioning(route: &Route, row: &RowType) -> Result<Partitioning> {
    Ok(match route {
        Route::Sharded => Partitioning::Forward,
        Route::Broadcast => Partitioning::Broadcast,
        Route::ByKey(names) => {
            let columns = row.columns()?;
            Partitioning::ByKey(names.iter().map(|name| find_column(columns, name)).collect::<Result<_>>()?)
        }
    })
}
