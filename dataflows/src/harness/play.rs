//! Plays a log on the real engine.

use std::collections::BTreeMap;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use ticklane_core::catalog::Writer;
use ticklane_core::placement::Layout;
use ticklane_core::{Error, Result, Timestamp, err};
use ticklane_storage::state::{self, Layer};
use ticklane_storage::table::Store;

use super::Outcome;
use super::log::Log;
use crate::engine::{Engine, Host, Network, Setup};
use crate::graph::{Delivery, Plan};

const CHANNELS: u16 = 8;
const KEY_GROUPS: usize = 128;
const TICK_TIME_MAX: Duration = Duration::from_secs(120);

enum Event {
    Progressed,
    Failed(Error),
    Delivered(Delivery),
}

impl Host for mpsc::Sender<Event> {
    fn progressed(&self) {
        _ = self.send(Event::Progressed);
    }

    fn failed(&self, error: Error) {
        _ = self.send(Event::Failed(error));
    }

    fn deliver(&self, delivery: Delivery) {
        _ = self.send(Event::Delivered(delivery));
    }
}

/// Plays the log. Given several worker counts, it restarts after each tick on the next of them.
pub(super) fn play(
    plan: &Arc<Plan>,
    log: &Log,
    workers: &[usize],
    serialize: bool,
) -> Result<(Outcome, Vec<Delivery>)> {
    let store = Store::new(Duration::ZERO, Timestamp::MIN);
    let derived = log.catalog.collections().filter(|collection| collection.writer != Writer::Clients);
    let followers: Vec<_> =
        derived.map(|collection| (collection.name.clone(), store.follow(collection.id, usize::MAX))).collect();
    let (mut start, mut deliveries) = Default::default();
    let mut layers = BTreeMap::<String, Vec<Layer>>::new();

    let runs = log.packs.chunks(if workers.len() == 1 { log.packs.len() } else { 1 });
    for (packs, &workers) in runs.zip(workers.iter().cycle()) {
        let (host, events) = mpsc::channel();
        let engine = Engine::start(Setup {
            layout: Layout { processes: 1, threads: workers, channels: CHANNELS, key_groups: KEY_GROUPS },
            network: if serialize { Network::Serialized } else { Network::Threads },
            plan: plan.clone(),
            installed: log.catalog.clone(),
            start,
            store: store.clone(),
            saved: layers
                .iter()
                .map(|(name, layers)| Ok((name.clone(), state::records(layers)?)))
                .collect::<Result<_>>()?,
            compiler: None,
            host: Arc::new(host),
        })?;
        packs.iter().for_each(|pack| engine.feed(pack.clone()));
        let last = &packs[packs.len() - 1];
        loop {
            // A delivery is sent before its tick finishes, so none is left behind.
            let event = if store.finished() < last.time {
                events
                    .recv_timeout(TICK_TIME_MAX)
                    .map_err(|_| err!(Unavailable, "a node has not returned within {TICK_TIME_MAX:?}"))?
            } else {
                let Ok(event) = events.try_recv() else { break };
                event
            };
            match event {
                Event::Progressed => {}
                Event::Failed(error) => return Err(error),
                Event::Delivered(delivery) => Vec::push(&mut deliveries, delivery),
            }
        }
        start = (last.time, last.catalog.clone());
        engine.save()?.into_iter().for_each(|(name, delta)| layers.entry(name).or_default().push(delta.finish()));
        engine.join();
    }

    let mut outcome = Outcome { collections: BTreeMap::new(), sinks: BTreeMap::new() };
    for (name, follower) in followers {
        let ticks = follower.take(Timestamp::MAX)?.into_iter();
        outcome.collections.insert(
            name,
            ticks.flat_map(|(tick, batches)| batches.into_iter().map(move |batch| (tick, batch))).collect(),
        );
    }
    for delivery in &deliveries {
        outcome.sinks.insert((delivery.sink.clone(), delivery.tick), delivery.rows.lock().pack()?);
    }
    Ok((outcome, deliveries))
}
