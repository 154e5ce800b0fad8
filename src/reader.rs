//! [`Reader`]: the log as other programs can see it, one pack for each tick.

use std::path::Path;
use std::sync::Arc;

use ticklane_connectors::log::{KafkaLog, KafkaOptions, Log, PackReader};
use ticklane_dataflows::message::{self, Action, Channel, Part};
use ticklane_dataflows::protocol::Chain;
use ticklane_dataflows::{Result, Timestamp};

use crate::server::Folder;
use crate::settings::{Settings, Table};
use crate::{Batch, Ddl};

/// Reads a log from its start, and gives exactly what has committed, in order. It needs a tokio runtime.
///
/// ```no_run
/// # async fn watch() -> Result<(), ticklane::Error> {
/// let mut reader = ticklane::Reader::kafka("localhost:9092", "ticklane").await?;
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
    /// Where the tick channel ends, if nobody can write to it.
    end: Option<u64>,
    _folder: Option<Folder>,
}

impl Reader {
    /// Follows the topics of the cluster with this name.
    pub async fn kafka(brokers: &str, cluster: &str) -> Result<Self> {
        let options = KafkaOptions { brokers: brokers.to_owned(), prefix: cluster.to_owned(), ..Default::default() };
        let log = Arc::new(KafkaLog::connect(options, 1 << 20)?);
        log.end(Channel::Ticks).await?;
        Ok(Self { packs: PackReader::new(log, Chain::default(), 0)?, end: None, _folder: None })
    }

    /// Reads the embedded log in a data folder. No server may be running on it, or start until the reader is dropped.
    pub async fn folder(data: impl AsRef<Path>) -> Result<Self> {
        let folder =
            Folder::open_existing(Settings { data: data.as_ref().to_owned(), ..Table::default().settings()? }).await?;
        let packs = PackReader::new(folder.log.clone(), Chain::of_cluster(folder.cluster), 0)?;
        Ok(Self { packs, end: Some(folder.log.end(Channel::Ticks).await?), _folder: Some(folder) })
    }

    /// The next tick, which on Kafka is waited for. A folder's log ends with `None`.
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

    /// The collections that it creates and drops.
    pub fn ddl(&self) -> impl Iterator<Item = Ddl<'_>> {
        self.0.edits.iter().filter_map(Ddl::of)
    }

    /// Its writes, in timestamp order.
    pub fn writes(&self) -> impl Iterator<Item = Write<'_>> {
        let name = |parts: &[Part]| self.0.catalog.by_id(parts[0].collection).map_or("", |collection| &collection.name);
        self.0.parts.chunk_by(|a, b| a.time == b.time).map(move |parts| Write { collection: name(parts), parts })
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
    /// Adds its rows, each in place of any with its key.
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
