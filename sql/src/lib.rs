//! Ticklane's SQL, on DataFusion.
//!
//! This crate plans statements, and runs queries against a [`Snapshot`]. It changes nothing: a statement that
//! writes becomes a [`Plan`] for the proxy to execute. No type of DataFusion is exported.
//!
//! Each module imports only those below it:
//!
//! | module | job |
//! | --- | --- |
//! | `statement` | Plans DDL, `INSERT`, `UPDATE`, `DELETE` and `SHOW`. |
//! | `postgres` | PostgreSQL's types, and the answers to its clients' queries of `pg_catalog`. |
//! | `view` | Plans a materialized view as a graph of our own operators. |
//! | `query` | Plans and runs a one-off query on DataFusion. |
//! | `rewrite` | Corrects and completes DataFusion's plans. |
//! | `filter` | Translates Milvus's filter language. |
//! | `expr` | Converts between DataFusion's expressions and the form that is logged. |
//! | `function` | The SQL functions that we add or replace. |
//! | `parse` | Turns text into statements. |
//! | `memory` | The pool that requests reserve their memory from. |
//!
//! Generic, `async` and `#[inline]` functions are compiled again in each crate that calls them. So none that is
//! exported may reach DataFusion: return a boxed future, and do not derive traits on a type that holds DataFusion's.
//!
//! Programs should depend on `ticklane`, which re-exports the stable part of this crate.

mod blocking;
mod context;
mod error;
mod expr;
mod filter;
mod function;
mod memory;
mod opaque;
mod parse;
mod postgres;
mod query;
mod rewrite;
mod rows;
mod sizes;
mod snapshot;
mod statement;
mod view;
mod walk;

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};

use datafusion::arrow::array::{ArrayRef, RecordBatch};
use datafusion::arrow::datatypes::SchemaRef;
use futures::future::BoxFuture;
use ticklane_core::accumulator::MakeAccumulator;
use ticklane_core::catalog::{Catalog, Collection, DdlRequest, Definition, quote_name};
use ticklane_core::expr::{CompiledExpr, Compiler, Expr};
use ticklane_core::schema::{Column, Type};
use ticklane_core::{Result, bail, err};
use ticklane_dataflows::function::Function;

pub use crate::context::Context;
pub use crate::filter::{DYNAMIC_COLUMN, Filter, dynamic_column};
pub use crate::memory::{MemoryPool, QueryLimits, RequestMemory, Reservation, SpillFolder};
use crate::opaque::Opaque;
pub use crate::parse::{AdminCommand, AllocationKind, Statement, is_complete, parse, parse_request};
use crate::parse::{Body, CreateView, Explain};
pub use crate::postgres::{Client, PgScalar, PgType, is_catalog_table, query_catalog};
pub use crate::query::check_functions;
use crate::query::{MemoryLimits, Planner, Session};
pub use crate::rows::Rows;
pub use crate::snapshot::{PartialAggregate, Scan, ScanPartition, Snapshot};
pub use crate::statement::Plan;
use crate::statement::{alter, build, create, create_as, insert, mutate, parameters, plain_view, rename, show};

/// Plans statements and compiles logged expressions. DataFusion is set up on first use, so startup does not pay for it.
pub struct Sql {
    functions: Vec<Function>,
    limits: MemoryLimits,
    session: Opaque<OnceLock<Session>>,
}

impl Default for Sql {
    fn default() -> Self {
        Self::new(&[])
    }
}

impl Sql {
    /// Adds user-defined functions to the built-in ones. They must have passed [`check_functions`].
    pub fn new(functions: &[Function]) -> Self {
        Self { functions: functions.to_vec(), limits: MemoryLimits::default(), session: OnceLock::new().into() }
    }

    /// Limits the memory that all requests take together, and the part of it that the operators of queries take.
    #[must_use]
    pub fn with_memory_limits(self, request_bytes_max: usize, queries: QueryLimits) -> Self {
        Self { limits: MemoryLimits { pool: MemoryPool::new(request_bytes_max), queries }, ..self }
    }

    /// The pool that requests reserve their memory from.
    pub fn memory_pool(&self) -> &Arc<MemoryPool> {
        &self.limits.pool
    }

    /// Plans a statement. A query starts to run.
    pub fn plan<'a>(&'a self, statement: &'a Statement, context: &'a Context) -> BoxFuture<'a, Result<Plan>> {
        let plan = Box::pin(self.plan_unboxed(statement, context));
        // Logging an expression encodes the constants that it computes, which can be large.
        let logs_expressions = matches!(
            *statement.body,
            Body::CreateView(_)
                | Body::CreateSink(_)
                | Body::Mutate(_)
                | Body::CreatePlainView(_)
                | Body::CreateAs(_)
                | Body::Rename { .. }
        );
        if statement.cost.is_slow || logs_expressions { blocking::poll(plan) } else { plan }
    }

    async fn plan_unboxed(&self, statement: &Statement, context: &Context) -> Result<Plan> {
        let planner = Planner::new(self.session(), context).for_statement(statement);
        // What is stored as text cannot depend on parameters or on today's rows.
        let stored = || Context { snapshot: None, parameters: None, ..context.clone() };
        Ok(match &*statement.body {
            Body::Query(query) => Plan::Query(planner.run(query).await?),
            Body::Create(table) => {
                let definition =
                    create::definition(&planner, &Planner::for_view(self.session(), &stored()), table, Vec::new())?;
                Plan::Define(DdlRequest::Create(definition, table.if_exists))
            }
            Body::CreateAs(table) => {
                create_as::plan(&planner, &Planner::for_view(self.session(), &stored()), table).await?
            }
            Body::CreatePlainView(view) => {
                let context = stored();
                let for_query = Planner::new(self.session(), &context).for_statement(statement);
                let for_view = Planner::for_view(self.session(), &context).for_statement(statement);
                Plan::Define(plain_view::create(&for_query, &for_view, view)?)
            }
            Body::Rename { name, what } => Plan::Define(rename::plan(&context.catalog, name, what)?),
            Body::CreateView(view) => Plan::Define(build::create(view, self.define_view(statement, view, context)?)?),
            Body::CreateSink(sink) => {
                let definition = create::sink(sink, self.define_view(statement, &sink.view, context)?);
                Plan::Define(build::create(&sink.view, definition)?)
            }
            Body::Backfill { name, kind, from } => Plan::Define(build::backfill(&context.catalog, name, *kind, from)?),
            Body::Reset { source, to } => Plan::Reset(context.catalog.resolve(source)?.clone(), to.clone()),
            Body::Explain(explain) => Plan::Query(self.explain_view(statement, explain, context)?.into()),
            Body::Define(request) => Plan::Define(request.clone()),
            Body::Resume { name, kind } => {
                let failed_count = context.catalog.failed_views().count() as u64;
                Plan::Define(DdlRequest::Resume { name: name.clone(), kind: *kind, failed_count })
            }
            Body::Admin(_) => bail!(Internal, "only a proxy can run this statement"),
            Body::AddColumn(add) => Plan::Define(alter::add_column(&planner, add)?),
            Body::CreateIndex(index) => Plan::Define(alter::create_index(&context.catalog, index)?),
            Body::Insert(statement) => insert::plan(&planner, statement).await?,
            Body::Mutate(statement) => mutate::plan(&planner, statement)?,
            Body::Show { what, .. } => Plan::Query(show::rows(&context.catalog, what)?.into()),
        })
    }

    /// Starts a worker's part of an aggregate, on the partitions of its scan. Their rows have `schema`.
    pub fn aggregate<'a>(
        &'a self,
        schema: SchemaRef,
        partitions: Vec<ScanPartition>,
        aggregate: &'a PartialAggregate,
    ) -> BoxFuture<'a, Result<Rows>> {
        blocking::poll(Box::pin(async move {
            Planner::new(self.session(), &Context::empty(0)).run_partial(schema, partitions, aggregate).await
        }))
    }

    /// The schema of a statement's result, without running it. A statement that changes something has none.
    pub fn describe(&self, statement: &Statement, context: &Context) -> Result<Option<SchemaRef>> {
        let describe = || self.result_schema(statement, context);
        if statement.cost.is_slow { blocking::run(describe) } else { describe() }
    }

    /// The types of those parameters, by number, whose place in a statement shows one.
    pub fn parameter_types(&self, statement: &Statement, context: &Context) -> BTreeMap<usize, Type> {
        let types =
            || parameters::types(&Planner::new(self.session(), context).for_statement(statement), &statement.body);
        if statement.cost.is_slow { blocking::run(types) } else { types() }
    }

    fn result_schema(&self, statement: &Statement, context: &Context) -> Result<Option<SchemaRef>> {
        Ok(match &*statement.body {
            Body::Query(query) => Some(Planner::new(self.session(), context).for_statement(statement).describe(query)?),
            Body::Show { what, .. } => Some(show::rows(&context.catalog, what)?.schema()),
            Body::Explain(explain) => Some(self.explain_view(statement, explain, context)?.schema()),
            _ => None,
        })
    }

    /// Evaluates a column's default, if it has one, for each of `rows` rows.
    pub fn default_values(&self, column: &Column, rows: usize, now_ms: u64) -> Result<Option<ArrayRef>> {
        if column.default.is_none() {
            return Ok(None);
        }
        Planner::new(self.session(), &Context::empty(now_ms)).default_values(column, rows)
    }

    /// Refuses a column's default if it differs from row to row, which a stream that is read in place cannot replay.
    pub fn check_default_is_replayable(&self, column: &Column) -> Result<()> {
        Planner::new(self.session(), &Context::empty(0)).check_default_is_replayable(column)
    }

    /// How a saved view or sink can be wrong, and what to do, if it was planned with a fault that has been mended since.
    ///
    /// It may plan the view several times, and blocks meanwhile. It fails if the view's text can no longer be planned.
    pub fn outdated_plan(&self, view: &Collection, catalog: &Arc<Catalog>) -> Result<Option<String>> {
        let Some(saved) = view.view() else { return Ok(None) };
        let define = || {
            let context = Context { catalog: catalog.clone(), ..Context::empty(0) };
            match &parse(&view.definition.to_string())?[..] {
                [statement] if let Body::CreateView(create) = &*statement.body => {
                    self.define_view(statement, create, &context)
                }
                [statement] if let Body::CreateSink(sink) = &*statement.body => {
                    self.define_view(statement, &sink.view, &context)
                }
                _ => bail!(Damaged, "the stored text of {view} is not one query"),
            }
        };
        let effects = view::outdated::fault_effects(saved, catalog, &define)?;
        let kind = if view.connector.is_some() { "SINK" } else { "MATERIALIZED VIEW" };
        let advice =
            format!("to plan it anew, copy SHOW CREATE {kind} {}, drop it and create it again", quote_name(&view.name));
        Ok((!effects.is_empty())
            .then(|| format!("it keeps the plan of an earlier release, in which {}; {advice}", effects.join(", and "))))
    }

    fn define_view(&self, statement: &Statement, create: &CreateView, context: &Context) -> Result<Definition> {
        // A view's SQL text is stored, so it cannot depend on parameters or on today's rows.
        let context = Context { snapshot: None, parameters: None, ..context.clone() };
        view::define(&Planner::for_view(self.session(), &context).for_statement(statement), self, create)
    }

    fn explain_view(&self, statement: &Statement, explain: &Explain, context: &Context) -> Result<RecordBatch> {
        match explain {
            Explain::Existing(name) => view::explain(context.catalog.resolve(name)?, &context.catalog),
            Explain::New(create) => view::explain(&self.define_view(statement, create, context)?, &context.catalog),
        }
    }

    fn session(&self) -> &Session {
        self.session.get_or_init(|| Session::new(&self.functions, self.limits.clone()))
    }
}

impl Compiler for Sql {
    fn compile(&self, expr: &Expr, schema: &SchemaRef) -> Result<CompiledExpr> {
        expr::compile(&self.session().state, expr, schema)
    }

    fn user_aggregate(&self, name: &str) -> Result<MakeAccumulator> {
        let function = self.functions.iter().find(|function| function.name == name);
        let accumulators = function.and_then(Function::accumulators).cloned();
        accumulators.ok_or_else(|| err!(Invalid, "this program has no aggregate {name}; run the program that has it"))
    }
}
