//! The node API, the operators of views, and the engine that runs both on timely dataflow.
//!
//! Each layer imports only those below it:
//!
//! | modules | hold |
//! | --- | --- |
//! | [`harness`] | tests of graphs, on the real engine |
//! | [`engine`] | the worker threads, and the dataflows that they build from graphs and views |
//! | [`graph`], [`view`] | graphs and views, and the operators that run them |
//! | [`node`], [`function`] | the traits that users implement |
//! | `operator`, `panics` | the trait that all operators implement, and the guard around users' code |
//!
//! Nothing here touches a disk or opens a connection, so all of it is deterministic and tests fast.
//! Programs should depend on `ticklane` or `ticklane-nodes`, which re-export the stable part of this crate.

pub mod engine;
pub mod function;
pub mod graph;
pub mod harness;
pub mod mutation;
pub mod node;
pub mod node_state;
mod operator;
mod panics;
pub mod view;
