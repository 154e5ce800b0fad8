//! What a worker stores: the rows of tables and views, the keyed state of operators, and their checkpoints and indexes.
//!
//! Only the modules behind the feature `checkpoints` do I/O. This crate is internal: programs depend on `ticklane`.

#[cfg(feature = "checkpoints")]
pub mod checkpoint;
pub mod state;
pub mod table;
#[cfg(feature = "checkpoints")]
pub mod vectors;
