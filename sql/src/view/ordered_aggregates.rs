//! Plans the aggregates that depend on the order of values, on *entries*: structs of the sort keys and then the value.
//!
//! The first or last value is that of the least or greatest entry. Any other is computed from the list of all values.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::logical_expr::expr::{AggregateFunction, NullTreatment};
use datafusion::logical_expr::{Expr as DfExpr, SortExpr};
use ticklane_core::expr::Expr;
use ticklane_core::plan::AggregateKind;
use ticklane_core::{Result, bail};

use super::scalar::{Scalar, logged};
use crate::expr::{call, is_null, not};
use crate::function::ordered::{PERCENTILE, SORT_KEY};

pub(super) struct OrderedAggregate {
    pub function: AggregateKind,
    /// A row's entry, or NULL if the row is left out.
    pub entry: Scalar,
    /// The result, as a function of column 0, which has the type of `function`'s result.
    pub result: Expr,
    pub function_type: DataType,
}

fn sort_key(sort: &SortExpr, schema: &DFSchema) -> Result<Scalar> {
    let value = Scalar::of(&sort.expr, schema)?;
    value.check_sortable()?;
    let arguments = [value.expr, Scalar::constant(!sort.asc)?.expr, Scalar::constant(sort.nulls_first)?.expr];
    Ok(Scalar::new(call(SORT_KEY, arguments), DataType::Binary))
}

/// The value of the entry in column 0.
fn value_of_entry(order: &[SortExpr]) -> Result<Expr> {
    Ok(call("get_field", [Expr::Column(0), Scalar::constant(format!("c{}", order.len()).as_str())?.expr]))
}

/// Which rows have entries, and how those sort.
struct Entries<'a> {
    value: &'a DfExpr,
    order: &'a [SortExpr],
    filter: Option<&'a DfExpr>,
    skips_nulls: bool,
}

impl OrderedAggregate {
    /// The value with this number in an order. A negative one counts from the end.
    pub fn nth(value: &DfExpr, number: i64, order: &[SortExpr], skips_nulls: bool, schema: &DFSchema) -> Result<Self> {
        let function = match number {
            1 => AggregateKind::Min,
            -1 => AggregateKind::Max,
            _ => AggregateKind::Nth(number),
        };
        Self::new(function, value_of_entry(order)?, &Entries { value, order, filter: None, skips_nulls }, schema)
    }

    /// `None` for an aggregate of another kind.
    pub fn of(aggregate: &AggregateFunction, schema: &DFSchema) -> Result<Option<Self>> {
        let (name, params) = (aggregate.func.name(), &aggregate.params);
        let constant = params.args.get(1).and_then(DfExpr::as_literal);
        let mut order = &params.order_by[..];
        let mut skips_nulls = params.null_treatment == Some(NullTreatment::IgnoreNulls);
        let (function, result) = match (name, constant) {
            ("first_value" | "last_value", _) if order.is_empty() => {
                bail!(Invalid, "in a view, {name} needs an order, as in {name}(a ORDER BY b)")
            }
            ("first_value" | "last_value", _) => {
                let best = if name == "first_value" { AggregateKind::Min } else { AggregateKind::Max };
                (best, value_of_entry(order)?)
            }
            ("array_agg", _) => (AggregateKind::List, Expr::Column(0)),
            // This is what `array_agg(a)[n]` is planned as.
            ("nth_value", Some(number)) => {
                let number = Scalar::constant(number.clone())?.cast(&DataType::Int64)?.expr;
                (AggregateKind::List, call("array_element", [Expr::Column(0), number]))
            }
            ("string_agg", Some(separator)) => {
                skips_nulls = true;
                let separator = Scalar::constant(separator.try_as_str().flatten().unwrap_or_default())?.expr;
                (AggregateKind::List, call("array_to_string", [Expr::Column(0), separator]))
            }
            ("string_agg", None) => bail!(Invalid, "the separator of string_agg must be a constant"),
            ("median" | "percentile_cont" | "approx_median" | "approx_percentile_cont", _) => {
                let is_median = name.ends_with("median");
                let fraction = match constant {
                    _ if is_median => 0.5,
                    Some(&ScalarValue::Float64(Some(fraction))) if (0.0..=1.0).contains(&fraction) => fraction,
                    _ => bail!(Invalid, "the fraction of {name} must be a constant from 0 to 1"),
                };
                let is_descending = !is_median && order.first().is_some_and(|sort| !sort.asc);
                (order, skips_nulls) = (&[], true);
                let arguments =
                    [Expr::Column(0), Scalar::constant(fraction)?.expr, Scalar::constant(is_descending)?.expr];
                (AggregateKind::List, call(PERCENTILE, arguments))
            }
            _ => return Ok(None),
        };
        let Some(value) = params.args.first() else { bail!(Invalid, "{name} needs a value") };
        let entries = Entries { value, order, filter: params.filter.as_deref(), skips_nulls };
        Self::new(function, result, &entries, schema).map(Some)
    }

    fn new(function: AggregateKind, result: Expr, entries: &Entries<'_>, schema: &DFSchema) -> Result<Self> {
        let &Entries { value, order, filter, skips_nulls } = entries;
        let value = Scalar::of(value, schema)?;
        let mut conditions = filter.iter().map(|filter| logged(filter, schema)).collect::<Result<Vec<_>>>()?;
        conditions.extend(skips_nulls.then(|| not(is_null(value.expr.clone()))));

        let list_type = DataType::new_list(value.data_type.clone(), true);
        let mut parts = order.iter().map(|sort| sort_key(sort, schema)).collect::<Result<Vec<_>>>()?;
        let name = value.name.clone();
        parts.push(value);
        let entry = Scalar { name, ..Scalar::struct_of(parts) }.only_if(conditions);
        let function_type = if function == AggregateKind::List { list_type } else { entry.data_type.clone() };
        Ok(Self { function, entry, result, function_type })
    }
}
