//! The blocking half of a source: it reads records, and makes each batch of them into one write.
//!
//! A position is 0 for a partition that has not been begun, and else one above the next offset.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use arrow_array::RecordBatch;
use arrow_array::cast::AsArray;
use arrow_array::types::TimestampMicrosecondType;
use ticklane_connectors::topic::{Fetched, Importer, Intake, Reader, Scout, SourceOptions};
use ticklane_core::catalog::{Collection, Connector, Steer, quote_name};
use ticklane_core::message::{Action, Reading, Span};
use ticklane_core::{Error, Result, bail, err};
use tokio::runtime::Handle;

use crate::proxy::Proxy;

/// How long a read waits for a record. A position moves over markers no later than this.
const PATIENCE: Duration = Duration::from_millis(250);
/// How often the topic is looked at while records come, and while none do.
const LOOK_INTERVALS: [Duration; 2] = [Duration::from_millis(500), Duration::from_secs(4)];
const ANNOUNCE_INTERVAL: Duration = Duration::from_secs(1);

/// One write, unless its reading has no spans, and what is to follow it.
pub(super) struct Harvest {
    pub rows: RecordBatch,
    /// Its deletes and dead letters.
    pub others: Vec<(Action, RecordBatch)>,
    pub reading: Reading,
    pub records: u64,
    pub bad: u64,
    pub lag: u64,
    /// Set if the topic has partitions that the catalog lacks.
    pub growth: Option<Steer>,
    /// Why the source must go no further.
    pub stop: Option<Error>,
}

/// What is known of the topic.
struct Lookout {
    scout: Scout,
    collection: Arc<Collection>,
    source: Connector,
    ends: Vec<u64>,
    looked: Instant,
}

impl Lookout {
    fn way_on(&self) -> String {
        format!("ALTER SOURCE {} RESET TO", quote_name(&self.collection.name))
    }

    fn replaced(&self) -> Error {
        let (topic, way_on) = (self.source.topic(), self.way_on());
        err!(
            Damaged,
            "topic replaced: {topic} is not the one that this source has read; to read it, {way_on} 'earliest'"
        )
    }

    /// Checks that it is still the same topic, and gives the change that its new partitions call for.
    fn look(&mut self) -> Result<Option<Steer>> {
        // A topic that is missing may come back as itself.
        let found = self.scout.describe(self.source.topic()).map_err(|error| err!(Unavailable, "{error}"))?;
        if found.id != self.source.course.topic_id {
            return Err(self.replaced());
        }
        self.look_at_ends()?;
        self.looked = Instant::now();
        Ok((found.partitions > self.source.partitions())
            .then_some(Steer::Grow { topic_id: found.id, partitions: found.partitions }))
    }

    fn look_at_ends(&mut self) -> Result<()> {
        self.scout.ends(self.source.topic(), self.source.partitions()).map(|ends| self.ends = ends)
    }

    /// The offset to read next in each partition. It fails if one is no longer there.
    fn resume(&self, positions: &BTreeMap<u32, u64>) -> Result<BTreeMap<u32, u64>> {
        let (topic, starts) = (self.source.topic(), self.scout.starts(self.source.topic(), self.source.partitions())?);
        let resume = |(&partition, position): (&u32, &u64)| {
            let (start, end) = (starts[partition as usize], self.ends[partition as usize]);
            match position.checked_sub(1).or(self.source.course.outsets[partition as usize].offset).unwrap_or(start) {
                next if next < start => bail!(
                    Damaged,
                    "offsets {next} to {} of partition {partition} of topic {topic} were deleted before they were read; \
                     to go on without them, {} '{partition}:{start}'",
                    start - 1,
                    self.way_on()
                ),
                next if next > end.max(start) => Err(self.replaced()),
                next => Ok((partition, next)),
            }
        };
        positions.iter().map(resume).collect()
    }
}

pub(super) struct Harvester {
    proxy: Arc<Proxy>,
    runtime: Handle,
    lookout: Lookout,
    reader: Reader,
    importer: Importer,
    stops: bool,
    /// Where each partition will stand once all that has been handed out has committed.
    positions: BTreeMap<u32, u64>,
    offsets: BTreeMap<u32, u64>,
    announced: (BTreeMap<u32, u64>, Instant),
}

impl Harvester {
    pub fn new(
        proxy: Arc<Proxy>,
        collection: Arc<Collection>,
        positions: BTreeMap<u32, u64>,
        runtime: Handle,
    ) -> Result<Self> {
        let source = collection.source().cloned().unwrap_or_default();
        let SourceOptions { endpoint, group, stops, .. } =
            SourceOptions::new(&collection.name, &source.options, &proxy.settings.connections())?;
        let importer = Importer::new(collection.clone(), &endpoint, proxy.log.message_bytes_max())?;
        let mut lookout = Lookout {
            scout: Scout::for_group(&endpoint.kafka, &group)?,
            collection,
            source,
            ends: Vec::new(),
            looked: Instant::now(),
        };
        lookout.look()?;
        let offsets = lookout.resume(&positions)?;
        let reader = Reader::new(&endpoint.kafka, &endpoint.topic, offsets.clone(), importer.wants_headers())?;
        Ok(Self {
            proxy,
            runtime,
            lookout,
            reader,
            importer,
            stops,
            positions,
            offsets,
            announced: (BTreeMap::new(), Instant::now()),
        })
    }

    fn announce(&mut self, committed: &BTreeMap<u32, u64>) {
        if self.announced.1.elapsed() >= ANNOUNCE_INTERVAL && self.announced.0 != *committed {
            let begun =
                committed.iter().filter_map(|(&partition, position)| Some((partition, position.checked_sub(1)?)));
            self.lookout.scout.announce(self.lookout.source.topic(), &begun.collect());
            self.announced = (committed.clone(), Instant::now());
        }
    }

    fn import(&mut self, fetched: &Fetched) -> Result<Intake> {
        let (sql, now_ms) = (&self.proxy.sql, self.proxy.clock.now().wall_ms);
        let intake =
            self.runtime.block_on(self.importer.import(fetched, |column| sql.default_values(column, 1, now_ms)));
        intake.map_err(|error| err!(Unavailable, "{error}"))
    }

    /// Cuts the records short before the first bad one, and gives the error that names it.
    fn stop_at(&mut self, fetched: &mut Fetched, (record, why): &(usize, Error)) -> Error {
        // Backwards, so that each partition ends up at its first record that is cut.
        self.offsets.extend((*record..fetched.len()).rev().map(|cut| fetched.place(cut)));
        let ((partition, offset), topic) = (fetched.place(*record), self.lookout.source.topic());
        fetched.truncate(*record);
        let way_on = format!("{} '{partition}:{}'", self.lookout.way_on(), offset + 1);
        err!(
            Damaged,
            "offset {offset} of partition {partition} of topic {topic} is a bad record: {why}; to pass it, {way_on}"
        )
    }

    /// The highest event time in each partition, among the rows that will not be turned away as too far ahead.
    fn highest_times(&mut self, fetched: &Fetched, intake: &Intake) -> Result<BTreeMap<u32, i64>> {
        let (collection, mut highest) = (self.lookout.collection.clone(), BTreeMap::new());
        let Some(declared) = &collection.event_time else { return Ok(highest) };
        let Some(times) = intake.rows.column_by_name(&collection.columns[declared.column].name) else {
            return Ok(highest);
        };
        let limit = declared.limit(self.runtime.block_on(self.proxy.newest(false))?.tick);
        let mut times = times.as_primitive::<TimestampMicrosecondType>().values().iter().copied();
        let partition = |record: &u32| fetched.place(*record as usize).0;
        for run in intake.records.chunk_by(|a, b| partition(a) == partition(b)) {
            if let Some(time) = times.by_ref().take(run.len()).filter(|&time| time <= limit).max() {
                highest.entry(partition(&run[0])).and_modify(|old| *old = time.max(*old)).or_insert(time);
            }
        }
        Ok(highest)
    }

    /// Reads on, for a bounded time. `committed` is where the partitions surely stand.
    pub fn next(&mut self, committed: &BTreeMap<u32, u64>) -> Result<Harvest> {
        self.announce(committed);
        // `Misplaced` starts the pump over, which finds out what is wrong.
        let mut fetched = self.reader.fetch(PATIENCE)?;
        self.offsets.clone_from(self.reader.offsets());
        let is_due = self.lookout.looked.elapsed() >= LOOK_INTERVALS[usize::from(fetched.is_empty())];
        let growth = if is_due { self.lookout.look()? } else { None };

        let (mut intake, mut stop) = (self.import(&fetched)?, None);
        if let Some(first) = intake.bad.first().filter(|_| self.stops) {
            stop = Some(self.stop_at(&mut fetched, first));
            intake = self.import(&fetched)?;
        }
        let moved = self.offsets.iter().filter(|(partition, next)| self.positions[partition] <= **next);
        let mut spans = Vec::from_iter(moved.map(|(&partition, next)| Span {
            partition,
            from: self.positions[&partition],
            to: next + 1,
            highest: None,
        }));
        self.positions.extend(spans.iter().map(|span| (span.partition, span.to)));

        let mut ends = Vec::new();
        if self.lookout.collection.event_time.is_some() && !spans.is_empty() {
            let highest = self.highest_times(&fetched, &intake)?;
            spans.iter_mut().for_each(|span| span.highest = highest.get(&span.partition).copied());
            // A look after the fetch shows every record, in any partition, that was there before these.
            self.lookout.look_at_ends()?;
            ends.clone_from(&self.lookout.ends);
        }

        let mut others = Vec::from_iter(intake.deletes.map(|keys| (Action::MutateKeys(Arc::default()), keys)));
        if !intake.bad.is_empty() {
            let letters =
                fetched.letters(self.lookout.source.topic(), &intake.bad, self.proxy.log.message_bytes_max())?;
            others.push((Action::Reject, letters));
        }
        let behind =
            self.offsets.iter().map(|(&partition, &next)| self.lookout.ends[partition as usize].saturating_sub(next));
        let (records, bad, reading) = (fetched.len() as u64, intake.bad.len() as u64, Reading { spans, ends });
        Ok(Harvest { rows: intake.rows, others, reading, records, bad, lag: behind.sum(), growth, stop })
    }
}
