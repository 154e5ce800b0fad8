//! Finds each row's session. A session is a group whose key ends in its start and its end.
//!
//! A session that grows, or joins another, gets a new key, and its totals move there. So no row is kept.
//! All here can be worked out from the groups' keys, and so is not saved.

use arrow_schema::DataType;
use ticklane_core::codec::{encode, prefix, read_time, write_time};
use ticklane_core::event_time::micros;
use ticklane_core::{Result, err};

use super::Changes;
use super::groups::Groups;

#[derive(Clone, Copy)]
struct Session {
    start: i64,
    /// The time of its last row, plus the gap.
    end: i64,
    /// Its group, unless it has changed in this tick and has yet to get one.
    slot: Option<u32>,
}

pub(super) struct Sessions {
    gap: i64,
    /// The types of the key's other columns, which name a partition.
    kinds: Vec<DataType>,
    partitions: Groups,
    /// Each partition's open sessions, in order. No two of them touch.
    open: Vec<Vec<Session>>,
}

impl Sessions {
    pub fn new(gap: i64, kinds: Vec<DataType>) -> Self {
        Self { gap, kinds, partitions: Groups::new(1, 0..0, None), open: Vec::new() }
    }

    #[inline]
    fn partition(&mut self, key: &[u8]) -> u32 {
        let (partition, _) = self.partitions.enter(key);
        self.open.resize_with(self.partitions.slots(), Vec::new);
        partition
    }

    /// Makes a session cover `time`. The groups that this outdates go to `outdated`, with a time of theirs.
    #[inline]
    fn cover(&mut self, partition: u32, time: i64, outdated: &mut Vec<(u32, i64, u32)>) {
        let (open, end) = (&mut self.open[partition as usize], time.saturating_add(self.gap));
        let first = open.partition_point(|session| session.end < time);
        let touching = first..open.partition_point(|session| session.start <= end);
        let mut joined = Session { start: time, end, slot: None };
        if matches!(open[touching.clone()], [only] if only.start <= time && end <= only.end) {
            return;
        }
        for session in &open[touching.clone()] {
            (joined.start, joined.end) = (joined.start.min(session.start), joined.end.max(session.end));
            outdated.extend(session.slot.map(|slot| (partition, session.start, slot)));
        }
        open.splice(touching, [joined]);
    }

    /// The slot of each row's group. `enter` gives that of a key, and `moves` gets the groups to move, from and to.
    pub fn assign(
        &mut self,
        batches: &[Changes],
        moves: &mut Vec<(u32, u32)>,
        mut enter: impl FnMut(&[u8]) -> u32,
    ) -> Result<Vec<Vec<u32>>> {
        let (mut outdated, mut rows) = (Vec::new(), Vec::new());
        for changes in batches {
            let keys = encode(&changes.columns[..self.kinds.len()], changes.len())?;
            let partitions: Vec<_> = keys.iter().map(|key| self.partition(key)).collect();
            let times = micros(&changes.columns[self.kinds.len()])?;
            partitions.iter().zip(times.values()).for_each(|(&at, &time)| self.cover(at, time, &mut outdated));
            rows.push((partitions, times));
        }
        let mut key = Vec::new();
        let mut slot_of = |partition: u32, time: i64| {
            let open = &mut self.open[partition as usize];
            let place = open.partition_point(|session| session.end < time);
            let Session { start, end, slot } = &mut open[place];
            *slot.get_or_insert_with(|| {
                key.clear();
                key.extend_from_slice(self.partitions.key(partition));
                key.extend([write_time(*start), write_time(*end)].as_flattened());
                enter(&key)
            })
        };
        moves.extend(outdated.into_iter().map(|(partition, time, from)| (from, slot_of(partition, time))));
        let slots = rows.iter().map(|(partitions, times)| {
            partitions.iter().zip(times.values()).map(|(&partition, &time)| slot_of(partition, time)).collect()
        });
        Ok(slots.collect())
    }

    /// Forgets the group with this key, which has closed or moved.
    pub fn forget(&mut self, key: &[u8], slot: u32) -> Result<()> {
        if let Some(partition) = self.partitions.find(prefix(&self.kinds, key)?) {
            let open = &mut self.open[partition as usize];
            open.retain(|session| session.slot != Some(slot));
            if open.is_empty() {
                self.partitions.remove(partition);
            }
        }
        Ok(())
    }

    pub fn restore(&mut self, key: &[u8], slot: u32) -> Result<()> {
        let (partition, times) = key.split_at(prefix(&self.kinds, key)?.len());
        let times = read_time(&[], times)?.zip(read_time(&[DataType::Int64], times)?);
        let (start, end) = times.ok_or_else(|| err!(Damaged, "a saved session has no times"))?;
        let partition = self.partition(partition);
        let open = &mut self.open[partition as usize];
        open.insert(open.partition_point(|session| session.start < start), Session { start, end, slot: Some(slot) });
        Ok(())
    }

    pub fn size_in_bytes(&self) -> usize {
        self.partitions.size_in_bytes() + self.partitions.len() * (size_of::<Vec<Session>>() + 4 * size_of::<Session>())
    }
}
