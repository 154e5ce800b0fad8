//! Counts the rows that clients and sources write to each collection, and those of them that are late.

use std::collections::BTreeMap;
use std::time::Duration;

use parking_lot::Mutex;
use ticklane_core::Timestamp;
use ticklane_core::catalog::{Catalog, Collection, CollectionId};

/// The recent rows are those of this period and the one before.
const PERIOD: Duration = Duration::from_secs(30);

/// Some rows, and how many of them were late.
#[derive(Clone, Copy, Debug, Default)]
pub struct RowCount {
    /// All of them.
    pub rows: u64,
    /// Those that were behind the watermark.
    pub late: u64,
}

impl RowCount {
    fn plus(self, other: Self) -> Self {
        Self { rows: self.rows + other.rows, late: self.late + other.late }
    }
}

/// What has been written to one collection.
#[derive(Clone, Copy, Debug, Default)]
pub struct WriteCount {
    /// Since the engine started.
    pub total: RowCount,
    /// In the last 30 to 60 seconds of ticks, and since the watermark was last reset.
    pub recent: RowCount,
}

/// How often the collection's watermark has been reset, and the number of a period.
type Period = (u32, u64);

fn period_of(collection: &Collection, tick: Timestamp) -> Period {
    let resets = collection.event_time.as_ref().map_or(0, |event_time| event_time.state.resets);
    (resets, tick.millis() / PERIOD.as_millis() as u64)
}

#[derive(Default)]
struct Counts {
    total: RowCount,
    /// The last two periods that had rows.
    periods: BTreeMap<Period, RowCount>,
}

/// The counts of all collections, which the workers of a process share.
#[derive(Default)]
pub(super) struct WriteCounts(Mutex<BTreeMap<CollectionId, Counts>>);

impl WriteCounts {
    pub fn add(&self, collection: &Collection, tick: Timestamp, count: RowCount) {
        let mut all = self.0.lock();
        let counts = all.entry(collection.id).or_default();
        counts.total = counts.total.plus(count);
        let period = counts.periods.entry(period_of(collection, tick)).or_default();
        *period = period.plus(count);
        if counts.periods.len() > 2 {
            counts.periods.pop_first();
        }
    }

    pub fn remove(&self, collection: CollectionId) {
        self.0.lock().remove(&collection);
    }

    /// The counts as of `tick`, which has this catalog.
    pub fn snapshot(&self, catalog: &Catalog, tick: Timestamp) -> BTreeMap<CollectionId, WriteCount> {
        let read = |(&id, counts): (&CollectionId, &Counts)| {
            let (resets, now) = period_of(catalog.by_id(id)?, tick);
            let recent = counts.periods.range((resets, now.saturating_sub(1))..).map(|(_, count)| *count);
            Some((id, WriteCount { total: counts.total, recent: recent.fold(RowCount::default(), RowCount::plus) }))
        };
        self.0.lock().iter().filter_map(read).collect()
    }
}
