//! Write and test Ticklane's nodes, without building its server.
//!
//! This crate has the node API and the [`Harness`]. It needs neither DataFusion nor Kafka, nor a C or C++ compiler. The
//! crate `ticklane` re-exports all of it, and runs the same graphs in its workers.

pub use ticklane_core::batch::{Batch, Change, Column, Row, Value};
pub use ticklane_core::{Error, ErrorKind, Timestamp};
pub use ticklane_dataflows::function::{SqlFunction, SqlResult, SqlValue};
pub use ticklane_dataflows::graph::{Flow, Graph, KeyedFlow, Route, Wiring};
pub use ticklane_dataflows::harness::{DeadLetter, Harness, Outcome};
pub use ticklane_dataflows::node::{
    Context, Ddl, Fetch, KeyedNode, Node, OldState, Result, Sink, Source, State, StateMap, Step,
};
