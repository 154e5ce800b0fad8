//! DataFusion's memory pool: the operators of all queries have a limit of their own, and also draw on the process's pool.
//!
//! An operator cannot wait for memory, so it gets what is free, or else spills or fails. The pool does not count the
//! batches between operators, nor what the allocator keeps. So a large operator also stops growing when the process is too large.

use std::fmt;
use std::sync::Arc;

use datafusion::common::resources_err;
use datafusion::error::Result;
use datafusion::execution::memory_pool::{self, GreedyMemoryPool, MemoryReservation};

use super::pool::MemoryPool;
use super::spill::SpillFolder;

/// An operator that holds less than this is not what has filled the process.
const LARGE_BYTES_MIN: usize = 16 << 20;

/// What the operators of all queries may take together.
#[derive(Clone, Debug)]
pub struct QueryLimits {
    /// Their part of the process's pool.
    pub bytes_max: usize,
    /// The most resident memory that they may take the process to.
    pub resident_bytes_max: usize,
    /// Whether the resident memory is over some size. It must be cheap.
    pub is_resident_over: fn(usize) -> bool,
    /// Without it, nothing spills.
    pub spill_folder: Option<SpillFolder>,
}

impl Default for QueryLimits {
    fn default() -> Self {
        Self {
            bytes_max: usize::MAX >> 1,
            resident_bytes_max: usize::MAX,
            is_resident_over: |_| false,
            spill_folder: None,
        }
    }
}

#[derive(Debug)]
pub(crate) struct QueryPool {
    queries: GreedyMemoryPool,
    process: Arc<MemoryPool>,
    limits: QueryLimits,
}

impl QueryPool {
    pub fn new(process: Arc<MemoryPool>, limits: QueryLimits) -> Self {
        Self { queries: GreedyMemoryPool::new(limits.bytes_max), process, limits }
    }

    /// Whether an operator must not grow, though the pool may have room.
    fn is_too_large(&self, reservation: &MemoryReservation, bytes: usize) -> bool {
        let QueryLimits { bytes_max, resident_bytes_max, is_resident_over, spill_folder } = &self.limits;
        // Operators that can spill leave half of the pool to those that cannot, and to their own merging.
        let half = self.process.capacity().min(*bytes_max) / 2;
        let should_spill = || {
            let can_spill = spill_folder.is_some() && reservation.consumer().can_spill();
            can_spill
                && reservation.size() > half / 8
                && memory_pool::MemoryPool::reserved(self).saturating_add(bytes) > half
        };
        let is_large = reservation.size().saturating_add(bytes) > LARGE_BYTES_MIN;
        should_spill() || (is_large && is_resident_over(resident_bytes_max.saturating_sub(bytes)))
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
        if self.is_too_large(reservation, bytes) {
            return resources_err!("the operator is too large");
        }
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
