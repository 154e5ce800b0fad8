//! The workers of a cluster, as a proxy sees them: each read goes to the processes that own its shards.
//!
//! All of one read goes to one generation. If that ends, the read fails as unavailable and may start over.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use async_trait::async_trait;
use futures::future::try_join_all;
use futures::stream::{self, BoxStream, StreamExt, TryStreamExt};
use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use ticklane_core::batch::Batch;
use ticklane_core::catalog::Collection;
use ticklane_core::key::{Keys, range_of};
use ticklane_core::message::{ipc, unpack};
use ticklane_core::placement::Layout;
use ticklane_core::protocol::Generation;
use ticklane_core::{ErrorKind, Result, Timestamp, err};
use ticklane_sql::{Piece, Scan};
use ticklane_storage::table::{Counts, Found, Nearest};

use super::shards::{WireChanges, WireFound, WireScan};
use super::{Membership, Message, Replies, ShardCall};
use crate::coordinator::{Coordination, ask};
use crate::settings::Settings;
use crate::worker::{Changes, Reads, Workers};

/// One generation's processes.
struct Crew {
    membership: Arc<Membership>,
    generation: Generation,
    layout: Layout,
}

impl Crew {
    fn send(&self, process: usize, call: ShardCall) -> Replies {
        self.membership.send(self.generation.members[process].id, Message::Worker(self.generation.number, call))
    }

    async fn ask<T: DeserializeOwned>(&self, process: usize, call: ShardCall) -> Result<T> {
        self.membership.ask(self.generation.members[process].id, Message::Worker(self.generation.number, call)).await
    }

    /// Sends a call to every process, and gives the replies after the first of each.
    async fn open(&self, call: ShardCall) -> Result<Vec<Replies>> {
        let opened = (0..self.layout.processes).map(|process| self.send(process, call.clone()));
        try_join_all(opened.map(|mut replies| async { replies.try_next().await.map(|_| replies) })).await
    }
}

pub struct Fanout {
    membership: Arc<Membership>,
    settings: Arc<Settings>,
    /// Kept until a call to it fails.
    known: Mutex<Option<Arc<Crew>>>,
}

impl Fanout {
    pub fn new(membership: Arc<Membership>, settings: Arc<Settings>) -> Self {
        Self { membership, settings, known: Mutex::default() }
    }

    async fn crew(&self) -> Result<Arc<Crew>> {
        if let Some(crew) = self.known.lock().clone() {
            return Ok(crew);
        }
        let (generation, ended) = ask(self.membership.generation()).await?;
        match ended {
            Some(why) if why.kind() == ErrorKind::Damaged => return Err(why),
            Some(why) => return Err(err!(Unavailable, "no workers are running: {why}")),
            None => {}
        }
        let (channels, key_groups) = (self.settings.channels, self.settings.key_groups);
        let layout =
            Layout { processes: generation.members.len(), threads: generation.threads(), channels, key_groups };
        let crew = Arc::new(Crew { membership: self.membership.clone(), generation, layout });
        Ok(self.known.lock().insert(crew).clone())
    }

    fn checked<T>(&self, outcome: Result<T>) -> Result<T> {
        outcome.inspect_err(|_| *self.known.lock() = None)
    }
}

#[async_trait]
impl Workers for Fanout {
    async fn snapshot(&self, tick: Timestamp) -> Result<Arc<dyn Reads>> {
        let crew = self.crew().await?;
        let pins = self.checked(crew.open(ShardCall::Pin(tick)).await)?;
        Ok(Arc::new(Pinned { crew, tick, pins: Arc::new(Mutex::new(pins)) }))
    }

    async fn finished(&self, tick: Timestamp) -> Result<Timestamp> {
        // A frontier is the whole generation's, so any process can tell.
        self.checked(self.crew().await?.ask(0, ShardCall::Finished(tick)).await)
    }

    async fn follow(
        &self,
        collection: Arc<Collection>,
        tick: Timestamp,
    ) -> Result<BoxStream<'static, Result<Changes>>> {
        let feeds = self.checked(self.crew().await?.open(ShardCall::Follow(collection, tick)).await)?;
        let merger =
            Merger { feeds: feeds.into_iter().map(|feed| (Timestamp::MIN, feed)).collect(), ticks: BTreeMap::new() };
        Ok(stream::try_unfold(merger, Merger::next).boxed())
    }
}

/// Joins the changes of all processes into one order.
struct Merger {
    /// Each with the time up to which it is complete.
    feeds: Vec<(Timestamp, Replies)>,
    ticks: BTreeMap<Timestamp, Vec<Batch>>,
}

impl Merger {
    /// Reads only the feed that is furthest behind, so the others wait in their own bounded buffers.
    async fn next(mut self) -> Result<Option<(Changes, Self)>> {
        let Some((complete, feed)) = self.feeds.iter_mut().min_by_key(|(complete, _)| *complete) else {
            return Ok(None);
        };
        let Some(reply) = feed.try_next().await? else { return Ok(None) };
        let (up_to, chunks): WireChanges = unpack(&reply)?;
        *complete = up_to;
        for (tick, chunk) in chunks {
            self.ticks.entry(tick).or_default().push(chunk.into_batch()?);
        }
        let complete = self.feeds.iter().map(|(complete, _)| *complete).min().unwrap_or_default();
        let ticks = self
            .ticks
            .extract_if(..=complete, |_, _| true)
            .map(|(tick, batches)| Ok((tick, Batch::in_order(batches)?)));
        Ok(Some((Changes { complete, ticks: ticks.collect::<Result<_>>()? }, self)))
    }
}

struct Pinned {
    crew: Arc<Crew>,
    tick: Timestamp,
    /// Calls that stay open for as long as anything may be read.
    pins: Arc<Mutex<Vec<Replies>>>,
}

impl Pinned {
    /// The processes that may have rows for a scan.
    fn owners(&self, scan: &Scan) -> Result<BTreeSet<usize>> {
        let count = usize::from(scan.collection.shards);
        let shards: BTreeSet<_> = match scan.keys.as_ref().map(Keys::of_all).transpose()? {
            Some(keys) => keys.iter().map(|key| range_of(key.hash(), count)).collect(),
            None => (0..count).collect(),
        };
        Ok(shards.iter().map(|&shard| self.crew.layout.process_of_shard(&scan.collection, shard)).collect())
    }
}

#[async_trait]
impl ticklane_sql::Snapshot for Pinned {
    async fn scan(&self, scan: Scan) -> Result<Vec<Piece>> {
        let (owners, call) = (self.owners(&scan)?, ShardCall::Scan(self.tick, WireScan::new(scan)?));
        let piece = |process| {
            let (crew, call, pins) = (self.crew.clone(), call.clone(), self.pins.clone());
            Box::new(move || {
                let pins = pins.clone();
                crew.send(process, call.clone()).inspect(move |_| _ = &pins).map(|bytes| ipc::read(bytes?)).boxed()
            }) as Piece
        };
        Ok(owners.into_iter().map(piece).collect())
    }

    async fn search(&self, scan: Scan, nearest: Nearest) -> Result<Found> {
        let (owners, schema) = (self.owners(&scan)?, Arc::new(scan.collection.schema().project(&scan.columns)?));
        let call = ShardCall::Search(self.tick, WireScan::new(scan)?, nearest.clone());
        let replies = stream::select_all(owners.into_iter().map(|process| self.crew.send(process, call.clone())));
        let found = replies.map(|reply| {
            let (ranks, rows): WireFound = unpack(&reply?)?;
            Result::<_>::Ok(Found { rows: ipc::read(rows)?, ranks })
        });
        Found::merge(&found.try_collect::<Vec<_>>().await?, &nearest, 0, schema)
    }
}

#[async_trait]
impl Reads for Pinned {
    async fn counts(&self, table: &Collection, write: Timestamp) -> Result<Counts> {
        let call = ShardCall::Counts { tick: self.tick, table: table.clone(), write };
        let mut total = Counts::default();
        for counts in
            try_join_all((0..self.crew.layout.processes).map(|process| self.crew.ask(process, call.clone()))).await?
        {
            total += counts;
        }
        Ok(total)
    }
}
