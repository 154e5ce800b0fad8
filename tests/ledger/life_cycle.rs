//! A graph whose state expires, and is migrated. Its two versions store their counts differently, and give the same output.

use std::collections::BTreeMap;
use std::marker::PhantomData;
use std::time::Duration;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use ticklane::{Batch, Context, Graph, KeyedNode, Node, OldState, Result, Route, State, StateMap, Step};

#[derive(Clone, Serialize, Deserialize)]
struct Visit {
    visitor: String,
}

#[derive(Clone, Serialize, Deserialize)]
struct Visits {
    visitor: String,
    visits: i64,
}

/// How one version stores a count.
trait Counter: State {
    const VERSION: u32;

    /// Counts a visit, and returns the count.
    fn add(&mut self) -> i64;

    fn from_version_1(old: Negated) -> Self;
}

/// Version 1. Read as version 2, it gives other counts and no error.
#[derive(Default, Serialize, Deserialize)]
struct Negated(i64);

impl Counter for Negated {
    const VERSION: u32 = 1;

    fn add(&mut self) -> i64 {
        self.0 -= 1;
        -self.0
    }

    fn from_version_1(old: Negated) -> Self {
        old
    }
}

impl Counter for i64 {
    const VERSION: u32 = 2;

    fn add(&mut self) -> i64 {
        *self += 1;
        *self
    }

    fn from_version_1(old: Negated) -> Self {
        -old.0
    }
}

/// An entry for each visit.
impl Counter for StateMap<usize, ()> {
    const VERSION: u32 = 2;

    fn add(&mut self) -> i64 {
        self.insert(self.len(), ());
        self.len() as i64
    }

    fn from_version_1(old: Negated) -> Self {
        let mut entries = Self::default();
        for _ in 0..-old.0 {
            entries.add();
        }
        entries
    }
}

struct CountByKey<C> {
    time_to_live: Duration,
    counter: PhantomData<fn() -> C>,
}

impl<C: Counter> KeyedNode for CountByKey<C> {
    type Key = String;
    type In = Visit;
    type Out = Visits;
    type State = C;
    const STATE_VERSION: u32 = C::VERSION;

    fn on_row(&self, counter: &mut C, visit: Visit, cx: &mut Context<Self>) -> Result<()> {
        cx.emit(Visits { visitor: visit.visitor, visits: counter.add() });
        Ok(())
    }

    fn time_to_live(&self) -> Option<Duration> {
        Some(self.time_to_live)
    }

    fn migrate(&self, _: &String, old: OldState<'_>) -> Result<C> {
        Ok(C::from_version_1(old.read()?))
    }
}

struct CountByInstance<C>(PhantomData<fn() -> C>);

impl<C: Counter + Serialize + DeserializeOwned> Node for CountByInstance<C> {
    type State = BTreeMap<String, C>;
    const STATE_VERSION: u32 = C::VERSION;

    fn operate(&self, counters: &mut Self::State, step: &mut Step<'_>) -> Result<()> {
        let mut counts = Vec::new();
        for batch in step.input(0) {
            for Visit { visitor } in batch.to_rows()? {
                counts.push(Visits { visits: counters.entry(visitor.clone()).or_default().add(), visitor });
            }
        }
        step.emit(0, Batch::from_rows(&counts)?);
        Ok(())
    }

    fn parallelism(&self) -> Option<usize> {
        Some(3)
    }

    fn migrate(&self, old: OldState<'_>) -> Result<Self::State> {
        let old: BTreeMap<String, Negated> = old.read()?;
        Ok(old.into_iter().map(|(visitor, counter)| (visitor, C::from_version_1(counter))).collect())
    }
}

fn count_by_key<C: Counter>(graph: &Graph, output: &str, seconds_to_live: u64) {
    let node = CountByKey::<C> { time_to_live: Duration::from_secs(seconds_to_live), counter: PhantomData };
    let visits = graph.read::<Visit>("visits").key_by(|visit| visit.visitor.clone());
    visits.node(&format!("count_{output}"), node).upsert_to(output, ["visitor"]);
}

fn with_counters<Plain: Counter + Serialize + DeserializeOwned, Map: Counter>() -> Graph {
    let graph = Graph::new("life_cycle").version(Plain::VERSION);
    count_by_key::<Plain>(&graph, "recent_visits", 3);
    count_by_key::<Plain>(&graph, "plain_visits", 3600);
    count_by_key::<Map>(&graph, "listed_visits", 3600);
    let visits = graph.read::<Visit>("visits");
    let counts = graph.node("count", CountByInstance::<Plain>(PhantomData)).input(visits, Route::by_key(["visitor"]));
    counts.output::<Visits>().upsert_to("batch_visits", ["visitor"]);
    graph
}

pub fn graph(version: u32) -> Graph {
    match version {
        1 => with_counters::<Negated, Negated>(),
        _ => with_counters::<i64, StateMap<usize, ()>>(),
    }
}
