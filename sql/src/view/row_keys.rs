//! Brings a collection's key to the operators that can fail on one of its rows, so that a dead letter says which row it is.
//!
//! The key goes only through the filters and projections that follow a read. Every other operator gets the columns that it
//! would get anyway, so no state grows. A plan in which no such operator lacks a key stays as it is.

use datafusion::arrow::array::RecordBatch;
use ticklane_core::Result;
use ticklane_core::catalog::Catalog;
use ticklane_core::expr::Expr;
use ticklane_core::plan::{EncodedSchema, Op, PlanNode};

use super::builder::nodes_needed_by;
use super::relation::{ColumnInfo, schema_of};
use super::scalar::any_part;

const OPERATORS_THAT_CANNOT_FAIL: [&str; 8] = ["=", "!=", "<", "<=", ">", ">=", "AND", "OR"];

/// A node of the new plan that outputs the columns of an old one, and after them those of the key that it lacked.
struct Keyed {
    node: usize,
    columns: Vec<ColumnInfo>,
    /// The positions of the key among `columns`.
    key: Vec<usize>,
}

fn can_fail(expr: &Expr) -> bool {
    any_part(expr, |part| match part {
        Expr::Binary { operator, .. } => !OPERATORS_THAT_CANNOT_FAIL.contains(&operator.as_str()),
        Expr::Cast { lenient, .. } => !lenient,
        Expr::Negative(_) | Expr::Like { .. } | Expr::Call { .. } => true,
        _ => false,
    })
}

/// For each node, whether filters and projections lead from it to one that can fail.
fn must_output_key(nodes: &[PlanNode]) -> Vec<bool> {
    let mut must = vec![false; nodes.len()];
    for (index, node) in nodes.iter().enumerate().rev() {
        let exprs = match &node.op {
            Op::Map(exprs) => exprs,
            Op::Filter(condition) => std::slice::from_ref(condition),
            _ => continue,
        };
        let needs_key = must[index] || exprs.iter().any(can_fail);
        must[node.inputs[0]] |= needs_key;
    }
    must
}

/// The position of each of `key` in `outputs`. One that is missing is appended, and its column to `columns`.
fn append_missing<T: PartialEq>(
    outputs: &mut Vec<T>,
    columns: &mut Vec<ColumnInfo>,
    key: impl Iterator<Item = (T, ColumnInfo)>,
) -> Vec<usize> {
    let position = |(output, column)| {
        outputs.iter().position(|known| *known == output).unwrap_or_else(|| {
            outputs.push(output);
            columns.push(column);
            outputs.len() - 1
        })
    };
    key.map(position).collect()
}

/// A plan with the same result, whose dead letters have the keys of their rows.
pub(super) fn with_row_keys(old: &[PlanNode], catalog: &Catalog) -> Result<Vec<PlanNode>> {
    let mut nodes = Vec::new();
    // For each old node: the new one with the same columns, and the one with the key, if there is one.
    let mut plain: Vec<usize> = Vec::new();
    let mut keyed: Vec<Option<Keyed>> = Vec::new();
    for (original, must_output_key) in old.iter().zip(must_output_key(old)) {
        let mut node = original.clone();
        node.inputs = original.inputs.iter().map(|&input| plain[input]).collect();
        let schema = original.schema.decode()?.schema();
        let mut columns: Vec<_> =
            schema.fields().iter().map(|field| ColumnInfo::new(field.name(), field.data_type().clone())).collect();
        let width = columns.len();

        let input = original.inputs.first().and_then(|&input| keyed[input].as_ref());
        let key = match (&mut node.op, input) {
            (Op::Read { collection, columns: read }, _) if must_output_key => {
                catalog.by_id(*collection).map(|collection| {
                    let stored = |&index: &usize| {
                        let column = &collection.columns[index];
                        (index, ColumnInfo::new(&column.name, column.data_type.to_arrow()))
                    };
                    append_missing(read, &mut columns, collection.key.iter().map(stored))
                })
            }
            (Op::Filter(_), Some(input))
                if must_output_key || matches!(&original.op, Op::Filter(it) if can_fail(it)) =>
            {
                node.inputs = vec![input.node];
                columns.extend_from_slice(&input.columns[width..]);
                Some(input.key.clone())
            }
            (Op::Map(exprs), Some(input)) => {
                node.inputs = vec![input.node];
                let key = input.key.iter().map(|&index| (Expr::Column(index), input.columns[index].clone()));
                must_output_key.then(|| append_missing(exprs, &mut columns, key))
            }
            _ => None,
        };

        let index = nodes.len();
        if columns.len() > width {
            node.schema = EncodedSchema::new(&RecordBatch::new_empty(schema_of(&columns)))?;
            let op = Op::Map((0..width).map(Expr::Column).collect());
            let schema = original.schema.clone();
            nodes.extend([node, PlanNode { op, inputs: vec![index], schema, description: String::new() }]);
        } else {
            nodes.push(node);
        }
        plain.push(nodes.len() - 1);
        keyed.push(key.map(|key| Keyed { node: index, columns, key }));
    }
    let last = nodes.len() - 1;
    Ok(nodes_needed_by(nodes, last))
}
