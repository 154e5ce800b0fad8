//! One tick through the `dd` and `insert` nodes on one worker, from its decoded parts until it is finished.

use std::sync::{Arc, mpsc};
use std::time::Duration;

use arrow_array::{ArrayRef, Int64Array, RecordBatch};
use criterion::{BatchSize, BenchmarkId, Criterion, Throughput};
use ticklane_core::catalog::{Catalog, Definition, IfExists, Kind, Request};
use ticklane_core::message::{Action, Message, Pack, repack};
use ticklane_core::placement::Layout;
use ticklane_core::schema::{Column, Type};
use ticklane_core::{Error, Timestamp};
use ticklane_dataflows::engine::{Engine, Host, Network, Setup};
use ticklane_dataflows::graph::{Delivery, Plan};
use ticklane_storage::table::Store;

const KEYS: i64 = 1_000_000;
const PATIENCE: Duration = Duration::from_secs(60);

/// Four integers, of which the first is the key.
pub fn table() -> Definition {
    let columns = ["id", "a", "b", "c"].map(|name| Column::new(name, Type::Int64, true));
    Definition::new("t", Kind::Table, columns.into(), 4).keyed_by(&["id"]).unwrap()
}

struct Listener(mpsc::Sender<Result<(), Error>>);

impl Host for Listener {
    fn progressed(&self) {
        _ = self.0.send(Ok(()));
    }

    fn failed(&self, error: Error) {
        _ = self.0.send(Err(error));
    }

    fn deliver(&self, _: Delivery) {}
}

/// The next tick after `time`, which puts rows with these ids.
fn pack(catalog: &Arc<Catalog>, time: &mut Timestamp, ids: impl Iterator<Item = i64>) -> Arc<Pack> {
    *time = *time + Duration::from_millis(1);
    let (table, ids): (_, ArrayRef) = (catalog.get("t").unwrap(), Arc::new(Int64Array::from_iter_values(ids)));
    let rows = RecordBatch::try_new(table.schema().clone(), vec![ids; 4]).unwrap();
    let parts = repack(table, &Action::Put, &rows, 0, 1 << 20).unwrap().into_iter().map(|mut part| {
        let Ok(Message::Part(part)) = Message::decode(&part.stamp(*time)) else { panic!("it is not a part") };
        part
    });
    let (edits, bytes, mark, watermarks) = Default::default();
    Arc::new(Pack { parts: parts.collect(), time: *time, catalog: catalog.clone(), edits, bytes, mark, watermarks })
}

pub fn upserts(criterion: &mut Criterion) {
    let (mut catalog, mut time) = (Catalog::default(), Timestamp::from_millis(1));
    let edits = catalog.plan(&Request::Create(table(), IfExists::Fail), 1, time).unwrap();
    edits.iter().for_each(|edit| catalog.apply(edit));
    let (catalog, store, (host, events)) = (Arc::new(catalog), Store::new(Duration::ZERO, time), mpsc::channel());
    let engine = Engine::start(Setup {
        layout: Layout { processes: 1, threads: 1, channels: 8, key_groups: 128 },
        network: Network::Threads,
        plan: Arc::new(Plan::new(Vec::new()).unwrap()),
        installed: catalog.clone(),
        start: (time, catalog.clone()),
        store: store.clone(),
        saved: Default::default(),
        compiler: None,
        host: Arc::new(Listener(host)),
    });
    let engine = engine.unwrap();
    let run = |pack: Arc<Pack>| {
        engine.feed(pack.clone());
        while store.finished() < pack.time {
            events.recv_timeout(PATIENCE).unwrap().unwrap();
        }
    };
    run(pack(&catalog, &mut time, 0..KEYS));

    let (mut group, mut random) = (criterion.benchmark_group("insert"), fastrand::Rng::with_seed(1));
    for rows in [1, 10_000] {
        let mut next = || pack(&catalog, &mut time, (0..rows).map(|_| random.i64(0..KEYS)));
        group.throughput(Throughput::Elements(rows));
        group.bench_function(BenchmarkId::new("rows", rows), |bencher| {
            bencher.iter_batched(&mut next, run, BatchSize::PerIteration);
        });
    }
    let slices = store.pin(time).and_then(|snapshot| snapshot.read(catalog.get("t")?, None)).unwrap();
    assert_eq!(slices.iter().map(|slice| slice.count() as i64).sum::<i64>(), KEYS);
}
