//! What clients were told and the reader saw, and the plain model that it all must agree with.

use std::collections::{BTreeMap, BTreeSet};

use arrow_array::cast::AsArray;
use arrow_array::types::Int64Type;
use ticklane_core::catalog::{Catalog, CollectionId, Edit};
use ticklane_core::message::{Channel, Message, Pack, Tick};
use ticklane_core::{Error, ErrorKind, Result, Timestamp};

use super::worker::{self, Tally};
use super::world::World;
use crate::proxy::{Point, Receipt};

/// What a client was told of its write.
#[derive(Clone, Copy, Debug)]
pub enum Told {
    /// With no receipt, an earlier try with the same request id did.
    Committed(Option<Receipt>),
    Nothing,
    Unknown,
}

struct Attempt {
    rows: usize,
    /// The newest tick that anyone knew of when it began.
    floor: Timestamp,
    told: Told,
}

#[derive(Debug, PartialEq)]
pub struct Summary {
    pub acknowledged: usize,
    pub restores: usize,
    ticks: Vec<Timestamp>,
}

#[derive(Default)]
pub struct History {
    writes: Vec<Attempt>,
    reads: Vec<Point>,
    live: Vec<Pack>,
    newest_known: Timestamp,
    /// What workers held of their channels at some ticks.
    tallies: BTreeMap<Timestamp, Vec<(BTreeSet<usize>, Tally)>>,
    restores: usize,
    /// The newest checkpoint that a worker has started from.
    pub restored: Timestamp,
    /// What a worker that had not been replaced found missing.
    pub damage: Vec<Error>,
    /// For drops and for creates: how many surely took effect, and how many more may have.
    definitions: [(usize, usize); 2],
}

/// The ticks that count, worked out from the raw channel without the code under test.
pub fn counted_ticks(world: &World) -> Vec<Tick> {
    let mut counted = vec![Tick::default()];
    for bytes in &world.channels.lock()[&Channel::Ticks] {
        let (Ok(Message::Tick(tick)), Some(last)) = (Message::decode(bytes), counted.last()) else { panic!("no tick") };
        if tick.previous == last.time && tick.time > last.time && tick.epoch >= last.epoch {
            counted.push(tick);
        }
    }
    counted.split_off(1)
}

fn collections(catalog: &Catalog) -> Vec<CollectionId> {
    catalog.collections().map(|collection| collection.id).collect()
}

impl History {
    pub fn newest_known(&self) -> Timestamp {
        self.newest_known
    }

    pub fn saw(&mut self, pack: Pack) {
        self.newest_known = self.newest_known.max(pack.time);
        self.live.push(pack);
    }

    pub fn read(&mut self, floor: Timestamp, point: Point) {
        assert!(point.tick >= floor, "a stale read: at {}, although {floor} was known before it began", point.tick);
        self.newest_known = self.newest_known.max(point.tick);
        self.reads.push(point);
    }

    pub fn restored(&mut self, tick: Timestamp, channels: &BTreeSet<usize>, tally: &Tally) {
        self.restores += usize::from(tick > Timestamp::MIN);
        self.restored = self.restored.max(tick);
        self.reached(tick, channels, tally);
    }

    pub fn reached(&mut self, tick: Timestamp, channels: &BTreeSet<usize>, tally: &Tally) {
        self.tallies.entry(tick).or_default().push((channels.clone(), tally.clone()));
    }

    pub fn defined(&mut self, is_create: bool, told: Result<bool>) {
        let (surely, perhaps) = &mut self.definitions[usize::from(is_create)];
        *surely += usize::from(told == Ok(true));
        *perhaps += usize::from(told.is_err_and(|error| error.kind() == ErrorKind::OutcomeUnknown));
    }

    pub fn begin_write(&mut self, rows: usize) -> usize {
        self.writes.push(Attempt { rows, floor: self.newest_known, told: Told::Unknown });
        self.writes.len() - 1
    }

    pub fn end_write(&mut self, number: usize, told: Told) {
        self.writes[number].told = told;
        if let Told::Committed(Some(receipt)) = told {
            self.newest_known = self.newest_known.max(receipt.tick);
        }
    }

    /// `replay` is the whole log up to `end`, read afresh.
    pub fn check(&self, world: &World, replay: &[Pack], end: &Point) -> Summary {
        let ticks: Vec<_> =
            counted_ticks(world).iter().map(|tick| tick.time).filter(|&time| time <= end.tick).collect();
        assert_eq!(Vec::from_iter(replay.iter().map(|pack| pack.time)), ticks, "the reader counts other ticks");
        let contents = |pack: &Pack| (pack.time, Vec::from_iter(pack.parts.iter().map(|part| part.rows.clone())));
        assert!(self.live.iter().take(replay.len()).map(contents).eq(replay.iter().map(contents)), "a replay differs");

        for point in self.reads.iter().chain([end]) {
            let place = ticks.binary_search(&point.tick).expect("a read was as of a tick that does not count");
            assert_eq!(collections(&point.catalog), collections(&replay[place].catalog), "at {}", point.tick);
        }
        self.check_definitions(replay);
        self.check_writes(replay);
        self.check_tallies(replay);
        let acknowledged = self.writes.iter().filter(|write| matches!(write.told, Told::Committed(_))).count();
        Summary { acknowledged, restores: self.restores, ticks }
    }

    fn check_tallies(&self, replay: &[Pack]) {
        let mut model = Tally::new();
        for pack in replay {
            worker::add(&mut model, pack);
            for (channels, tally) in self.tallies.get(&pack.time).into_iter().flatten() {
                let expected = model.iter().filter(|(channel, _)| channels.contains(channel));
                assert!(tally.iter().eq(expected), "a worker's state differs from the log's at {}", pack.time);
            }
        }
    }

    fn check_definitions(&self, replay: &[Pack]) {
        let edits = || replay.iter().flat_map(|pack| &pack.edits);
        let created: Vec<_> =
            edits().filter_map(|edit| if let Edit::Create(new) = edit { Some(new.id) } else { None }).collect();
        assert_eq!(BTreeSet::from_iter(&created).len(), created.len(), "an id was used again");
        // Two tables are made outside the storm.
        for (logged, (surely, perhaps)) in
            [edits().count() - created.len(), created.len() - 2].into_iter().zip(self.definitions)
        {
            assert!((surely..=surely + perhaps).contains(&logged), "{logged} edits, but {surely} were acknowledged");
        }
    }

    fn check_writes(&self, replay: &[Pack]) {
        // For each write, how many rows it has under each timestamp and tick.
        let mut found = BTreeMap::<usize, BTreeMap<_, usize>>::new();
        let (mut ids, mut previous) = (BTreeSet::new(), Timestamp::MIN);
        for pack in replay {
            assert!(pack.parts.is_sorted_by_key(|part| part.time));
            for part in &pack.parts {
                assert!(previous < part.time && part.time <= pack.time, "a write stands behind a tick");
                assert!(pack.catalog.by_id(part.collection).is_some(), "a write outlived its table");
                let [keys, numbers] = [0, 1].map(|column| part.rows.column(column).as_primitive::<Int64Type>());
                assert!(keys.values().iter().all(|&id| ids.insert(id)), "a generated key was used again");
                let tries = found.entry(numbers.value(0) as usize).or_default();
                *tries.entry((part.time, pack.time)).or_default() += numbers.len();
            }
            previous = pack.time;
        }
        for (number, write) in self.writes.iter().enumerate() {
            match (write.told, &Vec::from_iter(found.remove(&number).unwrap_or_default())[..]) {
                (Told::Nothing | Told::Unknown, []) => {}
                (Told::Committed(_) | Told::Unknown, &[((time, tick), rows)]) => {
                    assert_eq!(rows, write.rows, "write {number} is torn");
                    assert!(time > write.floor, "write {number} is stamped before what came before it");
                    if let Told::Committed(Some(receipt)) = write.told {
                        assert_eq!((receipt.time, receipt.tick), (time, tick), "the receipt of write {number}");
                    }
                }
                (told, logged) => panic!("of write {number} the client was told {told:?}, but the log has {logged:?}"),
            }
        }
    }
}
