//! The ticks that each sink has yet to commit, and what happens when they are too many.
//!
//! A sink that works, but slowly, holds the feeding of ticks back. One that is stalled holds back only checkpoints:
//! past its bound it discards, and once it has sent what it kept, a new generation replays the rest.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use ticklane_core::Timestamp;
use ticklane_core::batch::Shipment;
use ticklane_core::catalog::{Catalog, Collection, CollectionId, Kind};
use ticklane_core::placement::Layout;
use ticklane_core::schema::size_in_bytes;

/// What a shipment costs apart from its rows.
const SHIPMENT_BYTES: usize = 1024;

pub(in crate::worker) struct Outbox {
    sink: Arc<Collection>,
    /// The lanes of this process.
    pub lanes: Vec<u32>,
    shipments: VecDeque<(Arc<Shipment>, usize)>,
    pub bytes: usize,
    /// Whether its last try has failed.
    pub is_stalled: bool,
    /// The first tick that it has discarded. It keeps none after that.
    pub discarded: Option<Timestamp>,
    /// The tick that drops the sink.
    pub dropped: Option<Timestamp>,
}

impl Outbox {
    pub fn len(&self) -> usize {
        self.shipments.len()
    }

    /// The oldest shipments, up to the one that takes them past `bytes`.
    pub fn oldest(&self, bytes: usize) -> Vec<Arc<Shipment>> {
        let within = |before: &mut usize, (shipment, size): &(Arc<Shipment>, usize)| {
            (std::mem::replace(before, *before + size) < bytes).then(|| shipment.clone())
        };
        self.shipments.iter().scan(0, within).collect()
    }

    /// Forgets the oldest `count`, which have committed.
    pub fn sent(&mut self, count: usize) {
        self.bytes -= self.shipments.drain(..count).map(|(_, size)| size).sum::<usize>();
        self.is_stalled = false;
    }

    fn first_unsent(&self) -> Option<Timestamp> {
        self.shipments.front().map(|(shipment, _)| shipment.tick).or(self.discarded)
    }
}

/// One for each sink that has a lane in this process.
#[derive(Default)]
pub(in crate::worker) struct Outboxes(pub BTreeMap<CollectionId, Outbox>);

impl Outboxes {
    /// Follows the catalog as of `tick`, before that tick is fed.
    pub fn align(&mut self, catalog: &Catalog, tick: Timestamp, (layout, process): (Layout, usize)) {
        for sink in catalog.collections().filter(|collection| collection.kind == Kind::Sink) {
            let own =
                (0..u32::from(sink.shards)).filter(|&lane| layout.process_of_shard(sink, lane as usize) == process);
            let lanes = Vec::from_iter(own);
            if !lanes.is_empty() {
                let (shipments, bytes, is_stalled, discarded, dropped) = Default::default();
                self.0.entry(sink.id).or_insert(Outbox {
                    sink: sink.clone(),
                    lanes,
                    shipments,
                    bytes,
                    is_stalled,
                    discarded,
                    dropped,
                });
            }
        }
        for (_, outbox) in self.0.iter_mut().filter(|(id, _)| catalog.by_id(**id).is_none()) {
            outbox.dropped.get_or_insert(tick);
        }
        // A sink that works may finish. One that does not is given up, so that dropping it frees the checkpoints.
        self.0.retain(|_, outbox| outbox.dropped.is_none() || !(outbox.is_stalled || outbox.discarded.is_some()));
    }

    pub fn push(&mut self, shipment: Shipment, bytes_max: usize) {
        let Some(outbox) = self.0.get_mut(&shipment.sink) else { return };
        if outbox.discarded.is_some() || (outbox.is_stalled && outbox.bytes > bytes_max) {
            outbox.discarded.get_or_insert(shipment.tick);
            return;
        }
        let size =
            SHIPMENT_BYTES + shipment.batches.iter().map(|batch| size_in_bytes(&batch.to_arrow())).sum::<usize>();
        outbox.shipments.push_back((Arc::new(shipment), size));
        outbox.bytes += size;
    }

    /// The sinks, unless they are those that are `known`.
    pub fn sinks_unless(&self, known: &[CollectionId]) -> Option<Vec<Arc<Collection>>> {
        self.0.keys().ne(known).then(|| self.0.values().map(|outbox| outbox.sink.clone()).collect())
    }

    /// The oldest tick that a sink has yet to commit, and that sink.
    pub fn first_unsent(&self) -> Option<(Timestamp, &str)> {
        self.0.values().filter_map(|outbox| Some((outbox.first_unsent()?, outbox.sink.name.as_str()))).min()
    }

    /// A sink that works, and needs time to catch up.
    pub fn crowded(&self, bytes_max: usize) -> Option<&str> {
        let is_crowded =
            |outbox: &&Outbox| outbox.bytes > bytes_max && !outbox.is_stalled && outbox.discarded.is_none();
        self.0.values().find(is_crowded).map(|outbox| outbox.sink.name.as_str())
    }
}
