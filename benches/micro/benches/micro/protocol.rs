//! The coordinator's decisions, with no I/O: their cost bounds a whole cluster's rate of writes.

use std::hint::black_box;
use std::time::Duration;

use criterion::{BenchmarkId, Criterion, Throughput};
use ticklane_core::Timestamp;
use ticklane_core::catalog::{CollectionId, DdlRequest, IfExists};
use ticklane_core::message::{Channel, Epoch, Write};
use ticklane_core::protocol::{
    ClockReading, CommitOutcome, CommittedState, NextAction, ProxyId, ReplayPoint, Sequencer, TickSettings,
    TimestampOracle,
};

const PROXY: ProxyId = ProxyId(1);
const SECOND: Duration = Duration::from_secs(1);
const START: ClockReading = ClockReading { wall_ms: 1_800_000_000_000, uptime: Duration::ZERO };

fn unbounded_oracle() -> TimestampOracle {
    let mut oracle = TimestampOracle::starting_above(Timestamp::MIN, START);
    oracle.bound_saved(Timestamp::MAX);
    oracle
}

pub fn oracle(criterion: &mut Criterion) {
    let mut oracle = unbounded_oracle();
    criterion.bench_function("oracle/grant", |bencher| bencher.iter(|| oracle.grant(1, black_box(START)).unwrap()));
}

/// Makes the next tick, encodes it, and observes that it has committed.
fn commit(sequencer: &mut Sequencer, now: ClockReading) {
    let NextAction::Append(tick) = sequencer.next(now) else { panic!("no tick is due") };
    black_box(tick.encode().unwrap());
    assert!(sequencer.observe(sequencer.committed().chain().next_offset(), &tick).unwrap());
    if tick.barrier.is_some() {
        sequencer.checkpoint_committed(tick.time);
    }
}

/// The coordinator's work for some writes: grant, report, tick and commit outcome.
pub fn tick(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("tick");
    for writes in [1, 1000] {
        let pacing = TickSettings {
            idle_interval: SECOND,
            busy_interval: Duration::ZERO,
            bytes_max: 1 << 20,
            checkpoint_interval: 10 * SECOND,
            checkpoint_bytes: u64::MAX,
        };
        let mut sequencer =
            Sequencer::new(0, Epoch(1), pacing, CommittedState::new(ReplayPoint::start(0)), unbounded_oracle());
        let mut now = START;
        sequencer.submit_ddl(&DdlRequest::Create(crate::insert::table(), IfExists::Fail), 1, now);
        commit(&mut sequencer, now);
        let timeouts = vec![SECOND; writes];
        let mut commit_writes = || {
            now = ClockReading { wall_ms: now.wall_ms + 5, uptime: now.uptime + Duration::from_millis(5) };
            let first = sequencer.grant(PROXY, &timeouts, now).unwrap();
            let times = (0..writes as i64).map(|step| first.step(step));
            for time in times.clone() {
                let collection = CollectionId(1);
                let parts = vec![(Channel::Data(0), now.wall_ms)];
                let write = Write {
                    time,
                    collection,
                    parts,
                    advance: None,
                    bytes: 1000,
                    max_event_time: None,
                    source_progress: None,
                };
                sequencer.report(PROXY, time, Some((write, 0)), now).unwrap();
            }
            commit(&mut sequencer, now);
            assert!(times.into_iter().all(|time| matches!(sequencer.outcome(time), Some(CommitOutcome::Committed(_)))));
        };
        group.throughput(Throughput::Elements(writes as u64));
        group.bench_function(BenchmarkId::new("writes", writes), |bencher| bencher.iter(&mut commit_writes));
    }
}
