//! What a worker holds: the rows of tables and views, and the keyed state of operators.
//!
//! Nothing here does I/O. `ticklane-checkpoints`, in the folder `checkpoints`, writes both to the object store. This crate
//! is internal: programs depend on `ticklane`.

pub mod state;
pub mod table;
