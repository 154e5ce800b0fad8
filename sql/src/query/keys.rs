//! Finds the primary keys that a filter selects, so that their rows are fetched without a full scan.

use datafusion::arrow::array::{Array, ArrayRef, RecordBatch, UInt32Array};
use datafusion::arrow::compute::{concat, take};
use datafusion::common::ScalarValue;
use datafusion::logical_expr::{BinaryExpr, Expr, Operator};
use ticklane_core::catalog::Collection;
use ticklane_core::schema::{Column, Type, UuidText, convert};

/// Beyond this, listing every combination of a composite key costs more than a scan is likely to.
const KEYS_MAX: usize = 1 << 20;

/// Splits a conjunction into the keys that it selects and its other conditions, if it lists values for every column
/// of the key.
pub(crate) fn split_keys<'a>(
    collection: &Collection,
    mut conditions: Vec<&'a Expr>,
) -> Option<(RecordBatch, Vec<&'a Expr>)> {
    let mut lists = Vec::new();
    for column in collection.key.iter().map(|&index| &collection.columns[index]) {
        let (position, values) = conditions
            .iter()
            .enumerate()
            .find_map(|(position, condition)| Some((position, listed_values(condition, column)?)))?;
        conditions.remove(position);
        lists.push(values);
    }
    Some((all_combinations(collection, &lists)?, conditions))
}

/// The values that a condition lists for a column, by `=`, `IN` and `OR`.
fn listed_values(condition: &Expr, column: &Column) -> Option<ArrayRef> {
    let is_column = |expr: &Expr| expr.try_as_col().is_some_and(|other| other.name == column.name);
    let mut literals = Vec::new();
    let mut pending = vec![condition];
    while let Some(expr) = pending.pop() {
        match expr {
            Expr::BinaryExpr(BinaryExpr { left, op: Operator::Or, right }) => pending.extend([&**left, right]),
            Expr::BinaryExpr(BinaryExpr { left, op: Operator::Eq, right }) if is_column(left) => {
                literals.push(right.as_literal()?.clone());
            }
            Expr::BinaryExpr(BinaryExpr { left, op: Operator::Eq, right }) if is_column(right) => {
                literals.push(left.as_literal()?.clone());
            }
            Expr::InList(list) if !list.negated && is_column(&list.expr) => {
                for item in &list.list {
                    literals.push(item.as_literal()?.clone());
                }
            }
            _ => return None,
        }
    }
    // Text that is compared with a UUID has its spelling by now. Any other is compared with the UUID's text.
    let is_respelled = |text: &str| UuidText::parse(text).is_some_and(|uuid| uuid.as_ref() != text);
    if column.data_type == Type::Uuid && literals.iter().filter_map(|it| it.try_as_str()?).any(is_respelled) {
        return None;
    }
    key_values(&literals, column)
}

/// The literals other than NULL in the type of a key's column, if they have one type and convert exactly.
pub(super) fn key_values(literals: &[ScalarValue], column: &Column) -> Option<ArrayRef> {
    // `ScalarValue::iter_to_array` would do, but it is generic and would compile a builder for every type.
    let arrays = literals.iter().filter(|literal| !literal.is_null()).map(|literal| literal.to_array().ok());
    let arrays = arrays.collect::<Option<Vec<_>>>()?;
    let values = concat(&arrays.iter().map(|array| array as &dyn Array).collect::<Vec<_>>()).ok()?;
    // Any other conversion might round, and so find a row that the comparison would not.
    let from = values.data_type();
    let to = column.data_type.to_arrow();
    let is_exact = *from == to || (from.is_integer() && to.is_integer()) || (from.is_string() && to.is_string());
    if is_exact { convert(&values, column).ok() } else { None }
}

/// The cross product of `lists`, which has the values of each column of the key.
pub(super) fn all_combinations(collection: &Collection, lists: &[ArrayRef]) -> Option<RecordBatch> {
    let count = lists.iter().try_fold(1_usize, |count, values| count.checked_mul(values.len()))?;
    if count > KEYS_MAX {
        return None;
    }
    let mut columns = Vec::new();
    let mut run_length = 1;
    for (&index, values) in collection.key.iter().zip(lists) {
        let rows = UInt32Array::from_iter_values((0..count).map(|row| (row / run_length % values.len()) as u32));
        columns.push((&collection.columns[index].name, take(values, &rows, None).ok()?));
        run_length *= values.len();
    }
    RecordBatch::try_from_iter(columns).ok()
}
