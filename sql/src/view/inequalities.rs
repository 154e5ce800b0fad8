//! Finds the conditions by which a join can seek: those that compare a column of each side, plus or minus a constant.

use std::cmp::Reverse;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use ticklane_core::expr::Expr;
use ticklane_core::plan::Inequality;

use super::bounds::{is_stored_time, split_offset};
use super::relation::Relation;
use super::scalar::{Scalar, comparison, remap_columns, value_of};

/// One operand of a comparison: a value of one side's row, plus an offset in the units that it is stored in.
struct Operand {
    side: usize,
    value: Scalar,
    offset: i64,
}

/// Splits a number into a base and a constant offset. A float can have only the zero that makes -0.0 equal 0.0.
fn split_number(expr: &Expr) -> Option<(&Expr, i64)> {
    let Expr::Binary { left, operator, right } = expr else { return None };
    let constant = value_of(right)?;
    let offset = match constant.cast_to(&DataType::Int64).ok()? {
        ScalarValue::Int64(Some(offset)) if constant.data_type().is_integer() => offset,
        _ if constant.data_type().is_floating() && constant == ScalarValue::new_zero(&constant.data_type()).ok()? => 0,
        _ => return None,
    };
    match operator.as_str() {
        "+" => Some((left, offset)),
        "-" => Some((left, offset.checked_neg()?)),
        _ => None,
    }
}

impl Operand {
    fn of(expr: &Expr, sides: [&Relation; 2]) -> Option<Self> {
        let with_offset = |(base, offset)| Some(Self { offset, ..Self::of_column(base, sides)? });
        let time = with_offset(split_offset(expr)).filter(|time| is_stored_time(&time.value.data_type));
        let is_number = |number: &Self| number.value.data_type.is_integer() || number.value.data_type.is_floating();
        let number = || with_offset(split_number(expr)?).filter(is_number);
        time.or_else(number).or_else(|| Self::of_column(expr, sides))
    }

    /// A column, or a number that is cast to a wider type. Any other expression could fail on a row that is in no pair.
    fn of_column(expr: &Expr, sides: [&Relation; 2]) -> Option<Self> {
        let (column, cast_type) = match expr {
            Expr::Cast { value, like, .. } => (&**value, Some(like.value().ok()?.data_type().clone())),
            _ => (expr, None),
        };
        let &Expr::Column(index) = column else { return None };
        let side = usize::from(index >= sides[0].columns.len());
        let index = index - side * sides[0].columns.len();
        let mut value = sides[side].column(index);
        if let Some(data_type) = cast_type {
            let is_wider = (value.data_type.is_numeric() && data_type == DataType::Float64)
                || (value.data_type.is_signed_integer() && data_type == DataType::Int64);
            value = is_wider.then(|| Scalar { expr: remap_columns(expr, |_| index), data_type, ..value })?;
        }
        let is_sortable = !value.data_type.is_nested() && !value.data_type.is_null() && value.check_sortable().is_ok();
        is_sortable.then_some(Self { side, value, offset: 0 })
    }
}

/// The inequalities of a join.
pub(super) struct Inequalities {
    /// For each side, the values that they compare, which must follow its key. The first is the best to sort by.
    pub values: [Vec<Scalar>; 2],
    pub list: Vec<Inequality>,
}

impl Inequalities {
    /// Those among conditions on the columns of both sides. The join has so many `keys`.
    pub fn of(conditions: &[Expr], sides: [&Relation; 2], keys: usize) -> Self {
        let operands = |(lesser, _, greater)| Some([Operand::of(lesser, sides)?, Operand::of(greater, sides)?]);
        let mut pairs: Vec<_> =
            conditions.iter().filter_map(comparison).filter(|it| it.1 != "=").filter_map(operands).collect();
        pairs.retain(|[lesser, greater]| {
            let types = [&lesser.value.data_type, &greater.value.data_type];
            lesser.side != greater.side
                && (types[0] == types[1] || types.into_iter().all(is_stored_time))
                && greater.offset.checked_sub(lesser.offset).is_some()
        });

        let values = [0, 1].map(|side| {
            let all: Vec<_> = pairs.iter().flatten().filter(|operand| operand.side == side).collect();
            let mut values: Vec<Scalar> = Vec::new();
            for operand in &all {
                if values.iter().all(|known| known.expr != operand.value.expr) {
                    values.push(operand.value.clone());
                }
            }
            values.sort_by_key(|value| Reverse(all.iter().filter(|operand| operand.value.expr == value.expr).count()));
            values
        });
        let inequality = |pair: &[Operand; 2]| {
            let mut columns = [0; 2];
            for Operand { side, value, .. } in pair {
                columns[*side] = keys + values[*side].iter().take_while(|known| known.expr != value.expr).count();
            }
            Inequality { columns, lesser_side: pair[0].side, offset: pair[1].offset - pair[0].offset }
        };
        let list = pairs.iter().map(inequality).collect();
        Self { values, list }
    }
}
