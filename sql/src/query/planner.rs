//! Drives DataFusion for one statement.
//!
//! [`Planner`] must stay the only `ContextProvider`: DataFusion's whole SQL planner is compiled once for each.

use std::borrow::Cow;
use std::sync::Arc;

use chrono::{DateTime, Utc};
use datafusion::arrow::array::{ArrayRef, NullArray, RecordBatch, RecordBatchOptions, StringArray};
use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Schema, SchemaRef};
use datafusion::catalog::cte_worktable::CteWorkTable;
use datafusion::catalog::{MemTable, TableFunctionArgs};
use datafusion::common::tree_node::Transformed;
use datafusion::common::{DFSchema, ScalarValue, TableReference, plan_datafusion_err, plan_err};
use datafusion::config::ConfigOptions;
use datafusion::datasource::provider_as_source;
use datafusion::error::Result as DfResult;
use datafusion::execution::{SessionState, TaskContext};
use datafusion::logical_expr::planner::{ContextProvider, ExprPlanner, RelationPlanner, TypePlanner};
use datafusion::logical_expr::simplify::SimplifyContext;
use datafusion::logical_expr::{AggregateUDF, Expr, HigherOrderUDF, LogicalPlan, ScalarUDF, TableSource, WindowUDF};
use datafusion::optimizer::simplify_expressions::ExprSimplifier;
use datafusion::sql::planner::{PlannerContext, SqlToRel};
use datafusion::sql::sqlparser::ast;
use futures::stream::{self, BoxStream, Fuse, StreamExt};
use ticklane_core::catalog::{CollectionKind, qualified, quote_name};
use ticklane_core::schema::{Column, Type, quote};
use ticklane_core::{Error, Result, bail, err};

use super::execution::execute;
use super::node_state::{NODE_STATE, NodeState};
use super::plain_views::Relations;
use super::point_lookup::PointLookup;
use super::session::{MemoryLimits, Session, for_spilling};
use super::table::{Access, Table};
use super::table_functions::TableFunctions;
use super::{expansion, information_schema, nearest, partial, series, ties};
use crate::blocking;
use crate::context::Context;
use crate::error::{from_datafusion, from_planning, is_out_of_memory, to_datafusion};
use crate::function::{bounded, calendar, from_text, markers, uuid};
use crate::memory::operator::BatchSize;
use crate::parse::{Literal, Statement, column_type, literal, normalize, parse_expr};
use crate::rewrite::faults::Fault;
use crate::rewrite::{
    self, dependent_joins, fences, guards, lateral_unnest, microseconds, names, outer_names, scalar_subqueries,
    temporal_joins, using, window_calls, window_orders,
};
use crate::rows::{Rows, conform};
use crate::snapshot::{PartialAggregate, ScanPartition};
use crate::walk::{clone_ast, for_each_plan_node, for_each_query, for_each_select, has_subquery, rewrite_expr};

/// A statement is planned once more for each name that `outer_names` has to resolve, up to so many.
const OUTER_NAMES_MAX: usize = 8;

pub(crate) struct Planner<'a> {
    pub context: &'a Context,
    pub limits: &'a MemoryLimits,
    state: SessionState,
    task_context: &'a Arc<TaskContext>,
    now: Option<DateTime<Utc>>,
    is_view: bool,
    pub relations: Arc<Relations>,
    relation_planners: [Arc<dyn RelationPlanner>; 2],
}

impl<'a> Planner<'a> {
    pub fn new(session: &'a Session, context: &'a Context) -> Self {
        let now = DateTime::from_timestamp_millis(context.now_ms as i64);
        // The clone is cheap: it shares everything but the execution properties.
        let mut state = session.state.clone();
        state.mark_start_execution();
        state.execution_props_mut().query_execution_start_time = now;
        let relations = Arc::new(Relations::default());
        let relation_planners = [Arc::new(TableFunctions { is_view: false }) as _, relations.clone() as _];
        let Session { task_context, limits, .. } = session;
        Self { context, limits, state, task_context, now, is_view: false, relations, relation_planners }
    }

    /// A planner for a view's query, which can read streams, and in which `now()` advances.
    pub fn for_view(session: &'a Session, context: &'a Context) -> Self {
        let mut planner = Self { is_view: true, ..Self::new(session, context) };
        planner.relation_planners[0] = Arc::new(TableFunctions { is_view: true });
        planner.state.config_mut().options_mut().optimizer.enable_physical_uncorrelated_scalar_subquery = false;
        planner
    }

    /// Prepares for a statement, which may have many `WITH` clauses.
    ///
    /// To drop a needless `ORDER BY`, DataFusion copies the plan of each clause with all the clauses that it reads. For a chain
    /// of them that takes the square of its length.
    pub fn for_statement(mut self, statement: &Statement) -> Self {
        if statement.cost.shares_with_clauses {
            self.state.config_mut().options_mut().sql_parser.enable_subquery_sort_elimination = false;
        }
        self
    }

    /// Starts to run a query.
    pub async fn run(&self, query: &ast::Statement) -> Result<Rows> {
        if let Some(snapshot) = &self.context.snapshot
            && let Some(PointLookup { scan, fields }) = PointLookup::of(query, self.context)
        {
            let batches = stream::iter(snapshot.scan(scan).await?).flat_map(|partition| partition());
            return Ok(with_schema(batches.boxed(), result_schema(fields)));
        }
        // However short its text, a query can compute large constants, which each step of planning then copies.
        blocking::poll(Box::pin(self.run_on_datafusion(query))).await
    }

    pub(super) async fn run_on_datafusion(&self, query: &ast::Statement) -> Result<Rows> {
        let plan = self.optimize(&self.logical_plan(query)?)?;
        expansion::check_depth(&plan)?;
        let plan = ties::break_ties(plan).and_then(nearest::push_down).and_then(partial::push_down);
        self.run_plan(plan.map_err(from_datafusion)?).await
    }

    /// Starts to add up the partitions of a worker's scan, whose rows have `schema`.
    pub async fn run_partial(
        &self,
        schema: SchemaRef,
        partitions: Vec<ScanPartition>,
        aggregate: &PartialAggregate,
    ) -> Result<Rows> {
        self.run_plan(partial::worker_plan(&self.state, schema, partitions, aggregate)?).await
    }

    /// Starts an optimized plan, and starts it again if it needs smaller batches or has to spill.
    async fn run_plan(&self, plan: LogicalPlan) -> Result<Rows> {
        let mut batch_size = BatchSize::new(self.limits.batch_bytes_max(), expansion::constant_row_bytes(&plan)?);
        let mut is_spilling = false;
        loop {
            let mut batches = self.start(&plan, &batch_size, is_spilling).await?;
            let first = batches.next().await;
            let smaller = match batch_size.end_start() {
                Some(smaller) => smaller,
                None if matches!(&first, Some(Err(error)) if is_out_of_memory(error))
                    && !is_spilling
                    && can_spill(&plan) =>
                {
                    is_spilling = true;
                    batch_size.for_spilling()
                }
                None => {
                    let batches = stream::iter(first.transpose()?.map(Ok)).chain(batches).boxed();
                    return Ok(with_schema(batches, result_schema(fields_of(&plan))));
                }
            };
            drop(batches);
            std::mem::replace(&mut batch_size, smaller).wait_for_operators().await;
        }
    }

    async fn start(
        &self,
        plan: &LogicalPlan,
        batch_size: &Arc<BatchSize>,
        is_spilling: bool,
    ) -> Result<Fuse<BoxStream<'static, Result<RecordBatch>>>> {
        let mut state = Cow::Borrowed(&self.state);
        let mut task_context = self.task_context.clone();
        if let Some(rows) = batch_size.reduced_rows() {
            let config = self.state.config().clone().with_batch_size(rows);
            *state.to_mut().config_mut() = if is_spilling { for_spilling(config) } else { config };
            task_context = state.task_ctx();
        }
        let physical = state.query_planner().create_physical_plan(plan, &*state).await.map_err(from_datafusion)?;
        Ok(execute(physical, task_context, batch_size)?.fuse())
    }

    /// The schema that [`Self::run`] would return.
    pub fn describe(&self, query: &ast::Statement) -> Result<SchemaRef> {
        let fields = match PointLookup::of(query, self.context) {
            Some(lookup) => lookup.fields,
            None => fields_of(&self.optimize(&self.logical_plan(query)?)?),
        };
        Ok(result_schema(fields))
    }

    /// A query's plan before it is optimized, with its parameters bound.
    pub fn logical_plan(&self, query: &ast::Statement) -> Result<LogicalPlan> {
        let plan =
            self.plan_with_names(query).map_err(|error| self.with_recursion_hint(from_planning(error), query))?;
        self.relations.check_size(&plan)?;
        let plan = rewrite::after_planning(plan, self.is_view).map_err(from_planning)?;
        if matches!(plan, LogicalPlan::Ddl(_) | LogicalPlan::Dml(_)) {
            bail!(Invalid, "a query cannot write; use INSERT … SELECT");
        }
        let Some(row) = &self.context.parameters else { return Ok(plan) };
        let values = row.columns().iter().map(|column| ScalarValue::try_from_array(column, 0));
        let values = values.collect::<DfResult<Vec<_>>>().map_err(from_datafusion)?;
        plan.with_param_values(values).map_err(from_datafusion)
    }

    /// Says so if what is missing has the name of a `WITH` clause that is not recursive.
    fn with_recursion_hint(&self, error: Error, query: &ast::Statement) -> Error {
        let mut names = Vec::new();
        for_each_query(&mut clone_ast(query), &mut |query| {
            let clauses = query.with.iter().filter(|with| !with.recursive).flat_map(|with| &with.cte_tables);
            names.extend(clauses.map(|clause| normalize(&clause.alias.name)));
        });
        let is_missing =
            |name: &&String| self.context.catalog.resolve(name).is_err_and(|own| own.to_string() == error.to_string());
        match names.iter().find(is_missing) {
            Some(name) => err!(
                NotFound,
                "{} is not defined where it is read; for a WITH clause that reads itself, write WITH RECURSIVE",
                quote(name)
            ),
            None => error,
        }
    }

    /// Plans a statement, and plans it again with some help if DataFusion cannot make or resolve a name.
    fn plan_with_names(&self, query: &ast::Statement) -> DfResult<LogicalPlan> {
        let (mut names_items, mut outer) = (false, Vec::new());
        loop {
            let error = match self.plan_statement(query, names_items, &outer) {
                Ok(plan) => return Ok(plan),
                Err(error) => error,
            };
            if !names_items && names::is_clash(&error) {
                names_items = true;
                continue;
            }
            let Some(name) = outer_names::unresolved(&error) else { return Err(error) };
            if outer.contains(&name) || outer.len() == OUTER_NAMES_MAX {
                return Err(outer_names::still_unresolved(error));
            }
            outer.push(name);
        }
    }

    fn plan_statement(&self, query: &ast::Statement, names_items: bool, outer: &[String]) -> DfResult<LogicalPlan> {
        let mut query = clone_ast(query);
        for_each_select(&mut query, &mut |select| {
            if names_items {
                names::name_items(select);
            }
            outer.iter().for_each(|name| outer_names::add_candidates(select, name));
            temporal_joins::respell(select, &self.context.catalog);
            lateral_unnest::spell_out_lists(select);
            series::make_lateral(select);
            using::mark(select);
        });
        SqlToRel::new(self).sql_statement_to_plan(query)
    }

    pub fn optimize(&self, plan: &LogicalPlan) -> Result<LogicalPlan> {
        blocking::run(|| {
            expansion::check_plan(plan)?;
            let plan = if has_subquery(plan) { self.optimize_subqueries(plan) } else { self.run_optimizer(plan) };
            plan.and_then(fences::remove)
                .and_then(guards::guard_filters)
                .and_then(|plan| window_calls::correct(plan, self.is_view))
                .and_then(window_orders::separate)
                .map_err(from_planning)
        })
    }

    fn run_optimizer(&self, plan: &LogicalPlan) -> DfResult<LogicalPlan> {
        bounded::with_folding_limit(self.limits.batch_bytes_max(), || self.state.optimize(plan))
    }

    /// DataFusion's rules make the cheaper joins, but only of some subqueries. Which those are shows only when they are tried.
    fn optimize_subqueries(&self, plan: &LogicalPlan) -> DfResult<LogicalPlan> {
        let optimize = |plan: LogicalPlan| {
            expansion::check_plan(&plan).map_err(to_datafusion)?;
            let plan = self.run_optimizer(&plan)?;
            if !dependent_joins::is_complete(&plan, self.is_view)? {
                return plan_err!(
                    "a subquery with this correlation, or in this place, is not supported; write it as a join"
                );
            }
            Ok(plan)
        };
        if !dependent_joins::is_needed(plan)?
            && let Ok(plan) = scalar_subqueries::rewrite_all(plan.clone(), self.is_view).and_then(optimize)
        {
            return Ok(plan);
        }
        dependent_joins::decorrelate(plan.clone()).and_then(optimize)
    }

    /// Plans an expression over `schema`, with its parameters bound, its casts explicit and `now()` folded.
    pub fn expr(&self, sql: &ast::Expr, schema: &Arc<DFSchema>) -> Result<Expr> {
        let expr = SqlToRel::new(self)
            .sql_to_expr(clone_ast(sql), schema, &mut PlannerContext::new())
            .and_then(|expr| rewrite_expr(expr, &mut |part| rewrite::correct_expr(part, schema)))
            .map_err(from_planning)?
            .data;
        let bound = rewrite_expr(expr, &mut |node| self.bind_parameter(node)).map_err(from_datafusion)?;
        self.simplify(bound.data, schema).map_err(from_planning)
    }

    /// Replaces a placeholder with its value. Fails on a subquery.
    fn bind_parameter(&self, node: Expr) -> DfResult<Transformed<Expr>> {
        match &node {
            Expr::Placeholder(placeholder) => {
                let Some(column) = self.context.parameter(&placeholder.id) else {
                    return plan_err!("no value was given for parameter {}", placeholder.id);
                };
                Ok(Transformed::yes(Expr::Literal(ScalarValue::try_from_array(column, 0)?, None)))
            }
            Expr::ScalarSubquery(_) | Expr::InSubquery(_) | Expr::Exists(_) | Expr::SetComparison(_) => {
                plan_err!("a subquery is not allowed here; run it first and use its result, or use INSERT … SELECT")
            }
            _ => Ok(Transformed::no(node)),
        }
    }

    fn simplify(&self, expr: Expr, schema: &Arc<DFSchema>) -> DfResult<Expr> {
        let context = SimplifyContext::builder()
            .with_schema(schema.clone())
            .with_config_options(self.state.config_options().clone());
        let simplifier = ExprSimplifier::new(context.with_query_execution_start_time(self.now).build());
        expansion::check_expr(&expr).map_err(to_datafusion)?;
        let narrowed = microseconds::narrow(simplifier.coerce(expr, schema)?, schema)?;
        let expr = if narrowed.transformed { simplifier.coerce(narrowed.data, schema)? } else { narrowed.data };
        let expr = bounded::bound_calls(expr)?.data;
        bounded::with_folding_limit(self.limits.batch_bytes_max(), || simplifier.simplify(expr))
    }

    /// Evaluates an expression that names no column, once for each of `rows` rows. A literal comes back as text.
    pub fn evaluate(&self, sql: &ast::Expr, rows: usize) -> Result<ArrayRef> {
        match literal(sql) {
            Some(Literal::Text(text)) => return Ok(Arc::new(StringArray::new_repeated(text, rows))),
            Some(Literal::Null) => return Ok(Arc::new(NullArray::new(rows))),
            None => {}
        }
        let schema = Arc::new(DFSchema::empty());
        let options = RecordBatchOptions::new().with_row_count(Some(rows));
        let input = RecordBatch::try_new_with_options(schema.inner().clone(), Vec::new(), &options)?;
        let physical = self.state.create_physical_expr(self.expr(sql, &schema)?, &schema).map_err(from_datafusion)?;
        physical.evaluate(&input).and_then(|values| values.into_array(rows)).map_err(from_datafusion)
    }

    /// Evaluates a column's default, if it has one, for each of `rows` rows.
    pub fn default_values(&self, column: &Column, rows: usize) -> Result<Option<ArrayRef>> {
        let Some(default) = &column.default else { return Ok(None) };
        self.evaluate(&parse_expr(default)?, rows).map(Some)
    }

    /// Refuses a default that differs from row to row, for a stream that is read in place. Its log has no room for one.
    pub fn check_default_is_replayable(&self, column: &Column) -> Result<()> {
        let Some(default) = &column.default else { return Ok(()) };
        if self.expr(&parse_expr(default)?, &Arc::new(DFSchema::empty()))?.is_volatile() {
            let name = quote(&column.name);
            bail!(Invalid, "a replay could not repeat the default {default} of column {name}; use replay = 'log'");
        }
        Ok(())
    }
}

fn fields_of(plan: &LogicalPlan) -> Vec<Field> {
    plan.schema().fields().iter().map(|field| Field::clone(field)).collect()
}

/// The schema that a client sees. Every column is nullable, because logical and physical plans disagree on that.
fn result_schema(fields: Vec<Field>) -> SchemaRef {
    Arc::new(Schema::new(fields.into_iter().map(|field| field.with_nullable(true)).collect::<Vec<_>>()))
}

/// Gives every batch exactly this schema.
fn with_schema(batches: BoxStream<'static, Result<RecordBatch>>, schema: SchemaRef) -> Rows {
    let target = schema.clone();
    Rows { schema, batches: batches.map(move |batch| conform(batch?, &target)).boxed() }
}

impl ContextProvider for Planner<'_> {
    fn get_table_source(&self, name: TableReference) -> DfResult<Arc<dyn TableSource>> {
        let name = match (name.catalog(), name.schema()) {
            (None, None) => name.table().to_owned(),
            (None, Some(database)) => qualified(database, name.table()),
            (Some(_), _) => {
                return Err(to_datafusion(err!(NotFound, "{name} must be a name, or a database and a name")));
            }
        };
        let catalog = &self.context.catalog;
        if let Some(view) = catalog.find_plain_view(&name) {
            return self.relations.expand(view, &self.limits.pool, &|query| self.plan_with_names(query));
        }
        if let Some(table) = information_schema::table_name(catalog, &name) {
            if self.is_view {
                return plan_err!("a materialized view or a sink cannot read information_schema; query it");
            }
            let rows = information_schema::rows(catalog, table).map_err(to_datafusion)?;
            return Ok(provider_as_source(Arc::new(MemTable::try_new(rows.schema(), vec![vec![rows]])?)));
        }
        let collection = catalog.resolve(&name).and_then(|it| self.relations.as_visible(it)).map_err(to_datafusion)?;
        collection.check_readable().map_err(to_datafusion)?;
        if collection.kind == CollectionKind::Stream && !self.is_view {
            let name = quote_name(&collection.name);
            return Err(to_datafusion(err!(
                Invalid,
                "{collection} keeps no rows; watch it with `ticklane tail {name}`, or read it with a materialized view or a graph"
            )));
        }
        let access = if self.is_view { Access::Changes } else { Access::Scan };
        Ok(provider_as_source(Arc::new(Table { collection, snapshot: self.context.snapshot.clone(), access })))
    }

    fn get_table_function_source(&self, name: &str, arguments: Vec<Expr>) -> DfResult<Arc<dyn TableSource>> {
        let schema = Arc::new(DFSchema::empty());
        let arguments =
            arguments.into_iter().map(|argument| self.simplify(argument, &schema)).collect::<DfResult<Vec<_>>>()?;
        if name == NODE_STATE {
            return Ok(provider_as_source(Arc::new(NodeState::new(&arguments, self.context.snapshot.clone())?)));
        }
        if self.is_view && bounded::check_constants(name, &arguments).is_err() {
            return plan_err!("in a view, {name} gives up to 8,388,608 rows; join two shorter series");
        }
        let function = self
            .state
            .table_functions()
            .get(name)
            .ok_or_else(|| plan_datafusion_err!("there is no table function {name}"))?;
        function
            .create_table_provider_with_args(TableFunctionArgs::new(&arguments, &self.state))
            .map(provider_as_source)
    }

    fn create_cte_work_table(&self, name: &str, schema: SchemaRef) -> DfResult<Arc<dyn TableSource>> {
        Ok(provider_as_source(Arc::new(CteWorkTable::new(name, schema))))
    }

    fn get_expr_planners(&self) -> &[Arc<dyn ExprPlanner>] {
        self.state.expr_planners()
    }

    fn get_relation_planners(&self) -> &[Arc<dyn RelationPlanner>] {
        &self.relation_planners
    }

    fn get_type_planner(&self) -> Option<Arc<dyn TypePlanner>> {
        Some(Arc::new(ColumnTypes))
    }

    fn get_function_meta(&self, name: &str) -> Option<Arc<ScalarUDF>> {
        let function = self.state.scalar_functions().get(name)?;
        let function =
            if Fault::Nanoseconds.is_restored() { function.clone() } else { calendar::for_any_year(function) };
        Some(if self.is_view { markers::in_view(&function) } else { function })
    }

    fn get_higher_order_meta(&self, name: &str) -> Option<Arc<HigherOrderUDF>> {
        self.state.higher_order_functions().get(name).cloned()
    }

    fn get_aggregate_meta(&self, name: &str) -> Option<Arc<AggregateUDF>> {
        self.state.aggregate_functions().get(name).cloned()
    }

    fn get_window_meta(&self, name: &str) -> Option<Arc<WindowUDF>> {
        self.state.window_functions().get(name).cloned()
    }

    fn get_variable_type(&self, _: &[String]) -> Option<DataType> {
        None
    }

    fn options(&self) -> &ConfigOptions {
        self.state.config_options()
    }

    fn udf_names(&self) -> Vec<String> {
        self.state.scalar_functions().keys().cloned().collect()
    }

    fn higher_order_function_names(&self) -> Vec<String> {
        self.state.higher_order_functions().keys().cloned().collect()
    }

    fn udaf_names(&self) -> Vec<String> {
        self.state.aggregate_functions().keys().cloned().collect()
    }

    fn udwf_names(&self) -> Vec<String> {
        self.state.window_functions().keys().cloned().collect()
    }
}

/// Makes a type name mean in a cast what it means in `CREATE`.
#[derive(Debug)]
struct ColumnTypes;

impl TypePlanner for ColumnTypes {
    fn plan_type_field(&self, sql_type: &ast::DataType) -> DfResult<Option<FieldRef>> {
        match column_type(sql_type) {
            Ok(Type::Uuid) => Ok(Some(uuid::field())),
            Err(error) if sql_type.to_string().contains("UUID") => Err(to_datafusion(error)),
            column_type => Ok(column_type.ok().as_ref().map(from_text::cast_target)),
        }
    }
}

/// Whether the plan has an operator that can spill.
fn can_spill(plan: &LogicalPlan) -> bool {
    let mut is_found = false;
    _ = for_each_plan_node(plan, &mut |node| {
        is_found |= match node {
            LogicalPlan::Join(join) => !join.on.is_empty(),
            LogicalPlan::Aggregate(aggregate) => !aggregate.group_expr.is_empty(),
            other => matches!(other, LogicalPlan::Sort(_) | LogicalPlan::Window(_)),
        }
    });
    is_found
}
