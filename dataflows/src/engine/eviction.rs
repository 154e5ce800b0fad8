//! Keeps the rows and the state that one worker has in memory within its share of the cache.
//!
//! A shard or an operator is evicted whole, which costs no bookkeeping for each key and really frees its memory. What is in
//! use comes back as it is needed. No output depends on what is in memory, so none of this is logged.

use std::rc::Rc;
use std::sync::Arc;

use ticklane_core::Result;
use ticklane_storage::table::Shard;

use super::context::WorkerContext;
use super::stateful::StatefulOperator;

enum Holder {
    Shard(Arc<Shard>),
    Operator(Rc<StatefulOperator>),
}

impl Holder {
    /// A search is much slower on cold rows, so vectors go last, and only if they leave the others too little.
    fn has_vectors(&self) -> bool {
        matches!(self, Self::Shard(shard) if shard.has_vectors())
    }
}

impl WorkerContext {
    /// Evicts the largest of this worker's holders if the process is over its limit, until half of the worker's share is free.
    #[inline]
    pub fn evict_if_needed(&self) -> Result<()> {
        let tables = &self.engine.tables;
        let bytes = tables.evictable_bytes() + self.engine.metrics.evictable_bytes();
        let bytes_max = tables.cache().bytes_max(bytes);
        if bytes > bytes_max { self.evict_down_to(bytes_max / self.placement.layout.threads / 2) } else { Ok(()) }
    }

    fn evict_down_to(&self, bytes_max: usize) -> Result<()> {
        let shards = self.engine.tables.shards_where(|collection, shard| {
            self.placement.layout.by_shard(collection).worker_of(shard) == self.placement.worker
        });
        let shards = shards.into_iter().map(|shard| (shard.evictable_bytes(), Holder::Shard(shard)));
        let operators = self.stateful_operators().into_iter().map(|it| (it.evictable_bytes(), Holder::Operator(it)));
        let mut holders: Vec<_> = shards.chain(operators).collect();
        holders.sort_by_cached_key(|(bytes, holder)| (!holder.has_vectors(), *bytes));

        let mut own_bytes: usize = holders.iter().map(|(bytes, _)| bytes).sum();
        while own_bytes > bytes_max
            && let Some((bytes, holder)) = holders.pop()
            && (!holder.has_vectors() || own_bytes > bytes_max / 2 * 3)
        {
            // One that is in the middle of a tick counts as done too, or all others would go in its place after every step.
            own_bytes -= bytes;
            match holder {
                Holder::Shard(shard) => shard.evict()?,
                Holder::Operator(operator) => operator.evict(self.engine.tables.finished_up_to())?,
            }
        }
        Ok(())
    }
}
