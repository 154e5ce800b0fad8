//! The coordinator's decisions, with no I/O: their cost bounds a whole cluster's rate of writes.

use std::hint::black_box;
use std::time::Duration;

use criterion::{BenchmarkId, Criterion, Throughput};
use ticklane_core::Timestamp;
use ticklane_core::catalog::{CollectionId, IfExists, Request};
use ticklane_core::message::{Channel, Epoch, Write};
use ticklane_core::protocol::{Bookmark, Ledger, Next, Now, Oracle, Pacing, ProxyId, Sequencer, Verdict};

const PROXY: ProxyId = ProxyId(1);
const SECOND: Duration = Duration::from_secs(1);
const START: Now = Now { wall_ms: 1_800_000_000_000, uptime: Duration::ZERO };

fn unbounded_oracle() -> Oracle {
    let mut oracle = Oracle::above(Timestamp::MIN, START);
    oracle.saved(Timestamp::MAX);
    oracle
}

pub fn oracle(criterion: &mut Criterion) {
    let mut oracle = unbounded_oracle();
    criterion.bench_function("oracle/grant", |bencher| bencher.iter(|| oracle.grant(1, black_box(START)).unwrap()));
}

/// Makes the next tick, encodes it, and observes that it has committed.
fn commit(sequencer: &mut Sequencer, now: Now) {
    let Next::Append(tick) = sequencer.next(now) else { panic!("no tick is due") };
    black_box(tick.encode().unwrap());
    assert!(sequencer.observe(sequencer.ledger().chain().next_offset(), &tick).unwrap());
    if tick.mark.is_some() {
        sequencer.checkpointed(tick.time);
    }
}

/// The coordinator's work for some writes: grant, report, tick and commit outcome.
pub fn tick(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("tick");
    for writes in [1, 1000] {
        let pacing = Pacing {
            idle: SECOND,
            crowded: Duration::ZERO,
            bytes_max: 1 << 20,
            checkpoint_interval: 10 * SECOND,
            checkpoint_bytes: u64::MAX,
        };
        let mut sequencer = Sequencer::new(0, Epoch(1), pacing, Ledger::new(Bookmark::start(0)), unbounded_oracle());
        let mut now = START;
        sequencer.define(&Request::Create(crate::insert::table(), IfExists::Fail), 1, now);
        commit(&mut sequencer, now);
        let timeouts = vec![SECOND; writes];
        let mut commit_writes = || {
            now = Now { wall_ms: now.wall_ms + 5, uptime: now.uptime + Duration::from_millis(5) };
            let first = sequencer.grant(PROXY, &timeouts, now).unwrap();
            let times = (0..writes as i64).map(|step| first.step(step));
            for time in times.clone() {
                let collection = CollectionId(1);
                let parts = vec![(Channel::Data(0), now.wall_ms)];
                let write = Write { time, collection, parts, claim: None, bytes: 1000, reach: None, reading: None };
                sequencer.report(PROXY, time, Some((write, 0)), now).unwrap();
            }
            commit(&mut sequencer, now);
            assert!(times.into_iter().all(|time| matches!(sequencer.verdict(time), Some(Verdict::Committed(_)))));
        };
        group.throughput(Throughput::Elements(writes as u64));
        group.bench_function(BenchmarkId::new("writes", writes), |bencher| bencher.iter(&mut commit_writes));
    }
}
