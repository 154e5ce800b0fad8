//! Wraps each operator of a query, to keep its batches small, to yield between them, and to count the memory that DataFusion does not.
//!
//! | operator | what is not counted otherwise |
//! | --- | --- |
//! | any | The values that its functions make. |
//! | a join, `unnest` | The copies of one wide row. |
//! | a window function | The rows that it holds back. |

use std::any::Any;
use std::cell::Cell;
use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use datafusion::arrow::array::RecordBatch;
use datafusion::common::tree_node::{Transformed, TreeNodeRecursion};
use datafusion::error::Result;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::execution_plan::{ChildrenPropertiesMode, ReplaceChildrenOptions};
use datafusion::physical_plan::metrics::MetricsSet;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::unnest::UnnestExec;
use datafusion::physical_plan::windows::{BoundedWindowAggExec, WindowAggExec};
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties};
use futures::{Stream, StreamExt};
use parking_lot::Mutex;
use ticklane_core::schema::size_in_bytes;

use crate::memory::operator::{BatchSize, OperatorMemory};
use crate::sizes::{item_counts, row_bytes};
use crate::walk::rewrite_physical_plan;

/// DataFusion yields after a number of batches, however long they take. A query can be stopped only where it yields.
const YIELD_INTERVAL: Duration = Duration::from_millis(10);

thread_local! {
    static LAST_YIELD: Cell<Instant> = Cell::new(Instant::now());
}

tokio::task_local! {
    /// The operator that is reading its input.
    static READER: Arc<Meter>;
}

/// The plan with each operator wrapped.
pub(super) fn metered(plan: Arc<dyn ExecutionPlan>, batch_size: &Arc<BatchSize>) -> Result<Arc<dyn ExecutionPlan>> {
    rewrite_physical_plan(plan, &mut |operator| Ok(Transformed::yes(wrap(operator, batch_size))))
}

fn wrap(operator: Arc<dyn ExecutionPlan>, batch_size: &Arc<BatchSize>) -> Arc<dyn ExecutionPlan> {
    Arc::new(MeteredExec { operator, batch_size: batch_size.clone() })
}

/// What an operator does with the rows that it reads.
enum Usage {
    PassesOn,
    /// It can fill a batch with copies of one row.
    Joins(MemoryReservation),
    /// It copies each row for every item of the lists in these columns, all at once.
    Unnests(Vec<usize>, MemoryReservation),
    HoldsBack(Mutex<HeldRows>),
}

struct HeldRows {
    rows: usize,
    reservation: MemoryReservation,
}

/// The memory of one partition of an operator.
struct Meter {
    usage: Usage,
    batch_size: Arc<BatchSize>,
    memory: Arc<OperatorMemory>,
}

impl Meter {
    fn on_input(&self, batch: &RecordBatch) -> Result<()> {
        self.memory.end_batch();
        let rows = batch.num_rows();
        let widest = |widths: &[usize]| widths.iter().copied().max().unwrap_or(0);
        match &self.usage {
            Usage::PassesOn => Ok(()),
            Usage::Joins(copies) => {
                let widths = row_bytes(batch.columns().iter().map(AsRef::as_ref), rows);
                self.batch_size.check(widest(&widths), 0)?;
                // Which rows will match is not known.
                let bytes = self.batch_size.oversized_bytes(widths.iter().sum::<usize>() / rows.max(1));
                copies.try_resize(bytes.max(copies.size()))
            }
            Usage::Unnests(lists, copies) => {
                let others = batch.columns().iter().enumerate().filter(|(index, _)| !lists.contains(index));
                let widths = row_bytes(others.map(|(_, column)| column.as_ref()), rows);
                self.batch_size.check(widest(&widths), 0)?;
                let counts = lists.iter().flat_map(|&list| item_counts(batch.column(list)).into_iter().zip(&widths));
                // Each copy also takes an index, and a copy of its item.
                let by_row: Vec<_> = counts.map(|(count, width)| count * (width + 2 * size_of::<u64>())).collect();
                let full_batch = self.batch_size.oversized_bytes(widest(&widths)).min(by_row.iter().sum());
                copies.try_resize(widest(&by_row).max(full_batch))
            }
            Usage::HoldsBack(held) => {
                let mut held = held.lock();
                held.rows += rows;
                // The rows are copied into one batch, and each gets a result.
                held.reservation.try_grow(2 * (size_in_bytes(batch) + rows * size_of::<u64>()))
            }
        }
    }

    fn on_output(&self, batch: &RecordBatch) {
        if let Usage::HoldsBack(held) = &self.usage {
            let mut held = held.lock();
            held.rows = held.rows.saturating_sub(batch.num_rows());
            let row_bytes = held.reservation.size() / (held.rows + batch.num_rows()).max(1);
            held.reservation.resize(row_bytes * held.rows);
        }
    }
}

/// It takes its operator's place in the plan, so `EXPLAIN ANALYZE` does not show it.
#[derive(Debug)]
struct MeteredExec {
    operator: Arc<dyn ExecutionPlan>,
    batch_size: Arc<BatchSize>,
}

impl MeteredExec {
    fn usage(&self, reservation: &MemoryReservation) -> Usage {
        let operator = &self.operator;
        if let Some(unnest) = operator.downcast_ref::<UnnestExec>() {
            Usage::Unnests(
                unnest.list_column_indices().iter().map(|list| list.index_in_input_schema).collect(),
                reservation.new_empty(),
            )
        } else if operator.is::<WindowAggExec>() || operator.is::<BoundedWindowAggExec>() {
            Usage::HoldsBack(Mutex::new(HeldRows { rows: 0, reservation: reservation.new_empty() }))
        } else if operator.name().ends_with("JoinExec") {
            Usage::Joins(reservation.new_empty())
        } else {
            Usage::PassesOn
        }
    }
}

impl DisplayAs for MeteredExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.operator.fmt_as(format, f)
    }
}

impl ExecutionPlan for MeteredExec {
    fn name(&self) -> &str {
        self.operator.name()
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        self.operator.properties()
    }

    fn metrics(&self) -> Option<MetricsSet> {
        self.operator.metrics()
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        self.operator.children()
    }

    fn apply_expressions(
        &self,
        visit: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        self.operator.apply_expressions(visit)
    }

    fn with_new_children(self: Arc<Self>, children: Vec<Arc<dyn ExecutionPlan>>) -> Result<Arc<dyn ExecutionPlan>> {
        let options = ReplaceChildrenOptions::new(ChildrenPropertiesMode::Recompute);
        Ok(wrap(self.operator.clone().replace_children(children, options)?, &self.batch_size))
    }

    fn with_new_state(&self, state: Arc<dyn Any + Send + Sync>) -> Option<Arc<dyn ExecutionPlan>> {
        Some(wrap(self.operator.with_new_state(state)?, &self.batch_size))
    }

    fn reset_state(self: Arc<Self>) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(wrap(self.operator.clone().reset_state()?, &self.batch_size))
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let reservation = MemoryConsumer::new(self.name()).register(context.memory_pool());
        let meter = Arc::new(Meter {
            usage: self.usage(&reservation),
            batch_size: self.batch_size.clone(),
            memory: OperatorMemory::new(self.batch_size.clone(), reservation),
        });
        let batches = self.operator.execute(partition, context)?;
        let schema = batches.schema();
        let stream = MeteredStream { batches, meter, rest: None, has_handed_on: false, may_yield: false };
        Ok(Box::pin(RecordBatchStreamAdapter::new(schema, stream)))
    }
}

struct MeteredStream {
    batches: SendableRecordBatchStream,
    meter: Arc<Meter>,
    /// What is left of a batch that has too many rows.
    rest: Option<RecordBatch>,
    has_handed_on: bool,
    /// It yields at most once for each batch, so it always gets further.
    may_yield: bool,
}

impl MeteredStream {
    fn poll_operator(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<RecordBatch>>> {
        let Self { batches, meter, has_handed_on, .. } = self;
        if std::mem::take(has_handed_on) {
            meter.memory.end_batch();
        }
        let next = ready!(READER.sync_scope(meter.clone(), || meter.memory.run(|| batches.poll_next_unpin(cx))));
        if let Some(Ok(batch)) = &next {
            meter.on_output(batch);
            *has_handed_on = true;
        }
        Poll::Ready(next)
    }
}

impl Stream for MeteredStream {
    type Item = Result<RecordBatch>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        if std::mem::take(&mut self.may_yield) && LAST_YIELD.get().elapsed() > YIELD_INTERVAL {
            LAST_YIELD.set(Instant::now());
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        let mut batch = match self.rest.take() {
            Some(rest) => rest,
            None => match ready!(self.poll_operator(cx)) {
                Some(Ok(batch)) => batch,
                end_or_error => return Poll::Ready(end_or_error),
            },
        };
        if let Some(rows) = self.meter.batch_size.reduced_rows().filter(|&rows| batch.num_rows() > rows) {
            self.rest = Some(batch.slice(rows, batch.num_rows() - rows));
            batch = batch.slice(0, rows);
        }
        self.may_yield = true;
        let counted = READER.try_with(|reader| reader.on_input(&batch)).unwrap_or(Ok(()));
        Poll::Ready(Some(counted.map(|()| batch)))
    }
}
