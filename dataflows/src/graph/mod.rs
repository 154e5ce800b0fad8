//! Graphs: named nodes joined by typed edges.
//!
//! Building a [`Graph`] cannot fail. A [`Plan`] checks all graphs of a program at startup, and names whatever is wrong.

mod builder;
mod flow;
mod install;
mod io;
mod keyed_flow;
mod lineage;
mod operators;
mod outline;
mod output;
mod output_spec;
mod plan;
mod service;
mod stage;
mod steps;

pub use builder::{Flow, Graph, Wiring};
pub use install::UpgradeLeave;
pub use io::{AnySink, AnySource, DynSink, DynSource, FetchedRows, Partition, SinkRows, UserCall};
pub use keyed_flow::{KeyedFlow, KeyedInputs};
pub(crate) use operators::KeyedSetup;
pub(crate) use outline::{VIEW_PREFIX, view_node_name};
pub use outline::{Vertex, writer_node_name};
pub use output::Output;
pub(crate) use output_spec::event_time_of;
pub(crate) use plan::GraphPlan;
pub use plan::Plan;
pub use service::{Answer, CallChanges, CallFailure, DynService};
pub use stage::Route;
pub(crate) use stage::{Edge, Op, PARALLELISM_MAX, ReadKind, StagePlan};
pub use steps::{Window, Windowed};
