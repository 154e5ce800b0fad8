//! Lowers DataFusion's optimized plan to ours. A construct that a view cannot maintain is rejected by name.

use std::sync::Arc;

use datafusion::arrow::array::{RecordBatch, RecordBatchOptions, new_empty_array};
use datafusion::arrow::compute::{cast, concat};
use datafusion::arrow::datatypes::{DataType, Schema};
use datafusion::common::{DFSchema, JoinType, NullHandling, ScalarValue};
use datafusion::logical_expr::{
    Expr as DfExpr, FetchType, LogicalPlan, Projection, RecursiveQuery, SkipType, TableScan, Unnest, Values,
};
use ticklane_core::catalog::CollectionKind;
use ticklane_core::expr::{Compiler, Expr};
use ticklane_core::plan::{Op, Ranking, TimeBound, ViewDefinition};
use ticklane_core::{Result, bail};

use super::builder::PlanBuilder;
use super::notes::{comma_separated, sql_text};
use super::recursion::ROUNDS_MAX;
use super::relation::{ColumnInfo, Relation, schema_of};
use super::rounds::with_round;
use super::scalar::{Scalar, comparison, conjuncts, logged, value_of};
use super::top_k::RankRange;
use crate::error::{from_datafusion, from_planning};
use crate::expr::call;
use crate::query::{Access, Table};
use crate::rewrite::work_tables::work_table_name;

/// A filter further up the plan keeps only the values of `column` up to `last`. If the column is a rank, no rows
/// beyond that are needed.
struct RankLimit {
    column: usize,
    last: u64,
}

fn rank_limit(condition: &Expr) -> Option<RankLimit> {
    let (one, operator, other) = comparison(condition)?;
    let (mut value, limit) = if operator == "=" && value_of(one).is_some() { (other, one) } else { (one, other) };
    while let Expr::Cast { value: inner, .. } = value {
        value = inner;
    }
    let limit = value_of(limit).filter(|limit| limit.data_type().is_numeric())?.cast_to(&DataType::Float64).ok()?;
    let (&Expr::Column(column), ScalarValue::Float64(Some(limit))) = (value, limit) else { return None };
    let last = if operator == "<" { limit.ceil() - 1.0 } else { limit };
    Some(RankLimit { column, last: last as u64 })
}

/// Whether a plan only combines aggregates that have no `GROUP BY`.
fn has_one_row_at_most(plan: &LogicalPlan) -> bool {
    match plan {
        LogicalPlan::Aggregate(aggregate) => aggregate.group_expr.is_empty(),
        LogicalPlan::Join(join) if join.join_type == JoinType::Full => false,
        LogicalPlan::Join(_)
        | LogicalPlan::Projection(_)
        | LogicalPlan::SubqueryAlias(_)
        | LogicalPlan::Filter(_)
        | LogicalPlan::Limit(_) => plan.inputs().into_iter().all(has_one_row_at_most),
        _ => false,
    }
}

fn columns_of(schema: &DFSchema) -> Vec<ColumnInfo> {
    schema.fields().iter().map(|field| ColumnInfo::new(field.name(), field.data_type().clone())).collect()
}

pub(super) struct Lowering<'a> {
    pub builder: PlanBuilder,
    compiler: &'a dyn Compiler,
    rounds_max: u32,
    /// The rows of the recursion whose recursive term is being lowered.
    work_table: Option<Relation>,
}

impl<'a> Lowering<'a> {
    pub fn new(definition: &ViewDefinition, compiler: &'a dyn Compiler) -> Self {
        let rounds_max = definition.rounds_max.unwrap_or(ROUNDS_MAX);
        Self { builder: PlanBuilder::new(definition.emits_on_close), compiler, rounds_max, work_table: None }
    }

    /// Lowers a plan, and checks that any operator can read its output.
    pub fn lower_resolved(&mut self, plan: &LogicalPlan) -> Result<Relation> {
        let result = self.lower(plan, Vec::new())?;
        result.check_resolved()?;
        Ok(result)
    }

    fn lower(&mut self, plan: &LogicalPlan, mut rank_limits: Vec<RankLimit>) -> Result<Relation> {
        match plan {
            LogicalPlan::TableScan(scan) => self.read(scan),
            LogicalPlan::SubqueryAlias(alias) => self.lower(&alias.input, rank_limits),
            LogicalPlan::Projection(projection) => {
                let push_down = |RankLimit { column, last }| {
                    let value = match projection.expr[column].clone().unalias_nested().data {
                        DfExpr::Cast(cast) if *cast.field.data_type() == DataType::Int64 => *cast.expr,
                        other => other,
                    };
                    let DfExpr::Column(column) = value else { return None };
                    Some(RankLimit { column: projection.input.schema().maybe_index_of_column(&column)?, last })
                };
                let input = self.lower(&projection.input, rank_limits.into_iter().filter_map(push_down).collect())?;
                self.project(&input, projection)
            }
            LogicalPlan::Filter(filter) => {
                let condition = logged(&filter.predicate, filter.input.schema())?;
                rank_limits.extend(conjuncts(&condition).iter().filter_map(rank_limit));
                let input = self.lower(&filter.input, rank_limits)?;
                self.builder.filter_in_time(&input, &condition, &sql_text(&filter.predicate))
            }
            LogicalPlan::Aggregate(aggregate) => {
                let input = self.lower(&aggregate.input, Vec::new())?;
                input.check_not_lookup()?;
                match &aggregate.group_expr[..] {
                    [DfExpr::GroupingSet(sets)] => self.builder.grouping_sets(&input, aggregate, sets),
                    keys => self.builder.group_by(&input, aggregate, keys),
                }
            }
            LogicalPlan::Window(window) => {
                let input = self.lower_resolved(&window.input)?;
                let own = rank_limits.into_iter().filter(|limit| limit.column == input.columns.len());
                self.builder.window(&input, window, own.map(|limit| limit.last).min())
            }
            LogicalPlan::Join(join) => {
                let left = self.lower_resolved(&join.left)?;
                let right = self.lower(&join.right, Vec::new())?;
                self.builder.join(&left, &right, join)
            }
            LogicalPlan::Union(union) => {
                let mut inputs = Vec::new();
                for input in &union.inputs {
                    let input = self.lower_resolved(input)?;
                    let typed = input.all().into_iter().zip(union.schema.fields());
                    let typed = typed.map(|(value, field)| value.cast(field.data_type())).collect::<Result<_>>()?;
                    inputs.push(self.builder.map(&input, typed)?);
                }
                self.builder.union(&inputs)
            }
            // A view's rows have no order, so a sort matters only with a limit.
            LogicalPlan::Sort(sort) if sort.fetch.is_none() => self.lower(&sort.input, rank_limits),
            LogicalPlan::Sort(_) => self.limit(plan, 0, u64::MAX),
            LogicalPlan::Limit(limit) => {
                match (
                    limit.get_skip_type().map_err(from_datafusion)?,
                    limit.get_fetch_type().map_err(from_datafusion)?,
                ) {
                    (SkipType::Literal(skip), FetchType::Literal(fetch)) => {
                        let last = fetch.map_or(u64::MAX, |fetch| (skip as u64).saturating_add(fetch as u64));
                        self.limit(&limit.input, skip as u64, last)
                    }
                    _ => bail!(Invalid, "in a view, LIMIT and OFFSET must be constant"),
                }
            }
            LogicalPlan::Unnest(unnest) => self.unnest(unnest),
            LogicalPlan::Values(values) => self.values(values),
            LogicalPlan::EmptyRelation(empty) => {
                let values = vec![vec![DfExpr::Literal(ScalarValue::Null, None); empty.schema.fields().len()]];
                let values = if empty.produce_one_row { values } else { Vec::new() };
                self.values(&Values { schema: empty.schema.clone(), values })
            }
            LogicalPlan::RecursiveQuery(query) => self.recursion(query),
            LogicalPlan::Subquery(_) => bail!(Invalid, "a view cannot keep this LATERAL subquery; write it as a join"),
            LogicalPlan::AsOfJoin(join) => {
                let (left, right) = (self.lower_resolved(&join.left)?, self.lower_resolved(&join.right)?);
                self.builder.as_of_join(&left, &right, join)
            }
            LogicalPlan::MaterializedCte(_) => bail!(Invalid, "leave MATERIALIZED out of a view's WITH clause"),
            other => bail!(Invalid, "a view cannot keep {}", other.display()),
        }
    }

    fn project(&mut self, input: &Relation, projection: &Projection) -> Result<Relation> {
        let scalars = projection.expr.iter().map(|expr| Scalar::of(expr, projection.input.schema()));
        self.builder.map_in_tick_time(input, scalars.collect::<Result<_>>()?)
    }

    fn recursion(&mut self, query: &RecursiveQuery) -> Result<Relation> {
        let first = self.lower_resolved(&query.static_term)?;
        let open = self.builder.open_recursion(&first, &columns_of(&query.schema), query.is_distinct)?;
        let term = match with_round(&query.recursive_term, &query.name).map_err(from_planning)? {
            Some(term) => {
                let outer = self.work_table.replace(open.rows.clone());
                let term = self.lower_resolved(&term);
                self.work_table = outer;
                term?
            }
            // The optimizer has found that the term gives no rows.
            None => self.builder.filter(&open.rows, Scalar::constant(false)?.expr, "false")?,
        };
        self.builder.close_recursion(open, &term, &query.name, self.rounds_max)
    }

    fn read(&mut self, scan: &TableScan) -> Result<Relation> {
        if let (Some(rows), Some(indexes), Some(_)) = (&self.work_table, &scan.projection, work_table_name(scan)) {
            return self.builder.map(rows, rows.select(indexes.iter().copied()));
        }
        let Some(table) = Table::of(scan) else {
            bail!(Invalid, "a view cannot read {}; put its rows in a table, or list them with VALUES", scan.table_name);
        };
        let collection = &table.collection;
        let is_lookup = table.access == Access::LookupJoin;
        if is_lookup && collection.kind == CollectionKind::Stream {
            bail!(Invalid, "{collection} keeps no rows to look up");
        }
        let indexes = scan.projection.clone().unwrap_or_else(|| (0..collection.columns.len()).collect());
        let view = collection.view();
        let column = |&index: &usize| {
            let declared = collection.event_time.as_ref().filter(|declared| declared.column == index);
            let own = declared.map(|_| TimeBound { streams: [collection.id].into(), lag: 0 });
            let stored = &collection.columns[index];
            let bound = view.map_or(own, |view| view.time_bounds[index].clone());
            ColumnInfo {
                is_non_null: !stored.nullable,
                bound,
                ..ColumnInfo::new(&stored.name, stored.data_type.to_arrow())
            }
        };
        let key = Some(collection.key.clone()).filter(|key| !key.is_empty());
        let position = |index: usize| indexes.iter().position(|&read| read == index);
        let unique =
            view.map_or(key, |view| view.unique_key.clone()).and_then(|key| key.into_iter().map(position).collect());

        let op = Op::Read { collection: collection.id, columns: indexes.clone() };
        let result = self.builder.add(op, &[], indexes.iter().map(column).collect(), format!("Read {collection}"))?;
        Ok(Relation { appends_only: collection.appends_only(), unique, is_lookup, ..result })
    }

    /// Keeps the rows of a sorted plan after the first `skip`, up to number `last`.
    fn limit(&mut self, plan: &LogicalPlan, skip: u64, last: u64) -> Result<Relation> {
        match plan {
            LogicalPlan::Sort(sort) => {
                let input = self.lower_resolved(&sort.input)?;
                let last = sort.fetch.map_or(last, |fetch| last.min(fetch as u64));
                let ranking = Ranking::RowNumber;
                let ranks = RankRange { partition: &[], order: &sort.expr, ranking, skip, last, column: None };
                self.builder.top_k(&input, sort.input.schema(), &ranks)
            }
            LogicalPlan::SubqueryAlias(alias) => self.limit(&alias.input, skip, last),
            LogicalPlan::Projection(projection) => {
                let input = self.limit(&projection.input, skip, last)?;
                self.project(&input, projection)
            }
            _ if skip == 0 && last > 0 && has_one_row_at_most(plan) => self.lower_resolved(plan),
            _ => bail!(Invalid, "in a view, LIMIT and OFFSET need an ORDER BY that says which rows to keep"),
        }
    }

    fn unnest(&mut self, plan: &Unnest) -> Result<Relation> {
        let input = self.lower_resolved(&plan.input)?;
        let lists: Vec<_> = plan.list_type_columns.iter().map(|(index, _)| *index).collect();
        if plan.list_type_columns.iter().any(|(_, list)| list.depth != 1) || !lists.is_sorted_by(|a, b| a < b) {
            bail!(Invalid, "a view can UNNEST one level in each SELECT; nest the queries");
        }
        // Structs are flattened first, and every kind of list is cast to a plain list.
        let mut scalars = Vec::new();
        let mut columns = Vec::new();
        for (index, value) in input.all().into_iter().enumerate() {
            match &value.data_type {
                DataType::Struct(fields) if plan.struct_type_columns.contains(&index) => {
                    for field in fields {
                        let expr =
                            call("get_field", [value.expr.clone(), Scalar::constant(field.name().as_str())?.expr]);
                        scalars.push(Scalar { expr, data_type: field.data_type().clone(), name: field.name().clone() });
                    }
                }
                DataType::List(item) | DataType::LargeList(item) | DataType::FixedSizeList(item, _)
                    if lists.contains(&index) =>
                {
                    columns.push(scalars.len());
                    scalars.push(value.clone().cast(&DataType::List(item.clone()))?);
                }
                _ if lists.contains(&index) => {
                    bail!(Invalid, "a view cannot UNNEST values of type {}", value.data_type)
                }
                _ => scalars.push(value),
            }
        }
        let input = self.builder.map(&input, scalars)?;
        if columns.is_empty() {
            return Ok(input);
        }
        let (keeps_null, keeps_empty) = match plan.options.null_handling {
            NullHandling::Drop => (false, false),
            NullHandling::Preserve => (true, false),
            NullHandling::PreserveAndExpandEmpty => (true, true),
        };
        let mut results = input.columns.clone();
        for &index in &columns {
            let ColumnInfo { name, data_type: DataType::List(item), bound, .. } = &input.columns[index] else {
                continue;
            };
            // Only the starts of windows have a bound, and none of those is NULL.
            let bound = bound.clone().filter(|_| columns.len() == 1 && !keeps_null);
            results[index] =
                ColumnInfo { is_non_null: bound.is_some(), bound, ..ColumnInfo::new(name, item.data_type().clone()) };
        }
        let note = format!("Unnest {}", comma_separated(&plan.exec_columns));
        self.builder.add(Op::Unnest { columns, keeps_null, keeps_empty }, &[&input], results, note)
    }

    fn values(&mut self, plan: &Values) -> Result<Relation> {
        let with_rows = |schema, columns, rows| {
            RecordBatch::try_new_with_options(schema, columns, &RecordBatchOptions::new().with_row_count(Some(rows)))
        };
        let columns = columns_of(&plan.schema);
        let one_row = with_rows(Arc::new(Schema::empty()), Vec::new(), 1)?;
        let no_input = Relation { node: 0, columns: Vec::new(), appends_only: true, unique: None, is_lookup: false };
        let mut arrays = Vec::new();
        for (index, column) in columns.iter().enumerate() {
            let mut cells = vec![new_empty_array(&column.data_type)];
            for row in &plan.values {
                let expr = logged(&row[index], &DFSchema::empty())?;
                no_input.check_usable(&expr)?;
                let evaluate = self.compiler.compile(&expr, one_row.schema_ref())?;
                cells.push(cast(&evaluate(&one_row)?, &column.data_type)?);
            }
            arrays.push(concat(&cells.iter().map(AsRef::as_ref).collect::<Vec<_>>())?);
        }
        let rows = with_rows(schema_of(&columns), arrays, plan.values.len())?;
        let note = format!("Values ({} rows)", rows.num_rows());
        let node = self.builder.add_node(Op::Constant, Vec::new(), &rows, note)?;
        Ok(Relation { node, columns, ..no_input })
    }
}
