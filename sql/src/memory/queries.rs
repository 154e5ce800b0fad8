//! DataFusion's memory pool: the operators of all queries have a limit of their own, and also draw on the process's pool.
//!
//! An operator cannot wait for memory, so it gets what is free or fails.

use std::fmt;
use std::sync::Arc;

use datafusion::common::resources_err;
use datafusion::error::Result;
use datafusion::execution::memory_pool::{self, GreedyMemoryPool, MemoryReservation};

use super::pool::MemoryPool;

#[derive(Debug)]
pub(crate) struct QueryPool {
    queries: GreedyMemoryPool,
    process: Arc<MemoryPool>,
}

impl QueryPool {
    pub fn new(process: Arc<MemoryPool>, bytes_max: usize) -> Self {
        Self { queries: GreedyMemoryPool::new(bytes_max), process }
    }
}

impl memory_pool::MemoryPool for QueryPool {
    fn name(&self) -> &str {
        "queries"
    }

    fn grow(&self, reservation: &MemoryReservation, bytes: usize) {
        self.queries.grow(reservation, bytes);
        self.process.take(bytes);
    }

    fn shrink(&self, reservation: &MemoryReservation, bytes: usize) {
        self.queries.shrink(reservation, bytes);
        self.process.give_back(bytes);
    }

    fn try_grow(&self, reservation: &MemoryReservation, bytes: usize) -> Result<()> {
        self.queries.try_grow(reservation, bytes)?;
        if !self.process.try_take(bytes, reservation.size()) {
            self.queries.shrink(reservation, bytes);
            return resources_err!("the process's pool is full");
        }
        Ok(())
    }

    fn reserved(&self) -> usize {
        self.queries.reserved()
    }
}

impl fmt::Display for QueryPool {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.queries.fmt(f)
    }
}
