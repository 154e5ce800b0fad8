//! One stage of a graph: what it does, and which edges it reads. Its row types are erased.

use std::sync::Arc;

use ticklane_core::batch::RowType;
use ticklane_core::catalog::{CollectionId, CollectionKind};
use ticklane_core::placement::{GenerationLayout, WorkerPlacement};
use ticklane_core::schema::{Type, find_column, quote};
use ticklane_core::{Result, bail};

use super::io::{DynSink, SinkRows};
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

type MakeStep = Box<dyn Fn(GenerationLayout) -> Box<dyn Operator> + Send + Sync>;
/// It takes the stage's depth, and the streams upstream that have an event time.
type MakeKeyed = Box<dyn Fn(GenerationLayout, u32, Vec<CollectionId>) -> Box<dyn Operator> + Send + Sync>;
/// It takes the stage's depth, its parallelism, and the row types of its outputs.
type MakeNode = Box<dyn Fn(WorkerPlacement, u32, usize, &[&'static RowType]) -> Box<dyn Operator> + Send + Sync>;
/// It takes the sink's name, and where to pass its rows.
type MakeSinkInput = fn(String, Box<dyn Fn(SinkRows)>) -> Box<dyn Operator>;

/// What a stage does. If it runs a user's code, it has a factory that makes its operator on each worker.
pub(crate) enum Op {
    Read {
        collection: String,
        row: &'static RowType,
    },
    /// A closure. It is stateless, and so runs on rows as they arrive.
    Step(MakeStep),
    Merge,
    Keyed(MakeKeyed),
    Node {
        make: MakeNode,
        parallelism: Option<usize>,
        queue_ticks_max: usize,
        /// The route and row type of each input.
        routes: Vec<(Route, &'static RowType)>,
        outputs: Vec<&'static RowType>,
    },
    /// Writes the collection that has the stage's name.
    Write {
        kind: CollectionKind,
        key: Vec<String>,
        row: &'static RowType,
    },
    Sink {
        sink: Arc<DynSink>,
        make: MakeSinkInput,
    },
}

pub(crate) struct StagePlan {
    pub name: String,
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
            Op::Write { .. } | Op::Sink { .. } => 0,
            _ => 1,
        }
    }

    /// Its line in the frozen text whose hash is the graph's shape: all that is visible without running it.
    pub(super) fn shape(&self) -> String {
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
    let key_type = |name: &String| match &columns[find_column(columns, name)?].data_type {
        kind if !kind.can_be_key() => bail!(Invalid, "column {} is {kind}, which cannot be a key", quote(name)),
        kind if kind.to_arrow().is_integer() => Ok(Type::Int64),
        kind => Ok(kind.clone()),
    };
    names.iter().map(key_type).collect::<Result<_>>().map(Some)
}
