//! What every log, key-value store and object store must do, checked once and run against each; and how the
//! real services are ridden out when they fail.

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
