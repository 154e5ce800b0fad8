//! Plans `WITH RECURSIVE`. Its recursive term is planned as any query is, and what depends on the recursion then moves into its body.
//!
//! `UNION` keeps a row only in the first round that derives it, which is a `GROUP BY` with `min`.

use std::collections::BTreeSet;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::DataType;
use ticklane_core::expr::Expr;
use ticklane_core::plan::{Op, PlanNode, Recursion};
use ticklane_core::{Result, bail};

use super::aggregate::AggregateCall;
use super::builder::PlanBuilder;
use super::relation::{ColumnInfo, Relation, check_encodable, schema_of};
use super::scalar::Scalar;
use crate::expr::binary;

/// How many rounds a recursion may take, unless its view says otherwise.
pub(super) const ROUNDS_MAX: u32 = 10_000;

/// A recursion whose recursive term is yet to be planned. Both relations have the round as their last column.
pub(super) struct OpenRecursion {
    first_round: Relation,
    /// The result, which is also what the recursive term reads.
    pub rows: Relation,
    is_distinct: bool,
}

fn round(expr: Expr) -> Scalar {
    Scalar { expr, data_type: DataType::Int64, name: "round".to_owned() }
}

impl PlanBuilder {
    /// Projects a term's first columns to the types of the recursion, and appends the round.
    fn derive(&mut self, term: &Relation, columns: &[ColumnInfo], round: Scalar) -> Result<Relation> {
        let typed = term.all().into_iter().zip(columns).map(|(value, column)| value.cast(&column.data_type));
        self.map(term, typed.chain([Ok(round)]).collect::<Result<_>>()?)
    }

    /// Starts a recursion that has these columns from the rows of its first term.
    pub fn open_recursion(
        &mut self,
        first: &Relation,
        columns: &[ColumnInfo],
        is_distinct: bool,
    ) -> Result<OpenRecursion> {
        check_encodable(columns)?;
        let first_round = self.derive(first, columns, round(Scalar::constant(0_i64)?.expr))?;
        let width = columns.len();
        let columns = [columns, &[ColumnInfo::new("round", DataType::Int64)]].concat();
        let mut rows = Relation { appends_only: false, ..self.add(Op::Input(0), &[], columns, "")? };
        if is_distinct {
            let keys = rows.select(0..width).into_iter().map(Scalar::comparable).collect::<Result<_>>()?;
            rows = self.reduce(&rows, keys, vec![AggregateCall::min(rows.column(width))], "First round".to_owned())?;
        }
        Ok(OpenRecursion { first_round, rows, is_distinct })
    }

    /// Ends it with its recursive term, whose last column is the round of the rows that it has read.
    pub fn close_recursion(
        &mut self,
        open: OpenRecursion,
        term: &Relation,
        name: &str,
        rounds_max: u32,
    ) -> Result<Relation> {
        let OpenRecursion { first_round, rows, is_distinct } = open;
        let width = rows.columns.len() - 1;
        let columns = rows.columns[..width].to_vec();
        let next_round = round(binary(Expr::Column(width), "+", Scalar::constant(1_i64)?.expr));
        let derived = self.derive(term, &columns, next_round)?;

        let (members, outer) = self.split_body(derived.node, rows.node);
        let all: Vec<_> = members.union(&outer).copied().collect();
        let position = |node: usize| all.partition_point(|&other| other < node);
        let mut inputs = vec![first_round.node];
        let mut body = Vec::new();
        for &index in &all {
            let node = self.nodes[index].clone();
            if members.contains(&index) {
                body.push(PlanNode { inputs: node.inputs.iter().copied().map(position).collect(), ..node });
            } else {
                body.push(PlanNode { op: Op::Input(inputs.len()), inputs: Vec::new(), ..node });
                inputs.push(index);
            }
        }
        if body.iter().any(|node| node.op.has_timers()) {
            bail!(
                Invalid,
                "a view cannot compare the rows of {name} with now() in its recursive term; do so outside it"
            );
        }
        let op = Op::Recursion(Recursion { body, result: position(rows.node), rounds_max });
        let note = format!("Recursion {name}, with UNION{}", if is_distinct { "" } else { " ALL" });
        let node = self.add_node(op, inputs, &RecordBatch::new_empty(schema_of(&columns)), note)?;
        let unique = is_distinct.then(|| (0..width).collect());
        Ok(Relation { node, columns, appends_only: false, unique, is_lookup: false })
    }

    /// The nodes that must run inside a recursion for it to have these two, and the other nodes that those read.
    fn split_body(&self, derived: usize, result: usize) -> (BTreeSet<usize>, BTreeSet<usize>) {
        let (mut members, mut outer) = (BTreeSet::new(), BTreeSet::new());
        let mut pending = vec![derived, result];
        while let Some(index) = pending.pop() {
            // A join reads an arrangement in place, and so needs one of its own.
            if !self.recursive_nodes.contains(&index) && !matches!(self.nodes[index].op, Op::Arrange { .. }) {
                outer.insert(index);
            } else if members.insert(index) {
                pending.extend(&self.nodes[index].inputs);
            }
        }
        (members, outer)
    }
}
