//! One lane of a file sink: the rows of its next files, and the steps that make them durable and then visible.
//!
//! A roll writes the files, then records its last tick, and only then deletes what was staged. Cut off anywhere, it is repeated.

use std::collections::BTreeSet;
use std::sync::Arc;

use arrow_array::RecordBatch;
use arrow_select::concat::concat_batches;
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt};
use ticklane_core::batch::SinkBatch;
use ticklane_core::catalog::Collection;
use ticklane_core::schema::Column;
use ticklane_core::{Error, ErrorKind, Result, Timestamp, bail};
use xxhash_rust::xxh3::xxh3_64;

use super::destination::Destination;
use super::encode::{encode, extension};
use super::options::FileSinkOptions;
use super::partition::{FilePlan, plan_files, row_sizes};
use super::state::{Entry, Listing, StagedTicks, decode_staged, encode_staged};
use crate::compute;
use crate::sink::{LaneId, changes_of_lane};

/// The object that `CREATE SINK` leaves, with the sink's name in it.
const REGISTRATION: &str = "sink";
const CONCURRENT_FILES_MAX: usize = 4;

/// Creates the sink's folder and registers the sink. Returns what the sink will do, in words.
pub async fn register(options: &FileSinkOptions, sink: &str, registration: &str) -> Result<String> {
    Destination::create(options, registration)?.state()?.put(REGISTRATION, sink.to_owned().into()).await?;
    let (extension, path, interval) =
        (extension(options), &options.path, humantime::format_duration(options.roll_interval));
    Ok(format!("it writes .{extension} files to {path}, at least every {interval} while it has rows"))
}

/// Rolls whatever any lane of the sink has staged, in any cluster.
pub async fn publish_staged(options: &FileSinkOptions, registration: &str) -> Result<()> {
    let names = Destination::open(options, registration)?.state()?.list("").await?;
    let lanes: BTreeSet<_> = names.iter().filter_map(|name| Some(name.split_once('/')?.0)).collect();
    for name in lanes {
        let mut lane = FileLane::load(options.clone(), registration, name.to_owned()).await?;
        let listing = lane.list().await?;
        // The roll is recorded as the work of whoever has staged its last tick.
        lane.timeline = listing.progress().iter().max_by_key(|it| it.last_tick).and_then(|newest| newest.timeline);
        lane.roll(listing).await?;
    }
    Ok(())
}

/// The rows that a lane has for its next files.
struct Buffer {
    columns: Vec<Column>,
    first_tick: Timestamp,
    last_tick: Timestamp,
    batches: Vec<RecordBatch>,
    rows: u64,
    bytes: usize,
}

/// An open lane. After an error it must be dropped, and opened again.
pub struct FileLane {
    options: Arc<FileSinkOptions>,
    destination: Destination,
    name: String,
    number: u32,
    timeline: Option<u64>,
    /// The last tick whose rows are in files.
    rolled: Timestamp,
    /// The last tick whose rows are in files, or staged.
    stored: Timestamp,
    buffer: Option<Buffer>,
    /// The first tick in the buffer that is not staged, and the index of its first batch.
    unstaged: Option<(Timestamp, usize)>,
}

impl FileLane {
    /// Reads the lane's progress, and what it has staged.
    pub async fn open(options: FileSinkOptions, id: LaneId) -> Result<Self> {
        let lane = Self::load(options, &id.registration, id.name()).await?;
        if lane.stored == Timestamp::MIN {
            lane.destination.state()?.get(REGISTRATION).await.map_err(|error| match error.kind() {
                ErrorKind::NotFound => Error::new(
                    ErrorKind::Damaged,
                    format!("{} has lost the sink's progress; drop the sink, and create it again", lane.options.path),
                ),
                _ => error,
            })?;
        }
        Ok(Self { number: id.number, timeline: id.timeline, ..lane })
    }

    async fn load(options: FileSinkOptions, registration: &str, name: String) -> Result<Self> {
        let destination = Destination::open(&options, registration)?;
        let listing = Listing::read(destination.state()?, &name).await?;
        let (options, rolled) = (Arc::new(options), listing.rolled());
        let mut lane = Self {
            options,
            destination,
            name,
            number: 0,
            timeline: None,
            rolled,
            stored: rolled,
            buffer: None,
            unstaged: None,
        };
        for (name, ticks) in listing.staged()? {
            let bytes = lane.destination.state()?.get(name).await?;
            let (columns, rows) =
                decode_staged(&bytes).map_err(|error| error.at(format_args!("the staged object {name}")))?;
            lane.append(&columns, (ticks.first, ticks.last), rows);
            lane.stored = ticks.last;
        }
        Ok(lane)
    }

    /// Its number among the sink's lanes.
    pub fn number(&self) -> u32 {
        self.number
    }

    /// The last tick whose rows would outlive this process.
    pub fn last_stored(&self) -> Timestamp {
        self.stored
    }

    /// How many rows it has for its next files.
    pub fn rows(&self) -> u64 {
        self.buffer.as_ref().map_or(0, |buffer| buffer.rows)
    }

    /// Whether some of them are only in memory.
    pub fn has_unstaged_rows(&self) -> bool {
        self.unstaged.is_some()
    }

    /// Whether they are enough to roll.
    pub fn is_full(&self) -> bool {
        self.buffer.as_ref().is_some_and(|buffer| buffer.bytes >= self.options.roll_bytes)
    }

    /// The end of their interval. Intervals are counted from 1970.
    pub fn deadline(&self) -> Option<Timestamp> {
        let interval_ms = self.options.roll_interval.as_millis() as u64;
        Some(Timestamp::from_millis((self.buffer.as_ref()?.first_tick.millis() / interval_ms + 1) * interval_ms))
    }

    /// Whether it must roll before it takes a tick: one of a later interval, or one with other columns.
    pub fn rolls_before(&self, tick: Timestamp, sink: &Collection) -> bool {
        let differs = |buffer: &Buffer| buffer.columns != sink.columns;
        let is_new = |buffer: &&Buffer| tick > buffer.last_tick;
        self.buffer.as_ref().filter(is_new).is_some_and(|buffer| differs(buffer) || Some(tick) >= self.deadline())
    }

    /// Takes its share of a tick, unless it has had that tick.
    pub fn push(&mut self, changes: &SinkBatch, sink: &Collection) -> Result<()> {
        let tick = changes.tick;
        if tick <= self.buffer.as_ref().map_or(self.rolled, |buffer| buffer.last_tick) {
            return Ok(());
        }
        for mut batch in changes_of_lane(changes, None, self.number)? {
            // Only dead letters are ever retracted here, when they expire.
            if batch.has_retractions() {
                batch = batch.filter(|row| batch.diff(row) > 0)?;
            }
            if !batch.is_empty() {
                self.unstaged.get_or_insert((tick, self.buffer.as_ref().map_or(0, |buffer| buffer.batches.len())));
                self.append(&sink.columns, (tick, tick), batch.to_arrow());
            }
        }
        Ok(())
    }

    fn append(&mut self, columns: &[Column], (first_tick, last_tick): (Timestamp, Timestamp), rows: RecordBatch) {
        let new =
            || Buffer { columns: columns.to_vec(), first_tick, last_tick, batches: Vec::new(), rows: 0, bytes: 0 };
        let buffer = self.buffer.get_or_insert_with(new);
        buffer.last_tick = last_tick;
        buffer.rows += rows.num_rows() as u64;
        buffer.bytes += row_sizes(&rows).iter().sum::<usize>();
        buffer.batches.push(rows);
    }

    /// Stores the rows that are only in memory, where no reader looks.
    pub async fn stage(&mut self) -> Result<()> {
        let (Some(buffer), Some((first, index))) = (&mut self.buffer, self.unstaged) else { return Ok(()) };
        let (columns, batches) = (buffer.columns.clone(), buffer.batches.split_off(index));
        let (rows, bytes) = compute(async move {
            let rows = concat_batches(&Column::to_arrow(&columns), &batches)?;
            encode_staged(&columns, &rows).map(|bytes| (rows, bytes))
        })
        .await?;
        // One batch takes far less memory than one for each tick.
        buffer.batches.push(rows);
        let ticks = StagedTicks { after: self.stored, first, last: buffer.last_tick };
        self.destination.state()?.put(&Entry::Staged(ticks).name(&self.name, self.timeline), bytes).await?;
        (self.stored, self.unstaged) = (ticks.last, None);
        Ok(())
    }

    /// Its objects now. It fails if someone else has rolled its rows.
    pub async fn list(&self) -> Result<Listing> {
        let listing = Listing::read(self.destination.state()?, &self.name).await?;
        if listing.rolled() != self.rolled {
            bail!(Unavailable, "someone else has changed the sink's progress in {}", self.options.path);
        }
        Ok(listing)
    }

    /// Writes its rows as files, and returns how many rows that were. `listing` says what can be deleted afterwards.
    pub async fn roll(&mut self, listing: Listing) -> Result<u64> {
        let Some(buffer) = self.buffer.take().map(Arc::new) else { return Ok(0) };
        let (options, rows) = (self.options.clone(), buffer.clone());
        let files = compute(async move {
            Ok(plan_files(&rows.batches, &rows.columns, &options.partition_columns(&rows.columns)?, options.roll_bytes))
        })
        .await?;
        let writes: Vec<_> = files.into_iter().map(|file| self.write_file(buffer.clone(), file)).collect();
        futures::stream::iter(writes).buffer_unordered(CONCURRENT_FILES_MAX).try_collect::<()>().await?;

        let state = self.destination.state()?;
        state.put(&Entry::Rolled(buffer.last_tick).name(&self.name, self.timeline), Bytes::new()).await?;
        (self.rolled, self.stored, self.unstaged) = (buffer.last_tick, buffer.last_tick, None);
        for name in listing.obsolete(self.rolled) {
            state.delete(name).await?;
        }
        Ok(buffer.rows)
    }

    async fn write_file(&self, buffer: Arc<Buffer>, file: FilePlan) -> Result<()> {
        // The hash keeps names apart where a file system takes two folders for one, as `k=a` and `k=A`.
        let writer = xxh3_64(format!("{}/{}", self.name, file.folder).as_bytes());
        let (folder, first_tick, number) = (&file.folder, u64::from(buffer.first_tick), file.number);
        let name = format!("{folder}part-{first_tick:020}-{writer:016x}-{number:04}.{}", extension(&self.options));
        let upload = format!("{}/upload-{:016x}", self.name, fastrand::u64(..));

        let options = self.options.clone();
        let bytes = compute(async move { encode(&options, &buffer.columns, &buffer.batches, &file) }).await?;
        self.destination.publish(&name, bytes.into(), &upload).await
    }
}
