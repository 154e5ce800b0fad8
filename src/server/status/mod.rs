//! What `ticklane status`, the console and the metrics show: the state of every process, whether reads are served, and
//! what holds back ticks.

mod collect;
mod graph_view;
mod progress;
mod report;
mod table;

pub use self::graph_view::GraphView;
pub use self::report::{ProcessReport, Status, ViewReport};
pub use self::table::StatusRow;
