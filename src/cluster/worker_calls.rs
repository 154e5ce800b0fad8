//! What a proxy asks of one worker process, and how that process answers from its own shards.

use std::sync::Arc;

use arrow_array::RecordBatch;
use bytes::Bytes;
use futures::stream::{self, BoxStream, StreamExt, TryStreamExt};
use serde::{Deserialize, Serialize};
use ticklane_core::catalog::Collection;
use ticklane_core::expr::Expr;
use ticklane_core::message::to_msgpack;
use ticklane_core::schema::size_in_bytes;
use ticklane_core::{Result, Timestamp, ipc};
use ticklane_dataflows::engine::WireChunk;
use ticklane_dataflows::node_state::StateScan;
use ticklane_sql::{PartialAggregate, Scan, Snapshot};
use ticklane_storage::table::{HitRank, SearchResults, VectorSearch};
use tokio_util::task::AbortOnDropHandle;

use crate::worker::{HOLD_TIME_MAX, TickChanges, Worker, WorkersSnapshot};

/// Roughly the size of one reply to a search.
const SEARCH_REPLY_BYTES: usize = 1 << 20;

/// The encoded replies to one call.
pub type Replies = BoxStream<'static, Result<Bytes>>;

#[derive(Clone, Serialize, Deserialize)]
pub enum WorkerCall {
    /// Replies once, and keeps the tick readable until the call is dropped.
    Pin(Timestamp),
    /// Replies with Arrow batches.
    Scan(Timestamp, WireScan),
    /// Replies with Arrow batches of the groups' totals.
    Aggregate(Timestamp, WireScan, PartialAggregate),
    /// Replies with [`WireSearchResults`].
    Search(Timestamp, WireScan, VectorSearch),
    /// Replies with the row counts of the `UPDATE` or `DELETE` that has the timestamp `write`.
    #[serde(rename = "Counts")]
    MutationCounts { tick: Timestamp, table: Box<Collection>, write: Timestamp },
    /// Waits until every dataflow has finished the tick, and replies with the time up to which all have.
    #[serde(rename = "Finished")]
    WaitUntilFinished(Timestamp),
    /// Replies with [`WireChanges`]. The first is empty, and is sent as soon as the subscription exists.
    #[serde(rename = "Follow")]
    Subscribe(Arc<Collection>, Timestamp),
    /// Replies with a tick that is no earlier, and holds back all after it until the call is dropped.
    HoldTicks(Timestamp),
    /// Replies once it has a snapshot of a node's state as of that tick, and then with Arrow batches.
    NodeState(Timestamp, StateScan),
}

/// A serializable [`Scan`].
#[derive(Clone, Serialize, Deserialize)]
pub struct WireScan {
    collection: Arc<Collection>,
    columns: Vec<usize>,
    /// As Arrow IPC.
    keys: Option<Bytes>,
    filter: Option<Expr>,
    limit: Option<usize>,
}

impl WireScan {
    pub(super) fn new(scan: Scan) -> Result<Self> {
        let Scan { collection, columns, keys, filter, limit } = scan;
        Ok(Self { collection, columns, keys: keys.as_ref().map(encode_rows).transpose()?, filter, limit })
    }

    fn into_scan(self) -> Result<Scan> {
        let Self { collection, columns, keys, filter, limit } = self;
        Ok(Scan { collection, columns, keys: keys.map(ipc::read).transpose()?, filter, limit })
    }
}

/// Serializable [`TickChanges`].
#[derive(Default, Serialize, Deserialize)]
pub(super) struct WireChanges {
    pub complete: Timestamp,
    /// Each batch, with its tick.
    pub batches: Vec<(Timestamp, WireChunk)>,
}

/// Some of the results of a search.
#[derive(Serialize, Deserialize)]
pub(super) struct WireSearchResults {
    pub ranks: Vec<HitRank>,
    /// A row for each rank, as Arrow IPC.
    pub rows: Bytes,
}

impl WorkerCall {
    /// Answers from the worker's state in the generation with this number.
    pub async fn answer(self, worker: &Worker, generation: u64) -> Result<Replies> {
        let generation = worker.wait_for_generation(Some(generation)).await?;
        Ok(match self {
            Self::Pin(tick) => {
                let snapshot = generation.clone().snapshot(tick)?;
                // A pin must not keep the rows of an ended generation in memory.
                let keep_pinned = async move {
                    let _snapshot = snapshot;
                    Err(generation.wait_until_ended().await)
                };
                one_reply(Ok(Bytes::new())).chain(stream::once(keep_pinned)).boxed()
            }
            Self::Scan(tick, scan) => {
                let limit = scan.limit.unwrap_or(usize::MAX);
                let partitions = generation.snapshot(tick)?.scan(scan.into_scan()?).await?;
                encode_scan(stream::iter(partitions).flat_map(|open| open()).boxed(), limit)
            }
            Self::Aggregate(tick, scan, aggregate) => {
                encode_scan(generation.snapshot(tick)?.add_up(scan.into_scan()?, &aggregate).await?.batches, usize::MAX)
            }
            Self::Search(tick, scan, nearest) => {
                encode_search_results(generation.snapshot(tick)?.search(scan.into_scan()?, nearest).await?)
            }
            Self::MutationCounts { tick, table, write } => {
                one_reply(to_msgpack(&generation.snapshot(tick)?.mutation_counts(&table, write).await?))
            }
            Self::WaitUntilFinished(tick) => one_reply(to_msgpack(&generation.wait_until_finished(tick).await?)),
            Self::HoldTicks(earliest) => {
                let hold = generation.hold_ticks(earliest).await?;
                let reply = one_reply(to_msgpack(&hold.tick));
                // A task of its own ends the hold, as a caller that has frozen polls nothing.
                let task = AbortOnDropHandle::new(tokio::spawn(async move {
                    tokio::time::sleep(HOLD_TIME_MAX).await;
                    drop(hold);
                }));
                reply.chain(stream::once(task).map(|_| Ok(Bytes::new()))).boxed()
            }
            Self::NodeState(tick, scan) => {
                let partitions = generation.read_node_state(tick, scan).await?;
                let rows = encode_scan(stream::iter(partitions).flat_map(|open| open()).boxed(), usize::MAX);
                one_reply(Ok(Bytes::new())).chain(rows).boxed()
            }
            Self::Subscribe(collection, tick) => {
                let changes = generation.subscribe(collection, tick).await?.map(|changes| encode_changes(changes?));
                one_reply(to_msgpack(&WireChanges::default())).chain(changes).boxed()
            }
        })
    }
}

fn one_reply(reply: Result<Bytes>) -> Replies {
    stream::iter([reply]).boxed()
}

fn encode_rows(rows: &RecordBatch) -> Result<Bytes> {
    let mut bytes = Vec::new();
    ipc::write(rows, &mut bytes)?;
    Ok(bytes.into())
}

/// Encodes batches up to `limit` rows, and reads none beyond that.
fn encode_scan(batches: BoxStream<'static, Result<RecordBatch>>, limit: usize) -> Replies {
    let replies = stream::try_unfold((batches, limit), async |(mut batches, remaining)| {
        if remaining == 0 {
            return Ok(None);
        }
        let Some(rows) = batches.try_next().await? else { return Ok(None) };
        let rows = rows.slice(0, rows.num_rows().min(remaining));
        Ok(Some((encode_rows(&rows)?, (batches, remaining - rows.num_rows()))))
    });
    replies.boxed()
}

fn encode_changes(changes: TickChanges) -> Result<Bytes> {
    let mut wire = WireChanges { complete: changes.complete, batches: Vec::new() };
    for (tick, batches) in changes.ticks {
        for batch in batches {
            wire.batches.push((tick, WireChunk::from_batch(batch)?));
        }
    }
    to_msgpack(&wire)
}

fn encode_search_results(SearchResults { rows, ranks }: SearchResults) -> Replies {
    let reply_count = 1 + size_in_bytes(&rows) / SEARCH_REPLY_BYTES;
    let rows_per_reply = (ranks.len() / reply_count).max(1);
    let replies = stream::iter((0..ranks.len()).step_by(rows_per_reply)).map(move |first| {
        let count = rows_per_reply.min(ranks.len() - first);
        let rows = encode_rows(&rows.slice(first, count))?;
        to_msgpack(&WireSearchResults { ranks: ranks[first..first + count].to_vec(), rows })
    });
    replies.boxed()
}
