//! What all of Ticklane's other crates share: time, errors, schemas, encodings, the catalog, plans, messages and the
//! state machines of the tick protocol.
//!
//! Nothing here touches a network, a disk or a clock, so all of it is deterministic.
//!
//! The layers, lowest first:
//!
//! 1. errors, timestamps, ids, [`ipc`], [`key`] and [`schema`];
//! 2. [`expr`], [`plan`] and [`event_time`], which are plain data;
//! 3. the [`catalog`];
//! 4. [`message`], [`batch`], [`codec`], [`placement`] and [`explain`];
//! 5. the [`protocol`].
//!
//! Programs should depend on `ticklane` or `ticklane-nodes`, which re-export the stable part of this crate.

pub mod accumulator;
pub mod batch;
pub mod catalog;
pub mod codec;
mod error;
pub mod event_time;
pub mod explain;
pub mod expr;
mod ids;
pub mod ipc;
mod kept_state;
pub mod key;
pub mod message;
mod msgpack;
pub mod placement;
pub mod plan;
pub mod projection;
pub mod protocol;
pub mod schema;
mod time;

pub use error::{Error, ErrorKind, Result};
pub use time::Timestamp;
