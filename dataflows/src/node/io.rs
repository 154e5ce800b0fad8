//! Users' own sources and sinks. A plain one runs on a thread of its own, and may block. An async one runs on tokio.
//!
//! A call that fails or panics is retried after a pause, and `ticklane status` shows the error.

use std::time::Duration;

use ticklane_core::Timestamp;
use ticklane_core::batch::Row;

use super::Result;

/// Yields rows with a position, and resumes from one.
///
/// Rows and position commit in one write, so each row arrives exactly once, whatever crashes.
pub trait Source: Send + 'static {
    /// Its rows.
    type Out: Row;

    /// Reads from `position`: 0 at first, and after that the `next` of the last rows that committed.
    ///
    /// It should return within a second or so, as a stopping process waits for it.
    fn read(&mut self, position: u64) -> Result<Fetch<Self::Out>>;
}

/// A [`Source`] that is async. A read may be dropped at any `await`, and is then repeated.
pub trait AsyncSource: Send + 'static {
    /// Its rows.
    type Out: Row;

    /// As [`Source::read`].
    fn read(&mut self, position: u64) -> impl Future<Output = Result<Fetch<Self::Out>>> + Send;
}

/// The result of one [`Source::read`].
#[derive(Debug)]
#[non_exhaustive]
pub enum Fetch<T> {
    /// Rows, which become one write.
    Rows {
        /// The rows. There may be none, to move the position alone.
        rows: Vec<T>,
        /// The position after them. It must be higher than the one asked for.
        next: u64,
    },
    /// Nothing yet: ask again after this long.
    Wait(Duration),
    /// Nothing more: do not ask again until the next startup.
    End,
}

/// Receives whole ticks, in order.
///
/// A sink that stores each tick's timestamp together with its rows is exactly once.
pub trait Sink: Send + 'static {
    /// Its rows.
    type In: Row;

    /// Returns the timestamp of the last tick that is stored, if any. Ticks up to it are skipped.
    ///
    /// It is called at every startup, and after every failure. Whatever has not been committed must be discarded then.
    fn open(&mut self) -> Result<Option<Timestamp>>;

    /// Stores all rows of one tick. Ticks with no rows for this sink are left out.
    fn write(&mut self, tick: Timestamp, rows: &[Self::In]) -> Result<()>;

    /// Whether a tick is stored only by a later [`commit`](Self::commit), as when many ticks go into one file.
    fn commits_at_checkpoints(&self) -> bool {
        false
    }

    /// Stores what has been written, together with the `last` of those ticks, if the sink commits at checkpoints.
    ///
    /// It is called for each checkpoint, and sooner if the rows take half of the setting `sink.bytes_max`.
    fn commit(&mut self, last: Timestamp) -> Result<()> {
        let _ = last;
        Ok(())
    }
}

/// A [`Sink`] that is async. A call may be dropped at any `await`, and is then followed by `open`.
pub trait AsyncSink: Send + 'static {
    /// Its rows.
    type In: Row;

    /// As [`Sink::open`].
    fn open(&mut self) -> impl Future<Output = Result<Option<Timestamp>>> + Send;

    /// As [`Sink::write`].
    fn write(&mut self, tick: Timestamp, rows: Vec<Self::In>) -> impl Future<Output = Result<()>> + Send;

    /// As [`Sink::commits_at_checkpoints`].
    fn commits_at_checkpoints(&self) -> bool {
        false
    }

    /// As [`Sink::commit`].
    fn commit(&mut self, last: Timestamp) -> impl Future<Output = Result<()>> + Send {
        let _ = last;
        async { Ok(()) }
    }
}
