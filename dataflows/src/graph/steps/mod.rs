//! The ready-made steps. Each is a keyed node that uses nothing but what users' nodes can.

mod deduplicate;
mod interval_join;
mod map_async;
mod window;

pub use window::{Window, Windowed};
