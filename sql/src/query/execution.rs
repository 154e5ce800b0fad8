//! Runs a query on threads of its own, apart from those that serve the port and commit ticks.
//!
//! Dropping the query's stream stops it. Most operators notice as they yield between batches. A join whose condition matches
//! nothing never yields, so its condition checks.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{DataType, Schema};
use datafusion::common::exec_err;
use datafusion::common::runtime::SpawnedTask;
use datafusion::common::tree_node::Transformed;
use datafusion::error::Result as DfResult;
use datafusion::execution::TaskContext;
use datafusion::logical_expr::ColumnarValue;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::joins::utils::JoinFilter;
use datafusion::physical_plan::joins::{
    HashJoinExec, NestedLoopJoinExec, NestedLoopJoinExecBuilder, SortMergeJoinExec,
};
use datafusion::physical_plan::{ExecutionPlan, execute_stream};
use futures::stream::{self, BoxStream, StreamExt};
use ticklane_core::{Result, bail, err};
use tokio::runtime::{Builder, Runtime};
use tokio::sync::mpsc;

use super::metered::metered;
use crate::blocking::is_multi_threaded;
use crate::error::from_datafusion;
use crate::memory::operator::{self, BatchSize};
use crate::walk::rewrite_physical_plan;

/// Plans and expressions are run recursively, as deep as the parser's nesting limit allows.
const STACK_BYTES: usize = 32 << 20;
/// Operators call each other recursively, and each takes kilobytes of that stack.
const OPERATOR_DEPTH_MAX: usize = 1000;
/// The joins of a query that has run for longer no longer keep a thread from other queries.
const LONG_QUERY_TIME: Duration = Duration::from_millis(100);
/// How many such joins get a thread of their own. Further ones take the threads of other queries, until one ends.
const JOIN_THREADS_MAX: usize = 16;

/// One thread for each core, from the first query on.
static QUERY_RUNTIME: LazyLock<std::io::Result<Runtime>> = LazyLock::new(|| {
    let mut builder = Builder::new_multi_thread();
    builder.thread_name("query").thread_stack_size(STACK_BYTES).max_blocking_threads(JOIN_THREADS_MAX);
    builder.enable_all().build()
});

/// Starts a plan, which runs ahead of its reader by one batch.
pub(super) fn execute(
    plan: Arc<dyn ExecutionPlan>,
    context: Arc<TaskContext>,
    batch_size: &Arc<BatchSize>,
) -> Result<BoxStream<'static, Result<RecordBatch>>> {
    check_depth(plan.as_ref())?;
    if !is_multi_threaded() {
        let batches = metered(plan, batch_size).and_then(|plan| execute_stream(plan, context));
        let batches = batches.map_err(from_datafusion)?;
        return Ok(batches.map(|batch| batch.map_err(from_datafusion)).boxed());
    }
    let runtime = QUERY_RUNTIME.as_ref().map_err(|error| err!(Io, "cannot start threads for queries: {error}"))?;
    let state = Arc::new(QueryState { started: Instant::now(), is_stopped: AtomicBool::new(false) });
    let plan = rewrite_physical_plan(plan, &mut |node| make_stoppable(node, &state));
    let plan = plan.and_then(|plan| metered(plan, batch_size)).map_err(from_datafusion)?;

    let _entered = runtime.enter();
    let (sender, receiver) = mpsc::channel(1);
    let task = SpawnedTask::spawn(async move {
        let mut batches = execute_stream(plan, context)?;
        while let Ok(room) = sender.reserve().await
            && let Some(batch) = batches.next().await
        {
            room.send(batch?);
        }
        Ok(())
    });
    let query = RunningQuery { receiver, task, _stop: StopOnDrop(state) };
    Ok(stream::try_unfold(query, RunningQuery::next).boxed())
}

fn check_depth(plan: &dyn ExecutionPlan) -> Result<()> {
    let mut pending = vec![(plan, 1)];
    while let Some((operator, depth)) = pending.pop() {
        if depth > OPERATOR_DEPTH_MAX {
            bail!(
                Invalid,
                "the statement is nested too deeply, with over {OPERATOR_DEPTH_MAX} operators that read each other; keep a part \
                 of the result in a table"
            );
        }
        pending.extend(operator.children().into_iter().map(|input| (input.as_ref(), depth + 1)));
    }
    Ok(())
}

struct RunningQuery {
    receiver: mpsc::Receiver<RecordBatch>,
    /// Dropping it aborts the task.
    task: SpawnedTask<DfResult<()>>,
    _stop: StopOnDrop,
}

impl RunningQuery {
    async fn next(mut self) -> Result<Option<(RecordBatch, Self)>> {
        if let Some(batch) = self.receiver.recv().await {
            return Ok(Some((batch, self)));
        }
        let outcome = self.task.await.map_err(|error| err!(Internal, "the query has failed: {error}"))?;
        outcome.map(|()| None).map_err(from_datafusion)
    }
}

#[derive(Debug)]
struct QueryState {
    started: Instant,
    is_stopped: AtomicBool,
}

struct StopOnDrop(Arc<QueryState>);

impl Drop for StopOnDrop {
    fn drop(&mut self) {
        self.0.is_stopped.store(true, Relaxed);
    }
}

/// Wraps the condition of a join.
fn make_stoppable(
    node: Arc<dyn ExecutionPlan>,
    query: &Arc<QueryState>,
) -> DfResult<Transformed<Arc<dyn ExecutionPlan>>> {
    let stoppable = |filter: &JoinFilter| {
        let condition = Arc::new(Stoppable { condition: filter.expression().clone(), query: query.clone() });
        Some(JoinFilter::new(condition, filter.column_indices().to_vec(), filter.schema().clone()))
    };
    if let Some(join) = node.downcast_ref::<NestedLoopJoinExec>()
        && let Some(filter) = join.filter()
    {
        return Ok(Transformed::yes(Arc::new(
            NestedLoopJoinExecBuilder::from(join).with_filter(stoppable(filter)).build()?,
        )));
    }
    if let Some(join) = node.downcast_ref::<HashJoinExec>()
        && let Some(filter) = join.filter()
    {
        return Ok(Transformed::yes(join.builder().with_filter(stoppable(filter)).build_exec()?));
    }
    if let Some(join) = node.downcast_ref::<SortMergeJoinExec>()
        && let Some(filter) = join.filter()
    {
        let mut join = join.clone();
        join.filter = stoppable(filter);
        return Ok(Transformed::yes(Arc::new(join)));
    }
    Ok(Transformed::no(node))
}

/// A condition that fails once its query has been stopped.
#[derive(Debug)]
struct Stoppable {
    condition: Arc<dyn PhysicalExpr>,
    query: Arc<QueryState>,
}

impl PhysicalExpr for Stoppable {
    fn data_type(&self, schema: &Schema) -> DfResult<DataType> {
        self.condition.data_type(schema)
    }

    fn nullable(&self, schema: &Schema) -> DfResult<bool> {
        self.condition.nullable(schema)
    }

    fn evaluate(&self, rows: &RecordBatch) -> DfResult<ColumnarValue> {
        if self.query.is_stopped.load(Relaxed) {
            return exec_err!("the query has been stopped");
        }
        // A join evaluates its condition many times for one batch of its input.
        if let Some(join) = operator::current() {
            join.end_batch();
        }
        if self.query.started.elapsed() < LONG_QUERY_TIME {
            return self.condition.evaluate(rows);
        }
        // The thread's other tasks move to another thread, and stay there until the join yields.
        tokio::task::block_in_place(|| self.condition.evaluate(rows))
    }

    fn children(&self) -> Vec<&Arc<dyn PhysicalExpr>> {
        vec![&self.condition]
    }

    fn with_new_children(self: Arc<Self>, mut children: Vec<Arc<dyn PhysicalExpr>>) -> DfResult<Arc<dyn PhysicalExpr>> {
        let condition = children.pop().unwrap_or_else(|| self.condition.clone());
        Ok(Arc::new(Self { condition, query: self.query.clone() }))
    }

    fn fmt_sql(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.condition.fmt_sql(f)
    }
}

impl fmt::Display for Stoppable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.condition)
    }
}

impl PartialEq for Stoppable {
    fn eq(&self, other: &Self) -> bool {
        *self.condition == *other.condition
    }
}

impl Eq for Stoppable {}

impl Hash for Stoppable {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.condition.hash(hasher);
    }
}
