//! Builds a plan node by node. `aggregate`, `join`, `window` and the other modules add the stateful operators.
//!
//! Equal nodes are built once, so a common table expression or an arrangement that is used twice is shared.

use std::collections::BTreeSet;

use datafusion::arrow::array::RecordBatch;
use ticklane_core::expr::Expr;
use ticklane_core::plan::{EncodedSchema, Op, PlanNode, StateCleanup};
use ticklane_core::{Result, bail};

use super::bounds;
use super::relation::{ColumnInfo, Relation, check_encodable, schema_of};
use super::scalar::{Scalar, find_or_push, remap_columns};

const NODES_MAX: usize = 2000;

pub(super) struct PlanBuilder {
    pub nodes: Vec<PlanNode>,
    /// The nodes that depend on the rows of a recursion, and so run inside it.
    pub recursive_nodes: BTreeSet<usize>,
    pub emits_on_close: bool,
}

impl PlanBuilder {
    pub fn new(emits_on_close: bool) -> Self {
        Self { nodes: Vec::new(), recursive_nodes: BTreeSet::new(), emits_on_close }
    }

    /// Adds a node unless an equal one exists, and returns its index. `rows` has its schema, and a constant's rows.
    pub fn add_node(&mut self, op: Op, inputs: Vec<usize>, rows: &RecordBatch, note: String) -> Result<usize> {
        let node = PlanNode { op, inputs, schema: EncodedSchema::new(rows)?, description: note };
        let is_same =
            |other: &PlanNode| (&other.op, &other.inputs, &other.schema) == (&node.op, &node.inputs, &node.schema);
        if let Some(index) = self.nodes.iter().position(is_same) {
            return Ok(index);
        }
        if self.nodes.len() == NODES_MAX {
            bail!(Invalid, "the query needs over {NODES_MAX} operators; split it into several views");
        }
        if matches!(node.op, Op::Input(_)) || node.inputs.iter().any(|input| self.recursive_nodes.contains(input)) {
            self.recursive_nodes.insert(self.nodes.len());
        }
        self.nodes.push(node);
        Ok(self.nodes.len() - 1)
    }

    /// Adds a node. Its output has no known key, and is append-only if all its inputs are.
    pub fn add(
        &mut self,
        op: Op,
        inputs: &[&Relation],
        columns: Vec<ColumnInfo>,
        note: impl Into<String>,
    ) -> Result<Relation> {
        let nodes = inputs.iter().map(|input| input.node).collect();
        let node = self.add_node(op, nodes, &RecordBatch::new_empty(schema_of(&columns)), note.into())?;
        let appends_only = inputs.iter().all(|input| input.appends_only);
        Ok(Relation { node, columns, appends_only, unique: None, is_lookup: false })
    }

    /// Projects `input`. No node is added if that would change nothing.
    pub fn map(&mut self, input: &Relation, scalars: Vec<Scalar>) -> Result<Relation> {
        let mut exprs = Vec::new();
        let mut columns = Vec::new();
        let mut computed = Vec::new();
        for Scalar { mut expr, data_type, name } in scalars {
            let session = bounds::take_session_marker(&mut expr);
            let column = match expr {
                Expr::Column(index) if session.is_none() && input.columns[index].data_type == data_type => {
                    ColumnInfo { name, ..input.columns[index].clone() }
                }
                _ => {
                    input.check_usable(&expr)?;
                    computed.push(name.clone());
                    let bound = bounds::bound_of(&expr, &data_type, input);
                    ColumnInfo { name, data_type, is_non_null: input.is_non_null(&expr), bound, session }
                }
            };
            exprs.push(expr);
            columns.push(column);
        }
        let position = |&index: &usize| exprs.iter().position(|expr| *expr == Expr::Column(index));
        let unique = input.unique.as_ref().and_then(|unique| unique.iter().map(position).collect());
        let result = Relation { columns, unique, ..input.clone() };
        if computed.is_empty() && exprs.iter().eq(input.all().iter().map(|scalar| &scalar.expr)) {
            return Ok(result);
        }

        // An input that only reorders columns, and so has no note, is merged into this node.
        let mut source = input.node;
        if let PlanNode { op: Op::Map(earlier), description: note, inputs, .. } = &self.nodes[source]
            && note.is_empty()
        {
            let position = |index: usize| if let Expr::Column(position) = earlier[index] { position } else { index };
            source = inputs[0];
            exprs = exprs.iter().map(|expr| remap_columns(expr, position)).collect();
        }
        let note = if computed.is_empty() { String::new() } else { format!("Compute {}", computed.join(", ")) };
        let rows = RecordBatch::new_empty(schema_of(&result.columns));
        Ok(Relation { node: self.add_node(Op::Map(exprs), vec![source], &rows, note)?, ..result })
    }

    pub fn filter(&mut self, input: &Relation, condition: Expr, note: &str) -> Result<Relation> {
        input.check_usable(&condition)?;
        let node = self.add(Op::Filter(condition), &[input], input.columns.clone(), format!("Filter {note}"))?.node;
        Ok(Relation { node, ..input.clone() })
    }

    /// `UNION ALL` of relations that have the same types.
    pub fn union(&mut self, inputs: &[Relation]) -> Result<Relation> {
        let mut columns = inputs[0].columns.clone();
        for input in inputs {
            for (column, other) in columns.iter_mut().zip(&input.columns) {
                column.is_non_null &= other.is_non_null;
                column.bound =
                    column.bound.as_ref().zip(other.bound.as_ref()).and_then(|(one, other)| one.union(other));
            }
        }
        self.add(Op::Union, &inputs.iter().collect::<Vec<_>>(), columns, "Union")
    }

    /// Projects `input` for a keyed operator: `keys`, then its other columns with the nested ones last, then `last`.
    ///
    /// Also returns the new position of each of the input's columns.
    pub fn keyed(&mut self, input: &Relation, keys: Vec<Scalar>, last: Vec<Scalar>) -> Result<(Relation, Vec<usize>)> {
        let (mut scalars, positions) = keyed_columns(input, keys)?;
        scalars.extend(last);
        let keyed = self.map(input, scalars)?;
        check_encodable(&keyed.columns)?;
        Ok((keyed, positions))
    }

    /// When the state of groups with these keys can be freed, if ever. Updates the keys' bounds for the output.
    pub fn state_cleanup(&self, keys: &mut [ColumnInfo]) -> Option<StateCleanup> {
        let bounds = keys.iter().filter_map(|key| key.bound.clone());
        let lowest = bounds.reduce(|one, other| one.union(&other).unwrap_or(one))?;
        let mut columns = Vec::new();
        for (index, key) in keys.iter_mut().enumerate() {
            key.bound.take_if(|bound| bound.union(&lowest).is_none());
            let Some(bound) = &mut key.bound else { continue };
            bound.streams = lowest.streams.clone();
            columns.push((index, bound.lag));
        }
        let streams = lowest.streams;
        Some(StateCleanup { streams, columns, emits_on_close: self.emits_on_close })
    }
}

/// The nodes that `last` depends on, renumbered, and ending with `last`.
pub(super) fn nodes_needed_by(mut nodes: Vec<PlanNode>, last: usize) -> Vec<PlanNode> {
    nodes.truncate(last + 1);
    let mut needed = BTreeSet::from([last]);
    for (index, node) in nodes.iter().enumerate().rev() {
        if needed.contains(&index) {
            needed.extend(&node.inputs);
        }
    }
    let renumber = |(_, mut node): (usize, PlanNode)| {
        for input in &mut node.inputs {
            *input = needed.range(..*input).count();
        }
        node
    };
    nodes.into_iter().enumerate().filter(|(index, _)| needed.contains(index)).map(renumber).collect()
}

/// `keys`, and then the other columns of `input` with the nested ones last. Also returns where each of its columns is.
pub(super) fn keyed_columns(input: &Relation, keys: Vec<Scalar>) -> Result<(Vec<Scalar>, Vec<usize>)> {
    let mut scalars = keys.into_iter().map(Scalar::comparable).collect::<Result<Vec<_>>>()?;
    let mut positions = vec![0; input.columns.len()];
    let mut order: Vec<_> = (0..input.columns.len()).collect();
    order.sort_by_key(|&index| input.columns[index].data_type.is_nested());
    for index in order {
        positions[index] = find_or_push(&mut scalars, input.column(index));
    }
    Ok((scalars, positions))
}
