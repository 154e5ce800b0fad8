//! A reference result for a cluster: its whole log, replayed from the start on one worker with no checkpoint.

use std::sync::{Arc, mpsc};
use std::time::Duration;

use ticklane::{Batch, Error, Timestamp};
use ticklane_connectors::log::PackReader;
use ticklane_core::placement::GenerationLayout;
use ticklane_core::protocol::ReplayPoint;
use ticklane_dataflows::engine::{Engine, EngineHost, EngineSetup, Network, ViewLimits};
use ticklane_dataflows::graph::{Plan, SinkRows};
use ticklane_storage::table::{LazySlice, Tables};

use super::ledger::{Count, ledger};
use super::processes::{Cluster, block_on};
use crate::program::TIMEOUT;

struct ProgressHost(mpsc::Sender<Result<(), Error>>);

impl EngineHost for ProgressHost {
    fn progressed(&self) {
        _ = self.0.send(Ok(()));
    }

    fn failed(&self, error: Error) {
        _ = self.0.send(Err(error));
    }

    fn sink_output(&self, _: SinkRows) {
        panic!("the graph has no sink");
    }
}

fn replay(cluster: &Cluster, last: Timestamp) -> Vec<Count> {
    let packs = block_on(async {
        let mut reader = PackReader::new(Arc::new(cluster.log()), &ReplayPoint::default()).unwrap();
        let mut packs = vec![reader.next().await.unwrap()];
        while packs[packs.len() - 1].time < last {
            packs.push(reader.next().await.unwrap());
        }
        packs
    });
    let installed = packs[packs.len() - 1].catalog.clone();
    let store = Tables::new(Duration::ZERO, Timestamp::MIN);
    let (host, progress) = mpsc::channel();
    let engine = Engine::start(EngineSetup {
        view_limits: ViewLimits::NONE,
        layout: GenerationLayout { processes: 1, threads: 1, key_groups: 128 },
        network: Network::Threads,
        plan: Arc::new(Plan::new(vec![ledger(1)]).unwrap()),
        installed: installed.clone(),
        start: Default::default(),
        tables: store.clone(),
        saved: Default::default(),
        compiler: None,
        host: Arc::new(ProgressHost(host)),
    });
    let engine = engine.unwrap();
    for pack in packs {
        engine.feed(Arc::new(pack));
    }
    while store.finished_up_to() < last {
        progress.recv_timeout(TIMEOUT).unwrap().unwrap();
    }
    let slices = store.pin(last).unwrap().read(installed.get("counts").unwrap(), None).unwrap();
    LazySlice::load_all(slices)
        .flat_map(|slice| Batch::from_arrow(slice.unwrap().read(None).unwrap()).to_rows().unwrap())
        .collect()
}

/// Every row of `counts` has its tick, so this compares tick for tick.
pub fn assert_equals_replay(cluster: &Cluster) {
    let rows = cluster.client().run(&["sql", "SELECT * FROM counts", "--format", "json"]).ok().json();
    let mut found: Vec<Count> = rows.into_iter().map(|row| serde_json::from_value(row).unwrap()).collect();
    found.sort();
    let mut expected = replay(cluster, found[found.len() - 1].tick.into());
    expected.sort();
    assert!(found.iter().any(|count| count.write < 0), "no timer has fired");
    assert_eq!(found.iter().zip(&expected).find(|(found, expected)| found != expected), None);
    assert_eq!(found.len(), expected.len());
}
