//! One stage of a graph: what it does, and which edges it reads. Its row types are erased.

use std::sync::Arc;

use ticklane_core::batch::RowType;
use ticklane_core::placement::{GenerationLayout, WorkerPlacement};
use ticklane_core::schema::{Type, find_column, quote};
use ticklane_core::{Result, bail};

use super::io::{DynSink, SinkRows};
use super::operators::KeyedSetup;
use super::output_spec::OutputSpec;
use crate::node::SideOutputSpec;
use crate::operator::Operator;

/// An instance's number is stored as a key group, in two bytes.
pub(crate) const PARALLELISM_MAX: usize = 1 << 16;

/// How the rows of an input reach the instances of a [`Node`](crate::node::Node).
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Route {
    /// As they are sharded: shard or instance `i` upstream feeds instance `i`, modulo their number.
    Sharded,
    /// Rows that are equal in these columns meet in one instance, also across inputs.
    ByKey(Vec<String>),
    /// Every instance gets every row.
    Broadcast,
}

impl Route {
    /// [`Route::ByKey`] of these columns.
    pub fn by_key<'k>(columns: impl IntoIterator<Item = &'k str>) -> Self {
        Self::ByKey(columns.into_iter().map(str::to_owned).collect())
    }
}

/// An output of a stage.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Edge {
    pub stage: usize,
    pub output: usize,
}

pub(super) type MakeStep = Box<dyn Fn(GenerationLayout) -> Box<dyn Operator> + Send + Sync>;
type MakeKeyed = Box<dyn Fn(KeyedSetup<'_>) -> Box<dyn Operator> + Send + Sync>;
/// It takes the stage's depth, its parallelism, and the row types of its outputs.
type MakeNode = Box<dyn Fn(WorkerPlacement, u32, usize, &[&'static RowType]) -> Box<dyn Operator> + Send + Sync>;
/// It takes the names of the sink's partitions, and where to pass their rows.
type MakeSinkInput = fn(Vec<String>, Box<dyn Fn(SinkRows)>) -> Box<dyn Operator>;

/// Which of a collection's rows a stage reads.
#[derive(PartialEq)]
pub(crate) enum ReadKind {
    /// Its changes, from the tick at which the graph first read it.
    Shared,
    /// The rows that it has rejected as late.
    Late,
    /// Its changes for this owner alone, who starts with all its rows even if the graph has long read it.
    ForNode(String),
}

/// What a stage does. If it runs a user's code, it has a factory that makes its operator on each worker.
pub(crate) enum Op {
    Read {
        collection: String,
        row: &'static RowType,
        kind: ReadKind,
    },
    /// A closure. It is stateless, and so runs on rows as they arrive.
    Step(MakeStep),
    Merge,
    Keyed {
        make: MakeKeyed,
        /// They follow its main output.
        side_outputs: Vec<SideOutputSpec>,
        /// Whether some input is in event-time order.
        is_ordered: bool,
    },
    Node {
        make: MakeNode,
        parallelism: Option<usize>,
        queue_ticks_max: usize,
        /// The route and row type of each input.
        routes: Vec<(Route, &'static RowType)>,
        outputs: Vec<&'static RowType>,
    },
    /// Writes the collection that has the stage's name.
    Write(OutputSpec),
    Sink {
        partitions: Vec<Arc<DynSink>>,
        /// Addresses the rows to those partitions.
        route: MakeStep,
        make: MakeSinkInput,
    },
}

pub(crate) struct StagePlan {
    pub name: String,
    /// What metrics and dead letters call it. It is no part of the graph's shape, and differs from `name` only for a step.
    pub label: String,
    pub inputs: Vec<Edge>,
    pub op: Op,
    /// Higher than that of every stage upstream, in any graph. It is 0 until the plan has computed it.
    pub depth: u32,
    /// Whether `dead_letters` is upstream. Its failures are then only counted, as they would otherwise feed themselves.
    pub after_dead_letters: bool,
}

impl StagePlan {
    pub fn outputs(&self) -> usize {
        match &self.op {
            Op::Node { outputs, .. } => outputs.len(),
            Op::Keyed { side_outputs, .. } => 1 + side_outputs.len(),
            Op::Write(_) | Op::Sink { .. } => 0,
            _ => 1,
        }
    }

    /// Whether it is a node or a sink, whose name is how its state or its position is found.
    pub fn is_named(&self) -> bool {
        matches!(self.op, Op::Keyed { .. } | Op::Node { .. } | Op::Sink { .. })
    }

    /// Its line in the frozen text whose hash is the graph's shape: all that is visible without running it.
    pub(super) fn shape(&self) -> String {
        let op = match &self.op {
            Op::Read { kind: ReadKind::Shared, .. } => "read".to_owned(),
            Op::Read { kind: ReadKind::Late, .. } => "read late".to_owned(),
            Op::Read { kind: ReadKind::ForNode(owner), .. } => format!("read for {owner}"),
            Op::Step(_) | Op::Merge => "step".to_owned(),
            Op::Keyed { is_ordered: false, .. } => "keyed".to_owned(),
            Op::Keyed { is_ordered: true, .. } => "keyed in order".to_owned(),
            Op::Sink { partitions, .. } if partitions.len() == 1 => "sink".to_owned(),
            Op::Sink { partitions, .. } => format!("sink {}", partitions.len()),
            Op::Write(OutputSpec { kind, key, .. }) => format!("{kind} {}", key.join(",")),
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

    pub(super) fn check(&self) -> Result<()> {
        match &self.op {
            Op::Node { routes, .. } if routes.is_empty() => bail!(Invalid, "it has no input"),
            Op::Node { parallelism: Some(instances), .. } if !(1..=PARALLELISM_MAX).contains(instances) => {
                bail!(Invalid, "its parallelism must be from 1 to {PARALLELISM_MAX}")
            }
            Op::Node { queue_ticks_max: 0, .. } => bail!(Invalid, "its queue must hold at least one tick"),
            Op::Node { routes, outputs, .. } => {
                for row in outputs {
                    row.columns()?;
                }
                let mut keys = Vec::new();
                for (route, row) in routes {
                    keys.extend(key_types(route, row)?);
                }
                if keys.windows(2).any(|pair| pair[0] != pair[1]) {
                    bail!(Invalid, "its inputs are routed by keys of different types, so equal keys would not meet");
                }
            }
            Op::Sink { partitions, .. } if partitions.is_empty() => bail!(Invalid, "it needs at least one partition"),
            Op::Write(OutputSpec { key, row, .. }) if key.is_empty() && row.is_change => {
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
    let key_type = |name: &String| match &columns[find_column(columns, name)?].data_type {
        kind if !kind.can_be_key() => bail!(Invalid, "column {} is {kind}, which cannot be a key", quote(name)),
        kind if kind.to_arrow().is_integer() => Ok(Type::Int64),
        kind => Ok(kind.clone()),
    };
    names.iter().map(key_type).collect::<Result<_>>().map(Some)
}
