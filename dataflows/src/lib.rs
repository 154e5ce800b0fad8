//! The core of Ticklane: time, schemas, messages, the tick protocol, and graphs on timely.
//!
//! Nothing here touches a network, a disk or a clock, so all of it is deterministic and tests fast.
//! Programs should depend on `ticklane`, which re-exports the stable part of this crate.

pub mod catalog;
pub mod engine;
mod error;
pub mod event_time;
pub mod expr;
pub mod function;
pub mod graph;
pub mod harness;
pub mod key;
pub mod message;
pub mod node;
pub mod protocol;
pub mod saved;
pub mod schema;
pub mod store;
mod time;
pub mod view;

pub use error::{Error, ErrorKind, Result};
pub use time::Timestamp;
