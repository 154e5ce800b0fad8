//! One-off queries, on DataFusion. It sees our collections and functions, and no files.
//!
//! A query that only fetches rows by key is served by `point_lookup`, straight from its syntax tree. Any other is
//! planned and optimized by DataFusion, and then rewritten by `ties`, `nearest` and `partial`.

mod execution;
mod expansion;
pub(crate) mod information_schema;
mod keys;
mod metered;
mod nearest;
mod node_state;
mod partial;
mod plain_views;
mod planner;
mod point_lookup;
mod series;
mod session;
mod table;
mod table_functions;
#[cfg(test)]
mod tests;
mod ties;

pub(crate) use self::keys::split_keys;
pub(crate) use self::planner::Planner;
pub use self::session::check_functions;
pub(crate) use self::session::{MemoryLimits, Session};
pub(crate) use self::table::{Access, Table};
