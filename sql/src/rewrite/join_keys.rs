//! Keeps the meaning of a join's keys through two of DataFusion's rules.
//!
//! The rule that reorders inner joins drops a key such as `a.x + b.y = c.z` if it joins `c` before `b`. And a join has one rule
//! for NULL in all its keys, which both rules overlook where `=` meets `IS NOT DISTINCT FROM`.

use std::collections::HashMap;

use datafusion::common::tree_node::Transformed;
use datafusion::common::{JoinType, NullEquality};
use datafusion::error::Result;
use datafusion::logical_expr::{Expr, LogicalPlan};
use datafusion::optimizer::eliminate_cross_join::EliminateCrossJoin;
use datafusion::optimizer::extract_equijoin_predicate::ExtractEquijoinPredicate;
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};

use super::faults::Fault;
use crate::walk::for_each_plan_node;

/// DataFusion's rule that makes keys of a join's equalities, unless its keys match NULLs.
#[derive(Debug, Default)]
pub(crate) struct ExtractKeys(ExtractEquijoinPredicate);

impl OptimizerRule for ExtractKeys {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        self.0.apply_order()
    }

    fn rewrite(&self, mut plan: LogicalPlan, config: &dyn OptimizerConfig) -> Result<Transformed<LogicalPlan>> {
        if let LogicalPlan::Join(join) = &mut plan
            && join.null_equality == NullEquality::NullEqualsNull
            && !Fault::JoinKeys.is_restored()
        {
            if !join.on.is_empty() {
                return Ok(Transformed::no(plan));
            }
            join.null_equality = NullEquality::NullEqualsNothing;
        }
        self.0.rewrite(plan, config)
    }
}

/// DataFusion's rule that reorders inner joins, if that keeps their keys.
#[derive(Debug, Default)]
pub(crate) struct EliminateCrossJoins(EliminateCrossJoin);

impl OptimizerRule for EliminateCrossJoins {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn rewrite(&self, plan: LogicalPlan, config: &dyn OptimizerConfig) -> Result<Transformed<LogicalPlan>> {
        let before = keys_at_risk(&plan)?;
        if before.is_empty() || Fault::JoinKeys.is_restored() {
            return self.0.rewrite(plan, config);
        }
        let reordered = self.0.rewrite(plan.clone(), config)?;
        let after = keys_at_risk(&reordered.data)?;
        let is_lost = before.iter().any(|(key, count)| after.get(key).is_none_or(|kept| kept < count));
        let is_loosened = after.iter().any(|(key, count)| key.matches_nulls && before.get(key) != Some(count));
        Ok(if is_lost || is_loosened { Transformed::no(plan) } else { reordered })
    }
}

#[derive(PartialEq, Eq, Hash)]
struct JoinKey {
    /// As text, in order, since the rule may swap them.
    sides: [String; 2],
    matches_nulls: bool,
}

/// How often each key occurs that matches NULLs, or that has several columns on one side.
fn keys_at_risk(plan: &LogicalPlan) -> Result<HashMap<JoinKey, usize>> {
    let mut counts = HashMap::new();
    for_each_plan_node(plan, &mut |node| {
        let LogicalPlan::Join(join) = node else { return };
        let matches_nulls = join.null_equality == NullEquality::NullEqualsNull;
        for (left, right) in join.on.iter().filter(|_| join.join_type == JoinType::Inner) {
            if matches_nulls || left.column_refs().len() > 1 || right.column_refs().len() > 1 {
                let mut sides = [left, right].map(Expr::to_string);
                sides.sort();
                *counts.entry(JoinKey { sides, matches_nulls }).or_default() += 1;
            }
        }
    })?;
    Ok(counts)
}
