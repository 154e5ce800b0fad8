//! Sinks: they write the engine's output to the outside world, off the dataflow threads.
//!
//! ```text
//! engine -> outbox -> SinkTask -> SinkWriter -> a topic, a table, files, or user code
//! ```
//!
//! A sink gets whole ticks, in order. It stores the last tick's timestamp with its rows, and after a restart or a replay
//! skips the ticks up to that one. A checkpoint waits for the sinks, which keeps every unwritten tick in the log.
//!
//! A kind of sink implements [`Sink`](task::Sink). [`SinkTask`] is the life cycle of all kinds.

mod connector;
mod file;
mod kafka;
mod limits;
mod pacing;
mod postgres;
mod target;
mod task;
mod user;

pub use connector::ConnectorSinks;
pub use task::SinkTask;
pub use user::UserSink;
