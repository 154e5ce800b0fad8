//! Ticklane's connections to the outside world: Kafka, PostgreSQL, etcd, object stores, record formats and files.
//!
//! | module | holds |
//! | --- | --- |
//! | [`topic`] | Kafka sources and sinks: fetching, deserializing, serializing and committing records |
//! | [`postgres`], [`file_sink`] | the lanes of PostgreSQL sinks and of file sinks |
//! | [`sink`] | what all sinks share: their mode, their key, and each lane's rows |
//! | [`mod@format`], [`files`] | JSON, Avro, Protobuf and CSV, in records and in files |
//! | [`log`] | the channels, on Kafka or in a folder |
//! | [`kafka`] | the settings and error reporting that all Kafka clients share |
//! | [`kv`], [`session`] | key-value stores, and cluster membership in etcd |
//! | [`objects`] | object stores, for checkpoints |
//! | [`retry`], [`crypto`] | backoff and cryptography, for all of these and the crates above |
//!
//! Programs should depend on `ticklane`, which re-exports the stable part of this crate.

mod address;
mod aws;
mod blocking;
mod compute;
pub mod crypto;
mod errors;
pub mod file_sink;
pub mod files;
pub mod format;
pub mod kafka;
pub mod kv;
pub mod log;
pub mod objects;
pub mod postgres;
pub mod retry;
mod secret;
pub mod session;
mod signal;
pub mod sink;
mod size;
pub mod topic;

use address::is_plain_url;
pub use blocking::blocking;
pub use compute::{compute, finish_computing};
pub use errors::io_error;
use errors::{is_disk_full, with_causes};
pub use secret::Secret;
pub use signal::Signal;
pub use size::parse_size;
