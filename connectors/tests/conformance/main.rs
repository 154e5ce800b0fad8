//! What every log, key-value store and object store must do, checked once and run against each; and how the
//! clients recover when the real services fail.

mod etcd;
mod formats;
mod kafka;
mod kv;
mod log;
mod objects;
mod relay;
mod session;
mod support;
mod topics;
