//! Kafka sources. One whose rows are logged runs in the proxies, and one that is read in place in the workers.

mod assignment;
mod history;
mod lag;
mod monitor;
mod quiet;
mod reader;
mod retention;
mod source;
mod tombstones;

pub use self::assignment::{InPlaceSources, KafkaSources};
pub use self::lag::{SourceLag, SourceLags};
