use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bytes::Bytes;
use fastrand::Rng;
use roaring::RoaringBitmap;
use ticklane_core::ErrorKind;
use ticklane_core::placement::KeyGroup;
use xxhash_rust::xxh3::xxh3_64;

use super::block::{Block, BlockBuilder};
use super::record::Record;
use super::*;
use crate::{Access, Cache, CacheLimits};

const GROUPS: u32 = 4;

/// Its files have two partitions.
fn cache() -> Arc<Cache> {
    Cache::in_memory(CacheLimits { file_bytes_max: 200_000, ..CacheLimits::of(0) })
}

fn list(cache: &Arc<Cache>, kind: RunKind, groups: std::ops::Range<u32>, saved: &[RunRef]) -> Runs {
    Runs::new(cache, kind, Arc::new(RoaringBitmap::from_iter(groups)), saved)
}

/// Lists of owners that share the key groups anew, as after a rescale.
fn rescale(cache: &Arc<Cache>, kind: RunKind, old: &[Runs], owners: u32) -> Vec<Runs> {
    let saved: Vec<_> = old.iter().flat_map(|runs| runs.snapshot().to_vec()).collect();
    (0..owners).map(|owner| list(cache, kind, owner * GROUPS / owners..(owner + 1) * GROUPS / owners, &saved)).collect()
}

/// Mostly short. Some share a long start, and a few are larger than a block.
fn random_bytes(random: &mut Rng, choices: u16) -> Vec<u8> {
    let number = random.u16(..choices);
    let padding = if number == 7 { 70_000 } else { [0, 0, 3, 200][usize::from(number % 4)] };
    if number == 0 { Vec::new() } else { [vec![b'x'; padding], number.to_le_bytes().to_vec()].concat() }
}

type Entries = BTreeMap<Vec<u8>, Vec<u8>>;

fn entries_of(record: StateRecord) -> Entries {
    record.entries.into_iter().map(|(name, value)| (name.to_vec(), value.to_vec())).collect()
}

#[test]
fn state_equals_a_plain_map_through_merges_and_rescaling() {
    let mut random = Rng::with_seed(1);
    let cache = cache();
    let mut lists = rescale(&cache, RunKind::State, &[], 1);
    let mut model = BTreeMap::<(KeyGroup, Vec<u8>), Entries>::new();
    for round in 0..60 {
        let owners = lists.len();
        let owner_of = |group: KeyGroup| group.index() * owners / GROUPS as usize;
        let mut deltas: Vec<_> = lists.iter().map(|_| Delta::default()).collect();
        for _ in 0..1 << random.u32(..12) {
            let (group, key) = (KeyGroup(random.usize(..GROUPS as usize)), random_bytes(&mut random, 300));
            let (name, value) = (random_bytes(&mut random, 6), random_bytes(&mut random, 1000));
            let (delta, entries) = (&mut deltas[owner_of(group)], model.entry((group, key.clone())).or_default());
            match random.u8(..8) {
                0 => (delta.clear(group, &key), entries.clear()).0,
                1 => (delta.replace(group, &key, &value), *entries = [(Vec::new(), value)].into()).0,
                2 => (delta.remove(group, &key, &name), entries.remove(&name)).0,
                _ => (delta.put(group, &key, &name, &value), entries.insert(name, value)).0,
            }
        }
        for (runs, delta) in lists.iter().zip(deltas) {
            runs.add(delta);
            runs.write_out().unwrap();
        }
        for ((group, key), entries) in model.iter().filter(|_| random.u8(..4) == 0) {
            let found = lists[owner_of(*group)].snapshot().reader().get(*group, key).unwrap();
            assert_eq!(found.map(entries_of).unwrap_or_default(), *entries, "round {round}");
        }
        if round % 7 == 6 {
            lists = rescale(&cache, RunKind::State, &lists, 1 << random.u32(..3));
        }
    }
    let mut scanned = BTreeMap::new();
    for runs in &lists {
        let add = |record: StateRecord| {
            assert_eq!(scanned.insert((record.group, record.key.to_vec()), entries_of(record)), None);
            Ok(())
        };
        runs.snapshot().scan(add).unwrap();
    }
    model.retain(|_, entries| !entries.is_empty());
    assert_eq!(scanned, model);
}

#[test]
fn an_owner_starts_without_merging_the_runs_that_it_took_over() {
    let cache = cache();
    let run_of = |number: u32| {
        let mut delta = Delta::default();
        delta.replace(KeyGroup((number % GROUPS) as usize), &number.to_le_bytes(), b"value");
        RunRef::new(delta.into_run(RunKind::State, &cache), [number % GROUPS].into(), Bytes::new())
    };
    let saved: Vec<_> = (0..20).map(run_of).collect();
    let runs = list(&cache, RunKind::State, 0..GROUPS, &saved);
    runs.write_out().unwrap();
    assert_eq!(runs.snapshot().len(), saved.len());
}

#[test]
fn an_owner_finds_its_first_key_without_reading_the_groups_before_its_own() {
    let cache = cache();
    let mut delta = Delta::default();
    for number in 0..2000_u16 {
        delta.replace(KeyGroup(usize::from(number / 1999)), &number.to_be_bytes(), b"value");
    }
    let run = delta.into_run(RunKind::State, &cache);
    let file = &run.files[0];
    // The first block is damaged, so that reading it fails.
    let mut bytes = file.bytes.read(0..file.bytes.size(), Access::Point).unwrap().to_vec();
    bytes[0] ^= 1;
    let files = vec![RunFile::new(Arc::new(Bytes::from(bytes)), file.layout.clone())];
    let saved = [RunRef::new(SortedRun { files, ..run.clone() }, (0..2).collect(), Bytes::new())];
    let first_key = |groups| list(&cache, RunKind::State, groups, &saved).snapshot().first_key();
    assert_eq!(first_key(0..2).unwrap_err().kind(), ErrorKind::Damaged);
    assert_eq!(first_key(1..2).unwrap(), Some((KeyGroup(1), 1999_u16.to_be_bytes().to_vec())));
}

#[test]
fn counts_add_up_and_free_their_files_once_they_cancel() {
    let cache = cache();
    let runs = list(&cache, RunKind::Counts, 0..1, &[]);
    let add = |diffs: &[i64]| {
        let mut delta = Delta::default();
        for (number, &diff) in (0..20_000_u32).flat_map(|number| diffs.iter().map(move |diff| (number, diff))) {
            delta.add_count(KeyGroup(0), &(number % 2).to_le_bytes(), &number.to_be_bytes(), diff);
        }
        runs.add(delta);
        runs.write_out().unwrap();
    };
    add(&[i64::MAX, 3, -i64::MAX]);
    add(&[2]);
    let mut counts = Vec::new();
    runs.snapshot().reader().for_each_count(KeyGroup(0), &1_u32.to_le_bytes(), |_, count| counts.push(count)).unwrap();
    assert_eq!(counts, [5; 10_000]);
    add(&[-5]);
    while !runs.snapshot().is_empty() {
        runs.merge_next().unwrap();
        std::thread::yield_now();
    }
}

#[test]
fn every_timer_is_taken_once_its_deadline_has_come() {
    let mut random = Rng::with_seed(2);
    let cache = cache();
    let mut lists = rescale(&cache, RunKind::Timers, &[], 1);
    let mut pending = BTreeSet::new();
    for now in 0..100_u64 {
        let mut deltas: Vec<_> = lists.iter().map(|_| Delta::default()).collect();
        for _ in 0..random.usize(..300) {
            let (deadline, group) = (now + random.u64(..30), random.usize(..GROUPS as usize));
            let key = [deadline.to_be_bytes(), random.u64(..).to_be_bytes()].concat();
            deltas[group * lists.len() / GROUPS as usize].add_timer(deadline, KeyGroup(group), &key);
            pending.insert(Bytes::from(key));
        }
        let deadline = |key: &Bytes| u64::from_be_bytes(*key.first_chunk().unwrap());
        for (runs, delta) in lists.iter().zip(deltas) {
            runs.add(delta);
            while runs.first_deadline().is_some_and(|first| first <= now) {
                let mut room = 0..20;
                for key in runs.take_timers(now, |_| room.next().is_some()).unwrap() {
                    assert!(deadline(&key) <= now);
                    pending.remove(&key);
                }
            }
        }
        assert!(pending.first().is_none_or(|key| deadline(key) > now), "a timer is missed at {now}");
        if now % 9 == 0 {
            lists = rescale(&cache, RunKind::Timers, &lists, 1 << random.u32(..3));
        }
    }
}

fn sample_file(cache: &Arc<Cache>) -> (SortedRun, Bytes) {
    let mut delta = Delta::default();
    for number in 0..600_u16 {
        delta.put(KeyGroup(usize::from(number % 2)), &number.to_le_bytes(), b"name", b"value");
    }
    delta.clear(KeyGroup(1), b"gone");
    let run = delta.into_run(RunKind::State, cache);
    let file = &run.files[0].bytes;
    let bytes = file.read(0..file.size(), Access::Point).unwrap();
    (run, bytes)
}

#[test]
fn the_format_is_frozen() {
    let (run, bytes) = sample_file(&cache());
    assert_eq!((run.files.len(), bytes.len(), xxh3_64(&bytes)), (1, 11_678, 4_509_625_287_710_750_321));
}

#[test]
fn any_flipped_bit_is_an_error() {
    let cache = cache();
    let (run, bytes) = sample_file(&cache);
    for position in (0..bytes.len()).step_by(13) {
        let mut damaged = bytes.to_vec();
        damaged[position] ^= 1 << (position % 8);
        let files = vec![RunFile::new(Arc::new(Bytes::from(damaged)), run.files[0].layout.clone())];
        let saved = RunRef::new(SortedRun { files, ..run.clone() }, (0..2).collect(), Bytes::new());
        let scanned = list(&cache, RunKind::State, 0..2, &[saved]).snapshot().scan(|_| Ok(()));
        assert_eq!(scanned.unwrap_err().kind(), ErrorKind::Damaged, "byte {position}");
    }
}

#[test]
fn a_malformed_block_gives_records_within_it_or_none() {
    let mut builder = BlockBuilder::default();
    for number in 0..10 {
        builder.push(Record { key: &[number; 3], value: Some(b"value"), clears: false });
    }
    let mut intact = Vec::new();
    builder.finish(&[0; 64], &mut intact);
    let mut random = Rng::with_seed(3);
    for _ in 0..20_000 {
        let mut bytes = intact[random.usize(..intact.len()) * usize::from(random.bool())..].to_vec();
        for _ in 0..3 {
            let position = random.usize(..bytes.len());
            bytes[position] = random.u8(..);
        }
        let size = bytes.len();
        let Some(block) = Block::parse(bytes.into()) else { continue };
        assert!(block.filter().len() < size && block.partition_point(|key| key < &[5][..]) <= block.len());
        assert!((0..block.len()).all(|index| block.get(index).key.len() < size));
    }
}
