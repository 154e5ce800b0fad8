//! What clients were told and the reader saw, and the simple model that it all must agree with.

use std::collections::{BTreeMap, BTreeSet};

use arrow_array::cast::AsArray;
use arrow_array::types::Int64Type;
use ticklane_core::catalog::{Catalog, CollectionId, Edit};
use ticklane_core::message::{Channel, Message, Pack, Tick};
use ticklane_core::{Error, ErrorKind, Result, Timestamp};

use super::worker::{self, PartLog};
use super::world::World;
use crate::proxy::{CommittedTick, Receipt};

/// What a client was told of its write.
#[derive(Clone, Copy, Debug)]
pub enum ClientOutcome {
    /// With no receipt, an earlier attempt with the same request id has committed.
    Committed(Option<Receipt>),
    NotWritten,
    Unknown,
}

struct WriteRecord {
    rows: usize,
    /// The newest tick that anyone knew of when it began.
    known_before: Timestamp,
    outcome: ClientOutcome,
}

#[derive(Debug, PartialEq)]
pub struct RunSummary {
    pub acknowledged: usize,
    pub restores: usize,
    ticks: Vec<Timestamp>,
}

/// How many DDL requests of one kind surely took effect, and how many more may have.
#[derive(Clone, Copy, Default)]
struct DdlCounts {
    acknowledged: usize,
    unknown: usize,
}

#[derive(Default)]
pub struct History {
    writes: Vec<WriteRecord>,
    reads: Vec<CommittedTick>,
    /// What the reader saw while the faults went on.
    live: Vec<Pack>,
    newest_known: Timestamp,
    /// What workers held of their channels at some ticks.
    part_logs: BTreeMap<Timestamp, Vec<(BTreeSet<usize>, PartLog)>>,
    restores: usize,
    /// The newest checkpoint that a worker has started from.
    pub restored: Timestamp,
    /// What a worker that had not been replaced found missing.
    pub corruption: Vec<Error>,
    creates: DdlCounts,
    drops: DdlCounts,
}

/// The committed ticks, worked out from the raw channel without the code under test.
pub fn committed_ticks(world: &World) -> Vec<Tick> {
    let mut committed = vec![Tick::default()];
    for bytes in &world.channels.lock()[&Channel::Ticks] {
        let (Ok(Message::Tick(tick)), Some(last)) = (Message::decode(bytes), committed.last()) else {
            panic!("no tick")
        };
        if tick.previous == last.time && tick.time > last.time && tick.epoch >= last.epoch {
            committed.push(tick);
        }
    }
    committed.split_off(1)
}

fn collections(catalog: &Catalog) -> Vec<CollectionId> {
    catalog.collections().map(|collection| collection.id).collect()
}

impl History {
    pub fn newest_known(&self) -> Timestamp {
        self.newest_known
    }

    pub fn record_pack(&mut self, pack: Pack) {
        self.newest_known = self.newest_known.max(pack.time);
        self.live.push(pack);
    }

    pub fn record_read(&mut self, known_before: Timestamp, point: CommittedTick) {
        assert!(
            point.tick >= known_before,
            "a stale read: at {}, although {known_before} was known before it began",
            point.tick
        );
        self.newest_known = self.newest_known.max(point.tick);
        self.reads.push(point);
    }

    pub fn record_restore(&mut self, tick: Timestamp, channels: &BTreeSet<usize>, part_log: &PartLog) {
        self.restores += usize::from(tick > Timestamp::MIN);
        self.restored = self.restored.max(tick);
        self.record_state(tick, channels, part_log);
    }

    pub fn record_state(&mut self, tick: Timestamp, channels: &BTreeSet<usize>, part_log: &PartLog) {
        self.part_logs.entry(tick).or_default().push((channels.clone(), part_log.clone()));
    }

    pub fn record_ddl(&mut self, is_create: bool, outcome: Result<bool>) {
        let counts = if is_create { &mut self.creates } else { &mut self.drops };
        counts.acknowledged += usize::from(outcome == Ok(true));
        counts.unknown += usize::from(outcome.is_err_and(|error| error.kind() == ErrorKind::OutcomeUnknown));
    }

    pub fn begin_write(&mut self, rows: usize) -> usize {
        self.writes.push(WriteRecord { rows, known_before: self.newest_known, outcome: ClientOutcome::Unknown });
        self.writes.len() - 1
    }

    pub fn end_write(&mut self, number: usize, outcome: ClientOutcome) {
        self.writes[number].outcome = outcome;
        if let ClientOutcome::Committed(Some(receipt)) = outcome {
            self.newest_known = self.newest_known.max(receipt.tick);
        }
    }

    /// `replay` is the whole log up to `end`, read afresh.
    pub fn check(&self, world: &World, replay: &[Pack], end: &CommittedTick) -> RunSummary {
        let ticks: Vec<_> =
            committed_ticks(world).iter().map(|tick| tick.time).filter(|&time| time <= end.tick).collect();
        assert_eq!(
            replay.iter().map(|pack| pack.time).collect::<Vec<_>>(),
            ticks,
            "the reader has other committed ticks"
        );
        let contents = |pack: &Pack| (pack.time, pack.parts.iter().map(|part| part.rows.clone()).collect::<Vec<_>>());
        assert!(self.live.iter().take(replay.len()).map(contents).eq(replay.iter().map(contents)), "a replay differs");

        for point in self.reads.iter().chain([end]) {
            let index = ticks.binary_search(&point.tick).expect("a read was as of a tick that did not commit");
            assert_eq!(collections(&point.catalog), collections(&replay[index].catalog), "at {}", point.tick);
        }
        self.check_definitions(replay);
        self.check_writes(replay);
        self.check_worker_states(replay);
        let acknowledged =
            self.writes.iter().filter(|write| matches!(write.outcome, ClientOutcome::Committed(_))).count();
        RunSummary { acknowledged, restores: self.restores, ticks }
    }

    fn check_worker_states(&self, replay: &[Pack]) {
        let mut model = PartLog::new();
        for pack in replay {
            worker::add(&mut model, pack);
            for (channels, part_log) in self.part_logs.get(&pack.time).into_iter().flatten() {
                let expected = model.iter().filter(|(channel, _)| channels.contains(channel));
                assert!(part_log.iter().eq(expected), "a worker's state differs from the log's at {}", pack.time);
            }
        }
    }

    fn check_definitions(&self, replay: &[Pack]) {
        let edits = || replay.iter().flat_map(|pack| &pack.edits);
        let created: Vec<_> =
            edits().filter_map(|edit| if let Edit::Create(new) = edit { Some(new.id) } else { None }).collect();
        assert_eq!(created.iter().collect::<BTreeSet<_>>().len(), created.len(), "an id was used again");
        // Two tables are made while no faults are injected.
        let logged_creates = created.len() - 2;
        let logged_drops = edits().count() - created.len();
        for (logged, DdlCounts { acknowledged, unknown }) in
            [(logged_creates, self.creates), (logged_drops, self.drops)]
        {
            assert!(
                (acknowledged..=acknowledged + unknown).contains(&logged),
                "{logged} edits, but {acknowledged} were acknowledged"
            );
        }
    }

    fn check_writes(&self, replay: &[Pack]) {
        // For each write, how many rows it has under each timestamp and tick.
        let mut found = BTreeMap::<usize, BTreeMap<_, usize>>::new();
        let mut ids = BTreeSet::new();
        let mut previous = Timestamp::MIN;
        for pack in replay {
            assert!(pack.parts.is_sorted_by_key(|part| part.time));
            for part in &pack.parts {
                assert!(previous < part.time && part.time <= pack.time, "a write's timestamp is outside its tick");
                assert!(pack.catalog.by_id(part.collection).is_some(), "a write outlived its table");
                let [keys, numbers] = [0, 1].map(|column| part.rows.column(column).as_primitive::<Int64Type>());
                for &id in keys.values() {
                    assert!(ids.insert(id), "a generated key was used again");
                }
                let attempts = found.entry(numbers.value(0) as usize).or_default();
                *attempts.entry((part.time, pack.time)).or_default() += numbers.len();
            }
            previous = pack.time;
        }
        for (number, write) in self.writes.iter().enumerate() {
            let logged: Vec<_> = found.remove(&number).unwrap_or_default().into_iter().collect();
            match (write.outcome, &logged[..]) {
                (ClientOutcome::NotWritten | ClientOutcome::Unknown, []) => {}
                (ClientOutcome::Committed(_) | ClientOutcome::Unknown, &[((time, tick), rows)]) => {
                    assert_eq!(rows, write.rows, "write {number} is torn");
                    assert!(
                        time > write.known_before,
                        "write {number} has a timestamp below a tick that was known before it"
                    );
                    if let ClientOutcome::Committed(Some(receipt)) = write.outcome {
                        assert_eq!((receipt.time, receipt.tick), (time, tick), "the receipt of write {number}");
                    }
                }
                (outcome, logged) => {
                    panic!("of write {number} the client was told {outcome:?}, but the log has {logged:?}")
                }
            }
        }
    }
}
