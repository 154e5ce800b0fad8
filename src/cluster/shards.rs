//! What a proxy asks of one worker process, and how that process answers from its own shards.

use std::sync::Arc;

use arrow_array::RecordBatch;
use bytes::Bytes;
use futures::stream::{self, StreamExt, TryStreamExt};
use serde::{Deserialize, Serialize};
use ticklane_core::catalog::Collection;
use ticklane_core::expr::Expr;
use ticklane_core::message::{ipc, packed};
use ticklane_core::schema::size_in_bytes;
use ticklane_core::{Result, Timestamp};
use ticklane_dataflows::engine::WireChunk;
use ticklane_sql::{Scan, Snapshot};
use ticklane_storage::table::{Found, Nearest, Rank};

use super::Replies;
use crate::worker::{Changes, Reads, Worker};

/// [`Changes`] on their way.
pub(super) type WireChanges = (Timestamp, Vec<(Timestamp, WireChunk)>);

/// Some of what a search has [`Found`] on its way.
pub(super) type WireFound = (Vec<Rank>, Bytes);

/// Roughly the size of each of those.
const FOUND_BYTES: usize = 1 << 20;

/// A [`Scan`] on its way.
#[derive(Clone, Serialize, Deserialize)]
pub struct WireScan {
    collection: Arc<Collection>,
    columns: Vec<usize>,
    keys: Option<Bytes>,
    filter: Option<Expr>,
    limit: Option<usize>,
}

impl WireScan {
    pub(super) fn new(scan: Scan) -> Result<Self> {
        let Scan { collection, columns, keys, filter, limit } = scan;
        Ok(Self { collection, columns, keys: keys.as_ref().map(encode).transpose()?, filter, limit })
    }

    fn into_scan(self) -> Result<Scan> {
        let Self { collection, columns, keys, filter, limit } = self;
        Ok(Scan { collection, columns, keys: keys.map(ipc::read).transpose()?, filter, limit })
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub enum ShardCall {
    /// Replies once, and keeps the tick readable until the call is dropped.
    Pin(Timestamp),
    /// Replies with Arrow batches.
    Scan(Timestamp, WireScan),
    /// Replies with [`WireFound`].
    Search(Timestamp, WireScan, Nearest),
    Counts {
        tick: Timestamp,
        table: Collection,
        write: Timestamp,
    },
    Finished(Timestamp),
    /// Replies with [`WireChanges`], the first of them empty and as soon as it follows.
    Follow(Arc<Collection>, Timestamp),
}

fn encode(rows: &RecordBatch) -> Result<Bytes> {
    let mut bytes = Vec::new();
    ipc::write(rows, &mut bytes).map(|()| bytes.into())
}

fn encode_changes(changes: Changes) -> Result<Bytes> {
    let mut wire: WireChanges = (changes.complete, Vec::new());
    for (tick, batches) in changes.ticks {
        for batch in batches {
            wire.1.push((tick, WireChunk::from_batch(batch)?));
        }
    }
    packed(&wire)
}

fn encode_found(Found { rows, ranks }: Found) -> Replies {
    let step = (ranks.len() / (1 + size_in_bytes(&rows) / FOUND_BYTES)).max(1);
    let replies = stream::iter((0..ranks.len()).step_by(step)).map(move |first| {
        let count = step.min(ranks.len() - first);
        packed(&(&ranks[first..][..count], encode(&rows.slice(first, count))?))
    });
    replies.boxed()
}

impl ShardCall {
    pub async fn answer(self, worker: &Worker, generation: u64) -> Result<Replies> {
        let run = worker.part_of(Some(generation)).await?;
        let one = |reply| stream::iter([reply]).boxed();
        Ok(match self {
            Self::Pin(tick) => {
                let pinned = run.clone().pin(tick)?;
                // A pin must not keep the rows of an ended generation in memory.
                let held = async move {
                    let _pinned = pinned;
                    Err(run.ended().await)
                };
                one(Ok(Bytes::new())).chain(stream::once(held)).boxed()
            }
            Self::Scan(tick, scan) => {
                let (limit, scan) = (scan.limit, scan.into_scan()?);
                let batches = stream::iter(run.pin(tick)?.scan(scan).await?).flat_map(|piece| piece()).boxed();
                let limited =
                    stream::try_unfold((batches, limit.unwrap_or(usize::MAX)), async |(mut batches, wanted)| {
                        let Some(rows) = (if wanted > 0 { batches.try_next().await? } else { None }) else {
                            return Ok(None);
                        };
                        let rows = rows.slice(0, rows.num_rows().min(wanted));
                        Ok(Some((encode(&rows)?, (batches, wanted - rows.num_rows()))))
                    });
                limited.boxed()
            }
            Self::Search(tick, scan, nearest) => encode_found(run.pin(tick)?.search(scan.into_scan()?, nearest).await?),
            Self::Counts { tick, table, write } => one(packed(&run.pin(tick)?.counts(&table, write).await?)),
            Self::Finished(tick) => one(packed(&run.finished(tick).await?)),
            Self::Follow(collection, tick) => {
                let changes = run.follow(collection, tick).await?.map(|changes| encode_changes(changes?));
                one(packed(&WireChanges::default())).chain(changes).boxed()
            }
        })
    }
}
