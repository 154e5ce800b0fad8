//! Who owns what. It follows from the numbers alone, so every process and proxy works out the same.

use crate::catalog::Collection;

/// The size of a generation.
#[derive(Clone, Copy, Debug)]
#[allow(missing_docs)]
pub struct Layout {
    pub processes: usize,
    /// The workers of each process.
    pub threads: usize,
    pub channels: u16,
    pub key_groups: usize,
}

impl Layout {
    /// The process that owns a key group, a node's instance or a data channel.
    pub fn process_of(&self, number: usize) -> usize {
        number % (self.processes * self.threads) / self.threads
    }

    /// The process that owns a shard.
    pub fn process_of_shard(&self, collection: &Collection, shard: usize) -> usize {
        self.process_of(collection.lane(shard, self.channels))
    }

    pub fn site(&self, worker: usize) -> Site {
        let Self { processes, threads, channels, key_groups } = *self;
        Site { worker, workers: processes * threads, threads, channels, key_groups, depth: 0 }
    }
}

/// Where a stage runs.
#[derive(Clone, Copy)]
pub struct Site {
    pub worker: usize,
    pub workers: usize,
    /// The workers of each process.
    pub threads: usize,
    pub channels: u16,
    pub key_groups: usize,
    pub depth: u32,
}

impl Site {
    /// Instances dealt to the workers in turn.
    pub fn owner(&self) -> Owner {
        Owner { home: 0, lanes: usize::MAX, workers: self.workers }
    }

    /// Shards go with their channels, so that a channel is read by one worker.
    pub fn shard_owner(&self, collection: &Collection) -> Owner {
        Owner { home: collection.home.into(), lanes: self.channels.into(), workers: self.workers }
    }
}

/// Says which worker owns an instance.
#[derive(Clone, Copy)]
pub struct Owner {
    home: usize,
    lanes: usize,
    workers: usize,
}

impl Owner {
    pub fn of(self, instance: usize) -> usize {
        (self.home + instance) % self.lanes % self.workers
    }

    pub fn instances_of(self, worker: usize, instances: usize) -> impl Iterator<Item = usize> {
        (0..instances).filter(move |&instance| self.of(instance) == worker)
    }
}
