//! Makes the operators of a view from its logged plan.

use std::collections::BTreeMap;

use arrow_schema::SchemaRef;
use ticklane_core::catalog::CollectionId;
use ticklane_core::expr::Compiler;
use ticklane_core::placement::{GenerationLayout, WorkerIndex, WorkerPlacement};
use ticklane_core::plan::{Op, PlanNode, VERSION, ViewPlan};
use ticklane_core::{Result, Timestamp, bail, err};

use super::arrangement::Arrange;
use super::as_of_join::AsOfJoin;
use super::emit::data_types;
use super::join::{Join, JoinInput};
use super::partial_reduce::PartialReduce;
use super::recursion::Recursion;
use super::reduce::Reduce;
use super::stateless::{self, Filter, Predicate};
use super::temporal_filter::TemporalFilter;
use super::top_k::TopK;
use super::unnest::Unnest;
use super::window::Window;
use crate::operator::Operator;

/// A worker that has all keys, in one key group.
const LONE_WORKER: WorkerPlacement =
    WorkerPlacement { worker: WorkerIndex(0), layout: GenerationLayout { processes: 1, threads: 1, key_groups: 1 } };

/// The operator of one node of a plan.
pub(crate) struct BuiltNode {
    pub operator: Box<dyn Operator>,
    /// What takes its input before the exchange, if it is an aggregate that workers can share.
    pub partial: Option<Box<dyn Operator>>,
    /// The schema of the batches that it emits.
    pub schema: SchemaRef,
}

/// The one input of a view that keeps the order of its rows, as it only filters and maps rows that are never retracted.
/// The operators of such a view pass on ordered batches.
pub(crate) fn ordered_input(view: &ViewPlan) -> Option<CollectionId> {
    let (first, rest) = view.nodes.split_first()?;
    let Op::Read { collection, .. } = first.op else { return None };
    let keeps_order = view.appends_only && rest.iter().all(|node| matches!(node.op, Op::Map(_) | Op::Filter(_)));
    keeps_order.then_some(collection)
}

/// One worker's operator for each node of a view. `created` gives the tick at which the node with an index starts from nothing,
/// unless it starts with state.
pub(crate) fn build(
    view: &ViewPlan,
    compiler: &dyn Compiler,
    placement: WorkerPlacement,
    created: &dyn Fn(usize) -> Option<Timestamp>,
) -> Result<Vec<BuiltNode>> {
    if view.version != VERSION {
        bail!(Damaged, "its plan has format {}, and needs a newer Ticklane; this one reads {VERSION}", view.version);
    }
    build_nodes(&view.nodes, ordered_input(view).is_some(), compiler, placement, created)
}

fn build_nodes(
    nodes: &[PlanNode],
    keeps_order: bool,
    compiler: &dyn Compiler,
    placement: WorkerPlacement,
    created: &dyn Fn(usize) -> Option<Timestamp>,
) -> Result<Vec<BuiltNode>> {
    let key_groups = placement.layout.key_groups;
    let mut built: Vec<BuiltNode> = Vec::new();
    let mut arranged_inputs = BTreeMap::new();
    for (number, node) in nodes.iter().enumerate() {
        let created = created(number);
        let rows = node.schema.decode()?;
        let output = rows.schema();
        let input = |index: usize| match node.inputs.get(index).and_then(|&input| built.get(input)) {
            Some(input) => Ok(&input.schema),
            None => Err(err!(Damaged, "node {number} of its plan lacks an input")),
        };
        let operator: Box<dyn Operator> = match &node.op {
            Op::Read { columns, .. } => stateless::read(columns.clone(), keeps_order, &output),
            Op::Union | Op::Input(_) => stateless::union(&output),
            Op::TickTime => stateless::tick_time(&output),
            Op::Constant => stateless::constant(rows, created.filter(|_| placement.worker == WorkerIndex(0))),
            Op::Map(exprs) => stateless::map(exprs, input(0)?, &output, compiler)?,
            Op::Filter(condition) => {
                Box::new(Filter { predicate: Predicate::new(condition, input(0)?, compiler)?, output: output.clone() })
            }
            Op::Unnest { columns, keeps_null, keeps_empty } => {
                Box::new(Unnest::new(columns.clone(), *keeps_null, *keeps_empty, &output))
            }
            Op::Repeat => stateless::repeat(&output),
            Op::Reduce(plan) => Box::new(Reduce::new(plan, input(0)?, &output, placement, created, compiler)?),
            Op::TopK(plan) => Box::new(TopK::new(plan, input(0)?, &output, key_groups)),
            Op::Window(plan) => Box::new(Window::new(plan, input(0)?, &output, compiler, key_groups)?),
            Op::AsOfJoin(plan) => Box::new(AsOfJoin::new(plan, input(0)?, &output, key_groups)?),
            Op::Recursion(plan) => {
                let body = build_nodes(&plan.body, false, compiler, LONE_WORKER, &|_| None)?;
                let operators = body.into_iter().map(|node| node.operator).collect();
                Box::new(Recursion::new(plan, operators, input(0)?, &output))
            }
            Op::TemporalFilter(plan) => Box::new(TemporalFilter::new(plan, &output, key_groups)),
            &Op::Arrange { keys, appends_only } => {
                let types = data_types(input(0)?);
                let arrange = Arrange::new(types[..keys].to_vec(), appends_only, key_groups, &output);
                arranged_inputs.insert(number, JoinInput { types, arrangement: Some(arrange.shared()) });
                Box::new(arrange)
            }
            Op::Join(plan) => {
                let side = |index: usize| match node.inputs.get(index).and_then(|input| arranged_inputs.get(input)) {
                    Some(arranged) => Ok(arranged.clone()),
                    None => input(index).map(|schema| JoinInput { types: data_types(schema), arrangement: None }),
                };
                Box::new(Join::new(plan, [side(0)?, side(1)?], &output, compiler, key_groups)?)
            }
        };
        let partial = match &node.op {
            Op::Reduce(plan) => PartialReduce::new(plan, input(0)?, &output, placement.layout, compiler)?,
            _ => None,
        };
        built.push(BuiltNode { operator, partial: partial.map(|partial| Box::new(partial) as _), schema: output });
    }
    Ok(built)
}

/// Fails unless workers can build a view.
pub fn check(view: &ViewPlan, compiler: &dyn Compiler) -> Result<()> {
    match build(view, compiler, LONE_WORKER, &|_| None) {
        Ok(_) => Ok(()),
        Err(error) => bail!(Invalid, "a view cannot keep this query: {error}"),
    }
}
