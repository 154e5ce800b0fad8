//! Origins: what puts rows in one total order, whatever the number of workers.
//!
//! A row's origin is a list of numbers, compared from the left: the timestamp of its write or timer,
//! its row number, and its output number at each step since. On any edge, no origin of a tick is a
//! prefix of another, and each batch is sorted. Every operator keeps both true.

use bytes::Bytes;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::Timestamp;

/// The words before the path: the instance that made the row, which is no part of the order, and the time.
const FIXED: usize = 3;

/// One row's origin.
#[derive(Clone, Copy, Debug)]
pub struct Origin<'a>(&'a [u32]);

impl Origin<'_> {
    /// The shard, key group or node instance that the row comes from.
    pub fn instance(self) -> u32 {
        self.0[0]
    }

    pub fn time(self) -> Timestamp {
        (u64::from(self.0[1]) << 32 | u64::from(self.0[2])).into()
    }

    /// A batch of this origin alone, followed by `more`.
    pub fn alone(self, more: &[u32]) -> Origins {
        Origins { width: self.0.len() + more.len(), words: [self.0, more].concat() }
    }
}

/// The row number of what a node makes unprompted by any one row. It sorts after all of its input.
pub fn own_row(depth: u32) -> u32 {
    1 << 31 | depth
}

/// The origins of a batch, padded with zeros to one width.
#[derive(Clone, Debug, Default)]
pub struct Origins {
    width: usize,
    words: Vec<u32>,
}

/// As one string of bytes: word by word they would cost more than the rows.
impl Serialize for Origins {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        (self.width, Bytes::from_iter(self.words.iter().flat_map(|word| word.to_le_bytes()))).serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Origins {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let (width, bytes): (usize, &[u8]) = Deserialize::deserialize(deserializer)?;
        Ok(Self { width, words: bytes.as_chunks().0.iter().copied().map(u32::from_le_bytes).collect() })
    }
}

impl Origins {
    /// Room for `rows` origins with `path` numbers after the time.
    pub fn with_capacity(path: usize, rows: usize) -> Self {
        Self { width: FIXED + path, words: Vec::with_capacity((FIXED + path) * rows) }
    }

    /// Origins that share an instance and a time.
    pub fn new<const N: usize>(instance: u32, time: Timestamp, paths: impl ExactSizeIterator<Item = [u32; N]>) -> Self {
        let (rows, time) = (paths.len(), u64::from(time));
        let mut words = vec![0; (FIXED + N) * rows];
        for (origin, path) in words.chunks_exact_mut(FIXED + N).zip(paths) {
            origin[..FIXED].copy_from_slice(&[instance, (time >> 32) as u32, time as u32]);
            origin[FIXED..].copy_from_slice(&path);
        }
        Self { width: FIXED + N, words }
    }

    pub fn len(&self) -> usize {
        self.words.len().checked_div(self.width).unwrap_or(0)
    }

    /// How many numbers follow the time.
    pub fn path_len(&self) -> usize {
        self.width.saturating_sub(FIXED)
    }

    #[inline]
    pub fn get(&self, row: usize) -> Origin<'_> {
        Origin(&self.words[row * self.width..][..self.width])
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = Origin<'_>> {
        self.words.chunks_exact(self.width.max(1)).map(Origin)
    }

    /// Adds `origin` followed by `more`, from `instance`.
    #[inline]
    pub fn push(&mut self, instance: u32, origin: Origin<'_>, more: &[u32]) {
        let end = self.words.len() + self.width;
        self.words.push(instance);
        self.words.extend(origin.0[1..].iter().chain(more).copied());
        debug_assert!(self.words.len() <= end, "an origin is wider than its batch");
        self.words.resize(end, 0);
    }

    pub fn set_instance(&mut self, instance: u32) {
        self.words.iter_mut().step_by(self.width.max(1)).for_each(|word| *word = instance);
    }

    pub fn take(&self, rows: impl Iterator<Item = usize>) -> Self {
        let mut taken = Self::with_capacity(self.path_len(), rows.size_hint().0);
        rows.for_each(|row| taken.words.extend_from_slice(self.get(row).0));
        taken
    }

    /// Each origin with one more step.
    pub fn then(&self, output: u32) -> Self {
        let mut longer = Self::with_capacity(self.path_len() + 1, self.len());
        self.iter().for_each(|origin| longer.push(origin.instance(), origin, &[output]));
        longer
    }

    /// Marks the edge that these rows come by, where edges join.
    ///
    /// The mark goes right after the row number: at the end it would stand at different depths on
    /// different edges, and so could not tell them apart.
    pub fn by_edge(&self, edge: u32) -> Self {
        let mut marked = Self::with_capacity(self.path_len() + 1, self.len());
        for origin in self.iter() {
            let (start, steps) = origin.0.split_at(FIXED + 1);
            marked.words.extend(start.iter().chain([&edge]).chain(steps));
        }
        marked
    }

    /// The order of the rows of several batches, as (batch, row).
    pub fn merge(batches: &[&Self]) -> Vec<(usize, usize)> {
        if let Some(order) = Self::apart(batches) {
            return order
                .into_iter()
                .flat_map(|batch| (0..batches[batch].len()).map(move |row| (batch, row)))
                .collect();
        }
        let mut rows = Vec::with_capacity(batches.iter().map(|origins| origins.len()).sum());
        for (batch, origins) in (0_u32..).zip(batches) {
            rows.extend(
                (0_u32..).zip(origins.iter()).map(|(row, origin)| (origin.time(), origin.0[FIXED], batch, row)),
            );
        }
        let steps = |batch: u32, row: u32| &batches[batch as usize].get(row as usize).0[FIXED + 1..];
        // The stable sort finds the sorted runs, and only merges them.
        rows.sort_by(|a, b| (a.0, a.1).cmp(&(b.0, b.1)).then_with(|| steps(a.2, a.3).cmp(steps(b.2, b.3))));
        rows.into_iter().map(|(_, _, batch, row)| (batch as usize, row as usize)).collect()
    }

    /// The order of the batches that have rows, unless their rows interleave.
    pub fn apart(batches: &[&Self]) -> Option<Vec<usize>> {
        let key = |batch: usize, row: usize| &batches[batch].get(row).0[1..];
        let mut order: Vec<_> = (0..batches.len()).filter(|&batch| batches[batch].len() > 0).collect();
        order.sort_by_key(|&batch| key(batch, 0));
        order.is_sorted_by(|&a, &b| key(a, batches[a].len() - 1) < key(b, 0)).then_some(order)
    }

    /// The origins at these places of several batches.
    pub fn gather(batches: &[&Self], places: &[(usize, usize)]) -> Self {
        let path = batches.iter().map(|origins| origins.path_len()).max().unwrap_or(0);
        let mut gathered = Self::with_capacity(path, places.len());
        for origin in places.iter().map(|&(batch, row)| batches[batch].get(row)) {
            gathered.push(origin.instance(), origin, &[]);
        }
        gathered
    }
}
