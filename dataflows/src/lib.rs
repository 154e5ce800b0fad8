//! The node API, the operators of views, and the engine that runs both on timely dataflow.
//!
//! Nothing here touches a network or a disk, so all of it is deterministic and tests fast.
//! Programs should depend on `ticklane` or `ticklane-nodes`, which re-export the stable part of this crate.

pub mod engine;
pub mod function;
pub mod graph;
pub mod harness;
pub mod node;
pub mod view;
