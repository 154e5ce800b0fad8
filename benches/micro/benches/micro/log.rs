//! The embedded log: a part, the tick whose fsync makes it durable, and reading the part back.

use bytes::Bytes;
use criterion::{BenchmarkId, Criterion, Throughput};
use ticklane_connectors::log::{EmbeddedLog, Log};
use ticklane_core::message::Channel;

const DATA_CHANNEL: Channel = Channel::Data(0);
const TRIM_BYTES: u64 = 128 << 20;

pub fn append_and_read(criterion: &mut Criterion) {
    let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
    let mut group = criterion.benchmark_group("log");
    for bytes in [1 << 10, 1 << 20] {
        let folder = tempfile::tempdir().unwrap();
        let log = EmbeddedLog::open(folder.path(), 1, 1 << 20).unwrap();
        let mut cursor = log.read(DATA_CHANNEL, 0).unwrap();
        let part = Bytes::from(vec![7; bytes as usize]);
        let mut round = async || {
            let offset = log.append(DATA_CHANNEL, part.clone()).await.unwrap();
            log.append(Channel::Ticks, Bytes::from_static(b"tick")).await.unwrap();
            assert_eq!(cursor.next().await.map(|(at, read)| (at, read.len())), Ok((offset, part.len())));
            if offset % (TRIM_BYTES / bytes) == 0 {
                log.trim(DATA_CHANNEL, offset).await.unwrap();
                log.trim(Channel::Ticks, offset).await.unwrap();
            }
        };
        group.throughput(Throughput::Bytes(bytes));
        group.bench_function(BenchmarkId::new("bytes", bytes), |bencher| bencher.iter(|| runtime.block_on(round())));
    }
}
