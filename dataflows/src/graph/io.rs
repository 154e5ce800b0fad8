//! Users' sources and sinks with their types erased, for the engine's host to run off the worker threads.

use std::future::ready;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use arrow_array::{RecordBatch, StringArray};
use arrow_select::concat::concat_batches;
use futures::FutureExt;
use futures::future::BoxFuture;
use parking_lot::Mutex;
use ticklane_core::batch::Row;
use ticklane_core::batch::row::{RowType, to_columns, to_json};
use ticklane_core::catalog::Collection;
use ticklane_core::schema::{bisect_errors, convert, find_column};
use ticklane_core::{Result, Timestamp, bail, err};

use crate::node::{self, AsyncSink, AsyncSource, Fetch, Sink, Source};
use crate::operator::AnyRows;
use crate::panics::{catch_panic_async, guard};

/// A call of a user's source or sink that is ready to start.
pub enum UserCall<T> {
    /// It needs a thread on which it may block.
    Blocking(Box<dyn FnOnce() -> Result<T> + Send>),
    /// It may need tokio.
    Async(BoxFuture<'static, Result<T>>),
}

/// A user's source or sink, which has one call at a time.
struct Exclusive<S: ?Sized> {
    inner: Arc<futures::lock::Mutex<Box<S>>>,
    /// Whether its methods block, and then return futures that are ready.
    blocks: bool,
}

impl<S: ?Sized + Send + 'static> Exclusive<S> {
    fn new(inner: Box<S>, blocks: bool) -> Self {
        Self { inner: Arc::new(inner.into()), blocks }
    }

    /// Waits for the end of any earlier call.
    async fn call<T: 'static>(
        &self,
        method: impl FnOnce(&mut S) -> BoxFuture<'_, Result<T>> + Send + 'static,
    ) -> UserCall<T> {
        let mut inner = self.inner.clone().lock_owned().await;
        let call = async move { method(&mut inner).await }.boxed();
        if !self.blocks {
            return UserCall::Async(call);
        }
        UserCall::Blocking(Box::new(|| {
            call.now_or_never().ok_or_else(|| err!(Internal, "a blocking call has yielded"))?
        }))
    }
}

async fn guard_async<T>(call: impl Future<Output = node::Result<T>>) -> Result<T> {
    catch_panic_async(call).await?.map_err(|error| err!(Invalid, "{error}"))
}

/// A [`Source`] or a [`Sink`].
#[doc(hidden)]
pub struct Blocking<S = ()>(S);
/// An [`AsyncSource`] or an [`AsyncSink`].
#[doc(hidden)]
pub struct Async<S = ()>(S);

/// One partition of a source or a sink.
#[derive(Clone, Debug)]
pub struct Partition {
    /// What `status` calls it.
    pub name: String,
    /// Its number, counted from 0.
    pub number: u32,
}

impl Partition {
    pub(super) fn new(whole: &str, number: usize, count: usize) -> Self {
        Self { name: if count == 1 { whole.to_owned() } else { format!("{whole}/{number}") }, number: number as u32 }
    }
}

/// A [`Fetch`], with its rows as columns.
pub enum FetchedRows {
    /// Rows, which become one write.
    Rows {
        /// The rows.
        rows: RecordBatch,
        /// The `reason` and the `input` of each row that does not fit the stream, if there is any.
        rejected: Option<RecordBatch>,
        /// The position after them.
        next: u64,
    },
    /// Nothing yet: read again after this long.
    Wait(Duration),
    /// Nothing more.
    End,
}

impl FetchedRows {
    fn new<T: Row>(fetch: Fetch<T>, position: u64, stream: &Collection) -> Result<Self> {
        Ok(match fetch {
            Fetch::Rows { next, .. } if next <= position => {
                bail!(Invalid, "it was asked for position {position} and gave {next} as the next, which is not higher")
            }
            Fetch::Rows { rows, next } => {
                let (rows, rejected) = fit_to_stream(&rows, stream)?;
                Self::Rows { rows, rejected, next }
            }
            Fetch::Wait(pause) => Self::Wait(pause),
            Fetch::End => Self::End,
        })
    }
}

/// The rows that fit a stream, as columns, and the others as they are rejected.
fn fit_to_stream<T: Row>(rows: &[T], stream: &Collection) -> Result<(RecordBatch, Option<RecordBatch>)> {
    let schema = RowType::of::<T>().schema_for(&stream.columns);
    let fit = |range: Range<usize>| {
        let batch = to_columns(&rows[range], &schema)?;
        for (field, values) in schema.fields().iter().zip(batch.columns()) {
            convert(values, &stream.columns[find_column(&stream.columns, field.name())?])?;
        }
        Ok(batch)
    };
    // What fails without rows is the program's fault, and must cost no row.
    fit(0..0)?;
    let outcome = bisect_errors(rows.len(), fit);
    let (good, bad) = (outcome.good, outcome.bad);
    let reasons = StringArray::from_iter_values(bad.iter().map(|(_, error)| error.to_string()));
    let inputs = StringArray::from_iter_values(bad.iter().map(|(row, _)| to_json(&rows[*row])));
    let rejected = RecordBatch::try_from_iter([("reason", Arc::new(reasons) as _), ("input", Arc::new(inputs) as _)])?;
    Ok((concat_batches(&schema, good.iter().map(|(_, batch)| batch))?, (!bad.is_empty()).then_some(rejected)))
}

trait ErasedSource: Send {
    fn read(&mut self, position: u64, stream: Arc<Collection>) -> BoxFuture<'_, Result<FetchedRows>>;
}

impl<S: Source> ErasedSource for Blocking<S> {
    fn read(&mut self, position: u64, stream: Arc<Collection>) -> BoxFuture<'_, Result<FetchedRows>> {
        ready(guard(|| self.0.read(position)).and_then(|fetch| FetchedRows::new(fetch, position, &stream))).boxed()
    }
}

impl<S: AsyncSource> ErasedSource for Async<S> {
    fn read(&mut self, position: u64, stream: Arc<Collection>) -> BoxFuture<'_, Result<FetchedRows>> {
        let fetch = guard_async(async move { self.0.read(position).await });
        async move { FetchedRows::new(fetch.await?, position, &stream) }.boxed()
    }
}

/// A [`Source`] or an [`AsyncSource`]. The compiler works out `Kind`.
pub trait AnySource<Kind> {
    /// Its rows.
    type Out: Row;
    #[doc(hidden)]
    fn erase(self, stream: &str, partition: Partition) -> DynSource;
}

impl<S: Source> AnySource<Blocking> for S {
    type Out = S::Out;

    fn erase(self, stream: &str, partition: Partition) -> DynSource {
        DynSource { stream: stream.to_owned(), partition, source: Exclusive::new(Box::new(Blocking(self)), true) }
    }
}

impl<S: AsyncSource> AnySource<Async> for S {
    type Out = S::Out;

    fn erase(self, stream: &str, partition: Partition) -> DynSource {
        DynSource { stream: stream.to_owned(), partition, source: Exclusive::new(Box::new(Async(self)), false) }
    }
}

/// One partition of a source of any type.
pub struct DynSource {
    /// The name of the stream that it writes.
    pub stream: String,
    /// Which partition it is.
    pub partition: Partition,
    source: Exclusive<dyn ErasedSource>,
}

impl DynSource {
    /// A call of [`Source::read`].
    pub async fn read(&self, position: u64, stream: Arc<Collection>) -> UserCall<FetchedRows> {
        self.source.call(move |source| source.read(position, stream)).await
    }
}

/// The rows of one tick for one partition of a [`Sink`].
pub struct SinkRows {
    /// The name of that partition.
    pub sink: String,
    /// The tick.
    pub tick: Timestamp,
    /// Roughly the memory of the rows.
    pub bytes: usize,
    /// Behind a lock only because rows need not be `Sync`.
    pub(crate) rows: Mutex<AnyRows>,
}

impl SinkRows {
    fn with_rows<T: Row, R>(&self, visit: impl FnOnce(&[T]) -> Result<R>) -> Result<R> {
        match self.rows.lock().as_any().downcast_ref::<Vec<T>>() {
            Some(rows) => visit(rows),
            None => bail!(Internal, "a sink was given rows of another type"),
        }
    }
}

trait ErasedSink: Send {
    fn open(&mut self) -> BoxFuture<'_, Result<Option<Timestamp>>>;
    fn write(&mut self, rows: Arc<SinkRows>) -> BoxFuture<'_, Result<()>>;
    fn commit(&mut self, last: Timestamp) -> BoxFuture<'_, Result<()>>;
}

impl<S: Sink> ErasedSink for Blocking<S> {
    fn open(&mut self) -> BoxFuture<'_, Result<Option<Timestamp>>> {
        ready(guard(|| self.0.open())).boxed()
    }

    fn write(&mut self, input: Arc<SinkRows>) -> BoxFuture<'_, Result<()>> {
        ready(input.with_rows(|rows| guard(|| self.0.write(input.tick, rows)))).boxed()
    }

    fn commit(&mut self, last: Timestamp) -> BoxFuture<'_, Result<()>> {
        ready(guard(|| self.0.commit(last))).boxed()
    }
}

impl<S: AsyncSink> ErasedSink for Async<S> {
    fn open(&mut self) -> BoxFuture<'_, Result<Option<Timestamp>>> {
        guard_async(async move { self.0.open().await }).boxed()
    }

    fn write(&mut self, input: Arc<SinkRows>) -> BoxFuture<'_, Result<()>> {
        // It gets a copy, as the rows are written again after a failure.
        let rows = input.with_rows(|rows: &[S::In]| Ok(rows.to_vec()));
        guard_async(async move { self.0.write(input.tick, rows?).await }).boxed()
    }

    fn commit(&mut self, last: Timestamp) -> BoxFuture<'_, Result<()>> {
        guard_async(async move { self.0.commit(last).await }).boxed()
    }
}

/// A [`Sink`] or an [`AsyncSink`]. The compiler works out `Kind`.
pub trait AnySink<Kind> {
    /// Its rows.
    type In: Row;
    #[doc(hidden)]
    fn erase(self, partition: Partition) -> DynSink;
}

impl<S: Sink> AnySink<Blocking> for S {
    type In = S::In;

    fn erase(self, partition: Partition) -> DynSink {
        let commits_at_checkpoints = self.commits_at_checkpoints();
        DynSink { partition, commits_at_checkpoints, sink: Exclusive::new(Box::new(Blocking(self)), true) }
    }
}

impl<S: AsyncSink> AnySink<Async> for S {
    type In = S::In;

    fn erase(self, partition: Partition) -> DynSink {
        let commits_at_checkpoints = self.commits_at_checkpoints();
        DynSink { partition, commits_at_checkpoints, sink: Exclusive::new(Box::new(Async(self)), false) }
    }
}

/// One partition of a sink of any type.
pub struct DynSink {
    /// Which partition it is. Its name starts with its graph's.
    pub partition: Partition,
    /// See [`Sink::commits_at_checkpoints`].
    pub commits_at_checkpoints: bool,
    sink: Exclusive<dyn ErasedSink>,
}

impl DynSink {
    /// A call of [`Sink::open`].
    pub async fn open(&self) -> UserCall<Option<Timestamp>> {
        self.sink.call(|sink| sink.open()).await
    }

    /// A call of [`Sink::write`].
    pub async fn write(&self, rows: Arc<SinkRows>) -> UserCall<()> {
        self.sink.call(|sink| sink.write(rows)).await
    }

    /// A call of [`Sink::commit`].
    pub async fn commit(&self, last: Timestamp) -> UserCall<()> {
        self.sink.call(move |sink| sink.commit(last)).await
    }
}
