//! Drives DataFusion for one statement. It sees our collections and functions, and no files.

use std::ops::ControlFlow;
use std::sync::Arc;

use chrono::{DateTime, Utc};
use datafusion::arrow::array::{ArrayRef, RecordBatch, RecordBatchOptions};
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::catalog::TableFunctionArgs;
use datafusion::catalog::cte_worktable::CteWorkTable;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchema, ScalarValue, TableReference, plan_datafusion_err};
use datafusion::config::ConfigOptions;
use datafusion::datasource::provider_as_source;
use datafusion::error::Result as DfResult;
use datafusion::execution::disk_manager::{DiskManagerBuilder, DiskManagerMode};
use datafusion::execution::memory_pool::GreedyMemoryPool;
use datafusion::execution::runtime_env::{RuntimeEnv, RuntimeEnvBuilder};
use datafusion::execution::{SessionState, SessionStateBuilder};
use datafusion::logical_expr::planner::{ContextProvider, ExprPlanner, RelationPlanner, TypePlanner};
use datafusion::logical_expr::simplify::SimplifyContext;
use datafusion::logical_expr::{AggregateUDF, Expr, HigherOrderUDF, LogicalPlan, ScalarUDF, TableSource, WindowUDF};
use datafusion::optimizer::simplify_expressions::ExprSimplifier;
use datafusion::optimizer::single_distinct_to_groupby::SingleDistinctToGroupBy;
use datafusion::optimizer::{Optimizer, OptimizerRule};
use datafusion::physical_plan::execute_stream;
use datafusion::prelude::SessionConfig;
use datafusion::sql::planner::{PlannerContext, SqlToRel};
use datafusion::sql::sqlparser::ast::{self, SetExpr, SetOperator, SetQuantifier, Visit, Visitor};
use futures::StreamExt;
use ticklane_core::catalog::{Kind, qualified, quote_name};
use ticklane_core::schema::Column;
use ticklane_core::{Result, bail, err};
use ticklane_dataflows::function::Function;
use tokio::runtime::{Handle, RuntimeFlavor};

use crate::checked::CheckIntegers;
use crate::define::column_type;
use crate::parse::parse_expr;
use crate::scan::{Table, Usage, as_look_up};
use crate::view::marks;
use crate::windows::Windows;
use crate::{
    Context, Rows, aggregates, external, failure, functions, json, json_tests, nearest, ties, vectors, windows,
};

/// Nothing spills to disk, so a query that outgrows its memory fails.
fn runtime(bytes_max: Option<usize>) -> Arc<RuntimeEnv> {
    let runtime = RuntimeEnvBuilder::new()
        .with_memory_pool(Arc::new(GreedyMemoryPool::new(bytes_max.unwrap_or(usize::MAX >> 1))))
        .with_disk_manager_builder(DiskManagerBuilder::default().with_mode(DiskManagerMode::Disabled));
    runtime.build_arc().expect("only folders for spilling can fail")
}

pub(crate) fn session(own: &[Function], bytes_max: Option<usize>) -> SessionState {
    let mut config = SessionConfig::new().with_create_default_catalog_and_schema(false);
    config.options_mut().sql_parser.map_string_types_to_utf8view = false;
    config.options_mut().execution.time_zone = "+00:00".parse().ok();
    // This rule would sum in two steps, and so round twice.
    let mut rules = Optimizer::new().rules;
    rules.retain(|rule| rule.name() != SingleDistinctToGroupBy::new().name());
    let mut builder = SessionStateBuilder::new()
        .with_config(config)
        .with_runtime_env(runtime(bytes_max))
        .with_default_features()
        .with_optimizer_rules(rules)
        .with_analyzer_rule(Arc::new(CheckIntegers));
    builder.expr_planners().get_or_insert_default().push(Arc::new(json::Arrows));
    let added = json::functions().into_iter().chain(windows::functions()).chain(own.iter().map(functions::of_user));
    let added = added.chain(json_tests::functions()).chain(vectors::functions());
    builder.scalar_functions().get_or_insert_default().extend(added.map(Arc::new));
    builder
        .aggregate_functions()
        .iter_mut()
        .flatten()
        .for_each(|function| *function = aggregates::exact(function.clone()));
    builder.build()
}

/// Optimising can take long, so the other tasks of this thread, such as ticks, move to another meanwhile.
fn aside<T>(work: impl FnOnce() -> T) -> T {
    match Handle::try_current().map(|runtime| runtime.runtime_flavor()) {
        Ok(RuntimeFlavor::MultiThread) => tokio::task::block_in_place(work),
        _ => work(),
    }
}

/// The schema that a client is told of, and then gets. Nullability is left open, as plans disagree on it.
pub(crate) fn result_schema(plan: &LogicalPlan) -> SchemaRef {
    let fields = plan.schema().fields().iter().map(|field| Field::clone(field).with_nullable(true));
    Arc::new(Schema::new(fields.collect::<Vec<_>>()))
}

pub(crate) struct Planner<'a> {
    pub context: &'a Context,
    state: SessionState,
    now: Option<DateTime<Utc>>,
    is_view: bool,
    relation_planners: [Arc<dyn RelationPlanner>; 1],
}

impl<'a> Planner<'a> {
    pub fn new(state: &SessionState, context: &'a Context) -> Self {
        let (mut state, now) = (state.clone(), DateTime::from_timestamp_millis(context.now_ms as i64));
        state.mark_start_execution();
        state.execution_props_mut().query_execution_start_time = now;
        Self { context, state, now, is_view: false, relation_planners: [Arc::new(Windows { is_view: false })] }
    }

    /// A planner for which streams have rows, and `now()` moves.
    pub fn for_view(state: &SessionState, context: &'a Context) -> Self {
        let relation_planners = [Arc::new(Windows { is_view: true }) as _];
        let mut planner = Self { is_view: true, relation_planners, ..Self::new(state, context) };
        planner.state.config_mut().options_mut().optimizer.enable_physical_uncorrelated_scalar_subquery = false;
        planner
    }

    pub fn optimize_view(&self, plan: &LogicalPlan) -> Result<LogicalPlan> {
        aside(|| self.state.optimize(plan)).map_err(failure)
    }

    pub fn logical(&self, query: &ast::Statement) -> Result<LogicalPlan> {
        if let ControlFlow::Break(operator) = query.visit(&mut CountingSetOperation) {
            bail!(
                Invalid,
                "{operator} ALL is not supported; leave out ALL, or count the rows on each side with GROUP BY"
            );
        }
        let mut plan = SqlToRel::new(self).sql_statement_to_plan(query.clone()).map_err(failure)?;
        if matches!(plan, LogicalPlan::Ddl(_) | LogicalPlan::Dml(_)) {
            bail!(Invalid, "a query cannot write; use INSERT … SELECT");
        }
        if let Some(row) = &self.context.parameters {
            let values = row.columns().iter().map(|column| ScalarValue::try_from_array(column, 0));
            plan = values
                .collect::<DfResult<Vec<_>>>()
                .and_then(|values| plan.with_param_values(values))
                .map_err(failure)?;
        }
        Ok(plan)
    }

    pub fn optimize(&self, plan: LogicalPlan) -> Result<LogicalPlan> {
        if as_look_up(&plan).is_some() { Ok(plan) } else { aside(|| self.state.optimize(&plan)).map_err(failure) }
    }

    pub async fn run(&self, plan: LogicalPlan) -> Result<Rows> {
        let (schema, batches) = match as_look_up(&plan).zip(self.context.snapshot.as_ref()) {
            // Optimising a plan this simple would take many times longer than running it.
            Some((scan, snapshot)) => (
                result_schema(&plan),
                futures::stream::iter(snapshot.scan(scan).await?).flat_map(|piece| piece()).boxed(),
            ),
            None => {
                let plan = aside(|| self.state.optimize(&plan))
                    .and_then(ties::break_ties)
                    .and_then(nearest::push_down)
                    .map_err(failure)?;
                let physical = self.state.query_planner().create_physical_plan(&plan, &self.state).await;
                let stream =
                    physical.and_then(|physical| execute_stream(physical, self.state.task_ctx())).map_err(failure)?;
                (result_schema(&plan), stream.map(|batch| batch.map_err(failure)).boxed())
            }
        };
        let declared = schema.clone();
        let relabel = move |batch: Result<RecordBatch>| {
            let (_, columns, rows) = batch?.into_parts();
            let columns = columns
                .iter()
                .zip(declared.fields())
                .map(|(column, field)| datafusion::arrow::compute::cast(column, field.data_type()));
            let options = RecordBatchOptions::new().with_row_count(Some(rows));
            Ok(RecordBatch::try_new_with_options(declared.clone(), columns.collect::<Result<_, _>>()?, &options)?)
        };
        Ok(Rows { schema, batches: batches.map(relabel).boxed() })
    }

    /// An expression over `schema`, with its parameters filled in, its casts spelled out and `now()` folded.
    pub fn expr(&self, written: &ast::Expr, schema: &Arc<DFSchema>) -> Result<Expr> {
        let fill = |expr| match &expr {
            Expr::Placeholder(mark) => {
                let number = mark.id[1..].parse::<usize>().ok().and_then(|number| number.checked_sub(1));
                let column =
                    number.zip(self.context.parameters.as_ref()).and_then(|(number, row)| row.columns().get(number));
                let column =
                    column.ok_or_else(|| plan_datafusion_err!("no value was given for parameter {}", mark.id))?;
                Ok(Transformed::yes(Expr::Literal(ScalarValue::try_from_array(column, 0)?, None)))
            }
            Expr::ScalarSubquery(_) | Expr::InSubquery(_) | Expr::Exists(_) | Expr::SetComparison(_) => {
                Err(plan_datafusion_err!(
                    "a subquery is not allowed here; run it first and use its result, or use INSERT … SELECT"
                ))
            }
            _ => Ok(Transformed::no(expr)),
        };
        let expr = SqlToRel::new(self).sql_to_expr(written.clone(), schema, &mut PlannerContext::new());
        expr.and_then(|expr| self.simplify(expr.transform(fill)?.data, schema)).map_err(failure)
    }

    fn simplify(&self, expr: Expr, schema: &Arc<DFSchema>) -> DfResult<Expr> {
        let context = SimplifyContext::builder()
            .with_schema(schema.clone())
            .with_config_options(self.state.config_options().clone());
        let simplifier = ExprSimplifier::new(context.with_query_execution_start_time(self.now).build());
        simplifier.simplify(simplifier.coerce(expr, schema)?)
    }

    /// The values of an expression that names no column, one for each of `rows` rows.
    pub fn constant(&self, written: &ast::Expr, rows: usize) -> Result<ArrayRef> {
        let schema = Arc::new(DFSchema::empty());
        let input = RecordBatch::try_new_with_options(
            schema.inner().clone(),
            Vec::new(),
            &RecordBatchOptions::new().with_row_count(Some(rows)),
        )?;
        let physical = self.state.create_physical_expr(self.expr(written, &schema)?, &schema);
        physical.and_then(|physical| physical.evaluate(&input)?.into_array(rows)).map_err(failure)
    }

    pub fn default_values(&self, column: &Column, rows: usize) -> Result<Option<ArrayRef>> {
        column.default.as_ref().map(|text| crate::insert::cell_values(self, &parse_expr(text)?, rows)).transpose()
    }
}

impl ContextProvider for Planner<'_> {
    fn get_table_source(&self, name: TableReference) -> DfResult<Arc<dyn TableSource>> {
        let collection = match (name.catalog(), name.schema()) {
            (None, None) => self.context.catalog.resolve(name.table()),
            (None, Some(database)) => self.context.catalog.resolve(&qualified(database, name.table())),
            (Some(_), _) => Err(err!(NotFound, "{name} must be a name, or a database and a name")),
        };
        let collection = collection.map_err(external)?.clone();
        collection.check_readable().map_err(external)?;
        if collection.kind == Kind::Stream && !self.is_view {
            let name = quote_name(&collection.name);
            return Err(external(err!(
                Invalid,
                "{collection} keeps no rows; watch it with `ticklane tail {name}`, or read it with a materialized view or a graph"
            )));
        }
        let usage = if self.is_view { Usage::Follow } else { Usage::Scan };
        Ok(provider_as_source(Arc::new(Table { collection, snapshot: self.context.snapshot.clone(), usage })))
    }

    fn get_table_function_source(&self, name: &str, arguments: Vec<Expr>) -> DfResult<Arc<dyn TableSource>> {
        let function = self
            .state
            .table_functions()
            .get(name)
            .ok_or_else(|| plan_datafusion_err!("there is no table function {name}"))?;
        let schema = Arc::new(DFSchema::empty());
        let arguments =
            arguments.into_iter().map(|argument| self.simplify(argument, &schema)).collect::<DfResult<Vec<_>>>()?;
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
        Some(Arc::new(OwnTypes))
    }

    fn get_function_meta(&self, name: &str) -> Option<Arc<ScalarUDF>> {
        self.state.scalar_functions().get(name).map(if self.is_view { marks::in_view } else { Arc::clone })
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

/// Finds `INTERSECT ALL` and `EXCEPT ALL`, whose equal rows DataFusion counts wrongly.
struct CountingSetOperation;

impl Visitor for CountingSetOperation {
    type Break = SetOperator;

    fn pre_visit_query(&mut self, query: &ast::Query) -> ControlFlow<SetOperator> {
        let mut unvisited = vec![&query.body];
        while let Some(body) = unvisited.pop() {
            match &**body {
                SetExpr::SetOperation { op, set_quantifier: SetQuantifier::All, .. } if *op != SetOperator::Union => {
                    return ControlFlow::Break(*op);
                }
                SetExpr::SetOperation { left, right, .. } => unvisited.extend([left, right]),
                _ => {}
            }
        }
        ControlFlow::Continue(())
    }
}

/// Makes a type name mean in a cast what it means in `CREATE`.
#[derive(Debug)]
struct OwnTypes;

impl TypePlanner for OwnTypes {
    fn plan_type(&self, written: &ast::DataType) -> DfResult<Option<DataType>> {
        Ok(column_type(written).ok().map(|kind| kind.to_arrow()))
    }
}
