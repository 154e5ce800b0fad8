//! The graphs of one program, checked against each other.
//!
//! A plan has no cycle, no dangling edge and no repeated name, also through collections.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use ticklane_core::catalog::{DEAD_LETTERS, GraphRecord, check_name};
use ticklane_core::schema::quote;
use ticklane_core::{Result, Timestamp, bail};
use xxhash_rust::xxh3::xxh3_64;

use super::builder::Graph;
use super::io::{DynSink, DynSource};
use super::service::DynService;
use super::stage::{Edge, Op, ReadKind, StagePlan};
use crate::function::Function;

/// One graph of a [`Plan`].
pub(crate) struct GraphPlan {
    pub record: GraphRecord,
    /// Where the history of its streams starts, if it reads that when it is new.
    pub backfill: Option<String>,
    pub stages: Vec<StagePlan>,
    sources: Vec<Arc<DynSource>>,
    pub services: Vec<Arc<DynService>>,
    scripts: Vec<String>,
}

impl GraphPlan {
    /// What a stage is called in metrics, dead letters and checkpoints.
    pub fn node_name(&self, stage: &StagePlan) -> String {
        format!("{}.{}", self.record.name, stage.label)
    }

    /// The names under which its nodes save their state.
    pub(super) fn state_names(&self) -> impl Iterator<Item = String> {
        let nodes = self.stages.iter().filter(|stage| matches!(stage.op, Op::Keyed { .. } | Op::Node { .. }));
        nodes.map(|node| self.node_name(node))
    }

    fn check(&self) -> Result<()> {
        check_name(&self.record.name)?;
        let used: BTreeSet<_> = self.stages.iter().flat_map(|stage| &stage.inputs).collect();
        let mut names = BTreeSet::new();
        for (number, stage) in self.stages.iter().enumerate() {
            let name = &stage.name;
            if stage.is_named() {
                check_name(name)?;
                if !names.insert(name) {
                    bail!(Invalid, "two nodes are named {name}");
                }
            }
            let is_unused = |&output: &usize| !used.contains(&Edge { stage: number, output });
            match (&stage.op, (0..stage.outputs()).find(is_unused)) {
                (_, None) => {}
                (Op::Keyed { side_outputs, .. }, Some(output @ 1..)) => {
                    let side_output = side_outputs[output - 1].name;
                    bail!(Invalid, "side output {side_output} of {name} goes nowhere; end it in a collection or a sink")
                }
                (_, Some(output)) => {
                    bail!(Invalid, "output {output} of {name} goes nowhere; end it in a collection or a sink")
                }
            }
            stage.check().map_err(|error| error.at(name))?;
        }
        self.services.iter().try_for_each(|service| service.check())
    }
}

/// Numbers the labels that several stages have. Nodes, sinks and outputs keep theirs.
fn make_labels_unique(stages: &mut [StagePlan]) {
    let keeps_label = |stage: &StagePlan| stage.is_named() || matches!(stage.op, Op::Write(_));
    let mut taken: BTreeSet<_> = stages.iter().filter(|it| keeps_label(it)).map(|it| it.label.clone()).collect();
    for stage in stages.iter_mut().filter(|stage| !keeps_label(stage)) {
        let wanted = stage.label.clone();
        let mut number = 1;
        while !taken.insert(stage.label.clone()) {
            number += 1;
            stage.label = format!("{wanted}_{number}");
        }
    }
}

/// A stage of a [`Plan`], by its graph's number and its own.
#[derive(Clone, Copy, PartialEq)]
struct StageId {
    graph: usize,
    stage: usize,
}

/// All graphs of a program, ready to run.
#[derive(Default)]
pub struct Plan {
    pub(crate) graphs: Vec<GraphPlan>,
    /// The names of the graphs that the program has, but does not run.
    suspended: Vec<String>,
    functions: Vec<Function>,
}

impl Plan {
    /// Checks graphs, as far as can be done without knowing what collections exist.
    pub fn new(graphs: Vec<Graph>) -> Result<Self> {
        let mut plan = Self::default();
        let mut writers = BTreeMap::new();
        for graph in graphs {
            plan.add(graph, &mut writers)?;
        }
        for graph in 0..plan.graphs.len() {
            for stage in 0..plan.graphs[graph].stages.len() {
                plan.compute_depth(StageId { graph, stage }, &writers, &mut Vec::new())?;
            }
        }
        Ok(plan)
    }

    /// Adds a graph, and records in `writers` which stage writes each of its outputs.
    fn add(&mut self, graph: Graph, writers: &mut BTreeMap<String, StageId>) -> Result<()> {
        if let Some(error) = graph.error.into_inner() {
            return Err(error.at(format_args!("graph {}", graph.name)));
        }
        let mut stages = graph.stages.into_inner();
        make_labels_unique(&mut stages);
        let mut inputs = BTreeMap::new();
        let mut node_inputs = BTreeMap::<_, BTreeMap<_, _>>::new();
        for (number, stage) in stages.iter().enumerate() {
            match &stage.op {
                Op::Read { collection, kind, .. } => {
                    inputs.insert(collection.clone(), Timestamp::MIN);
                    if let ReadKind::ForNode(owner) = kind {
                        node_inputs.entry(owner.clone()).or_default().insert(collection.clone(), Timestamp::MIN);
                    }
                }
                Op::Write(_) if writers.contains_key(&stage.name) => {
                    bail!(Invalid, "{} is written twice; merge the two flows, and write it once", quote(&stage.name))
                }
                Op::Write(_) => {
                    writers.insert(stage.name.clone(), StageId { graph: self.graphs.len(), stage: number });
                }
                _ => {}
            }
        }
        if self.graphs.iter().any(|other| other.record.name == graph.name) {
            bail!(Invalid, "two graphs are named {}", graph.name);
        }
        let shape = xxh3_64(stages.iter().map(StagePlan::shape).collect::<String>().as_bytes());
        let record = GraphRecord {
            name: graph.name,
            version: graph.version,
            topology_hash: shape,
            inputs,
            node_inputs,
            timed_outputs: BTreeMap::new(),
        };
        let sources = graph.sources.into_inner().into_iter().map(Arc::new).collect();
        let services = graph.services.into_inner().into_iter().map(Arc::new).collect();
        let planned = GraphPlan {
            record,
            backfill: graph.backfill,
            stages,
            sources,
            services,
            scripts: graph.scripts.into_inner(),
        };
        planned.check().map_err(|error| error.at(format_args!("graph {}", planned.record.name)))?;
        self.graphs.push(planned);
        let mut streams = BTreeSet::new();
        if let Some(source) = self.sources().find(|source| !streams.insert((&source.stream, source.partition.number))) {
            bail!(Invalid, "two sources are named {}", source.stream);
        }
        match self.services().find(|service| !streams.insert((&service.stream, 0))) {
            Some(service) => bail!(Invalid, "service {} is added twice; give each node one of its own", service.name),
            None => Ok(()),
        }
    }

    fn stage(&self, id: StageId) -> &StagePlan {
        &self.graphs[id.graph].stages[id.stage]
    }

    /// Sets `depth` and `after_dead_letters` of a stage and of all upstream, or fails on a cycle. `downstream` has the
    /// stages that wait for this one's result.
    fn compute_depth(
        &mut self,
        id: StageId,
        writers: &BTreeMap<String, StageId>,
        downstream: &mut Vec<StageId>,
    ) -> Result<()> {
        let stage = self.stage(id);
        if stage.depth > 0 {
            return Ok(());
        }
        if let Some(start) = downstream.iter().position(|&other| other == id) {
            let cycle = [&id].into_iter().chain(downstream[start..].iter().rev());
            let mut names: Vec<_> = cycle.map(|&id| self.stage(id).name.as_str()).collect();
            names.dedup();
            bail!(Invalid, "graph {} has a cycle: {}", self.graphs[id.graph].record.name, names.join(" -> "));
        }
        let upstream: Vec<_> = match &stage.op {
            Op::Read { collection, .. } => writers.get(collection).copied().into_iter().collect(),
            _ => stage.inputs.iter().map(|edge| StageId { graph: id.graph, stage: edge.stage }).collect(),
        };
        let mut after_dead_letters = matches!(&stage.op, Op::Read { collection, .. } if collection == DEAD_LETTERS);
        let mut depth = 1;
        downstream.push(id);
        for input in upstream {
            self.compute_depth(input, writers, downstream)?;
            depth = depth.max(self.stage(input).depth + 1);
            after_dead_letters |= self.stage(input).after_dead_letters;
        }
        downstream.pop();
        let stage = &mut self.graphs[id.graph].stages[id.stage];
        stage.depth = depth;
        stage.after_dead_letters = after_dead_letters;
        Ok(())
    }

    fn stages(&self) -> impl Iterator<Item = &StagePlan> {
        self.graphs.iter().flat_map(|graph| &graph.stages)
    }

    /// A hash of the graphs' names, versions and shapes, in the order that they are built, and of the functions.
    pub fn fingerprint(&self) -> u64 {
        let records = self.graphs.iter().map(|graph| &graph.record);
        let lines = records.map(|record| format!("{} {} {}\n", record.name, record.version, record.topology_hash));
        let functions = self.functions.iter().map(|function| format!("{function:?}\n"));
        xxh3_64(lines.chain(functions).collect::<String>().as_bytes())
    }

    /// The same plan, with the program's functions for SQL.
    #[must_use]
    pub fn with_functions(self, functions: Vec<Function>) -> Self {
        Self { functions, ..self }
    }

    /// The same plan, without the graphs that have any of these names, and without their sources and SQL.
    #[must_use]
    pub fn suspending(mut self, names: &[String]) -> Self {
        let suspended = self.graphs.extract_if(.., |graph| names.contains(&graph.record.name));
        self.suspended.extend(suspended.map(|graph| graph.record.name));
        self
    }

    /// The names of the graphs that [`suspending`](Self::suspending) has removed.
    pub fn suspended(&self) -> &[String] {
        &self.suspended
    }

    /// The program's functions for SQL.
    pub fn functions(&self) -> &[Function] {
        &self.functions
    }

    /// The graphs' SQL.
    pub fn scripts(&self) -> impl Iterator<Item = &String> {
        self.graphs.iter().flat_map(|graph| &graph.scripts)
    }

    /// Whether some graph reads the named collection.
    pub fn reads(&self, collection: &str) -> bool {
        self.graphs.iter().any(|graph| graph.record.inputs.contains_key(collection))
    }

    /// The partitions of the graphs' sources.
    pub fn sources(&self) -> impl Iterator<Item = &Arc<DynSource>> {
        self.graphs.iter().flat_map(|graph| &graph.sources)
    }

    /// The partitions of the graphs' sinks.
    pub fn sinks(&self) -> impl Iterator<Item = &Arc<DynSink>> {
        self.stages().flat_map(|stage| if let Op::Sink { partitions, .. } = &stage.op { &partitions[..] } else { &[] })
    }

    /// The services that the graphs call.
    pub fn services(&self) -> impl Iterator<Item = &Arc<DynService>> {
        self.graphs.iter().flat_map(|graph| &graph.services)
    }

    /// The nodes that have state, each with its graph's name in front.
    pub fn node_names(&self) -> impl Iterator<Item = String> {
        self.graphs.iter().flat_map(GraphPlan::state_names)
    }

    /// The most ticks that may be in the dataflow at once, by the nodes' queue bounds.
    pub fn queue_ticks_max(&self) -> usize {
        let bound = |stage: &StagePlan| {
            if let Op::Node { queue_ticks_max, .. } = stage.op { queue_ticks_max } else { usize::MAX }
        };
        self.stages().map(bound).min().unwrap_or(usize::MAX)
    }
}
