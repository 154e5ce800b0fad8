//! One process's part of one generation: its store, and the progress that others wait on.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use ticklane_connectors::Signal;
use ticklane_core::batch::Shipment;
use ticklane_core::catalog::Catalog;
use ticklane_core::placement::Layout;
use ticklane_core::{Error, Result, Timestamp};
use ticklane_dataflows::engine::Host;
use ticklane_dataflows::graph::Delivery;
use ticklane_sql::Sql;
use ticklane_storage::checkpoint::ShardFiles;
use ticklane_storage::table::Store;
use ticklane_storage::vectors::Indexes;
use tokio::sync::Semaphore;
use tokio::time::Instant;

use super::topics::Outboxes;
use crate::settings::Settings;

/// A tick that has been fed, and is not done with.
pub(super) struct InFlight {
    pub tick: Timestamp,
    pub bytes: usize,
    pub since: Instant,
}

#[derive(Default)]
pub(super) struct Progress {
    /// Why the generation has ended, if it has.
    pub ended: Option<Error>,
    /// The last tick that was fed to the engine, and the catalog as of it.
    pub fed: (Timestamp, Arc<Catalog>),
    pub in_flight: VecDeque<InFlight>,
    /// The ticks that each sink has yet to write.
    pub deliveries: BTreeMap<String, VecDeque<Arc<Delivery>>>,
    /// The same for Kafka sinks.
    pub outboxes: Outboxes,
    /// The tick whose checkpoint is being written, and the trouble that this is in.
    pub saving: Option<(Timestamp, Option<Error>)>,
    /// The files of its shards, as last written.
    pub flushed: Arc<[ShardFiles]>,
}

impl Progress {
    /// The oldest tick that a sink has yet to write, and that sink.
    pub fn unwritten(&self) -> Option<(Timestamp, &str)> {
        self.deliveries.iter().filter_map(|(sink, queue)| Some((queue.front()?.tick, sink.as_str()))).min()
    }

    /// The same, of Kafka sinks too. No checkpoint may reach that tick.
    pub fn unstored(&self) -> Option<(Timestamp, &str)> {
        self.unwritten().into_iter().chain(self.outboxes.first_unsent()).min()
    }
}

pub struct Run {
    pub(super) generation: u64,
    /// Its place among the members.
    pub(super) process: usize,
    pub(super) layout: Layout,
    pub(super) store: Arc<Store>,
    pub(super) indexes: Arc<Indexes>,
    /// A permit for each thread that may search.
    pub(super) searches: Arc<Semaphore>,
    pub(super) progress: Signal<Progress>,
    pub(super) sql: Arc<Sql>,
    pub(super) settings: Arc<Settings>,
}

impl Host for Run {
    fn progressed(&self) {
        self.progress.update(|_| ());
    }

    fn failed(&self, error: Error) {
        self.progress.update(|progress| _ = progress.ended.get_or_insert(error));
    }

    fn deliver(&self, delivery: Delivery) {
        self.progress.update(|progress| {
            progress.deliveries.entry(delivery.sink.clone()).or_default().push_back(Arc::new(delivery))
        });
    }

    fn ship(&self, shipment: Shipment) {
        self.progress.update(|progress| progress.outboxes.push(shipment, self.settings.sink_bytes_max));
    }
}

impl Run {
    /// Waits until `check` gives an answer, or the generation ends.
    pub(super) async fn until<T>(&self, mut check: impl FnMut(&mut Progress) -> Option<T>) -> Result<T> {
        self.progress.until(|progress| check(progress).map(Ok).or_else(|| progress.ended.clone().map(Err))).await
    }

    /// Waits until the generation ends, and says why.
    pub async fn ended(&self) -> Error {
        self.progress.until(|progress| progress.ended.clone()).await
    }

    /// Waits until every dataflow is done with `tick`, and gives the time up to which all are.
    pub async fn finished(&self, tick: Timestamp) -> Result<Timestamp> {
        self.until(|_| Some(self.store.finished()).filter(|&finished| finished >= tick)).await
    }
}
