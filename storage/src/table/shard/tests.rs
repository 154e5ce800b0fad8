use std::collections::BTreeMap;
use std::time::Duration;

use arrow_array::cast::AsArray;
use arrow_array::types::Int64Type;
use arrow_array::{Int64Array, RecordBatch, StringArray};
use fastrand::Rng;
use ticklane_core::catalog::{CollectionId, CollectionKind, Definition};
use ticklane_core::schema::Column;

use super::*;
use crate::CacheLimits;
use crate::table::Tables;

type Row = (i64, String);

fn table(key: &[&str]) -> Arc<Collection> {
    let columns = vec![Column::new("id", Type::Int64, true), Column::new("text", Type::Text, true)];
    let definition = Definition::new("t", CollectionKind::Table, columns, 1).keyed_by(key).unwrap();
    Arc::new(Collection::new(CollectionId(1), definition, 0, Timestamp::MIN))
}

fn batch(table: &Collection, rows: &[Row]) -> RecordBatch {
    let ids = Int64Array::from_iter_values(rows.iter().map(|row| row.0));
    let texts = StringArray::from_iter_values(rows.iter().map(|row| &row.1));
    RecordBatch::try_new(table.schema().clone(), vec![Arc::new(ids), Arc::new(texts)]).unwrap()
}

fn rows_of(rows: &RecordBatch) -> Vec<Row> {
    let (ids, texts) = (rows.column(0).as_primitive::<Int64Type>(), rows.column(1).as_string::<i32>());
    (0..rows.num_rows()).map(|row| (ids.value(row), texts.value(row).to_owned())).collect()
}

fn sorted_rows(found: ShardRows) -> Vec<Row> {
    let slices = LazySlice::load_all(found.into_slices());
    let mut all: Vec<_> = slices.flat_map(|slice| rows_of(&slice.unwrap().read(None).unwrap())).collect();
    all.sort();
    all
}

fn tables(cache_bytes: usize) -> Arc<Tables> {
    let cache = Cache::in_memory(CacheLimits { file_bytes_max: 100_000, ..CacheLimits::of(cache_bytes) });
    Tables::with_cache(cache, Duration::MAX, Timestamp::MIN)
}

/// Random upserts and deletes against a plain map, read at every tick that is still in the window. With a chance of
/// eviction, checkpoints are flushed while later writes and evictions go on, and restored.
#[test]
fn every_remembered_tick_equals_the_model() {
    for (seed, key, eviction_chance) in [(1, "id", 0.0), (2, "text", 0.0), (3, "id", 0.2), (4, "text", 0.2)] {
        let mut random = Rng::with_seed(seed);
        let table = table(&[key]);
        let row = |number: i64, value: i64| match key {
            "id" => (number, format!("{value:0>900}")),
            _ => (value, format!("{number:0>900}")),
        };
        let expected = |model: &BTreeMap<i64, i64>, end: i64| {
            let mut rows: Vec<_> = model.range(..end).map(|(&number, &value)| row(number, value)).collect();
            rows.sort();
            rows
        };
        let shard = tables(usize::MAX).shard_to_write(&table, 0).unwrap();
        let mut models = vec![BTreeMap::new()];
        let mut checkpoint = None;
        for tick in 1..150_usize {
            let mut model = models[tick - 1].clone();
            let changes: Vec<_> =
                (0..1 << random.u32(0..9)).map(|_| (random.i64(0..900), random.i64(..), random.u8(..4) == 0)).collect();
            let mut displaced = Vec::new();
            for &(number, value, retracted) in &changes {
                let old = if retracted { model.remove(&number) } else { model.insert(number, value) };
                displaced.extend(old.map(|old| row(number, old)));
            }
            let rows = batch(&table, &changes.iter().map(|&(number, value, _)| row(number, value)).collect::<Vec<_>>());
            let retracted = changes.iter().map(|change| change.2).collect();
            let removed = shard.put((tick as u64).into(), &rows, Some(&retracted)).unwrap().rows;
            assert_eq!(rows_of(&removed.read_all(&table).unwrap()), displaced);
            models.push(model);

            if random.f64() < eviction_chance {
                shard.evict().unwrap();
            }
            match checkpoint.take_if(|_| random.bool()) {
                Some((snapshot, at)) => {
                    let restored = tables([0, usize::MAX][random.usize(..2)]);
                    restored.restore(ShardSnapshot::to_saved(&snapshot).unwrap()).unwrap();
                    let restored = restored.shard(table.id, 0).unwrap();
                    let all = Keys::encode(&batch(&table, &expected(&models[tick], 900)), &table.key).unwrap();
                    let mut common = BTreeMap::clone(&models[at]);
                    assert_eq!(sorted_rows(restored.scan(Timestamp::MAX).unwrap()), expected(&common, 900));
                    common.retain(|number, _| models[tick].contains_key(number));
                    assert_eq!(sorted_rows(restored.look_up(Timestamp::MAX, all).unwrap()), expected(&common, 900));
                }
                None if checkpoint.is_none() => checkpoint = Some((shard.take_snapshot(), tick)),
                None => {}
            }

            let horizon = tick.saturating_sub(3);
            shard.trim_history((horizon as u64).into());
            for (at, model) in (0_u64..).zip(&models).skip(horizon) {
                assert_eq!(
                    sorted_rows(shard.scan(at.into()).unwrap()),
                    expected(model, 900),
                    "seed {seed}, tick {tick}"
                );
                let wanted: Vec<_> = (0..50).map(|number| row(number, 0)).collect();
                let keys = Keys::encode(&batch(&table, &wanted), &table.key).unwrap();
                assert_eq!(sorted_rows(shard.look_up(at.into(), keys).unwrap()), expected(model, 50));
            }
        }
        let rows = shard.rows.read();
        assert!(rows.hot.slices(RowId::MAX).len() < 25, "segments are not being merged");
        assert!(rows.files.len() + rows.cold.segments.len() < 40, "files are not being merged");
    }
}

/// Which of several equal rows is retracted must not depend on which are cold, as ids order the rows of a new view.
#[test]
fn a_shard_with_no_key_retracts_the_same_rows_whether_they_are_cold_or_not() {
    let mut random = Rng::with_seed(5);
    let table = table(&[]);
    let [hot, evicted] = [(); 2].map(|()| tables(usize::MAX).shard_to_write(&table, 0).unwrap());
    for tick in 1..200_u64 {
        let rows: Vec<_> = (0..random.usize(..40)).map(|_| (random.i64(0..30), String::new())).collect();
        let retracted = (tick > 20).then(|| rows.iter().map(|_| random.bool()).collect());
        let [by_hot, by_evicted] = [&hot, &evicted].map(|shard| {
            let displaced = shard.put(tick.into(), &batch(&table, &rows), retracted.as_ref()).unwrap();
            (displaced.by, displaced.rows.ids.clone())
        });
        assert_eq!(by_hot, by_evicted, "tick {tick}");
        match random.u8(..4) {
            0 => evicted.evict().unwrap(),
            1 => drop(evicted.take_snapshot().to_saved().unwrap()),
            _ => {}
        }
    }
    assert!(evicted.usage().cold_rows > 0);
    assert_eq!(sorted_rows(evicted.scan(Timestamp::MAX).unwrap()), sorted_rows(hot.scan(Timestamp::MAX).unwrap()));
}
