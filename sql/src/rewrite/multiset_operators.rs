//! Plans `INTERSECT ALL` and `EXCEPT ALL`: it counts each row's copies on both sides, and repeats the row.
//!
//! DataFusion plans a semi or an anti join, which keeps all of a row's copies or none.

use std::sync::Arc;

use datafusion::common::{JoinType, NullEquality, NullHandling, UnnestOptions};
use datafusion::error::Result;
use datafusion::functions::core::expr_fn::least;
use datafusion::functions_aggregate::expr_fn::count;
use datafusion::functions_nested::expr_fn::range;
use datafusion::logical_expr::{Distinct, Join, LogicalPlan, LogicalPlanBuilder, ident, lit, when};

use super::columns::{as_columns_of, numbered, with_numbered_names};

const COPIES: &str = "copies";

/// Whether a join that is not yet optimized stands for one of these operators, with a left side that can have duplicates.
pub(super) fn is_one(join: &Join) -> bool {
    join.null_equality == NullEquality::NullEqualsNull
        && matches!(join.join_type, JoinType::LeftSemi | JoinType::LeftAnti)
        && !matches!(*join.left, LogicalPlan::Distinct(Distinct::All(_)))
}

pub(super) fn count_copies(join: Join) -> Result<LogicalPlan> {
    let columns = numbered(join.schema.fields().len());
    let tagged = |side: Arc<LogicalPlan>, is_left: bool| {
        let values = with_numbered_names(side.schema()).into_iter().chain([lit(is_left).alias("is_left")]);
        LogicalPlanBuilder::new_from_arc(side).project(values)
    };
    let both = tagged(join.left, true)?.union(tagged(join.right, false)?.build()?)?;
    let count_of = |is_left: bool| when(ident("is_left").eq(lit(is_left)), lit(true)).end().map(count);
    let counted =
        both.aggregate(columns.clone(), [count_of(true)?.alias("in_left"), count_of(false)?.alias("in_right")])?;
    let copies = match join.join_type {
        JoinType::LeftSemi => least(vec![ident("in_left"), ident("in_right")]),
        _ => ident("in_left") - ident("in_right"),
    };
    let lists = range(lit(0_i64), copies, lit(1_i64)).alias(COPIES);
    let options = UnnestOptions::new().with_null_handling(NullHandling::Drop);
    let repeated =
        counted.project(columns.iter().cloned().chain([lists]))?.unnest_column_with_options(COPIES, options)?;
    as_columns_of(repeated.build()?, columns, &join.schema)
}
