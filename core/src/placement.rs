//! Which worker owns a key group, a channel or a shard.
//!
//! Ownership follows from the size of the generation alone, so every worker and proxy computes the same.

use crate::catalog::Collection;
use crate::key::hash_range_of;

/// A worker thread, counted through all processes of a generation.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct WorkerIndex(pub usize);

/// A hash range of keys: the unit in which state is saved and assigned to workers.
///
/// The state of a batch-level node's instance is saved as the key group with the instance's number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct KeyGroup(pub usize);

impl KeyGroup {
    /// The group of the key with this hash, among `key_groups` groups.
    #[inline]
    pub fn of_hash(hash: u64, key_groups: usize) -> Self {
        Self(hash_range_of(hash, key_groups))
    }

    /// Its number, counted from 0.
    #[inline]
    pub fn index(self) -> usize {
        self.0
    }
}

/// The size of a generation.
#[derive(Clone, Copy, Debug)]
pub struct GenerationLayout {
    /// The number of worker processes.
    pub processes: usize,
    /// The number of worker threads in each process.
    pub threads: usize,
    /// The number of key groups.
    pub key_groups: usize,
}

impl GenerationLayout {
    /// The number of worker threads in all processes.
    #[inline]
    pub fn workers(&self) -> usize {
        self.processes * self.threads
    }

    /// The process that owns the node instance with this number.
    pub fn process_of_instance(&self, number: usize) -> usize {
        self.process_of_worker(self.round_robin().worker_of(number))
    }

    /// The process that reads a data channel.
    pub fn process_of_channel(&self, channel: u16) -> usize {
        usize::from(channel) % self.processes
    }

    /// The process that owns a shard.
    pub fn process_of_shard(&self, collection: &Collection, shard: usize) -> usize {
        self.process_of_worker(self.by_shard(collection).worker_of(shard))
    }

    /// The process that runs a worker.
    pub fn process_of_worker(&self, worker: WorkerIndex) -> usize {
        worker.0 / self.threads
    }

    /// The worker that owns a key group. Each owns one range of them, and so one range of each run of state.
    #[inline]
    pub fn worker_of_group(&self, group: KeyGroup) -> WorkerIndex {
        WorkerIndex(group.0 * self.workers() / self.key_groups)
    }

    /// Assigns node instances to the workers in turn.
    pub fn round_robin(&self) -> Partitioner {
        Partitioner { offset: 0, processes: 1, threads: self.workers() }
    }

    /// Assigns the partitions of users' sources and sinks to the processes in turn.
    pub fn by_partition(&self) -> Partitioner {
        Partitioner { offset: 0, processes: self.processes, threads: self.threads }
    }

    /// Assigns shards to the processes in turn, as channels are. So if the number of processes divides the number of
    /// channels, each process reads the parts of its own shards.
    pub fn by_shard(&self, collection: &Collection) -> Partitioner {
        Partitioner { offset: collection.first_channel.into(), processes: self.processes, threads: self.threads }
    }
}

/// One worker, and the generation that it belongs to.
#[derive(Clone, Copy, Debug)]
pub struct WorkerPlacement {
    /// This worker.
    pub worker: WorkerIndex,
    /// The size of its generation.
    pub layout: GenerationLayout,
}

impl WorkerPlacement {
    /// The key groups that this worker owns.
    pub fn own_key_groups(&self) -> impl Iterator<Item = KeyGroup> + use<> {
        let Self { worker, layout } = *self;
        (0..layout.key_groups).map(KeyGroup).filter(move |&group| layout.worker_of_group(group) == worker)
    }

    /// Which of `count` node instances this worker owns.
    pub fn own_instances(&self, count: usize) -> impl Iterator<Item = usize> + use<> {
        self.layout.round_robin().instances_of(self.worker, count)
    }

    /// The shards of a collection that this worker owns.
    pub fn own_shards(&self, collection: &Collection) -> impl Iterator<Item = usize> + use<> {
        self.layout.by_shard(collection).instances_of(self.worker, collection.shards.into())
    }
}

/// Maps the instances of an operator to the workers that own them.
#[derive(Clone, Copy, Debug)]
pub struct Partitioner {
    offset: usize,
    processes: usize,
    threads: usize,
}

impl Partitioner {
    /// The worker that owns an instance.
    #[inline]
    pub fn worker_of(self, instance: usize) -> WorkerIndex {
        let position = self.offset + instance;
        WorkerIndex(position % self.processes * self.threads + position / self.processes % self.threads)
    }

    fn instances_of(self, worker: WorkerIndex, count: usize) -> impl Iterator<Item = usize> {
        (0..count).filter(move |&instance| self.worker_of(instance) == worker)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::catalog::tests::table;

    #[test]
    fn shards_are_spread_evenly_over_any_number_of_processes_and_threads() {
        let mut collection = Collection::clone(&table(&["id"]));
        for (processes, threads, shards, first_channel) in [(16, 1, 16, 3), (3, 5, 64, u16::MAX), (2, 8, 4, 0)] {
            (collection.definition.shards, collection.first_channel) = (shards, first_channel);
            let layout = GenerationLayout { processes, threads, key_groups: 128 };
            let count =
                |worker| WorkerPlacement { worker: WorkerIndex(worker), layout }.own_shards(&collection).count();
            let by_worker: Vec<_> = (0..layout.workers()).map(count).collect();
            let by_process: Vec<usize> = by_worker.chunks(threads).map(|own| own.iter().sum()).collect();
            for counts in [by_worker, by_process] {
                assert_eq!(counts.iter().sum::<usize>(), usize::from(shards));
                assert!(counts.iter().max().unwrap() - counts.iter().min().unwrap() <= 1, "{counts:?}");
            }
        }
    }
}
