//! Graphs: named nodes joined by typed edges.
//!
//! Building a [`Graph`] cannot fail. A [`Plan`] checks all graphs of a program at startup, and names whatever is wrong.

mod builder;
mod install;
mod io;
mod lineage;
mod operators;
mod outline;
mod plan;
mod stage;

pub use builder::{Flow, Graph, KeyedFlow, Wiring};
pub use io::{DynSink, DynSource, FetchedRows, SinkRows};
pub(crate) use outline::{VIEW_PREFIX, view_node_name};
pub use outline::{Vertex, writer_node_name};
pub(crate) use plan::GraphPlan;
pub use plan::Plan;
pub use stage::Route;
pub(crate) use stage::{Edge, Op, PARALLELISM_MAX, StagePlan};
