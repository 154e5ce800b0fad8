//! Converts DataFusion's expressions to logged ones, and compiles those. Logged arithmetic fails on overflow.

use std::sync::Arc;

use datafusion::arrow::array::new_null_array;
use datafusion::arrow::datatypes::{DataType, SchemaRef};
use datafusion::common::tree_node::Transformed;
use datafusion::common::{Column, DFSchema, ScalarValue};
use datafusion::execution::SessionState;
use datafusion::logical_expr::{
    BinaryExpr, Case, Expr as DfExpr, Like, Operator, Volatility, binary_expr, cast, lit, try_cast,
};
use datafusion::physical_expr::{PhysicalExpr, create_physical_expr, expressions};
use ticklane_core::expr::{CompiledExpr, Constant, Expr};
use ticklane_core::{Result, bail, err};

use super::build::{binary, is_null, not};
use crate::error::from_datafusion;
use crate::function::{bounded, calendar, checked, concat};
use crate::sizes::largest_constant;
use crate::walk::rewrite_physical_expr;

/// Logged expressions are decoded and evaluated recursively, on every replay.
const DEPTH_MAX: usize = 100;

/// The spellings are part of the log's format.
const OPERATORS: [(&str, Operator); 29] = [
    ("=", Operator::Eq),
    ("<>", Operator::NotEq),
    ("<", Operator::Lt),
    ("<=", Operator::LtEq),
    (">", Operator::Gt),
    (">=", Operator::GtEq),
    ("+", Operator::Plus),
    ("-", Operator::Minus),
    ("*", Operator::Multiply),
    ("/", Operator::Divide),
    ("%", Operator::Modulo),
    ("AND", Operator::And),
    ("OR", Operator::Or),
    ("IS DISTINCT FROM", Operator::IsDistinctFrom),
    ("IS NOT DISTINCT FROM", Operator::IsNotDistinctFrom),
    ("~", Operator::RegexMatch),
    ("~*", Operator::RegexIMatch),
    ("!~", Operator::RegexNotMatch),
    ("!~*", Operator::RegexNotIMatch),
    ("~~", Operator::LikeMatch),
    ("~~*", Operator::ILikeMatch),
    ("!~~", Operator::NotLikeMatch),
    ("!~~*", Operator::NotILikeMatch),
    ("&", Operator::BitwiseAnd),
    ("|", Operator::BitwiseOr),
    ("#", Operator::BitwiseXor),
    (">>", Operator::BitwiseShiftRight),
    ("<<", Operator::BitwiseShiftLeft),
    ("||", Operator::StringConcat),
];

/// One more, which DataFusion has as an expression of its own.
const SIMILAR_TO: &str = "SIMILAR TO";

/// The logged form of a simplified expression over `schema`.
pub(crate) fn to_logged(expr: &DfExpr, schema: &DFSchema) -> Result<Expr> {
    lower(expr, schema, 0)
}

fn lower(expr: &DfExpr, schema: &DFSchema, depth: usize) -> Result<Expr> {
    if depth > DEPTH_MAX {
        bail!(Invalid, "the expression is nested over {DEPTH_MAX} deep; for many alternatives use IN");
    }
    let convert = |expr: &DfExpr| lower(expr, schema, depth + 1);
    let boxed = |expr: &DfExpr| convert(expr).map(Box::new);
    let convert_all = |exprs: &[DfExpr]| exprs.iter().map(convert).collect::<Result<Vec<_>>>();
    let negate = |negated: bool, expr: Expr| if negated { not(expr) } else { expr };
    let null_of = |data_type: &DataType| Constant::new(new_null_array(data_type, 1));
    let truth_test =
        |value: &DfExpr, operator: Operator, truth: bool| convert(&binary_expr(value.clone(), operator, lit(truth)));
    Ok(match expr {
        DfExpr::Alias(alias) => convert(&alias.expr)?,
        DfExpr::Column(column) => Expr::Column(schema.index_of_column(column).map_err(from_datafusion)?),
        DfExpr::Literal(value, _) => Expr::Constant(Constant::new(value.to_array().map_err(from_datafusion)?)?),
        DfExpr::Cast(cast) => {
            Expr::Cast { value: boxed(&cast.expr)?, like: null_of(cast.field.data_type())?, lenient: false }
        }
        DfExpr::TryCast(cast) => {
            Expr::Cast { value: boxed(&cast.expr)?, like: null_of(cast.field.data_type())?, lenient: true }
        }
        DfExpr::BinaryExpr(BinaryExpr { left, op, right }) => {
            let Some((operator, _)) = OPERATORS.iter().find(|(_, known)| known == op) else {
                bail!(Invalid, "the operator {op} is not allowed here")
            };
            binary(convert(left)?, operator, convert(right)?)
        }
        DfExpr::Not(value) => not(convert(value)?),
        DfExpr::Negative(value) => Expr::Negative(boxed(value)?),
        DfExpr::IsNull(value) | DfExpr::IsUnknown(value) => is_null(convert(value)?),
        DfExpr::IsNotNull(value) | DfExpr::IsNotUnknown(value) => not(is_null(convert(value)?)),
        DfExpr::IsTrue(value) => truth_test(value, Operator::IsNotDistinctFrom, true)?,
        DfExpr::IsFalse(value) => truth_test(value, Operator::IsNotDistinctFrom, false)?,
        DfExpr::IsNotTrue(value) => truth_test(value, Operator::IsDistinctFrom, true)?,
        DfExpr::IsNotFalse(value) => truth_test(value, Operator::IsDistinctFrom, false)?,
        DfExpr::Like(Like { negated, expr, pattern, escape_char, case_insensitive }) => negate(
            *negated,
            Expr::Like {
                value: boxed(expr)?,
                pattern: boxed(pattern)?,
                escape: *escape_char,
                ignore_case: *case_insensitive,
            },
        ),
        DfExpr::SimilarTo(Like { negated, expr, pattern, escape_char: None, case_insensitive: false }) => {
            negate(*negated, binary(convert(expr)?, SIMILAR_TO, convert(pattern)?))
        }
        DfExpr::InList(list) => {
            negate(list.negated, Expr::In { value: boxed(&list.expr)?, list: convert_all(&list.list)? })
        }
        DfExpr::Case(case) => Expr::Case {
            value: case.expr.as_deref().map(boxed).transpose()?,
            branches: case
                .when_then_expr
                .iter()
                .map(|(when, then)| Ok((convert(when)?, convert(then)?)))
                .collect::<Result<_>>()?,
            otherwise: case.else_expr.as_deref().map(boxed).transpose()?,
        },
        DfExpr::ScalarFunction(call) if call.func.signature().volatility == Volatility::Volatile => {
            bail!(Invalid, "{}() is not allowed here, as a replay would give other values", call.name())
        }
        DfExpr::ScalarFunction(call) => match (checked::operator_of(&call.func), &call.args[..]) {
            (_, [left, right]) if call.name() == concat::NAME => binary(convert(left)?, concat::NAME, convert(right)?),
            (Some(operator), [left, right]) => convert(&binary_expr(left.clone(), operator, right.clone()))?,
            _ => Expr::Call {
                function: calendar::logged_name(&call.func).to_owned(),
                arguments: convert_all(&call.args)?,
            },
        },
        DfExpr::ScalarSubquery(_) | DfExpr::InSubquery(_) | DfExpr::Exists(_) => {
            bail!(Invalid, "a view cannot keep a subquery with this correlation, or in this place; write it as a join")
        }
        other => bail!(Invalid, "{other} is not allowed here; only functions of one row are"),
    })
}

fn from_logged(state: &SessionState, expr: &Expr, schema: &SchemaRef) -> Result<DfExpr> {
    let convert = |expr: &Expr| from_logged(state, expr, schema);
    let boxed = |expr: &Expr| convert(expr).map(Box::new);
    let convert_all = |exprs: &[Expr]| exprs.iter().map(convert).collect::<Result<Vec<_>>>();
    let unknown = |what: &str| err!(Damaged, "a logged expression uses {what}, which this Ticklane does not have");
    Ok(match expr {
        Expr::Column(number) => DfExpr::Column(Column::new_unqualified(
            schema.fields().get(*number).ok_or_else(|| unknown("a column"))?.name(),
        )),
        Expr::Constant(constant) => lit(ScalarValue::try_from_array(&constant.value()?, 0).map_err(from_datafusion)?),
        Expr::Cast { value, like, lenient } => {
            let data_type = like.value()?.data_type().clone();
            if *lenient { try_cast(convert(value)?, data_type) } else { cast(convert(value)?, data_type) }
        }
        Expr::Binary { left, operator, right } if operator == concat::NAME => {
            bounded::for_logged(&concat::function()).call(vec![convert(left)?, convert(right)?])
        }
        Expr::Binary { left, operator, right } if operator == SIMILAR_TO => {
            DfExpr::SimilarTo(Like::new(false, boxed(left)?, boxed(right)?, None, false))
        }
        Expr::Binary { left, operator, right } => {
            let (_, operator) =
                OPERATORS.iter().find(|(known, _)| known == operator).ok_or_else(|| unknown(operator))?;
            binary_expr(convert(left)?, *operator, convert(right)?)
        }
        Expr::Not(value) => DfExpr::Not(boxed(value)?),
        Expr::Negative(value) => DfExpr::Negative(boxed(value)?),
        Expr::IsNull(value) => DfExpr::IsNull(boxed(value)?),
        Expr::Like { value, pattern, escape, ignore_case } => {
            DfExpr::Like(Like::new(false, boxed(value)?, boxed(pattern)?, *escape, *ignore_case))
        }
        Expr::In { value, list } => convert(value)?.in_list(convert_all(list)?, false),
        Expr::Case { value, branches, otherwise } => DfExpr::Case(Case::new(
            value.as_deref().map(boxed).transpose()?,
            branches.iter().map(|(when, then)| Ok((boxed(when)?, boxed(then)?))).collect::<Result<_>>()?,
            otherwise.as_deref().map(boxed).transpose()?,
        )),
        Expr::Call { function, arguments } => {
            let function = state.scalar_functions().get(function).ok_or_else(|| unknown(function))?;
            bounded::for_logged(function).call(convert_all(arguments)?)
        }
    })
}

/// Compiles a logged expression over `schema`.
pub(crate) fn compile(state: &SessionState, expr: &Expr, schema: &SchemaRef) -> Result<CompiledExpr> {
    let logical = from_logged(state, expr, schema)?;
    let schema = DFSchema::try_from(schema.clone()).map_err(from_datafusion)?;
    let physical = create_physical_expr(&logical, &schema, state.execution_props(), &Default::default())
        .map_err(from_datafusion)?;
    let physical = rewrite_physical_expr(physical, &mut |node| Ok(fail_on_overflow(node))).map_err(from_datafusion)?;
    // A constant may be copied into each row's result.
    let result_type = physical.data_type(schema.as_arrow()).map_err(from_datafusion)?;
    let has_fixed_size = result_type.is_primitive() || matches!(result_type, DataType::Boolean | DataType::Null);
    let row_bytes = if has_fixed_size { 0 } else { largest_constant(&logical) };
    Ok(Box::new(move |rows| {
        if rows.num_rows() > 1 && rows.num_rows() * row_bytes > bounded::BATCH_BYTES_MAX {
            bail!(Invalid, "a constant would be copied too often at once");
        }
        let values = bounded::with_logged_limit(rows.num_rows(), || physical.evaluate(rows));
        values.and_then(|values| values.into_array(rows.num_rows())).map_err(from_datafusion)
    }))
}

fn fail_on_overflow(node: Arc<dyn PhysicalExpr>) -> Transformed<Arc<dyn PhysicalExpr>> {
    match node.downcast_ref::<expressions::BinaryExpr>() {
        Some(binary) => Transformed::yes(Arc::new(binary.clone().with_fail_on_overflow(true))),
        None => Transformed::no(node),
    }
}
