//! Numbers the rows of `ledger` within their keys, and records the tick of each in `counts`.
//!
//! So its output shows any row that is lost, repeated, reordered or moved to another tick.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use ticklane::{Batch, Change, Context, Graph, KeyedNode, Node, OldState, Result, Route, StateMap, Step};

#[derive(Clone, Serialize, Deserialize)]
struct Entry {
    write: i64,
    row: i64,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Count {
    pub tick: u64,
    /// -1 for the output of a timer.
    pub write: i64,
    pub row: i64,
    pub number: u64,
    /// How many rows the instance of `stamp` had seen.
    pub seen: u64,
}

/// A counter as some version of the program keeps it.
trait Counter: ticklane::State + Send + Sync {
    const VERSION: u32 = 1;

    fn add(&mut self, write: i64) -> u64;

    fn migrate(_: OldState<'_>) -> Result<Self> {
        Err("there is no way back".into())
    }
}

#[derive(Default, Serialize, Deserialize)]
struct CounterV1 {
    rows: u64,
}

impl Counter for CounterV1 {
    fn add(&mut self, _: i64) -> u64 {
        self.rows += 1;
        self.rows
    }
}

#[derive(Default, Serialize, Deserialize)]
struct CounterV2 {
    #[serde(default)]
    since_upgrade: u64,
    rows: u64,
}

impl Counter for CounterV2 {
    fn add(&mut self, _: i64) -> u64 {
        self.rows += 1;
        self.since_upgrade += 1;
        self.rows + 100 * self.since_upgrade
    }
}

impl Counter for StateMap<i64, u64> {
    const VERSION: u32 = 2;

    fn add(&mut self, write: i64) -> u64 {
        *self.get_or_default(write) += 1;
        self.values().sum()
    }

    fn migrate(old: OldState<'_>) -> Result<Self> {
        let mut by_write = Self::default();
        by_write.insert(-1, old.read::<CounterV1>()?.rows);
        Ok(by_write)
    }
}

/// Numbers each key's rows, and emits a row once the key has been idle for 400 ms.
struct Number<T>(std::marker::PhantomData<T>);

impl<T: Counter> KeyedNode for Number<T> {
    type Key = i64;
    type In = Change<Entry>;
    type Out = Count;
    type State = T;
    const STATE_VERSION: u32 = T::VERSION;

    fn on_row(&self, counter: &mut T, entry: Change<Entry>, cx: &mut Context<Self>) -> Result<()> {
        let Entry { write, row } = *entry.row();
        cx.emit(Count { write, row, number: counter.add(write), ..Count::default() });
        cx.set_timer(cx.time() + Duration::from_millis(400));
        Ok(())
    }

    fn on_timer(&self, _: &mut T, cx: &mut Context<Self>) -> Result<()> {
        cx.emit(Count { write: -1, row: *cx.key(), ..Count::default() });
        Ok(())
    }

    fn migrate(&self, _: &i64, old: OldState<'_>) -> Result<T> {
        T::migrate(old)
    }
}

/// Adds the tick, and the number of rows that the instance has seen.
struct Stamp;

impl Node for Stamp {
    type State = u64;

    fn operate(&self, seen: &mut u64, step: &mut Step<'_>) -> Result<()> {
        for batch in step.input(0) {
            let mut counts = batch.to_rows::<Count>()?;
            for count in &mut counts {
                *seen += 1;
                count.tick = step.time().into();
                count.seen = *seen;
            }
            step.emit(0, Batch::from_rows(&counts)?);
        }
        Ok(())
    }

    fn parallelism(&self) -> Option<usize> {
        Some(5)
    }
}

/// Version 2 has a new state field. 3 has another state type and a further node, which 4 has lost again.
pub fn ledger(version: u32) -> Graph {
    let graph = Graph::new("ledger").version(version);
    graph.sql("CREATE TABLE ledger (write BIGINT, row BIGINT, filler TEXT, PRIMARY KEY (write, row))");
    let entries = || graph.read::<Change<Entry>>("ledger").key_by(|entry| entry.row().row % 7);
    let numbered = match version {
        1 => entries().node("number", Number::<CounterV1>(Default::default())),
        2 => entries().node("number", Number::<CounterV2>(Default::default())),
        _ => entries().node("number", Number::<StateMap<i64, u64>>(Default::default())),
    };
    graph.node("stamp", Stamp).input(numbered, Route::by_key(["row"])).output::<Count>().append_to("counts");
    if version == 3 {
        entries().node("again", Number::<CounterV1>(Default::default())).append_to("recounts");
    }
    graph
}
