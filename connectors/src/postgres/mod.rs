//! PostgreSQL sinks: a table that has a query's rows, each once.
//!
//! ```text
//! SinkBatch -> RowEncoder -> JSON arrays -> DELETE and INSERT, in one transaction with the lane's progress
//! ```
//!
//! Values reach the server only as parameters, and names only quoted. No state of a session outlives a transaction, so
//! a pooler may stand in between. Each call takes a bounded time.

mod client;
mod ddl;
mod lane;
mod options;
mod progress;
mod rows;
mod statements;
mod table;

pub use ddl::{check, register};
pub use lane::PostgresLane;
pub use options::PostgresOptions;
