//! Rewrites the recursive term of a `WITH RECURSIVE`, so that every row carries the round that it belongs to.
//!
//! SQL runs that term on the rows of one round at a time. With the round in each row and in each key, one ordinary plan does so for
//! all rounds at once.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::catalog::cte_worktable::CteWorkTable;
use datafusion::common::{DFSchema, JoinConstraint, JoinType, NullEquality, plan_err};
use datafusion::datasource::provider_as_source;
use datafusion::error::Result;
use datafusion::logical_expr::{
    Aggregate, Expr, Filter, Join, LogicalPlan, LogicalPlanBuilder, Projection, SubqueryAlias, TableScan, Union,
    Unnest, Window, build_join_schema, ident,
};

use crate::rewrite::work_tables::work_table_name;

/// The recursive term of the query `name`, with the round as a further column. It is `None` if it does not read that query.
pub(super) fn with_round(term: &LogicalPlan, name: &str) -> Result<Option<LogicalPlan>> {
    let rewritten = Rounds { name, scans: 0 }.rewrite(term)?;
    rewritten.map(|rewritten| rewritten.with_round_last(term.schema())).transpose()
}

/// A plan, and the name of its column that has the round.
struct WithRound {
    plan: Arc<LogicalPlan>,
    round: String,
}

impl WithRound {
    fn with_round_last(self, schema: &DFSchema) -> Result<LogicalPlan> {
        let columns = schema.columns().into_iter().map(Expr::Column).chain([ident(self.round)]);
        Projection::try_new(columns.collect(), self.plan).map(LogicalPlan::Projection)
    }
}

fn round_field(name: &str) -> Arc<Field> {
    Arc::new(Field::new(name, DataType::Int64, true))
}

struct Rounds<'a> {
    name: &'a str,
    /// How many scans of the query there have been. Each names its round differently.
    scans: usize,
}

impl Rounds<'_> {
    fn refuse<T>(&self, what: &str) -> Result<T> {
        plan_err!("in a view, the recursive term of {} cannot read that query {what}", self.name)
    }

    fn rewrite(&mut self, plan: &LogicalPlan) -> Result<Option<WithRound>> {
        match plan {
            LogicalPlan::TableScan(scan) if work_table_name(scan).is_some_and(|name| name == self.name) => {
                return self.scan(scan).map(Some);
            }
            LogicalPlan::RecursiveQuery(inner) if inner.name == self.name => return Ok(None),
            _ => {}
        }
        let mut inputs = plan.inputs().into_iter().map(|input| self.rewrite(input)).collect::<Result<Vec<_>>>()?;
        if inputs.iter().all(Option::is_none) {
            return Ok(None);
        }
        match (plan, &mut inputs[..]) {
            (LogicalPlan::Join(join), [left, right]) => self.join(join, left.take(), right.take()).map(Some),
            (LogicalPlan::Union(union), _) => self.union(union, inputs).map(Some),
            (_, [Some(WithRound { plan: input, round })]) => Ok(Some(WithRound {
                plan: self.unary(plan, input.clone(), ident(&*round))?.into(),
                round: round.clone(),
            })),
            _ => self.refuse("in an ASOF JOIN, or in another WITH RECURSIVE"),
        }
    }

    fn scan(&mut self, scan: &TableScan) -> Result<WithRound> {
        self.scans += 1;
        let round = format!("round {}", self.scans);
        let mut fields = scan.source.schema().fields().to_vec();
        let mut projection = scan.projection.clone().unwrap_or_else(|| (0..fields.len()).collect());
        projection.push(fields.len());
        fields.push(round_field(&round));
        let source = provider_as_source(Arc::new(CteWorkTable::new(self.name, Arc::new(Schema::new(fields)))));
        let plan = LogicalPlanBuilder::scan(scan.table_name.clone(), source, Some(projection))?.build()?;
        Ok(WithRound { plan: plan.into(), round })
    }

    fn unary(&self, plan: &LogicalPlan, input: Arc<LogicalPlan>, round: Expr) -> Result<LogicalPlan> {
        Ok(match plan {
            LogicalPlan::Projection(projection) => {
                LogicalPlan::Projection(Projection::try_new([&projection.expr[..], &[round]].concat(), input)?)
            }
            LogicalPlan::Filter(filter) => LogicalPlan::Filter(Filter::try_new(filter.predicate.clone(), input)?),
            LogicalPlan::SubqueryAlias(alias) => {
                LogicalPlan::SubqueryAlias(SubqueryAlias::try_new(input, alias.alias.clone())?)
            }
            LogicalPlan::Unnest(unnest) => {
                LogicalPlan::Unnest(Unnest::try_new(input, unnest.exec_columns.clone(), unnest.options.clone())?)
            }
            LogicalPlan::Sort(sort) if sort.fetch.is_none() => Arc::unwrap_or_clone(input),
            LogicalPlan::Aggregate(Aggregate { group_expr, aggr_expr, .. }) => match group_expr[..] {
                [] | [Expr::GroupingSet(_)] => return self.refuse("in an aggregate without a plain GROUP BY"),
                _ => {
                    let keys = [&group_expr[..], &[round]].concat();
                    LogicalPlan::Aggregate(Aggregate::try_new(input, keys, aggr_expr.clone())?)
                }
            },
            LogicalPlan::Window(window) => {
                let in_round = |expr: &Expr| match expr.clone().unalias_nested().data {
                    Expr::WindowFunction(mut call) => {
                        call.params.partition_by.push(round.clone());
                        Expr::WindowFunction(call).alias(expr.qualified_name().1)
                    }
                    other => other,
                };
                LogicalPlan::Window(Window::try_new(window.window_expr.iter().map(in_round).collect(), input)?)
            }
            LogicalPlan::Sort(_) | LogicalPlan::Limit(_) => return self.refuse("under a LIMIT"),
            _ => return self.refuse("in a LATERAL subquery"),
        })
    }

    /// Each row of a join must come from a row of the recursion, or it would be in no round.
    fn join(&self, join: &Join, left: Option<WithRound>, right: Option<WithRound>) -> Result<WithRound> {
        use JoinType as J;
        match (join.join_type, &left, &right) {
            (J::LeftSemi, None, Some(_)) => return self.semi_join(join, &join.left, left, right),
            (J::RightSemi, Some(_), None) => return self.semi_join(join, &join.right, left, right),
            _ => {}
        }
        let kept = match join.join_type {
            J::Inner => left.as_ref().or(right.as_ref()),
            J::Left | J::LeftSemi | J::LeftAnti | J::LeftMark => left.as_ref(),
            J::Right | J::RightSemi | J::RightAnti | J::RightMark => right.as_ref(),
            J::Full => None,
        };
        let Some(round) = kept.map(|kept| kept.round.clone()) else {
            return self.refuse("in a subquery, or on the side of an outer join that can be NULL");
        };
        let mut join = join.clone();
        if let (Some(left), Some(right)) = (&left, &right) {
            join.on.push((ident(&left.round), ident(&right.round)));
        }
        join.left = left.map_or(join.left, |left| left.plan);
        join.right = right.map_or(join.right, |right| right.plan);
        join.schema = build_join_schema(join.left.schema(), join.right.schema(), &join.join_type)?.into();
        Ok(WithRound { plan: LogicalPlan::Join(join).into(), round })
    }

    /// Gives each row of `kept` once for each round in which it has a match.
    fn semi_join(
        &self,
        join: &Join,
        kept: &Arc<LogicalPlan>,
        left: Option<WithRound>,
        right: Option<WithRound>,
    ) -> Result<WithRound> {
        let WithRound { plan: pairs, round } =
            self.join(&Join { join_type: JoinType::Inner, ..join.clone() }, left, right)?;
        let columns: Vec<_> = kept.schema().columns().into_iter().map(Expr::Column).collect();
        let names: Vec<_> = (0..columns.len()).map(|index| format!("matched {index} in {round}")).collect();
        let keys = columns.iter().zip(&names).map(|(column, name)| column.clone().alias(name)).chain([ident(&round)]);
        let matched = LogicalPlan::Aggregate(Aggregate::try_new(pairs, keys.collect(), Vec::new())?);
        let on = columns.into_iter().zip(names.iter().map(ident)).collect();
        let (constraint, nulls) = (JoinConstraint::On, NullEquality::NullEqualsNull);
        let rows = Join::try_new(kept.clone(), matched.into(), on, None, JoinType::Inner, constraint, nulls, false)?;
        Ok(WithRound { plan: LogicalPlan::Join(rows).into(), round })
    }

    fn union(&self, union: &Union, inputs: Vec<Option<WithRound>>) -> Result<WithRound> {
        let Some(inputs) = inputs.into_iter().collect::<Option<Vec<_>>>() else {
            return self.refuse("in only some branches of a UNION");
        };
        let round = inputs[0].round.clone();
        let inputs = inputs.into_iter().zip(&union.inputs);
        let inputs = inputs.map(|(input, original)| input.with_round_last(original.schema()).map(Arc::new));
        let schema = union.schema.join(&Schema::new([round_field(&round)]).try_into()?)?;
        let union = Union { inputs: inputs.collect::<Result<_>>()?, schema: schema.into() };
        Ok(WithRound { plan: LogicalPlan::Union(union).into(), round })
    }
}
