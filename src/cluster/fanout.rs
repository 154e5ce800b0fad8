//! The workers of a cluster, as a proxy sees them: each read goes to the processes that own its shards.
//!
//! All of one read goes to one generation. If that ends, the read fails as unavailable and may start over.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use async_trait::async_trait;
use futures::future::try_join_all;
use futures::stream::{self, StreamExt, TryStreamExt};
use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use ticklane_core::batch::ChangeBatch;
use ticklane_core::catalog::Collection;
use ticklane_core::key::{Keys, hash_range_of};
use ticklane_core::message::from_msgpack;
use ticklane_core::placement::GenerationLayout;
use ticklane_core::protocol::Generation;
use ticklane_core::{ErrorKind, Result, Timestamp, bail, ipc};
use ticklane_dataflows::node_state::StateScan;
use ticklane_sql::{PartialAggregate, Scan, ScanPartition};
use ticklane_storage::table::{MutationCounts, SearchResults, VectorSearch};
use tokio::sync::OnceCell;

use super::membership::Membership;
use super::rpc::RpcRequest;
use super::worker_calls::{Replies, WireChanges, WireScan, WireSearchResults, WorkerCall};
use crate::coordinator::{Coordination, with_timeout};
use crate::settings::Settings;
use crate::worker::{ChangeStream, TickChanges, Workers, WorkersSnapshot, layout_of};

/// Calls the processes of one generation, by their index.
struct WorkerClients {
    membership: Arc<Membership>,
    generation: Generation,
    layout: GenerationLayout,
    /// Whether a call has failed, so that the generation may have ended.
    has_failed: AtomicBool,
}

impl WorkerClients {
    fn send(&self, process: usize, call: WorkerCall) -> Replies {
        self.membership.send(self.generation.members[process].id, RpcRequest::Worker(self.generation.number, call))
    }

    async fn call<T: DeserializeOwned>(&self, process: usize, call: WorkerCall) -> Result<T> {
        let request = RpcRequest::Worker(self.generation.number, call);
        let reply = self.membership.call(self.generation.members[process].id, request).await;
        reply.inspect_err(|_| self.has_failed.store(true, Relaxed))
    }

    /// Sends a call, waits for its first reply, and returns the stream of the rest.
    async fn open(&self, process: usize, call: WorkerCall) -> Result<Replies> {
        let mut replies = self.send(process, call);
        replies.try_next().await.inspect_err(|_| self.has_failed.store(true, Relaxed))?;
        Ok(replies)
    }
}

pub struct Fanout {
    membership: Arc<Membership>,
    settings: Arc<Settings>,
    /// Kept until a call fails.
    cached: Mutex<Option<Arc<WorkerClients>>>,
}

impl Fanout {
    pub fn new(membership: Arc<Membership>, settings: Arc<Settings>) -> Self {
        Self { membership, settings, cached: Mutex::default() }
    }

    async fn clients(&self) -> Result<Arc<WorkerClients>> {
        if let Some(clients) = self.cached.lock().clone().filter(|clients| !clients.has_failed.load(Relaxed)) {
            return Ok(clients);
        }
        let (generation, ended) = with_timeout(self.membership.generation()).await?;
        match ended {
            Some(cause) if cause.kind() == ErrorKind::Damaged => return Err(cause),
            Some(cause) => bail!(Unavailable, "no workers are running: {cause}"),
            None => {}
        }
        let layout = layout_of(&generation, &self.settings);
        let clients = Arc::new(WorkerClients {
            membership: self.membership.clone(),
            generation,
            layout,
            has_failed: false.into(),
        });
        *self.cached.lock() = Some(clients.clone());
        Ok(clients)
    }
}

#[async_trait]
impl Workers for Fanout {
    async fn snapshot(&self, tick: Timestamp) -> Result<Arc<dyn WorkersSnapshot>> {
        let clients = self.clients().await?;
        let pins = (0..clients.layout.processes).map(|_| OnceCell::new()).collect();
        Ok(Arc::new(ClusterSnapshot { clients, tick, pins }))
    }

    async fn wait_until_finished(&self, tick: Timestamp) -> Result<Timestamp> {
        // A frontier is the whole generation's, so any process can tell.
        self.clients().await?.call(0, WorkerCall::WaitUntilFinished(tick)).await
    }

    async fn subscribe(&self, collection: Arc<Collection>, tick: Timestamp) -> Result<ChangeStream> {
        let clients = self.clients().await?;
        let subscribe = |process| clients.open(process, WorkerCall::Subscribe(collection.clone(), tick));
        let streams = try_join_all((0..clients.layout.processes).map(subscribe)).await?;
        let inputs = streams.into_iter().map(|replies| MergeInput { replies, complete: Timestamp::MIN }).collect();
        Ok(stream::try_unfold(ChangeMerger { inputs, ticks: BTreeMap::new() }, ChangeMerger::next).boxed())
    }
}

/// Merges the changes of all processes into their total order.
struct ChangeMerger {
    inputs: Vec<MergeInput>,
    /// The batches of ticks that some process has yet to complete.
    ticks: BTreeMap<Timestamp, Vec<ChangeBatch>>,
}

struct MergeInput {
    replies: Replies,
    complete: Timestamp,
}

impl ChangeMerger {
    /// Reads only the input that is furthest behind, so the others wait in their own bounded buffers.
    async fn next(mut self) -> Result<Option<(TickChanges, Self)>> {
        let Some(slowest) = self.inputs.iter_mut().min_by_key(|input| input.complete) else { return Ok(None) };
        let Some(reply) = slowest.replies.try_next().await? else { return Ok(None) };
        let changes: WireChanges = from_msgpack(&reply)?;
        slowest.complete = changes.complete;
        for (tick, batch) in changes.batches {
            self.ticks.entry(tick).or_default().push(batch.into_batch()?);
        }

        let complete = self.inputs.iter().map(|input| input.complete).min().unwrap_or_default();
        let mut ticks = Vec::new();
        for (tick, batches) in self.ticks.extract_if(..=complete, |_, _| true) {
            ticks.push((tick, ChangeBatch::in_order(batches)?));
        }
        Ok(Some((TickChanges { complete, ticks }, self)))
    }
}

/// All processes' shards as of one tick.
struct ClusterSnapshot {
    clients: Arc<WorkerClients>,
    tick: Timestamp,
    /// For each process, the call that pins the tick there. It stays open for as long as anything may be read.
    pins: Arc<[OnceCell<Mutex<Replies>>]>,
}

impl ClusterSnapshot {
    async fn pin(&self, process: usize) -> Result<()> {
        let open = async || self.clients.open(process, WorkerCall::Pin(self.tick)).await.map(Mutex::new);
        self.pins[process].get_or_try_init(open).await.map(drop)
    }

    /// Pins the tick in the processes that may have rows for a scan, and returns those.
    async fn pin_owners(&self, scan: &Scan) -> Result<BTreeSet<usize>> {
        let shard_count = usize::from(scan.collection.shards);
        let shards: BTreeSet<_> = match &scan.keys {
            Some(keys) => {
                Keys::encode_all_columns(keys)?.iter().map(|key| hash_range_of(key.hash(), shard_count)).collect()
            }
            None => (0..shard_count).collect(),
        };
        let owner = |shard| self.clients.layout.process_of_shard(&scan.collection, shard);
        let owners: BTreeSet<_> = shards.into_iter().map(owner).collect();
        try_join_all(owners.iter().map(|&process| self.pin(process))).await?;
        Ok(owners)
    }

    fn scan_partition(&self, process: usize, call: WorkerCall) -> ScanPartition {
        let clients = self.clients.clone();
        let pins = self.pins.clone();
        Box::new(move || {
            // The stream owns the pins too, as it may outlive the snapshot.
            let pins = pins.clone();
            clients.send(process, call.clone()).inspect(move |_| _ = &pins).map(|bytes| ipc::read(bytes?)).boxed()
        })
    }
}

#[async_trait]
impl ticklane_sql::Snapshot for ClusterSnapshot {
    async fn scan(&self, scan: Scan) -> Result<Vec<ScanPartition>> {
        let owners = self.pin_owners(&scan).await?;
        let call = WorkerCall::Scan(self.tick, WireScan::new(scan)?);
        Ok(owners.into_iter().map(|process| self.scan_partition(process, call.clone())).collect())
    }

    fn is_remote(&self) -> bool {
        true
    }

    async fn aggregate(&self, scan: Scan, aggregate: PartialAggregate) -> Result<Vec<ScanPartition>> {
        let owners = self.pin_owners(&scan).await?;
        let call = WorkerCall::Aggregate(self.tick, WireScan::new(scan)?, aggregate);
        Ok(owners.into_iter().map(|process| self.scan_partition(process, call.clone())).collect())
    }

    async fn search(&self, scan: Scan, nearest: VectorSearch) -> Result<SearchResults> {
        let owners = self.pin_owners(&scan).await?;
        let schema = Arc::new(scan.collection.schema().project(&scan.columns)?);
        let call = WorkerCall::Search(self.tick, WireScan::new(scan)?, nearest.clone());
        let mut replies =
            stream::select_all(owners.into_iter().map(|process| self.clients.send(process, call.clone())));
        let mut results = Vec::new();
        while let Some(reply) = replies.try_next().await? {
            let WireSearchResults { ranks, rows } = from_msgpack(&reply)?;
            results.push(SearchResults { rows: ipc::read(rows)?, ranks });
        }
        SearchResults::merge(&results, &nearest, 0, schema)
    }

    async fn node_state(&self, scan: StateScan) -> Result<Vec<ScanPartition>> {
        let mut hold = self.clients.send(0, WorkerCall::HoldTicks(self.tick));
        let Some(tick) = hold.try_next().await? else { bail!(Unavailable, "a worker has not answered") };
        let call = WorkerCall::NodeState(from_msgpack(&tick)?, scan);
        let calls = (0..self.clients.layout.processes).map(|process| self.clients.open(process, call.clone()));
        let partition = |replies: Replies| -> ScanPartition {
            let replies = Mutex::new(Some(replies));
            Box::new(move || match replies.lock().take() {
                Some(replies) => replies.map(|bytes| ipc::read(bytes?)).boxed(),
                None => {
                    stream::iter([Err(ticklane_core::err!(Invalid, "a query can read node_state only once"))]).boxed()
                }
            })
        };
        Ok(try_join_all(calls).await?.into_iter().map(partition).collect())
    }
}

#[async_trait]
impl WorkersSnapshot for ClusterSnapshot {
    async fn pin_everywhere(&self) -> Result<()> {
        try_join_all((0..self.pins.len()).map(|process| self.pin(process))).await.map(drop)
    }

    async fn mutation_counts(&self, table: &Collection, write: Timestamp) -> Result<MutationCounts> {
        let call = WorkerCall::MutationCounts { tick: self.tick, table: Box::new(table.clone()), write };
        let calls = (0..self.clients.layout.processes).map(|process| self.clients.call(process, call.clone()));
        let mut total = MutationCounts::default();
        for counts in try_join_all(calls).await? {
            total += counts;
        }
        Ok(total)
    }
}
