//! The graphs of one program, checked against each other.
//!
//! A plan has no cycle, no dangling edge and no repeated name, also through collections.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use ticklane_core::batch::row::RowType;
use ticklane_core::catalog::{DEAD_LETTERS, GraphRecord, Kind, check_name};
use ticklane_core::schema::{Type, find_column, quote};
use ticklane_core::{Result, Timestamp, bail};
use xxhash_rust::xxh3::xxh3_64;

use super::{Graph, Inlet, Outlet, Route};
use crate::engine::{Host, Logic, MakeLogic, MakeNode};
use crate::function::Function;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Edge {
    pub stage: usize,
    pub output: usize,
}

pub(crate) enum Op {
    Read {
        collection: String,
        row: RowType,
    },
    /// Stateless, and so run on rows as they arrive.
    Step(MakeLogic),
    Merge,
    Keyed(MakeLogic),
    Node {
        make: MakeNode,
        parallelism: Option<usize>,
        queue_ticks_max: usize,
        routes: Vec<(Route, RowType)>,
        outputs: Vec<RowType>,
    },
    /// Writes the collection that has the stage's name.
    Write {
        kind: Kind,
        key: Vec<String>,
        row: RowType,
    },
    Sink {
        outlet: Arc<Outlet>,
        make: fn(String, Arc<dyn Host>) -> Box<dyn Logic>,
    },
}

pub(crate) struct Stage {
    pub name: String,
    pub inputs: Vec<Edge>,
    pub op: Op,
    /// Higher than that of every stage upstream, in any graph.
    pub depth: u32,
    /// Its failures are only counted, as they would otherwise feed themselves.
    pub after_dead_letters: bool,
}

impl Stage {
    pub fn outputs(&self) -> usize {
        match &self.op {
            Op::Node { outputs, .. } => outputs.len(),
            Op::Write { .. } | Op::Sink { .. } => 0,
            _ => 1,
        }
    }

    /// What of it goes into its graph's shape: all that is visible without running it.
    fn shape(&self) -> String {
        let op = match &self.op {
            Op::Read { .. } => "read".to_owned(),
            Op::Step(_) | Op::Merge => "step".to_owned(),
            Op::Keyed(_) => "keyed".to_owned(),
            Op::Sink { .. } => "sink".to_owned(),
            Op::Write { kind, key, .. } => format!("{kind} {}", key.join(",")),
            Op::Node { parallelism, routes, .. } => {
                let routes = routes.iter().map(|(route, _)| match route {
                    Route::Sharded => " sharded".to_owned(),
                    Route::Broadcast => " broadcast".to_owned(),
                    Route::ByKey(columns) => format!(" by {}", columns.join(",")),
                });
                format!("node {}{}", parallelism.unwrap_or(0), routes.collect::<String>())
            }
        };
        let inputs: String = self.inputs.iter().map(|edge| format!(" {}:{}", edge.stage, edge.output)).collect();
        format!("{} = {op}{inputs}\n", self.name)
    }

    fn check(&self) -> Result<()> {
        match &self.op {
            Op::Node { routes, .. } if routes.is_empty() => bail!(Invalid, "it has no input"),
            Op::Node { parallelism: Some(0 | 65_537..), .. } => {
                bail!(Invalid, "its parallelism must be from 1 to 65536")
            }
            Op::Node { queue_ticks_max: 0, .. } => bail!(Invalid, "its queue must hold at least one tick"),
            Op::Node { routes, outputs, .. } => {
                outputs.iter().try_for_each(|row| row.columns().map(drop))?;
                let keys = routes
                    .iter()
                    .filter_map(|(route, row)| key_types(route, row).transpose())
                    .collect::<Result<Vec<_>>>()?;
                if keys.windows(2).any(|pair| pair[0] != pair[1]) {
                    bail!(Invalid, "its inputs are routed by keys of different types, so equal keys would not meet");
                }
            }
            Op::Write { key, row, .. } if key.is_empty() && row.is_change => {
                bail!(
                    Invalid,
                    "changes cannot be appended, as some remove rows; use upsert_to, or map them to plain rows"
                )
            }
            _ => {}
        }
        Ok(())
    }
}

/// The types of a route's key, if it has one. All integers encode alike, and so count as one type.
fn key_types(route: &Route, row: &RowType) -> Result<Option<Vec<Type>>> {
    let columns = row.columns()?;
    let Route::ByKey(names) = route else { return Ok(None) };
    let kind = |name: &String| match &columns[find_column(columns, name)?].kind {
        kind if !kind.can_be_key() => bail!(Invalid, "column {} is {kind}, which cannot be a key", quote(name)),
        kind if kind.to_arrow().is_integer() => Ok(Type::Int64),
        kind => Ok(kind.clone()),
    };
    names.iter().map(kind).collect::<Result<_>>().map(Some)
}

pub(crate) struct GraphPlan {
    pub record: GraphRecord,
    pub stages: Vec<Stage>,
}

impl GraphPlan {
    fn check(&self) -> Result<()> {
        check_name(&self.record.name)?;
        let used: BTreeSet<_> = self.stages.iter().flat_map(|stage| &stage.inputs).collect();
        let mut names = BTreeSet::new();
        for (number, stage) in self.stages.iter().enumerate() {
            let name = &stage.name;
            if matches!(stage.op, Op::Keyed(_) | Op::Node { .. } | Op::Sink { .. }) {
                check_name(name)?;
                if !names.insert(name) {
                    bail!(Invalid, "two nodes are named {name}");
                }
            }
            if let Some(output) = (0..stage.outputs()).find(|&output| !used.contains(&Edge { stage: number, output })) {
                bail!(Invalid, "output {output} of {name} goes nowhere; end it in a collection or a sink");
            }
            stage.check().map_err(|error| error.at(name))?;
        }
        Ok(())
    }
}

/// A stage, by the number of its graph and its own.
type Place = (usize, usize);

/// All graphs of a program, ready to run.
#[derive(Default)]
pub struct Plan {
    pub(crate) graphs: Vec<GraphPlan>,
    inlets: Vec<Arc<Inlet>>,
    scripts: Vec<String>,
    functions: Vec<Function>,
}

impl Plan {
    /// Checks graphs, as far as can be done without knowing what collections exist.
    pub fn new(graphs: Vec<Graph>) -> Result<Self> {
        let mut plan = Self::default();
        let mut writers = BTreeMap::new();
        for (number, graph) in graphs.into_iter().enumerate() {
            let stages = graph.stages.into_inner();
            let mut inputs = BTreeMap::new();
            for (place, stage) in stages.iter().enumerate() {
                match &stage.op {
                    Op::Read { collection, .. } => _ = inputs.insert(collection.clone(), Timestamp::MIN),
                    Op::Write { .. } if writers.insert(stage.name.clone(), (number, place)).is_some() => {
                        bail!(
                            Invalid,
                            "{} is written twice; merge the two flows, and write it once",
                            quote(&stage.name)
                        )
                    }
                    _ => {}
                }
            }
            if plan.graphs.iter().any(|other| other.record.name == graph.name) {
                bail!(Invalid, "two graphs are named {}", graph.name);
            }
            let shape = xxh3_64(stages.iter().map(Stage::shape).collect::<String>().as_bytes());
            let planned =
                GraphPlan { record: GraphRecord { name: graph.name, version: graph.version, shape, inputs }, stages };
            planned.check().map_err(|error| error.at(format_args!("graph {}", planned.record.name)))?;
            plan.graphs.push(planned);
            plan.scripts.extend(graph.scripts.into_inner());
            for inlet in graph.inlets.into_inner() {
                if plan.inlets.iter().any(|other| other.name == inlet.name) {
                    bail!(Invalid, "two sources are named {}", inlet.name);
                }
                plan.inlets.push(Arc::new(inlet));
            }
        }
        for graph in 0..plan.graphs.len() {
            for stage in 0..plan.graphs[graph].stages.len() {
                plan.measure((graph, stage), &writers, &mut Vec::new())?;
            }
        }
        Ok(plan)
    }

    /// Works out a stage's depth, and whether `dead_letters` is upstream. `path` leads down from it.
    fn measure(
        &mut self,
        place: Place,
        writers: &BTreeMap<String, Place>,
        path: &mut Vec<Place>,
    ) -> Result<(u32, bool)> {
        let stage = &self.graphs[place.0].stages[place.1];
        if stage.depth > 0 {
            return Ok((stage.depth, stage.after_dead_letters));
        }
        if let Some(start) = path.iter().position(|&other| other == place) {
            let cycle = [&place].into_iter().chain(path[start..].iter().rev());
            let mut names: Vec<_> =
                cycle.map(|&(graph, stage)| self.graphs[graph].stages[stage].name.as_str()).collect();
            names.dedup();
            bail!(Invalid, "graph {} has a cycle: {}", self.graphs[place.0].record.name, names.join(" -> "));
        }
        let (upstream, mut after_dead_letters): (Vec<_>, _) = match &stage.op {
            Op::Read { collection, .. } => {
                (writers.get(collection).copied().into_iter().collect(), collection == DEAD_LETTERS)
            }
            _ => (stage.inputs.iter().map(|edge| (place.0, edge.stage)).collect(), false),
        };
        let mut depth = 1;
        path.push(place);
        for other in upstream {
            let (other_depth, other_after) = self.measure(other, writers, path)?;
            (depth, after_dead_letters) = (depth.max(other_depth + 1), after_dead_letters || other_after);
        }
        path.pop();
        let stage = &mut self.graphs[place.0].stages[place.1];
        (stage.depth, stage.after_dead_letters) = (depth, after_dead_letters);
        Ok((depth, after_dead_letters))
    }

    pub(super) fn stages(&self) -> impl Iterator<Item = &Stage> {
        self.graphs.iter().flat_map(|graph| &graph.stages)
    }

    /// A hash of the graphs' names, versions and shapes, in the order that they are built, and of the functions.
    pub fn fingerprint(&self) -> u64 {
        let records = self.graphs.iter().map(|graph| &graph.record);
        let lines = records.map(|record| format!("{} {} {}\n", record.name, record.version, record.shape));
        let functions = self.functions.iter().map(|function| format!("{function:?}\n"));
        xxh3_64(lines.chain(functions).collect::<String>().as_bytes())
    }

    /// The same plan, with the program's functions for SQL.
    #[must_use]
    pub fn with_functions(self, functions: Vec<Function>) -> Self {
        Self { functions, ..self }
    }

    /// The program's functions for SQL.
    pub fn functions(&self) -> &[Function] {
        &self.functions
    }

    /// The graphs' SQL.
    pub fn scripts(&self) -> &[String] {
        &self.scripts
    }

    /// Whether some graph reads the named collection.
    pub fn reads(&self, collection: &str) -> bool {
        self.graphs.iter().any(|graph| graph.record.inputs.contains_key(collection))
    }

    /// The graphs' sources.
    pub fn inlets(&self) -> &[Arc<Inlet>] {
        &self.inlets
    }

    /// The graphs' sinks.
    pub fn outlets(&self) -> impl Iterator<Item = &Arc<Outlet>> {
        self.stages().filter_map(|stage| if let Op::Sink { outlet, .. } = &stage.op { Some(outlet) } else { None })
    }

    /// The most ticks that may be in the dataflow at once, by the nodes' queue bounds.
    pub fn queue_ticks_max(&self) -> usize {
        let bound =
            |stage: &Stage| if let Op::Node { queue_ticks_max, .. } = stage.op { queue_ticks_max } else { usize::MAX };
        self.stages().map(bound).min().unwrap_or(usize::MAX)
    }
}
