//! Sources: they read from the outside world, and write through a proxy as any client does.
//!
//! Each write advances the source's position in the same tick that commits its rows, and commits only from the position
//! that the coordinator holds. After any failure a source starts again from that position, so no row is lost or
//! repeated, even if two processes read it at once.
//!
//! A kind of source implements [`Source`](task::Source). [`SourceTask`] is the life cycle of all kinds.

mod kafka;
mod task;
mod user;

pub use kafka::{InPlaceSources, KafkaSources, SourceLag, SourceLags};
pub use task::SourceTask;
pub use user::UserSource;
