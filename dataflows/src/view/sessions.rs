//! Session windows: finds each row's session. A session is a group whose key ends in its start and its end.
//!
//! A session that grows, or joins another, gets a new key, and its totals move there. So no row is kept.
//! Everything here can be rebuilt from the groups' keys, and so is not saved.

use arrow_schema::DataType;
use ticklane_core::batch::ChangeBatch;
use ticklane_core::codec::{encode, prefix, read_time, write_time};
use ticklane_core::event_time::timestamps_as_micros;
use ticklane_core::{Result, bail};
use ticklane_storage::state::Slot;

use super::keys::KeyTable;

#[derive(Clone, Copy)]
struct Session {
    start: i64,
    /// The time of its last row, plus the gap.
    end: i64,
    /// Its group, unless it has changed in this tick and has yet to get one.
    slot: Option<Slot>,
}

/// A group whose totals must be merged into another, because its session has grown or joined another.
pub(super) struct SessionMove {
    pub from: Slot,
    pub into: Slot,
}

/// A group whose session has changed in this tick.
struct Outdated {
    slot: Slot,
    partition: Slot,
    /// A time within the session, by which to find its successor.
    time: i64,
}

pub(super) struct Sessions {
    gap: i64,
    /// The types of the key's other columns, which name a partition.
    partition_types: Vec<DataType>,
    partitions: KeyTable,
    /// Each partition's open sessions, in order. No two of them touch.
    open: Vec<Vec<Session>>,
}

impl Sessions {
    pub fn new(gap: i64, partition_types: Vec<DataType>) -> Self {
        Self { gap, partition_types, partitions: KeyTable::new(1, 0..0, None), open: Vec::new() }
    }

    /// Forgets all sessions, as their groups have been evicted.
    pub fn clear(&mut self) {
        *self = Self::new(self.gap, std::mem::take(&mut self.partition_types));
    }

    /// Whether the partition that a key starts with is in memory, and so all its sessions.
    pub fn has_partition_of(&self, key: &[u8]) -> bool {
        prefix(&self.partition_types, key).is_ok_and(|partition| self.partitions.find(partition).is_some())
    }

    #[inline]
    fn partition(&mut self, key: &[u8]) -> Slot {
        let (partition, _) = self.partitions.find_or_insert(key);
        self.open.resize_with(self.partitions.slot_count(), Vec::new);
        partition
    }

    /// Makes a session cover `time`. The groups whose sessions this changes are added to `outdated`.
    #[inline]
    fn cover(&mut self, partition: Slot, time: i64, outdated: &mut Vec<Outdated>) {
        let open = &mut self.open[partition as usize];
        let end = time.saturating_add(self.gap);
        let first = open.partition_point(|session| session.end < time);
        let touching = first..open.partition_point(|session| session.start <= end);
        if matches!(open[touching.clone()], [only] if only.start <= time && end <= only.end) {
            return;
        }
        let mut merged = Session { start: time, end, slot: None };
        for session in &open[touching.clone()] {
            merged.start = merged.start.min(session.start);
            merged.end = merged.end.max(session.end);
            if let Some(slot) = session.slot {
                outdated.push(Outdated { slot, partition, time: session.start });
            }
        }
        open.splice(touching, [merged]);
    }

    /// The slot of each row's group. `slot_of_key` finds or creates a group, and `moves` gets the groups to merge.
    pub fn assign(
        &mut self,
        batches: &[ChangeBatch],
        moves: &mut Vec<SessionMove>,
        mut slot_of_key: impl FnMut(&[u8]) -> Slot,
    ) -> Result<Vec<Vec<Slot>>> {
        let time_column = self.partition_types.len();
        let mut outdated = Vec::new();
        let mut partitions_and_times = Vec::new();
        for batch in batches {
            let keys = encode(&batch.columns()[..time_column], batch.len())?;
            let partitions: Vec<_> = keys.iter().map(|key| self.partition(key)).collect();
            let times = timestamps_as_micros(&batch.columns()[time_column])?;
            for (&partition, &time) in partitions.iter().zip(times.values()) {
                self.cover(partition, time, &mut outdated);
            }
            partitions_and_times.push((partitions, times));
        }
        let mut key = Vec::new();
        let mut slot_at = |partition: Slot, time: i64| {
            let open = &mut self.open[partition as usize];
            let index = open.partition_point(|session| session.end < time);
            let Session { start, end, slot } = &mut open[index];
            *slot.get_or_insert_with(|| {
                key.clear();
                key.extend_from_slice(self.partitions.key(partition));
                key.extend([write_time(*start), write_time(*end)].as_flattened());
                slot_of_key(&key)
            })
        };
        for Outdated { slot, partition, time } in outdated {
            moves.push(SessionMove { from: slot, into: slot_at(partition, time) });
        }
        let slots = partitions_and_times.iter().map(|(partitions, times)| {
            partitions.iter().zip(times.values()).map(|(&partition, &time)| slot_at(partition, time)).collect()
        });
        Ok(slots.collect())
    }

    /// Forgets the group with this key, which has closed or moved.
    pub fn forget(&mut self, key: &[u8], slot: Slot) -> Result<()> {
        if let Some(partition) = self.partitions.find(prefix(&self.partition_types, key)?) {
            let open = &mut self.open[partition as usize];
            open.retain(|session| session.slot != Some(slot));
            if open.is_empty() {
                self.partitions.remove(partition);
            }
        }
        Ok(())
    }

    /// Adds the session of a group that has been loaded.
    pub fn restore(&mut self, key: &[u8], slot: Slot) -> Result<()> {
        let (partition, times) = key.split_at(prefix(&self.partition_types, key)?.len());
        let (Some(start), Some(end)) = (read_time(&[], times)?, read_time(&[DataType::Int64], times)?) else {
            bail!(Damaged, "a saved session has no times")
        };
        let partition = self.partition(partition);
        let open = &mut self.open[partition as usize];
        open.insert(open.partition_point(|session| session.start < start), Session { start, end, slot: Some(slot) });
        Ok(())
    }

    pub fn size_in_bytes(&self) -> usize {
        self.partitions.size_in_bytes() + self.partitions.len() * (size_of::<Vec<Session>>() + 4 * size_of::<Session>())
    }
}
