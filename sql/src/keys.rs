//! Finds the keys that a filter is confined to.

use datafusion::arrow::array::{ArrayRef, RecordBatch, UInt32Array};
use datafusion::arrow::compute::take;
use datafusion::common::ScalarValue;
use datafusion::logical_expr::{BinaryExpr, Expr, Operator};
use ticklane_core::catalog::Collection;
use ticklane_core::schema::{Column, convert};

/// Beyond this, listing every combination of a composite key costs more than a scan is likely to.
const KEYS_MAX: usize = 1 << 20;

/// If `conditions` list values for every column of the key: those keys, and the other conditions.
pub(crate) fn split_keys<'a>(
    collection: &Collection,
    mut conditions: Vec<&'a Expr>,
) -> Option<(RecordBatch, Vec<&'a Expr>)> {
    let mut lists = Vec::new();
    for column in collection.key.iter().map(|&number| &collection.columns[number]) {
        let (place, values) =
            conditions.iter().enumerate().find_map(|(place, condition)| Some((place, listed(condition, column)?)))?;
        conditions.remove(place);
        lists.push((&column.name, values));
    }
    let count = lists
        .iter()
        .try_fold(1_usize, |count, (_, values)| count.checked_mul(values.len()))
        .filter(|&count| count <= KEYS_MAX)?;
    let (mut columns, mut run) = (Vec::new(), 1);
    for (name, values) in lists {
        let rows = UInt32Array::from_iter_values((0..count).map(|row| (row / run % values.len()) as u32));
        columns.push((name, take(&values, &rows, None).ok()?));
        run *= values.len();
    }
    Some((RecordBatch::try_from_iter(columns).ok()?, conditions))
}

/// The values of `column` for which `condition` is true, if it is no more than a list of them.
fn listed(condition: &Expr, column: &Column) -> Option<ArrayRef> {
    let is_column = |expr: &Expr| expr.try_as_col().is_some_and(|other| other.name == column.name);
    let (mut literals, mut pending) = (Vec::new(), vec![condition]);
    while let Some(expr) = pending.pop() {
        match expr {
            Expr::BinaryExpr(BinaryExpr { left, op: Operator::Or, right }) => pending.extend([&**left, right]),
            Expr::BinaryExpr(BinaryExpr { left, op: Operator::Eq, right }) if is_column(left) => {
                literals.push(right.as_literal()?)
            }
            Expr::BinaryExpr(BinaryExpr { left, op: Operator::Eq, right }) if is_column(right) => {
                literals.push(left.as_literal()?)
            }
            Expr::InList(list) if !list.negated && is_column(&list.expr) => {
                list.list.iter().try_for_each(|item| item.as_literal().map(|literal| literals.push(literal)))?;
            }
            _ => return None,
        }
    }
    let values = ScalarValue::iter_to_array(literals.into_iter().filter(|literal| !literal.is_null()).cloned()).ok()?;
    // Any other conversion might round, and so find a row that the comparison would not.
    let (from, to) = (values.data_type(), column.kind.to_arrow());
    let exact = *from == to || (from.is_integer() && to.is_integer()) || (from.is_string() && to.is_string());
    exact.then(|| convert(&values, column).ok())?
}
