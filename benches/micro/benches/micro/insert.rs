//! One tick through the DDL and insert nodes on one worker, from its decoded parts until it is finished.

use std::sync::{Arc, mpsc};
use std::time::Duration;

use arrow_array::{ArrayRef, Int64Array, RecordBatch};
use criterion::{BatchSize, BenchmarkId, Criterion, Throughput};
use ticklane_core::catalog::{Catalog, CollectionKind, DdlRequest, Definition, IfExists};
use ticklane_core::message::{Action, Message, Pack, split_write};
use ticklane_core::placement::GenerationLayout;
use ticklane_core::schema::{Column, Type};
use ticklane_core::{Error, Timestamp};
use ticklane_dataflows::engine::{Engine, EngineHost, EngineSetup, Network, ViewLimits};
use ticklane_dataflows::graph::{Plan, SinkRows};
use ticklane_storage::table::{LazySlice, Tables};

const KEYS: i64 = 1_000_000;
const TICK_TIMEOUT: Duration = Duration::from_secs(60);

/// Four integers, of which the first is the key.
pub fn table() -> Definition {
    let columns = ["id", "a", "b", "c"].map(|name| Column::new(name, Type::Int64, true));
    Definition::new("t", CollectionKind::Table, columns.into(), 4).keyed_by(&["id"]).unwrap()
}

/// Forwards the engine's progress and failures to the benchmark's thread.
struct ChannelHost(mpsc::Sender<Result<(), Error>>);

impl EngineHost for ChannelHost {
    fn progressed(&self) {
        _ = self.0.send(Ok(()));
    }

    fn failed(&self, error: Error) {
        _ = self.0.send(Err(error));
    }

    fn sink_output(&self, _: SinkRows) {}
}

/// Advances `time`, and returns the pack of a tick at that time which upserts rows with these ids.
fn next_pack(catalog: &Arc<Catalog>, time: &mut Timestamp, ids: impl Iterator<Item = i64>) -> Arc<Pack> {
    *time = *time + Duration::from_millis(1);
    let table = catalog.get("t").unwrap();
    let ids: ArrayRef = Arc::new(Int64Array::from_iter_values(ids));
    let rows = RecordBatch::try_new(table.schema().clone(), vec![ids; 4]).unwrap();
    let parts = split_write(table, &Action::Put, &rows, 0, 1 << 20).unwrap().into_iter().map(|mut part| {
        let Ok(Message::Part(part)) = Message::decode(&part.stamp(*time)) else { panic!("it is not a part") };
        part
    });
    Arc::new(Pack {
        written: [table.id].into(),
        parts: parts.collect(),
        time: *time,
        catalog: catalog.clone(),
        edits: Vec::new(),
        bytes: 0,
        in_place: Vec::new(),
        barrier: None,
        watermarks: Default::default(),
    })
}

pub fn upserts(criterion: &mut Criterion) {
    let mut catalog = Catalog::default();
    let mut time = Timestamp::from_millis(1);
    let edits = catalog.plan(&DdlRequest::Create(table(), IfExists::Fail), 1, time).unwrap();
    for edit in &edits {
        catalog.apply(edit);
    }
    let catalog = Arc::new(catalog);
    let tables = Tables::new(Duration::ZERO, time);
    let (sender, events) = mpsc::channel();
    let engine = Engine::start(EngineSetup {
        view_limits: ViewLimits::NONE,
        layout: GenerationLayout { processes: 1, threads: 1, key_groups: 128 },
        network: Network::Threads,
        plan: Arc::new(Plan::new(Vec::new()).unwrap()),
        installed: catalog.clone(),
        start: (time, catalog.clone()),
        tables: tables.clone(),
        saved: Default::default(),
        compiler: None,
        host: Arc::new(ChannelHost(sender)),
    });
    let engine = engine.unwrap();
    let run = |pack: Arc<Pack>| {
        engine.feed(pack.clone());
        while tables.finished_up_to() < pack.time {
            events.recv_timeout(TICK_TIMEOUT).unwrap().unwrap();
        }
    };
    run(next_pack(&catalog, &mut time, 0..KEYS));

    let mut group = criterion.benchmark_group("insert");
    let mut random = fastrand::Rng::with_seed(1);
    for rows in [1, 10_000] {
        let mut next = || next_pack(&catalog, &mut time, (0..rows).map(|_| random.i64(0..KEYS)));
        group.throughput(Throughput::Elements(rows));
        group.bench_function(BenchmarkId::new("rows", rows), |bencher| {
            bencher.iter_batched(&mut next, run, BatchSize::PerIteration);
        });
    }
    let slices = tables.pin(time).and_then(|snapshot| snapshot.read(catalog.get("t")?, None)).unwrap();
    assert_eq!(LazySlice::load_all(slices).map(|slice| slice.unwrap().num_rows() as i64).sum::<i64>(), KEYS);
}
