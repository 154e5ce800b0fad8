//! Ticklane's SQL, on DataFusion.
//!
//! This crate plans, and runs queries against a [`Snapshot`]. It changes nothing: a statement that
//! writes becomes a [`Plan`] for the proxy to carry out. DataFusion's types stay inside.
//!
//! Programs should depend on `ticklane`, which re-exports the stable part of this crate.

mod aggregates;
mod checked;
mod connect;
mod define;
mod depth;
mod expr;
mod filter;
mod first;
mod functions;
mod insert;
mod json;
mod json_tests;
mod keys;
mod manage;
mod mutate;
mod nearest;
mod opaque;
mod parse;
mod planner;
mod scan;
mod show;
mod ties;
mod vectors;
mod view;
mod windows;

use std::sync::{Arc, OnceLock};

use async_trait::async_trait;
use datafusion::arrow::array::{ArrayRef, RecordBatch};
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::error::DataFusionError;
use datafusion::execution::SessionState;
pub use filter::{DYNAMIC_COLUMN, Filter, dynamic_column};
pub use functions::check_functions;
use futures::future::BoxFuture;
use futures::stream::{self, BoxStream, StreamExt};
pub use manage::{Errand, Supply};
pub use parse::{Statement, is_complete, parse};
use ticklane_core::catalog::{Catalog, Collection, Definition, Request};
use ticklane_core::expr::{Compiler, Expr, Program};
use ticklane_core::message::Action;
use ticklane_core::schema::Column;
use ticklane_core::{Error, Result, err};
use ticklane_dataflows::function::Function;
use ticklane_storage::table::{Found, Nearest};

use crate::parse::{Body, CreateView, Explain};
use crate::planner::Planner;

/// What a query asks of one collection.
#[derive(Clone, Debug)]
pub struct Scan {
    /// The table or view.
    pub collection: Arc<Collection>,
    /// The numbers of the columns to give.
    pub columns: Vec<usize>,
    /// The keys of the only rows that are wanted, if they are known.
    pub keys: Option<RecordBatch>,
    /// Only rows for which this is true are wanted.
    pub filter: Option<Expr>,
    /// Any this many of those rows will do.
    pub limit: Option<usize>,
}

impl Scan {
    /// All rows and columns.
    pub fn all(collection: Arc<Collection>) -> Self {
        Self { columns: (0..collection.columns.len()).collect(), collection, keys: None, filter: None, limit: None }
    }
}

/// Some rows of a scan, which are read only when this is called. It may be called again.
pub type Piece = Box<dyn Fn() -> BoxStream<'static, Result<RecordBatch>> + Send + Sync>;

/// All collections as of one tick.
#[async_trait]
pub trait Snapshot: Send + Sync {
    /// Reads one of them, in pieces that can be read side by side.
    async fn scan(&self, scan: Scan) -> Result<Vec<Piece>>;

    /// The nearest of the rows that `scan` would give.
    async fn search(&self, scan: Scan, _nearest: Nearest) -> Result<Found> {
        Err(err!(Internal, "{} cannot be searched here", scan.collection))
    }
}

/// What a statement is planned against.
#[derive(Clone)]
pub struct Context {
    /// What exists.
    pub catalog: Arc<Catalog>,
    /// The rows as of that catalog's tick. Only a statement that [reads](Statement::reads) needs them.
    pub snapshot: Option<Arc<dyn Snapshot>>,
    /// The value of `now()`, in Unix milliseconds.
    pub now_ms: u64,
    /// The shards of a new collection that does not say.
    pub shards: u16,
    /// One row with the values of `$1`, `$2` and so on.
    pub parameters: Option<RecordBatch>,
}

/// The result of a query, as it is computed.
pub struct Rows {
    /// Its columns.
    pub schema: SchemaRef,
    /// Its rows.
    pub batches: BoxStream<'static, Result<RecordBatch>>,
}

impl From<RecordBatch> for Rows {
    fn from(batch: RecordBatch) -> Self {
        Self { schema: batch.schema(), batches: stream::iter([Ok(batch)]).boxed() }
    }
}

/// What a statement comes to.
#[allow(missing_docs)]
pub enum Plan {
    Query(Rows),
    Define(Request),
    /// Has a source start over, at this place or else where its options say.
    Reset(Arc<Collection>, Option<String>),
    /// One write of these rows, whose columns are named for those of the collection that they fill.
    Insert {
        collection: Arc<Collection>,
        rows: Rows,
    },
    /// One write of an `UPDATE` or `DELETE`, with the keys that its action needs.
    Mutate {
        collection: Arc<Collection>,
        action: Action,
        keys: RecordBatch,
    },
}

/// The SQL engine. It sets itself up on first use, so that it costs a start nothing.
#[derive(Default)]
pub struct Sql {
    functions: Vec<Function>,
    bytes_max: Option<usize>,
    state: opaque::Opaque<OnceLock<SessionState>>,
}

impl Sql {
    /// An engine that also has a program's functions, which have passed [`check_functions`].
    pub fn new(functions: &[Function]) -> Self {
        Self { functions: functions.to_vec(), ..Self::default() }
    }

    /// The same, with a bound on the memory that all running queries take together.
    #[must_use]
    pub fn within(self, bytes_max: usize) -> Self {
        Self { bytes_max: Some(bytes_max), ..self }
    }

    fn view(&self, create: &CreateView, context: &Context) -> Result<Definition> {
        // A view's text is kept, so it has to say everything.
        let context = Context { snapshot: None, parameters: None, ..context.clone() };
        view::define(&Planner::for_view(self.state(), &context), self, create)
    }

    fn explain(&self, explain: &Explain, context: &Context) -> Result<RecordBatch> {
        match explain {
            Explain::Existing(name) => view::explain(context.catalog.resolve(name)?, &context.catalog),
            Explain::New(create) => view::explain(&self.view(create, context)?, &context.catalog),
        }
    }

    fn state(&self) -> &SessionState {
        self.state.get_or_init(|| planner::session(&self.functions, self.bytes_max))
    }

    /// Plans a statement. A query starts to run.
    pub fn plan<'a>(&'a self, statement: &'a Statement, context: &'a Context) -> BoxFuture<'a, Result<Plan>> {
        Box::pin(self.plan_unboxed(statement, context))
    }

    async fn plan_unboxed(&self, statement: &Statement, context: &Context) -> Result<Plan> {
        let planner = Planner::new(self.state(), context);
        Ok(match &*statement.body {
            Body::Query(query) => Plan::Query(planner.run(planner.logical(query)?).await?),
            Body::Create(create) => Plan::Define(define::create(&planner, create)?),
            Body::CreateView(create) => Plan::Define(Request::Create(self.view(create, context)?, create.if_exists)),
            Body::CreateSink(sink) => Plan::Define(sink.define(self.view(&sink.view, context)?)),
            Body::Reset(name, to) => Plan::Reset(context.catalog.resolve(name)?.clone(), to.clone()),
            Body::Explain(explain) => Plan::Query(self.explain(explain, context)?.into()),
            Body::Define(request) => Plan::Define(request.clone()),
            Body::Errand(_) => return Err(err!(Internal, "only a proxy can run this statement")),
            Body::Manage(manage) => manage::plan(&planner, manage)?,
            Body::Insert(insert) => insert::plan(&planner, insert).await?,
            Body::Mutate(mutate) => mutate::plan(&planner, mutate)?,
            Body::Show(what, _) => Plan::Query(show::show(&context.catalog, what)?.into()),
        })
    }

    /// The columns that a statement gives, without running it. One that changes something gives none.
    pub fn describe(&self, statement: &Statement, context: &Context) -> Result<Option<SchemaRef>> {
        Ok(match &*statement.body {
            Body::Query(query) => {
                let planner = Planner::new(self.state(), context);
                Some(planner::result_schema(&planner.optimize(planner.logical(query)?)?))
            }
            Body::Show(what, _) => Some(show::show(&context.catalog, what)?.schema()),
            Body::Explain(explain) => Some(self.explain(explain, context)?.schema()),
            _ => None,
        })
    }

    /// A column's default for each of `rows` rows, if it has one.
    pub fn default_values(&self, column: &Column, rows: usize, now_ms: u64) -> Result<Option<ArrayRef>> {
        if column.default.is_none() {
            return Ok(None);
        }
        let context = Context { catalog: Arc::default(), snapshot: None, now_ms, shards: 1, parameters: None };
        Planner::new(self.state(), &context).default_values(column, rows)
    }
}

impl Compiler for Sql {
    fn compile(&self, expr: &Expr, schema: &SchemaRef) -> Result<Program> {
        expr::compile(self.state(), expr, schema)
    }
}

/// Gives DataFusion's errors in plain words, and our own as they were.
fn failure(error: DataFusionError) -> Error {
    let text = match error.find_root() {
        DataFusionError::External(inner) => {
            return inner.downcast_ref().cloned().unwrap_or_else(|| err!(Invalid, "{inner}"));
        }
        DataFusionError::NotImplemented(text) => format!("not supported: {text}"),
        DataFusionError::ResourcesExhausted(_) => {
            "the running queries need more memory than the setting query.bytes_max allows; narrow this one".to_owned()
        }
        root => root.message().into_owned(),
    };
    err!(Invalid, "{}", text.split("\nThis issue was likely caused").next().unwrap_or_default())
}

fn external(error: Error) -> DataFusionError {
    DataFusionError::External(Box::new(error))
}
