//! The watermarks that a sequence of logged ticks gives.

use std::sync::Arc;
use std::time::Duration;

use super::*;
use crate::catalog::tests::table;
use crate::catalog::{
    Alteration, CollectionKind, Connector, ConnectorState, DdlRequest, Definition, GraphRecord, Hidden, History,
    IfExists, SourceCommand, WrittenBy,
};
use crate::event_time::{EventTime, MaxEventTime, WatermarkOptions};
use crate::message::{OffsetRange, SourceProgress, from_msgpack, to_msgpack};
use crate::schema::{Column, Type};

const ID: CollectionId = CollectionId(1);
const SECOND: i64 = 1_000_000;

fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

/// The stream `s`, as SQL defines it. With no partitions it has no source.
fn stream(partitions: usize, options: &WatermarkOptions) -> Definition {
    let mut stream = Definition::new("s", CollectionKind::Stream, vec![Column::new("at", Type::Timestamp, false)], 1);
    let mut event_time = EventTime::new(0, Duration::ZERO, EventTime::DEFAULT_AHEAD).with(options);
    if partitions > 0 {
        let state = ConnectorState { start_offsets: vec![Default::default(); partitions], ..ConnectorState::default() };
        stream.connector = Some(Box::new(Connector { state, ..Connector::default() }));
        event_time.state.default_idle_timeout = seconds(5);
    }
    Definition { event_time: Some(event_time), ..stream }
}

fn advance_after(count: u64) -> WatermarkOptions {
    WatermarkOptions { advance_after: Some(Some(seconds(count))), ..WatermarkOptions::default() }
}

/// A coordinator with one stream. Event times and watermarks are in seconds, and its clock starts at 1000.
struct Rig {
    catalog: Catalog,
    tracker: WatermarkTracker,
    now: Timestamp,
    previous: Timestamp,
    ticking_since: Timestamp,
    /// The next offset that the source reads in each partition, and where that ends.
    next: Vec<u64>,
    ends: Vec<u64>,
    last: Watermarks,
}

impl Rig {
    fn new(definition: Definition) -> Self {
        let now = Timestamp::from_millis(1_000_000);
        let offsets = vec![0; definition.connector.as_ref().map_or(0, |source| source.partitions() as usize)];
        let mut catalog = Catalog::default();
        catalog.apply(&Edit::Create(Arc::new(Collection::new(ID, definition, 0, now))));
        let (tracker, last) = Default::default();
        Self { catalog, tracker, now, previous: now, ticking_since: now, next: offsets.clone(), ends: offsets, last }
    }

    fn after_ms(&mut self, millis: u64) -> &mut Self {
        self.now = self.now + Duration::from_millis(millis);
        self
    }

    /// Commits a tick, and returns the stream's watermark. The tracker then goes through a checkpoint.
    fn tick(&mut self, writes: Vec<Write>) -> Option<i64> {
        let tick = Tick { time: self.now, previous: self.previous, writes, ..Tick::default() };
        self.last = self.tracker.watermarks_at(&tick, self.ticking_since, &self.catalog);
        self.tracker.apply(&tick.writes, &self.catalog);
        self.tracker.adopt(&self.last);
        self.tracker = from_msgpack(&to_msgpack(&self.tracker).unwrap()).unwrap();
        self.previous = self.now;
        self.watermark(ID)
    }

    fn watermark(&self, id: CollectionId) -> Option<i64> {
        Some(self.last.of(id).after).filter(|&micros| micros > i64::MIN).map(|micros| micros / SECOND)
    }

    fn write(&mut self, max_event_time: Option<MaxEventTime>, source_progress: Option<SourceProgress>) -> Option<i64> {
        let (time, parts) = (self.now, Vec::new());
        self.tick(vec![Write { time, collection: ID, parts, advance: None, bytes: 0, max_event_time, source_progress }])
    }

    fn insert(&mut self, time: i64) -> Option<i64> {
        self.write(Some(MaxEventTime { micros: Some(time * SECOND) }), None)
    }

    /// The source reads one record for each partition and event time.
    fn read(&mut self, records: &[(usize, i64)]) -> Option<i64> {
        let mut ranges = Vec::new();
        for &(partition, time) in records {
            self.next[partition] += 1;
            let next = self.next[partition];
            self.ends[partition] = self.ends[partition].max(next);
            let max_event_time = Some(time * SECOND);
            ranges.push(OffsetRange { partition: partition as u32, from: next, to: next + 1, max_event_time });
        }
        let (end_offsets, observed_at) = (self.ends.clone(), Some(self.now));
        self.write(None, Some(SourceProgress { ranges, end_offsets, in_place: None, observed_at }))
    }

    /// The source finds nothing, once a second.
    fn quiet_for(&mut self, seconds: u64) -> Option<i64> {
        (0..seconds).fold(None, |_, _| self.after_ms(1000).read(&[]))
    }

    /// Ticks with no write, once a second.
    fn idle_for(&mut self, seconds: u64) -> Option<i64> {
        (0..seconds).fold(None, |_, _| self.after_ms(1000).tick(Vec::new()))
    }

    fn alter(&mut self, alteration: Alteration) {
        let request = from_msgpack(&to_msgpack(&DdlRequest::Alter("s".into(), alteration)).unwrap()).unwrap();
        for edit in self.catalog.plan(&request, 9, self.now).unwrap() {
            self.tracker.apply_edit(&edit, &self.catalog);
            self.catalog.apply(&edit);
        }
    }

    fn status(&self) -> WatermarkStatus {
        self.tracker.status(self.catalog.by_id(ID).unwrap()).unwrap()
    }

    fn matches(&self, definition: Definition) -> bool {
        self.catalog.plan(&DdlRequest::Create(definition, IfExists::MustMatch), 9, self.now).is_ok()
    }
}

#[test]
fn a_partition_holds_the_watermark_only_while_it_is_behind() {
    let mut stream = table(&[]);
    let id = stream.id;
    let lateness = Duration::from_micros(5);
    stream.definition.event_time = Some(EventTime::new(0, lateness, EventTime::DEFAULT_AHEAD));
    let state = ConnectorState { start_offsets: vec![Default::default(); 2], ..ConnectorState::default() };
    stream.definition.connector = Some(Box::new(Connector { state, ..Connector::default() }));
    let mut catalog = Catalog::default();
    catalog.apply(&Edit::Create(Arc::new(stream)));
    let mut progress = WatermarkTracker::default();
    let mut tick = |partition: u32, next: u64, max_time: Option<i64>, end_offsets: [u64; 2]| {
        let range = OffsetRange { partition, from: 0, to: next + 1, max_event_time: max_time };
        let writes = [Write {
            time: Timestamp::MIN,
            collection: id,
            parts: Vec::new(),
            advance: None,
            bytes: 0,
            max_event_time: None,
            source_progress: Some(SourceProgress {
                ranges: vec![range],
                end_offsets: end_offsets.into(),
                in_place: None,
                observed_at: None,
            }),
        }];
        let Watermark { before, after } = progress.watermarks(&writes, &catalog).of(id);
        progress.apply(&writes, &catalog);
        (before, after)
    };
    assert_eq!(tick(1, 7, Some(100), [3, 7]), (i64::MIN, i64::MIN), "an unread partition holds it");
    assert_eq!(tick(0, 2, Some(40), [3, 7]), (i64::MIN, 35), "a slow one sets it");
    assert_eq!(tick(0, 3, None, [3, 7]), (35, 95), "a quiet one holds nothing");
    assert_eq!(
        tick(1, 8, Some(200), [5, 8]),
        (95, 95),
        "the end offsets show that the quiet one is behind again, and the watermark never decreases"
    );
    assert_eq!(tick(0, 5, Some(150), [5, 7]), (95, 195));
}

#[test]
fn a_quiet_partition_holds_the_watermark_for_the_idle_timeout() {
    let mut rig = Rig::new(stream(2, &WatermarkOptions::default()));
    assert_eq!(rig.read(&[(0, 10), (1, 10)]), Some(10));
    for time in 11..15 {
        assert_eq!(rig.after_ms(1000).read(&[(0, time)]), Some(10));
    }
    assert_eq!(rig.status().held_by, Some(HoldingPartition { partition: 1, is_behind: false }));
    assert_eq!(rig.after_ms(1000).read(&[(0, 15)]), Some(15));
    assert_eq!(rig.status().held_by, None);
    assert_eq!(rig.read(&[(0, 30), (1, 20)]), Some(20), "it holds again with its next row");
    assert_eq!(rig.quiet_for(4), Some(20));
    assert_eq!(rig.quiet_for(1), Some(30), "the highest time counts once all are idle");
}

#[test]
fn after_a_pause_of_the_whole_topic_the_first_partition_waits_for_the_others() {
    let mut rig = Rig::new(stream(2, &WatermarkOptions::default()));
    rig.quiet_for(60);
    assert_eq!(rig.read(&[(0, 100)]), None);
    assert_eq!(rig.after_ms(2000).read(&[(0, 110), (1, 10)]), Some(10));
    assert_eq!(rig.quiet_for(60), Some(110));
    assert_eq!(rig.read(&[(1, 300)]), Some(110));
    assert_eq!(rig.after_ms(2000).read(&[(0, 120), (1, 310)]), Some(120));

    rig.quiet_for(4);
    assert_eq!(rig.after_ms(900).read(&[(1, 400)]), Some(120));
    assert_eq!(rig.after_ms(1000).read(&[(1, 500)]), Some(120), "also after a pause of nearly the timeout");
}

#[test]
fn an_empty_partition_is_passed_however_far_apart_the_writes_are() {
    for gap_ms in [100, 2900, 3100, 4900, 5000, 60_000] {
        let mut rig = Rig::new(stream(2, &WatermarkOptions::default()));
        let last = (0..60).fold(None, |_, time| rig.after_ms(gap_ms).read(&[(0, time)]));
        assert_eq!(last, Some(59), "{gap_ms} ms");
    }
}

#[test]
fn a_source_that_is_away_or_behind_is_not_quiet() {
    let mut rig = Rig::new(stream(2, &advance_after(10)));
    assert_eq!(rig.read(&[(0, 10), (1, 20)]), Some(10));
    assert_eq!(rig.idle_for(100), Some(10), "ticks alone say nothing about the topic");
    assert_eq!(rig.read(&[]), Some(10), "its producers may have been cut off too");
    rig.ends[0] += 1;
    assert_eq!(rig.quiet_for(100), Some(10));
    assert_eq!(rig.status().held_by, Some(HoldingPartition { partition: 0, is_behind: true }));
    assert_eq!(rig.read(&[(0, 15)]), Some(15));
    assert_eq!(rig.quiet_for(9), Some(20));
    assert_eq!(rig.quiet_for(1), Some(1200), "the clock is at 1210");
    assert_eq!(rig.quiet_for(1), Some(1201));
    assert_eq!(rig.after_ms(60_000).read(&[]), Some(1201), "an interruption stops the clock again");
}

#[test]
fn a_partition_that_has_been_moved_is_behind_until_it_is_read() {
    let mut rig = Rig::new(stream(2, &WatermarkOptions::default()));
    rig.read(&[(0, 10), (1, 10)]);
    let reset = SourceCommand::Reset { topic_id: String::new(), partitions: 2, offsets: vec![(1, None)] };
    rig.alter(Alteration::Source(reset));
    rig.read(&[(0, 50)]);
    assert_eq!(rig.quiet_for(10), Some(10));
}

#[test]
fn a_stream_of_clients_follows_the_ticks_but_not_across_an_outage() {
    let mut rig = Rig::new(stream(0, &WatermarkOptions { lateness: Some(seconds(1)), ..advance_after(10) }));
    assert_eq!(rig.idle_for(20), None, "it has had no row");
    assert_eq!(rig.insert(50), Some(49));
    assert_eq!(rig.idle_for(9), Some(49));
    assert_eq!(rig.idle_for(1), Some(1019));
    rig.after_ms(500).tick(Vec::new());
    assert_eq!(rig.last.moved().count(), 0, "it moves once a second");

    rig.ticking_since = rig.after_ms(99_500).now;
    assert_eq!(rig.idle_for(9), Some(1019));
    assert_eq!(rig.idle_for(1), Some(1129));
    rig.alter(Alteration::SetWatermarkOptions(WatermarkOptions { advance_after: Some(None), ..Default::default() }));
    assert_eq!(rig.idle_for(20), Some(1129));
}

#[test]
fn a_new_lateness_applies_in_the_next_tick_and_never_lowers_the_watermark() {
    let lateness = |count| WatermarkOptions { lateness: Some(seconds(count)), ..WatermarkOptions::default() };
    let mut rig = Rig::new(stream(0, &lateness(10)));
    assert_eq!(rig.insert(50), Some(40));
    rig.alter(Alteration::SetWatermarkOptions(lateness(2)));
    assert_eq!(rig.tick(Vec::new()), Some(48));
    rig.alter(Alteration::SetWatermarkOptions(lateness(30)));
    assert_eq!(rig.insert(60), Some(48));
    assert_eq!([10, 2, 30].map(|count| rig.matches(stream(0, &lateness(count)))), [true, false, true]);
}

#[test]
fn a_reset_starts_the_stream_and_the_outputs_that_follow_it_again() {
    let mut rig = Rig::new(stream(1, &WatermarkOptions::default()));
    let output =
        Definition { name: "out".into(), writer: WrittenBy::Graph("g".into()), ..stream(0, &Default::default()) };
    rig.catalog.apply(&Edit::Create(Arc::new(Collection::new(CollectionId(2), output, 0, rig.now))));
    rig.catalog.apply(&Edit::StartGraph(GraphRecord {
        name: "g".into(),
        version: 1,
        topology_hash: 0,
        inputs: BTreeMap::new(),
        node_inputs: BTreeMap::new(),
        timed_outputs: [("out".into(), vec!["s".into()])].into(),
    }));
    rig.read(&[(0, 10)]);
    rig.read(&[(0, 73_000)]);
    assert_eq!(rig.read(&[(0, 20)]), Some(73_000));
    let row = HighestRow { time: 73_000 * SECOND, partition: Some(0), offsets: Some((1, 1)) };
    assert_eq!(rig.status().highest, Some(row));

    rig.alter(Alteration::ResetWatermark);
    assert_eq!((rig.quiet_for(10), rig.watermark(CollectionId(2))), (None, None));
    assert_eq!((rig.read(&[(0, 30)]), rig.watermark(CollectionId(2))), (Some(30), Some(30)));
    assert!(rig.matches(stream(1, &WatermarkOptions::default())));
}

#[test]
fn a_stream_from_before_these_options_keeps_its_rule_and_matches_its_script() {
    let stored = to_msgpack(&(0, Duration::ZERO, EventTime::DEFAULT_AHEAD)).unwrap();
    let script = stream(2, &WatermarkOptions::default());
    let mut rig = Rig::new(Definition { event_time: Some(from_msgpack(&stored).unwrap()), ..script.clone() });
    assert!(rig.matches(script));
    assert_eq!(rig.read(&[(0, 10)]), Some(10));
}

#[test]
fn the_watermark_of_a_backfill_does_not_pass_that_of_its_stream() {
    let mut rig = Rig::new(stream(0, &WatermarkOptions::default()));
    let definition = Definition { name: "hidden".into(), ..stream(0, &WatermarkOptions::default()) };
    let mut hidden = Collection::new(CollectionId(2), definition, 0, rig.now);
    let target = BackfillTarget::View(CollectionId(3));
    hidden.hidden = Some(Hidden::History(History { target: target.clone(), stream: ID, paused_at: None }));
    rig.catalog.apply(&Edit::Create(Arc::new(hidden)));

    // Which collection is written, with what time, and the stream's watermark as the backfilled view then sees it.
    for (id, time, expected) in [(2, 5, i64::MIN), (1, 20, i64::MIN), (2, 9, 9), (2, 30, 20), (1, 25, 20), (2, 31, 25)]
    {
        let writes = [Write {
            time: rig.now,
            collection: CollectionId(id),
            parts: Vec::new(),
            advance: None,
            bytes: 0,
            max_event_time: Some(MaxEventTime { micros: Some(time) }),
            source_progress: None,
        }];
        let logged = rig.tracker.watermarks(&writes, &rig.catalog);
        rig.tracker.apply(&writes, &rig.catalog);
        assert_eq!(rig.catalog.watermarks_for(&target, &logged).unwrap().of(ID).after, expected, "after {time}");
    }
}
