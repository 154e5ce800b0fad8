//! [`Reader`]: the log as other programs can see it, one pack for each tick.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use ticklane_checkpoints::Manifest;
use ticklane_connectors::kafka::KafkaOptions;
use ticklane_connectors::log::{KafkaLog, Log, PackReader};
use ticklane_connectors::objects::{self, ObjectStore, S3Options};
use ticklane_core::message::{self, Action, Channel, Part};
use ticklane_core::protocol::{ReplayPoint, TickChain};
use ticklane_core::{Result, Timestamp, bail, err};
use tokio::time::timeout;

use crate::backend::DataFolder;
use crate::settings::{Settings, SettingsBuilder};
use crate::{Batch, Ddl};

const READ_TIME_MAX: Duration = Duration::from_secs(30);

/// Reads a log, and gives exactly what has committed, in order. It needs a tokio runtime.
///
/// It starts at the first tick, or after the last checkpoint if the log has been trimmed or restored. A reader
/// whose next tick has been trimmed gets an error; the setting `log.trim` turns trimming off. The records of a source with
/// `replay = 'topic'` are not in the log.
///
/// ```no_run
/// # async fn watch() -> Result<(), ticklane::Error> {
/// let mut reader = ticklane::Reader::kafka("localhost:9092", "ticklane", "ticklane-data/store").await?;
/// while let Some(pack) = reader.next().await? {
///     for write in pack.writes() {
///         println!("{}: {:?} to {}", write.time(), write.kind(), write.collection());
///     }
/// }
/// # Ok(())
/// # }
/// ```
pub struct Reader {
    packs: PackReader,
    start: Timestamp,
    /// The tick channel's end offset, if the log cannot grow.
    end: Option<u64>,
    /// Keeps the data folder locked.
    _folder: Option<DataFolder>,
}

/// Whether an untrimmed log starts with the cluster's very first tick. A restored log starts after its backup's tick.
async fn has_first_tick(log: &dyn Log) -> Result<bool> {
    if log.end(Channel::Ticks).await? == 0 {
        return Ok(false);
    }
    let first = timeout(READ_TIME_MAX, log.read(Channel::Ticks, 0)?.next()).await;
    let (offset, bytes) =
        first.map_err(|_| err!(Unavailable, "reading the log's first tick timed out after {READ_TIME_MAX:?}"))??;
    Ok(TickChain::decode(offset, &bytes)?.previous == Timestamp::MIN)
}

impl Reader {
    async fn new(log: Arc<dyn Log>, store: &dyn ObjectStore) -> Result<Self> {
        let is_trimmed = log.start(Channel::Ticks).await? > 0;
        let from = if !is_trimmed && has_first_tick(log.as_ref()).await? {
            ReplayPoint::default()
        } else {
            match Manifest::newest(store).await? {
                Some(checkpoint) => checkpoint.replay_point,
                None if is_trimmed => bail!(NotFound, "the log has been trimmed, and the store has no checkpoint"),
                None => ReplayPoint::default(),
            }
        };
        Ok(Self { packs: PackReader::new(log, &from)?, start: from.tick(), end: None, _folder: None })
    }

    /// Follows the topics of the cluster with this name.
    ///
    /// `store` is its `--store`. S3 is configured by the `AWS_*` variables.
    pub async fn kafka(brokers: &str, cluster: &str, store: &str) -> Result<Self> {
        let options =
            KafkaOptions { brokers: brokers.to_owned(), prefix: cluster.to_owned(), ..KafkaOptions::default() };
        let store = objects::open(store, &S3Options::default())?;
        Self::new(Arc::new(KafkaLog::connect(options, 1 << 20)?), store.as_ref()).await
    }

    /// Reads the embedded log in a data folder. No server may be running on it, or start until the reader is dropped.
    pub async fn folder(data: impl AsRef<Path>) -> Result<Self> {
        let folder = DataFolder::open_existing(Settings {
            data: data.as_ref().to_owned(),
            ..SettingsBuilder::default().settings()?
        })
        .await?;
        let log = folder.backend.log.clone();
        let store = folder.backend.store.clone();
        let end = Some(log.end(Channel::Ticks).await?);
        Ok(Self { end, _folder: Some(folder), ..Self::new(log, store.as_ref()).await? })
    }

    /// The tick after which it started: [`Timestamp::MIN`] if it reads the whole log.
    pub fn start(&self) -> Timestamp {
        self.start
    }

    /// The next tick's pack. On Kafka this waits for one; at the end of a data folder's log it returns `None`.
    ///
    /// Nothing is lost if the call is cancelled. A part that is missing is an error, and is never skipped.
    pub async fn next(&mut self) -> Result<Option<Pack>> {
        Ok(self.packs.next_before(self.end.unwrap_or(u64::MAX)).await?.map(Pack))
    }
}

/// One tick, with all that it commits.
#[derive(Debug)]
pub struct Pack(message::Pack);

impl Pack {
    /// The tick's timestamp. No later pack has anything at or before it.
    pub fn time(&self) -> Timestamp {
        self.0.time
    }

    /// The collections that it creates, alters and drops.
    pub fn ddl(&self) -> impl Iterator<Item = Ddl<'_>> {
        self.0.edits.iter().filter_map(Ddl::of)
    }

    /// Its writes, in timestamp order. A source's rows and deletes are two writes with one timestamp.
    pub fn writes(&self) -> impl Iterator<Item = Write<'_>> {
        let name = |parts: &[Part]| self.0.catalog.by_id(parts[0].collection).map_or("", |collection| &collection.name);
        let writes = self.0.parts.chunk_by(|a, b| (a.time, &a.action) == (b.time, &b.action));
        writes
            .filter(|parts| parts[0].action != Action::Reject)
            .map(move |parts| Write { collection: name(parts), parts })
    }
}

/// One write in a [`Pack`].
#[derive(Clone, Copy, Debug)]
pub struct Write<'a> {
    collection: &'a str,
    parts: &'a [Part],
}

/// What a [`Write`] does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum WriteKind {
    /// Adds its rows, replacing any row with the same key.
    Insert,
    /// Changes stored rows.
    Update,
    /// Removes stored rows.
    Delete,
}

impl<'a> Write<'a> {
    /// Its timestamp.
    pub fn time(&self) -> Timestamp {
        self.parts[0].time
    }

    /// The name of its collection.
    pub fn collection(&self) -> &'a str {
        self.collection
    }

    /// What it does.
    pub fn kind(&self) -> WriteKind {
        match &self.parts[0].action {
            Action::Put => WriteKind::Insert,
            action if action.deletes() => WriteKind::Delete,
            _ => WriteKind::Update,
        }
    }

    /// Its rows, shard by shard. For an update or delete, the keys that it names, if it names any.
    pub fn batches(&self) -> impl Iterator<Item = Batch> + use<'a> {
        self.parts.iter().map(Batch::from_part).filter(|batch| !batch.is_empty())
    }
}
