//! What a worker stores: the rows of tables and views, the keyed state of operators, vector indexes, and the
//! checkpoints of all three.
//!
//! Only `checkpoint` does I/O. It and `vectors` are behind the feature `checkpoints`. This crate is internal: programs
//! depend on `ticklane`.

#[cfg(feature = "checkpoints")]
pub mod checkpoint;
pub mod state;
pub mod table;
#[cfg(feature = "checkpoints")]
pub mod vectors;
