//! The same rows as a part (Arrow IPC, with its checksum and validation), in bincode, and in abomonation.
//!
//! Each decoding ends by summing a column, so that a codec which does nothing up front still reads the rows.

// abomonation has no safe call. It checks nothing, which is why it is only a baseline.
#![allow(unsafe_code)]

use std::sync::Arc;

use arrow_array::cast::AsArray;
use arrow_array::types::Int64Type;
use arrow_array::{ArrayRef, Int64Array, RecordBatch, StringArray};
use criterion::{BatchSize, Criterion, Throughput};
use ticklane_core::Timestamp;
use ticklane_core::catalog::{Collection, CollectionKind, Definition};
use ticklane_core::message::{Action, Message, split_write};
use ticklane_core::schema::Column;

const ROWS: i64 = 10_000;

/// An id, cents and a customer. It is a tuple because abomonation supports those with no unsafe impl of ours.
type Row = (i64, i64, String);

fn sum_cents(rows: &[Row]) -> i64 {
    rows.iter().map(|(_, cents, _)| cents).sum()
}

pub fn round_trips(criterion: &mut Criterion) {
    // Each text takes a whole number of words, as abomonation does not align what follows it.
    let rows: Vec<Row> = (0..ROWS).map(|id| (id, id * 7919 % 10_000, format!("customer-{id:07}"))).collect();
    let columns: [(_, ArrayRef); 3] = [
        ("id", Arc::new(Int64Array::from_iter_values(rows.iter().map(|row| row.0)))),
        ("cents", Arc::new(Int64Array::from_iter_values(rows.iter().map(|row| row.1)))),
        ("customer", Arc::new(StringArray::from_iter_values(rows.iter().map(|row| &row.2)))),
    ];
    let batch = RecordBatch::try_from_iter(columns).unwrap();
    let stream = Definition::new("s", CollectionKind::Stream, Column::from_arrow(batch.schema_ref()).unwrap(), 1);
    let stream = Collection::draft(stream).unwrap();
    let total = sum_cents(&rows);

    let to_part = || split_write(&stream, &Action::Put, &batch, 0, 1 << 20).unwrap().remove(0).stamp(Timestamp::MIN);
    let to_bincode = || bincode::serialize(&rows).unwrap();
    let to_abomonation = || {
        let mut bytes = Vec::with_capacity(abomonation::measure(&rows));
        // SAFETY: these rows have no padding, so only initialised bytes are written.
        unsafe { abomonation::encode(&rows, &mut bytes) }.unwrap();
        bytes
    };
    let mut group = criterion.benchmark_group("codec");
    group.throughput(Throughput::Elements(ROWS as u64));
    group.bench_function("encode/arrow", |bencher| bencher.iter(to_part));
    group.bench_function("encode/bincode", |bencher| bencher.iter(to_bincode));
    group.bench_function("encode/abomonation", |bencher| bencher.iter(to_abomonation));

    let part = to_part();
    let bincode = to_bincode();
    group.bench_function("decode/arrow", |bencher| {
        bencher.iter(|| {
            let Ok(Message::Part(part)) = Message::decode(&part) else { panic!("it is not a part") };
            assert_eq!(part.rows.column(1).as_primitive::<Int64Type>().values().iter().sum::<i64>(), total);
        });
    });
    group.bench_function("decode/bincode", |bencher| {
        bencher.iter(|| assert_eq!(sum_cents(&bincode::deserialize::<Vec<Row>>(&bincode).unwrap()), total));
    });
    group.bench_function("decode/abomonation", |bencher| {
        // SAFETY: the bytes are those that `encode` made of this type, where the allocator has aligned them.
        let decode =
            |bytes: &mut Vec<u8>| unsafe { abomonation::decode::<Vec<Row>>(bytes) }.map(|(rows, _)| sum_cents(rows));
        bencher.iter_batched_ref(
            to_abomonation,
            |bytes| assert_eq!(decode(bytes), Some(total)),
            BatchSize::PerIteration,
        );
    });
}
