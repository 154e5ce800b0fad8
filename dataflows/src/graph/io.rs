//! Users' sources and sinks with their types erased, for the engine's host to run on threads of its own.

use std::any::Any;
use std::time::Duration;

use arrow_array::RecordBatch;
use parking_lot::Mutex;
use ticklane_core::batch::row::{RowType, to_columns};
use ticklane_core::{Result, Timestamp, bail};

use crate::node::{Fetch, Sink, Source};
use crate::operator::AnyRows;
use crate::panics::guard;

/// A [`Fetch`], with its rows as columns.
pub enum FetchedRows {
    /// Rows, which become one write.
    Rows {
        /// The rows.
        rows: RecordBatch,
        /// The position after them.
        next: u64,
    },
    /// Nothing yet: read again after this long.
    Wait(Duration),
    /// Nothing more.
    End,
}

type ReadFn = Box<dyn FnMut(u64) -> Result<FetchedRows> + Send>;

/// A [`Source`] of any type.
pub struct DynSource {
    /// The name of the source, and of the stream that it writes.
    pub name: String,
    read: Mutex<ReadFn>,
}

impl DynSource {
    pub(super) fn new<S: Source>(name: &str, mut source: S) -> Self {
        let schema = RowType::of::<S::Out>().schema();
        let read = move |position| {
            Ok(match guard(|| source.read(position))? {
                Fetch::Rows { next, .. } if next <= position => {
                    bail!(
                        Invalid,
                        "it was asked for position {position} and gave {next} as the next, which is not higher"
                    )
                }
                Fetch::Rows { rows, next } => FetchedRows::Rows { rows: to_columns(&rows, &schema.clone()?)?, next },
                Fetch::Wait(pause) => FetchedRows::Wait(pause),
                Fetch::End => FetchedRows::End,
            })
        };
        Self { name: name.to_owned(), read: Mutex::new(Box::new(read)) }
    }

    /// Calls [`Source::read`], and so may block.
    pub fn read(&self, position: u64) -> Result<FetchedRows> {
        self.read.lock()(position)
    }
}

/// The rows of one tick for one [`Sink`].
pub struct SinkRows {
    /// The sink's name, with its graph's.
    pub sink: String,
    /// The tick.
    pub tick: Timestamp,
    /// Behind a lock only because rows need not be `Sync`.
    pub(crate) rows: Mutex<AnyRows>,
}

trait AnySink: Send {
    fn open(&mut self) -> Result<Option<Timestamp>>;
    fn write(&mut self, tick: Timestamp, rows: &dyn Any) -> Result<()>;
}

impl<S: Sink> AnySink for S {
    fn open(&mut self) -> Result<Option<Timestamp>> {
        guard(|| Sink::open(self))
    }

    fn write(&mut self, tick: Timestamp, rows: &dyn Any) -> Result<()> {
        let Some(rows) = rows.downcast_ref::<Vec<S::In>>() else {
            bail!(Internal, "a sink was given rows of another type")
        };
        guard(|| Sink::write(self, tick, rows))
    }
}

/// A [`Sink`] of any type.
pub struct DynSink {
    /// Its name, with its graph's.
    pub name: String,
    sink: Mutex<Box<dyn AnySink>>,
}

impl DynSink {
    pub(super) fn new(name: String, sink: impl Sink) -> Self {
        Self { name, sink: Mutex::new(Box::new(sink)) }
    }

    /// Calls [`Sink::open`], and so may block. Returns the last tick that is stored.
    pub fn open(&self) -> Result<Timestamp> {
        Ok(self.sink.lock().open()?.unwrap_or_default())
    }

    /// Calls [`Sink::write`], and so may block.
    pub fn write(&self, delivery: &SinkRows) -> Result<()> {
        self.sink.lock().write(delivery.tick, delivery.rows.lock().as_any())
    }
}
