//! Users' own sources and sinks. Each runs on a thread of its own, so it may block.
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
    /// It is called at every startup, and after every failed `write`.
    fn open(&mut self) -> Result<Option<Timestamp>>;

    /// Stores all rows of one tick. Ticks with no rows for this sink are left out.
    fn write(&mut self, tick: Timestamp, rows: &[Self::In]) -> Result<()>;
}
