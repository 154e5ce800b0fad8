//! Accounts for the memory of requests. Nothing here allocates it: callers reserve what they hold or are about to make.

pub(crate) mod operator;
mod pool;
pub(crate) mod queries;
mod spill;

pub use self::pool::{MemoryPool, RequestMemory, Reservation};
pub use self::queries::QueryLimits;
pub use self::spill::SpillFolder;
